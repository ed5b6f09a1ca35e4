"""From the settings to the arguments of the library."""

import math
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.calibration.record import Calibration
from coffea_massfit.inference.costs.methods import METHODS, choose_method
from coffea_massfit.inference.setup.categories import OWN_OPTIONS, Category
from coffea_massfit.inference.setup.options import Options, read_fixed
from coffea_massfit.kinematics.endpoints import ENDPOINTS
from coffea_massfit.model.constraints import Constraint, Edge, Edges, Mass, MassDifference
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.named_decays import decay_named
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.tables import FitSettings, read_measurement
from coffea_massfit.settings.topology import Topology
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.webber.xi2 import Xi2

Fits = dict[str, dict[str, Any]]
"""The arguments of ``fit`` by method, the one to quote first."""
Job = tuple[dict[str, Category], dict[str, Any]]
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
        "endpoint or mass", name, [*ENDPOINTS, *(f"{kind}2" for kind in ENDPOINTS), *decay.reported]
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
    own = {name: getattr(settings, name) for name in _METHODS_OWN} | {"backgrounds": backgrounds}
    for option, value in own.items():  # to the last method that takes it; else the first refuses it by name
        takers = [name for name in arguments if option in METHODS[name].options] or list(arguments)[:1]
        arguments[takers[-1]][option] = value
    if "cap" in settings.model_fields_set and settings.cap is None and Xi2 in costs:
        arguments[Xi2.name]["cap"] = math.inf
    if calibration is not None:
        arguments[calibration.method]["calibration"] = calibration
    return arguments


def fit_jobs(regions: Mapping[str, Category], fits: Mapping[str, Fits]) -> dict[str, Job]:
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
                region, **{key: value for key, value in fits[name][method].items() if key in OWN_OPTIONS}
            )
            for name, region in regions.items()
            if not region.control or "backgrounds" in METHODS[method].options
        }
        jobs[method] = categories, {key: value for key, value in options.items() if key not in OWN_OPTIONS}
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
        from coffea_massfit.events.io.inputs import of_datasets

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
    return {**settings.report.labels, "preset": settings.report.names}
