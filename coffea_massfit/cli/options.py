"""From flags and the settings file to the arguments of the library."""

import math
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from coffea_massfit.errors import SettingsError
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.file import SettingsFile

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
    if settings.categories and arguments.handler.startswith("analysis") and "files" in run:
        raise SettingsError("the settings have [[categories]], so name each one's files there")
    settings = settings.replace(
        run=settings.run.replace(**run), fit=settings.fit.replace(**fit), report=report
    )
    if "category" in flags:
        return settings.by_category()[choose("category", flags["category"], settings.regions())]
    return settings
