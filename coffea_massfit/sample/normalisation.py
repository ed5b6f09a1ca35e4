"""Whether events are simulated, each dataset's sum of weights and cross-section, and the scaling that
follows.
"""

import math
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from coffea_massfit.errors import InputError, SettingsError
from coffea_massfit.files.addresses import is_remote
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.particles import flatten, unwrapped
from coffea_massfit.sample.provenance import IN_EVERY_EVENT, STATED, SUMS_IN_RUNS, Source

_FIRST_REAL_RUN = 100_000  # CMS and ATLAS both recorded their first collisions in later runs


def with_origin(
    ids: Mapping[str, Array], n_events: int, stated: bool | None
) -> tuple[dict[str, Array], list[str]]:
    """The numbers unwrapped, with ``is_data`` and a weight of 1 for data; and a warning if it was a guess.

    A run is data if all its weights are zero, or if its number is a real one and its weights say nothing.
    """
    found = {role: values if role == "weight" else unwrapped(values) for role, values in ids.items()}
    runs = found.get("run", np.zeros(n_events))
    weights, notes = found.get("weight"), []
    if stated is not None:
        is_data = np.full(n_events, stated)
    elif weights is None:
        is_data = runs > 1
    else:
        which = (
            np.zeros(n_events, int) if (runs == runs[:1]).all() else np.unique(runs, return_inverse=True)[1]
        )
        is_zero, is_one = ((np.bincount(which, weights != value) == 0)[which] for value in (0, 1))
        is_guess = is_one & (runs >= _FIRST_REAL_RUN)
        is_data = (is_zero & ("run" in found)) | is_guess
        if is_guess.any():
            notes.append(
                "Events with real run numbers and weights that are all 1 were taken as collision data. "
                "State it with selection.is_data."
            )
    found["is_data"] = is_data
    found["weight"] = np.where(is_data, 1.0, 1.0 if weights is None else weights)
    return found, notes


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
    """The totals of a file that coffea has opened; None if it cannot be opened again as a ROOT file."""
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


# Each dataset's sum of weights and cross-section, and the one scaling that follows from them. A sample's
# weights are always its files' weights times ``scales`` of its sources. So joining two samples takes the
# scales of each out, and puts those of both in.


_UNRECORDED = "it does not record its sum of weights before the cuts"


class Dataset(NamedTuple):
    """``n_entries`` were read. Without a ``sum_of_weights``, ``origin`` says why there is none."""

    name: str
    n_files: int
    n_entries: int
    sum_of_weights: float | None
    origin: str
    cross_section: float | None


def dataset_code(name: str) -> int:
    """A dataset's value in the column ``dataset``, where 0 stands for an unknown one."""
    return zlib.crc32(name.encode(errors="replace")) or 1


def _each_once(sources: list[Source]) -> list[Source]:
    """Slices of a sample each keep all its sources, and must not count them again when they are joined."""
    kept, reached = [], dict[tuple[str, str], int]()
    for source in sorted(sources, key=lambda source: (source.start, -source.stop)):
        if source.stop > reached.get(key := (source.identity, source.model), -1):
            kept.append(source)
            reached[key] = source.stop
    return kept


def _dataset(name: str, sources: list[Source]) -> Dataset:
    sections = {source.cross_section for source in sources}
    # A file without events has no event in which to keep the sum.
    stating = [source for source in sources if source.stated_sum or source.stop > source.start] or sources
    stated = {source.stated_sum for source in stating}
    in_events = sorted(
        {source.sum_origin for source in stating if source.sum_origin.endswith(IN_EVERY_EVENT)}
    )
    if len(sections - {None}) > 1:
        raise InputError(f"the dataset {name!r} has several cross-sections; give each process its own name")
    unknown = [source.sum_origin or _UNRECORDED for source in sources if source.sum_of_weights is None]
    origins = sorted({source.sum_origin or "the file" for source in sources})
    total: float | None = math.fsum(source.sum_of_weights or 0.0 for source in sources)
    if len(stated) == 1 and None not in stated:
        total, origins = stated.pop(), in_events or [STATED]
    elif in_events:
        total, origins = None, [f"its files differ in the {in_events[0]}, as different processes do"]
    elif unknown:
        total, origins = None, unknown[:1]
    elif any("Count" in origin for origin in origins) and any("Sumw" in origin for origin in origins):
        total, origins = None, ["only some of its files have weights"]
    return Dataset(
        name,
        len({source.path for source in sources}),
        sum(source.stop - source.start for source in sources),
        total,
        ", ".join(origins),
        sections.pop() if len(sections) == 1 else None,
    )


