"""From the settings to the arguments of the library, and what can be refused before any work starts."""

import ast
import math
import operator
import re
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coffea_massfit.errors import MassFitWarning, SettingsError, naming
from coffea_massfit.model.constraints import Constraint, Edge, Edges, Mass, MassDifference, all_pulls
from coffea_massfit.model.decay import EDGE_KINDS, Decay
from coffea_massfit.model.nuisances import LUMINOSITY, effect_of, nonzero, read_nuisances
from coffea_massfit.model.rival_decays import DECAYS, decay_named
from coffea_massfit.resources import require_count
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.tables import FitSettings, SimulationSettings, read_measurement
from coffea_massfit.settings.topology import Topology
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.calibration import (
    Calibration,
    read_calibration,
    require_counted_once,
    varied_effects,
)
from coffea_massfit.setup.categories import CATEGORY_OPTIONS, Category
from coffea_massfit.setup.options import METHODS, Options, choose_method, read_fixed
from coffea_massfit.studies.significance import LEAST_TOYS
from coffea_massfit.webber.xi2 import Xi2

Fits = dict[str, dict[str, Any]]
"""The arguments of ``fit`` by method, the one to quote first."""
FitJob = tuple[dict[str, Category], dict[str, Any]]
"""Categories by name, and the options of ``fit`` that they share."""

_METHODS_OWN = (
    "cap",
    "combinations",
    "xi2_max",
    "constraint_scale",
    "hypothesis",
    "uncertainties",
    "spin",
    "built_in_backgrounds",
)


def _constraint(name: str, text: str, decay: Decay, follows_scales: bool) -> Constraint:
    value, error = read_measurement(text)
    if "-" in name and "mj" not in name.lower():
        heavier, lighter = (choose("mass", part, decay.reported) for part in name.split("-", 1))
        return MassDifference(heavier, lighter, value, error)
    name = choose(
        "endpoint or mass", name, [*EDGE_KINDS, *(f"{kind}2" for kind in EDGE_KINDS), *decay.reported]
    )
    return (
        Mass(name, value, error)
        if name in decay.reported
        else Edge(
            name.removesuffix("2"), value, error, int(name.endswith("2")), follows_scales=follows_scales
        )
    )


def fit_arguments(settings: FitSettings, topology: Topology, backgrounds: Sequence[Any] = ()) -> Fits:
    decay = decay_named(
        settings.hypothesis, topology if settings.identical else topology.untied(settings.tie)
    )
    calibration = Calibration.load(settings.calibration) if settings.calibration else None
    costs = {choose_method(method, topology) for method in settings.methods}
    if not costs:  # the one to quote, and the paper's if it can do the same
        costs = {choose_method(calibration.method if calibration else None, topology)}
        if settings.hypothesis == Options.hypothesis and not Xi2.why_not_applicable(topology, None):
            costs.add(Xi2)
    if calibration is not None and calibration.method not in {cost.name for cost in costs}:
        raise SettingsError(f"the calibration is for the method {calibration.method}, which is not being run")
    constraints = [
        _constraint(name, text, decay, settings.edges_follow_scales)
        for name, text in settings.constraints.items()
    ]
    if settings.correlated_edges is not None:
        constraints.append(
            Edges(**dict(settings.correlated_edges), follows_scales=settings.edges_follow_scales)
        )
    shared = {
        name: getattr(settings, name) for name in ("identical", "tie", "start", "use_weights", "checks")
    }
    arguments: dict[str, dict[str, Any]] = {
        name: {
            **shared,
            "method": name,
            "constraints": list(constraints),
            "fixed": read_fixed(settings.fixed, decay),
        }
        for name, cost in METHODS.items()
        if cost in costs
    }
    by_option = {name: getattr(settings, name) for name in _METHODS_OWN} | {"backgrounds": backgrounds}
    for (
        option,
        value,
    ) in by_option.items():  # to the last method that takes it; else the first refuses it by name
        takers = [name for name in arguments if option in METHODS[name].options] or list(arguments)[:1]
        arguments[takers[-1]][option] = value
    if "cap" in settings.model_fields_set and settings.cap is None and Xi2 in costs:
        arguments[Xi2.name]["cap"] = math.inf
    if calibration is not None:
        arguments[calibration.method]["calibration"] = calibration
    return arguments


def fit_jobs(regions: Mapping[str, Category], fits: Mapping[str, Fits]) -> dict[str, FitJob]:
    """By method, the ``regions`` with their own ``fit_arguments``. Only one with backgrounds has control
    regions."""
    fitted = [fits[name] for name, region in regions.items() if not region.control]
    if not fitted:
        raise SettingsError("every category is a control region; at least one must be fitted")
    if len({tuple(methods) for methods in fitted}) > 1:
        raise SettingsError("the categories' calibrations are for different methods")
    jobs = {}
    for method, options in fitted[0].items():
        categories = {
            name: replace(
                region, **{key: value for key, value in fits[name][method].items() if key in CATEGORY_OPTIONS}
            )
            for name, region in regions.items()
            if not region.control or "backgrounds" in METHODS[method].options
        }
        jobs[method] = (
            categories,
            {key: value for key, value in options.items() if key not in CATEGORY_OPTIONS},
        )
    return jobs


