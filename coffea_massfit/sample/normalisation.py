"""Each dataset's sum of weights and cross-section, and the one scaling that follows from them.

A sample's weights are always its files' weights times ``scales`` of its sources. So joining two samples takes
the scales of each out, and puts those of both in.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import InputError, SettingsError
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import IN_EVERY_EVENT, STATED, Source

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
    """Its value in the column ``dataset``, where 0 stands for an unknown one."""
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
    return [_dataset(name, _each_once(own)) for name, own in grouped.items()]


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
        is_own = (columns.dataset == dataset_code(dataset.name)) | (len(found) == 1)
        part = expected and float(expected * columns.weight[is_own].sum() / columns.weight.sum())
        is_known = len(found) == 1 or columns.dataset.all()
        rows.append(
            dataset._asdict() | {"n_selected": int(is_own.sum()), "expected": part}
            if is_known
            else dataset._asdict()
        )
    return rows