def datasets(sources: Iterable[Source]) -> list[Dataset]:
    """In the order of their first sources."""
    grouped = defaultdict(list)
    for source in sources:
        grouped[source.dataset].append(source)
    return [_dataset(name, _each_once(group)) for name, group in grouped.items()]


def scales(sources: Iterable[Source]) -> dict[str, float]:
    """By dataset, the pb that a unit of weight stands for; none unless there are several, all known."""
    found = datasets(sources)
    known = {
        dataset.name: dataset.cross_section / dataset.sum_of_weights
        for dataset in found
        if dataset.cross_section and dataset.sum_of_weights and dataset.sum_of_weights > 0
    }
    return known if len(known) == len(found) > 1 else {}


def rescaled(columns: Columns, old: Mapping[str, float], new: Mapping[str, float]) -> Columns:
    """The columns with the scales ``old`` taken out of their weights, and ``new`` put in."""
    if old == new:
        return columns
    factors = np.ones(len(columns))
    for name in {*old, *new}:
        factors[columns.dataset == dataset_code(name)] = new.get(name, 1.0) / old.get(name, 1.0)
    return replace(columns, weight=columns.weight * factors)


def selected_cross_section(
    columns: Columns, sources: Iterable[Source], cross_section: float | None, sum_of_weights: float | None
) -> float:
    """The pb that pass the cuts.

    ``cross_section`` and ``sum_of_weights`` are the user's own, for all the datasets together. An error says
    what is missing, or what is given twice.
    """
    found = datasets(sources) or [Dataset("events", 0, 0, None, _UNRECORDED, None)]
    sections = [dataset.cross_section for dataset in found if dataset.cross_section]
    if cross_section and sections and not math.isclose(cross_section, sum(sections), rel_tol=1e-3):
        raise SettingsError(
            f"its cross_section is {cross_section:g} pb, but the xsec in its fileset's metadata add up to "
            f"{sum(sections):g} pb; leave one of the two out"
        )
    kept = float(columns.weight.sum())
    if scales(sources):
        if sum_of_weights:
            raise SettingsError(
                "each of its datasets needs its own sum_of_weights, in the fileset's metadata"
            )
        return kept
    if not sum_of_weights and (unknown := [dataset for dataset in found if dataset.sum_of_weights is None]):
        place = "give sum_of_weights" + " in that dataset's metadata" * (len(found) > 1)
        raise SettingsError(
            f"the sum of weights of {unknown[0].name!r} is unknown: {unknown[0].origin}; {place}"
        )
    if sections and len(found) > 1:
        raise SettingsError(
            "each of its datasets needs an xsec and a positive sum of weights, or none of them"
        )
    if not (cross_section := cross_section or sum(sections)):
        raise SettingsError("it needs a cross_section, or an xsec in its fileset's metadata")
    total = sum_of_weights or sum(dataset.sum_of_weights or 0.0 for dataset in found)
    if not total > 0:
        raise SettingsError("its weights must add up to more than zero")
    return cross_section * kept / total


def summary(
    columns: Columns, sources: Iterable[Source], expected: float | None = None
) -> list[dict[str, Any]]:
    """For each dataset, its fields, the events that were selected, and its part of the ``expected`` ones."""
    found, rows = datasets(sources), []
    for dataset in found:
        is_member = (columns.dataset == dataset_code(dataset.name)) | (len(found) == 1)
        part = expected and float(expected * columns.weight[is_member].sum() / columns.weight.sum())
        is_known = len(found) == 1 or columns.dataset.all()
        rows.append(
            dataset._asdict() | {"n_selected": int(is_member.sum()), "expected": part}
            if is_known
            else dataset._asdict()
        )
    return rows