def selection_arguments(settings: SettingsFile) -> dict[str, Any]:
    """For ``select`` and ``measure_edge``."""
    run = settings.run
    if not run.files:
        raise SettingsError(
            "no input files: name them on the command line, or as files under [run] in the settings"
        )
    groups = {name: getattr(settings, name) for name in ("selection", "detector", "topology", "ntuple")}
    arguments = dict(run)
    if datasets := arguments.pop("datasets"):
        from coffea_massfit.events.inputs import of_datasets

        arguments["files"] = of_datasets(run.files, datasets)
    return arguments | groups


def file_of(category: str, name: str) -> str:
    """The ``name`` of a file, with a category's before its suffix. Any text gives a name of its own."""
    if category == PLAIN:
        return name
    plain = re.sub(r"[^a-z0-9_]", "_", category.lower())[:40]
    mark = "" if plain == category else f"-{zlib.crc32(category.encode(errors='replace')):08x}"
    return name.replace(".", f"-{plain}{mark}.", 1)


def display_names(settings: SettingsFile) -> dict[str, str]:
    is_top = settings.report.names == "plain" and (settings.fit.spin or "").lower() == "top"
    return {**settings.report.labels, "preset": "top" if is_top else settings.report.names}


_OPERATIONS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


def _value(node: Any, known: Mapping[str, float]) -> float:
    if isinstance(node, ast.BinOp):
        return _OPERATIONS[type(node.op)](_value(node.left, known), _value(node.right, known))
    return known[node.id] if isinstance(node, ast.Name) else float(node.value)


def _mass(formula: float | str, known: Mapping[str, float]) -> float:
    try:
        return _value(ast.parse(str(formula).strip(), mode="eval").body, known)
    except (SyntaxError, KeyError, AttributeError, ValueError, TypeError, ZeroDivisionError):
        raise SettingsError(
            f"the mass {formula!r} of [[simulation]] is neither a number, nor a formula in "
            f"{', '.join(known) or 'm1, m2'} with + - * /"
        ) from None


def _generated(file: Any, tree: str | None) -> Iterator[str]:
    """The mass points of which a file has or had events. A slice of a grid keeps the flags of all others."""
    from coffea_massfit.events.formats import open_input
    from coffea_massfit.events.selector import is_of_model, mass_points
    from coffea_massfit.sample.normalisation import GENERATOR_WEIGHT, sum_in_runs

    with open_input(file.path, file.tree or tree) as opened:
        branches, totals = opened.branches(0, opened.n_entries, {}), opened.totals()
        for name in mass_points(branches):
            if sum_in_runs(totals, GENERATOR_WEIGHT, name)[0] or is_of_model(branches, name).any():
                yield name


def _names(entry: SimulationSettings, settings: SettingsFile) -> list[str]:
    """The names of the mass points in its files."""
    from coffea_massfit.events.inputs import expand

    if not (
        found := {name for file in expand(entry.files) for name in _generated(file, settings.ntuple.tree)}
    ):
        raise SettingsError(
            f"[[simulation]] needs the masses of {entry.files[0]}, which names no mass points"
        )
    return sorted(found)


def _cross_section(entry: SimulationSettings, name: str | None, first: float) -> float | None:
    """The cross-section of the point with this name and this ``first`` number, in pb."""
    keys = [*filter(None, [name]), f"{first:g}"]
    found = next(
        (entry.cross_sections[key] for key in keys if key in entry.cross_sections), entry.cross_section
    )
    if entry.cross_sections and found is None:
        raise SettingsError(f"cross_sections of [[simulation]] has no entry for {' or for '.join(keys)}")
    return found


def _points(entry: SimulationSettings, settings: SettingsFile) -> Iterator[SimulationSettings]:
    is_stated = entry.masses and not any(re.search("[a-df-z]", str(mass)) for mass in entry.masses)
    for name in [entry.model] if entry.model or is_stated else _names(entry, settings):
        # In such names, a p stands for the decimal point.
        parts = re.split("[_-]", name or "")
        numbers = [float(part.replace("p", ".")) for part in parts if re.fullmatch(r"\d+([p.]\d+)?", part)]
        known = {f"m{k}": number for k, number in enumerate(numbers, 1)}
        masses = [_mass(mass, known) for mass in entry.masses] or numbers
        yield entry.replace(
            model=name, masses=masses, cross_section=_cross_section(entry, name, [*numbers, *masses, 0][0])
        )


def mass_points(settings: SettingsFile) -> list[SimulationSettings]:
    """An entry for each, with its masses as numbers."""
    return [point for entry in settings.simulation for point in _points(entry, settings)]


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
    Options(jet_scale_uncertainty=settings.fit.jet_scale_uncertainty)  # which checks it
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
        if getattr(fit, name) and settings.topology.is_short:
            raise SettingsError(f"{name} needs a chain of three steps, and these chains have two")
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
