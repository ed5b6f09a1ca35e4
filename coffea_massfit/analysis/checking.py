"""What a command can say of its settings before any work starts."""

import warnings
from collections.abc import Mapping

import numpy as np

from coffea_massfit.analysis.arguments import Fits, display_names, fit_arguments
from coffea_massfit.analysis.grids import mass_points
from coffea_massfit.errors import MassFitWarning, SettingsError, naming
from coffea_massfit.inference.calibration.record import read_calibration
from coffea_massfit.inference.calibration.suitability import require_counted_once, varied_effects
from coffea_massfit.inference.costs.methods import METHODS
from coffea_massfit.inference.jet_scale import require_jet_scale
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.model.constraints import all_pulls
from coffea_massfit.model.named_decays import DECAYS, decay_named
from coffea_massfit.model.parameters.nuisances import LUMINOSITY, effect_of, nonzero, read_nuisances
from coffea_massfit.report.text.names import Labels
from coffea_massfit.resources import require_count
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.studies.significance import LEAST_TOYS

_STUDIES = (
    "fit.compare",
    "fit.measure_spin",
    "fit.significance",
    "report.hepdata",
    "fit.jet_scale_uncertainty",
)
_OF_ONE_FIT = ("hypothesis", "uncertainties", "constraints", "correlated_edges", "fixed", "start", "cap")
# By command, the settings that bear on its work and that it does not use.
_UNUSED = {
    "run": (),
    "run --expected": ("fit.measure_edge",),
    "fit": (),
    "expect": (*_STUDIES, "fit.measure_edge"),
    "ensemble": (*_STUDIES, "fit.measure_edge", "simulation", "categories"),
    "limit": ("fit.constraints", "fit.correlated_edges", "fit.fixed", "fit.measure_edge"),
    "calibrate": (*(f"fit.{name}" for name in _OF_ONE_FIT), "simulation", "categories"),
}


def check_fits(settings: SettingsFile) -> Fits:
    """The fits that the settings ask for, without their backgrounds; an error if any of them would refuse."""
    recipe = Recipe(selection=settings.selection, topology=settings.topology)
    fits = fit_arguments(settings.fit, settings.topology, settings.backgrounds)
    require_jet_scale(settings.fit.jet_scale_uncertainty)
    Labels(display_names(settings))
    for given in fits.values():
        options = Options.among(given)
        sizes, decay = nonzero(read_nuisances(given.get("uncertainties"))), options.decay(recipe)
        nuisances = {name: size for name, size in sizes.items() if effect_of(name) != LUMINOSITY}
        cost = options.cost_type(recipe, backgrounds=given.get("backgrounds"), uncertainties=nuisances)
        if calibration := read_calibration(given.get("calibration"), cost.name, decay.topology):
            require_counted_once(nuisances, varied_effects(calibration))
        falling = decay.completed(100.0 * np.arange(len(decay.masses), 0, -1))
        with np.errstate(all="ignore"):
            all_pulls(given["constraints"], falling[None], decay)
        if given["start"] is not None:
            decay.read(given["start"], "start")
    return fits


def why_not_calibrating(has_calibration: bool, method: str) -> str | None:
    """The reason why a fit by this method has no use for a simulated signal."""
    if has_calibration:
        return "a calibration is given"
    return None if METHODS[method].is_probabilistic else f"{method} has no intervals"


def check_studies(settings: SettingsFile, fits: Fits) -> None:
    """Raises unless the fit to quote supports every step that is to follow it."""
    fit, method = settings.fit, next(iter(fits))
    for name in ("measure_spin", "significance"):
        if getattr(fit, name) and "spin" not in METHODS[method].options:
            raise SettingsError(f"{name} needs the likelihood, and the method is {method}")
    if fit.significance:
        require_count(fit.significance, "significance", LEAST_TOYS)
    if settings.report.hepdata and not METHODS[method].is_probabilistic:
        raise SettingsError(f"{method} has no uncertainties for a HEPData record; use another method")
    for hypothesis in DECAYS if fit.compare else ():
        decay_named(hypothesis, settings.topology)
    reason = why_not_calibrating(bool(fit.calibration), method)
    if settings.simulation and reason:
        _warn(f"[[simulation]] is not used to calibrate: {reason}.")
    decay = Options(identical=fit.identical, tie=fit.tie).decay(Recipe(topology=settings.topology))
    for point in mass_points(settings) if not reason else ():
        decay.read(point.masses, "the masses of [[simulation]]")


def check_analysis(categories: Mapping[str, SettingsFile]) -> None:
    """Both of the above, for each of the categories that are fitted."""
    for name, category in categories.items():
        with naming(name):
            check_studies(category, check_fits(category))


def _warn(message: str) -> None:
    warnings.warn(message, MassFitWarning, stacklevel=3)


def say_unused(settings: SettingsFile, command: str) -> None:
    """Warn of each setting that the user gave, that bears on this command, and that it does not use."""
    unused = []
    for name in _UNUSED[command]:
        section, _, key = name.partition(".")
        group = getattr(settings, section)
        if (key in group.model_fields_set and getattr(group, key)) if key else group:
            unused.append(name if key else f"[[{name}]]")
    if unused:
        _warn(f"massfit {command} does not use {', '.join(unused)} of the settings.")
