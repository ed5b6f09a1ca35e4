"""A chunk's sum of weights before any cut."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from coffea_massfit.files.addresses import is_remote
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.building.jagged import flatten
from coffea_massfit.sample.records.provenance import IN_EVERY_EVENT, SUMS_IN_RUNS

GENERATOR_WEIGHT, _SKIM_FACTOR = "genWeight", "skimRescaleGenWeight"
_IN_EVENTS = ("SumWeights", "sum_of_weights")  # ATLAS open data repeat their dataset's sum in every event
SUM_BRANCHES = (_SKIM_FACTOR, *_IN_EVENTS)
_SUM, _COUNT = "genEventSumw", "genEventCount"
_TOTAL = re.compile("genEvent(Sumw|Count)(_.*)?")

Reader = Callable[[str], Array | None]
"""From a branch's name to its value in each event of a chunk, or None if there is no such branch."""


class FileTotals(NamedTuple):
    """``runs`` holds the sums and counts of the Runs tree, which are from before any skim."""

    n_entries: int
    runs: Mapping[str, float]


def runs_of(file: Any) -> dict[str, float]:
    """The sums and counts in the Runs tree of a file that uproot has opened.

    Those of the scale and PDF weights have their places after their names, as in ``LHEScaleSumw[0]``.
    """
    names = file["Runs"].keys() if "Runs" in file else ()
    sums = {name: file["Runs"][name].array() for name in filter(_TOTAL.fullmatch, names)}
    found = {name: float(ak.sum(values)) for name, values in sums.items()}
    for stem in SUMS_IN_RUNS.values():
        for name in (name for name in sums if name.startswith(_SUM) and name.replace(_SUM, stem) in names):
            by_place = ak.sum(file["Runs"][name.replace(_SUM, stem)].array() * sums[name], axis=0)
            found |= {f"{name.replace(_SUM, stem)}[{k}]": float(total) for k, total in enumerate(by_place)}
    return found


def varied_means(
    totals: FileTotals | None, branches: Iterable[str], model: str
) -> tuple[tuple[str, tuple[float, ...]], ...]:
    """That field of a ``Source``, for those of the ``branches`` that the Runs tree knows."""
    runs, found = totals.runs if totals else {}, []
    suffix = next(
        (suffix for suffix in ([f"_{model}"] if model else ["", "_"]) if runs.get(_SUM + suffix)), None
    )
    for branch in SUMS_IN_RUNS.keys() & branches if suffix is not None else ():
        sums = [total for name, total in runs.items() if name.startswith(f"{SUMS_IN_RUNS[branch]}{suffix}[")]
        found += [(branch, tuple(total / runs[f"{_SUM}{suffix}"] for total in sums))] * bool(sums)
    return tuple(sorted(found))


@lru_cache(maxsize=16)
def _root_totals(path: str, tree: str, stamp: object) -> FileTotals | None:
    import uproot

    try:
        with uproot.open({path: None} if is_remote(path) else Path(path)) as file:
            return FileTotals(int(file[tree].num_entries), runs_of(file))
    except Exception:  # whatever the cause, the sum is then reported as unknown
        return None


def root_totals(path: str, tree: str) -> FileTotals | None:
    """Those of a file that coffea has opened; None if it cannot be opened again as a ROOT file."""
    stamp = Path(path).stat().st_mtime_ns if not is_remote(path) and Path(path).is_file() else None
    return _root_totals(path, tree, stamp)


def _in_runs(runs: Mapping[str, float], name: str, model: str) -> float | None:
    """NanoAODv6 ends the name with an underscore, and a grid has one for each point."""
    of_points = {key: value for key, value in runs.items() if key.startswith(f"{name}_") and key[-1] != "_"}
    if model:
        return of_points.get(f"{name}_{model}", 0.0) if of_points else None
    if total := runs.get(name) or runs.get(f"{name}_"):
        return total
    return sum(of_points.values()) if of_points else runs.get(name, runs.get(f"{name}_"))


def sum_in_runs(totals: FileTotals, weight: str | None, model: str) -> tuple[float | None, str]:
    """The whole file's sum for this ``weight`` from its Runs tree, and its origin or why there is none."""
    if weight not in (None, GENERATOR_WEIGHT):
        return None, f"the Runs tree sums {GENERATOR_WEIGHT}, but the weight is {weight}"
    name = _SUM if weight else _COUNT
    if (total := _in_runs(totals.runs, name, model)) is not None:
        return total, f"Runs.{name}"
    return None, f"the Runs tree has no {name}" + (f"_{model}" if model else "")


def unknown_sum(reason: str) -> dict[str, Any]:
    """The fields of a ``Source`` whose sum is not known."""
    return {"sum_of_weights": None, "sum_origin": reason}


def _kept_in_events(read: Reader, weight: str | None) -> dict[str, Any] | None:
    for name in _IN_EVENTS:
        if (values := read(name)) is not None and values.any():
            if weight is None:
                return unknown_sum(
                    f"its events keep their sum in {name}, but no weight is read; set ntuple.weight"
                )
            if np.ptp(values) > 0:
                return unknown_sum(f"its events differ in {name}, as different processes do")
            return unknown_sum(name + IN_EVERY_EVENT) | {"stated_sum": float(values[0])}
    return None


def sum_before_cuts(
    read: Reader, counted: Array, n_read: int, totals: FileTotals | None, weight: str | None, model: str = ""
) -> dict[str, Any]:
    """The fields of a ``Source`` that give the sum of the branch ``weight``, or say why it is not known.

    The chunk held ``n_read`` entries. ``counted`` says, for each that is still there, whether it is of the
    mass point ``model``.
    """
    if totals is None:
        return unknown_sum("its file could not be asked whether it is a skim")
    if totals.runs:
        total, origin = sum_in_runs(totals, weight, model)
        if total is not None:
            share = n_read / totals.n_entries if totals.n_entries else 1
            return {"sum_of_weights": total * share, "sum_origin": origin}
        if _in_runs(totals.runs, _COUNT, "") != totals.n_entries:  # it may be a skim
            return unknown_sum(origin)
    if not model and (kept := _kept_in_events(read, weight)):
        return kept
    if len(counted) != n_read:
        return unknown_sum("its events were cut before they reached the processor")
    weights = 1.0 * counted if weight is None else np.asarray(read(weight)) * counted
    if (factors := read(_SKIM_FACTOR)) is None:
        return {"sum_of_weights": float(weights.sum()), "sum_origin": "the events"}
    if weight != GENERATOR_WEIGHT or model:
        return unknown_sum(f"{_SKIM_FACTOR} restores only the sum of {GENERATOR_WEIGHT} over all events")
    return {"sum_of_weights": float(weights @ factors), "sum_origin": f"the events, times {_SKIM_FACTOR}"}


def per_event(branch: Any) -> Array:
    """A branch's first value in each event, with zero for what is not finite."""
    if len(branch) == 0:
        return np.zeros(0)
    starts, _, content = flatten(branch)
    return np.asarray(np.nan_to_num(content[starts].astype(float), posinf=0, neginf=0))
