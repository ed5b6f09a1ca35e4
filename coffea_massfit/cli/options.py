"""From flags and the settings file to the arguments of the library."""

import math
import re
import zlib
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.calibration.record import Calibration
from coffea_massfit.inference.costs.methods import METHODS, choose_method
from coffea_massfit.inference.setup.categories import OWN_OPTIONS, PLAIN, Category
from coffea_massfit.inference.setup.options import Options, read_fixed
from coffea_massfit.kinematics.endpoints import ENDPOINTS
from coffea_massfit.model.constraints import Constraint, Edge, Edges, Mass, MassDifference
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.named_decays import decay_named
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.tables import FitSettings, read_measurement
from coffea_massfit.settings.topology import Topology
from coffea_massfit.webber.xi2 import Xi2

Fits = dict[str, dict[str, Any]]
"""The arguments of ``fit`` by method, the one to quote first."""

Jobs = dict[str, tuple[dict[str, Category], dict[str, Any]]]
"""The same as categories by name, and the options that they share."""
_METHODS_OWN = ("cap", "combinations", "xi2_max", "constraint_scale", "hypothesis", "uncertainties", "spin")
_FIT_FLAGS = ("calibration", "cap", "xi2_max", "measure_edge", "hypothesis", "spin", "checks")
_STUDY_FLAGS = ("compare", "measure_spin", "significance")


def numbers(text: str, flag: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise SettingsError(
            f"{flag} takes numbers with commas between, such as 540,177,143,96; not {text!r}"
        ) from None


def _assignments(items: Sequence[str], flag: str, example: str) -> dict[str, str]:
    pairs = [item.split("=", 1) for item in items]
    if any(len(pair) != 2 for pair in pairs):
        raise SettingsError(f"{flag} is written like {example}")
    found = {name.strip(): value for name, value in pairs}
    if len(found) < len(pairs):
        raise SettingsError(f"{flag} names the same quantity twice")
    return found


def _overridden(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in old.items() if key.lower() not in map(str.lower, new)} | new


def load_settings(arguments: Namespace) -> SettingsFile:
    """The settings file with the flags applied."""
    settings = SettingsFile.load(arguments.settings) if arguments.settings else SettingsFile()
    flags = {name: value for name, value in vars(arguments).items() if value is not None and value != []}
    run = {
        name: flags[name]
        for name in ("files", "model", "workers", "scheduler", "chunksize", "skip_bad_files")
        if name in flags
    }
    if "scheduler" in run:
        run.setdefault("workers", 1)
    elif "workers" in run:
        run["scheduler"] = None
    fit: dict[str, Any] = {name: flags[name] for name in (*_FIT_FLAGS, *_STUDY_FLAGS) if name in flags}
    fit["constraints"] = _overridden(
        settings.fit.constraints, _assignments(flags.get("edge", ()), "--constraint", "mll=77.0+-0.5")
    )
    fit["fixed"] = _overridden(settings.fit.fixed, _assignments(flags.get("fix", ()), "--fix", "N=96"))
    sizes = _assignments(flags.get("uncertainty", ()), "--uncertainty", "jet_scale=0.02")
    fit["uncertainties"] = _overridden(settings.fit.uncertainties, sizes)
    fit["use_weights"] = settings.fit.use_weights and not flags.get("ignore_weights")
    if fit.get("cap") == math.inf:
        fit["cap"] = "none"
    if "method" in flags:
        fit["methods"] = flags["method"]
    if "start" in flags:
        fit["start"] = numbers(flags["start"], "--start")
    report = settings.report.replace(hepdata=True) if flags.get("hepdata") else settings.report
    if report.hepdata:
        from coffea_massfit.report.hepdata import require_hepdata

        require_hepdata()  # before any time is spent
    if settings.categories and arguments.handler.startswith(("analysis", "scanning")) and "files" in run:
        raise SettingsError("the settings have [[categories]], so name each one's files there")
    settings = settings.replace(
        run=settings.run.replace(**run), fit=settings.fit.replace(**fit), report=report
    )
    if "category" in flags:
        return settings.by_category()[
            choose("category", flags["category"], [category.name for category in settings.categories])
        ]
    return settings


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


def fit_jobs(samples: Mapping[str, Sample], fits: Mapping[str, Fits]) -> Jobs:
    """From each category's sample and its own ``fit_arguments``."""
    jobs, first = Jobs(), next(iter(fits.values()))
    if len({tuple(fit) for fit in fits.values()}) > 1:
        raise SettingsError("the categories' calibrations are for different methods")
    for method, options in first.items():
        categories = {
            name: Category(
                sample, **{key: own for key, own in fits[name][method].items() if key in OWN_OPTIONS}
            )
            for name, sample in samples.items()
        }
        jobs[method] = categories, {key: own for key, own in options.items() if key not in OWN_OPTIONS}
    return jobs


def file_of(category: str, name: str) -> str:
    """The ``name`` of a file, with a category's before its suffix. Any text gives a name of its own."""
    if category == PLAIN:
        return name
    plain = re.sub(r"[^a-z0-9_]", "_", category.lower())[:40]
    mark = "" if plain == category else f"-{zlib.crc32(category.encode(errors='replace')):08x}"
    return name.replace(".", f"-{plain}{mark}.", 1)


def display_names(settings: SettingsFile) -> dict[str, str]:
    return {**settings.report.labels, "preset": settings.report.names}
