"""Joining the samples of separate jobs without counting anything twice."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of, settled
from coffea_massfit.sample.normalisation import datasets, scales
from coffea_massfit.sample.provenance import Cutflow

_UNIQUE_STEP = "not a duplicate"


def without_duplicates(sample: Sample) -> Sample:
    """Keep the first copy of each collision event; simulated event numbers repeat freely."""
    columns, history = columns_of(sample), history_of(sample)
    is_numbered = columns.is_data & (columns.event > 0)
    data = np.flatnonzero(is_numbered)
    if not sample.selection.remove_duplicates or (len(data) == 0 and _UNIQUE_STEP not in history.cutflow):
        return settled(sample)
    ids = np.stack([columns.run[data], columns.luminosity_block[data], columns.event[data]], axis=1)
    keep = ~is_numbered
    keep[data[np.unique(ids, axis=0, return_index=True)[1]]] = True
    if not keep.all():
        columns = columns.take(np.flatnonzero(keep))
    cutflow = Cutflow({**history.cutflow, _UNIQUE_STEP: len(columns)}, history.cutflow.dropped)
    return Sample(columns, recipe_of(sample), replace(history, cutflow=cutflow))


def pooling_notes(sample: Sample, *, of_weights: bool = True) -> list[str]:
    """What a sample holds together that does not belong together. Raw weights matter only once it is used."""
    n_data, notes = int(columns_of(sample).is_data.sum()), []
    if 0 < n_data < len(sample):
        notes.append(
            f"The sample pools {n_data:,} events of collision data with {len(sample) - n_data:,} simulated "
            "ones. Fit them apart, or give the simulation as a Background."
        )
    sources = [
        source
        for source in history_of(sample).sources
        if source.sum_of_weights or source.sum_origin or source.cross_section
    ]
    found = datasets(sources)
    if of_weights and n_data == 0 and len(found) > 1 and not scales(sources):
        unknown = [dataset for dataset in found if dataset.cross_section and dataset.sum_of_weights is None]
        notes.append(
            f"The simulated datasets {', '.join(sorted(dataset.name for dataset in found))} are pooled with "
            + (
                f"their raw weights, whatever their xsec: {unknown[0].origin}. Give {unknown[0].name} a "
                '"sum_of_weights" in its metadata.'
                if unknown
                else 'their raw weights. If they are different processes, give each an "xsec" in the '
                "fileset's metadata."
            )
        )
    if len(points := sorted({name for source in sources for name in source.mass_points})) > 1:
        notes.append(
            f"The sample pools the mass points of a grid, such as GenModel_{points[0]} and "
            f"GenModel_{points[1]}. Choose one with model; massfit init lists them."
        )
    return notes


def _shared_input(first: Sample, second: Sample) -> str | None:
    """Different parts of one file, such as two regions, share its entries but none of its events."""
    mine, theirs = history_of(first).sources, history_of(second).sources
    if not mine and not theirs:
        is_same = len(first) == len(second) > 0 and np.array_equal(first.column("p4"), second.column("p4"))
        simulated = [
            columns_of(sample).fingerprints()[~sample.column("is_data")] for sample in (first, second)
        ]
        is_same |= bool(np.isin(simulated[0], simulated[1]).any())
        return "two samples hold the same events" if is_same else None
    for a in mine:
        for b in theirs:
            if a.identity == b.identity and max(a.start, b.start) < min(a.stop, b.stop):
                is_whole = (
                    a.model == b.model
                    and len(first) == len(second) == 0
                    and bool(first.cutflow)
                    and first.cutflow == second.cutflow
                )
                if (
                    is_whole
                    or np.isin(columns_of(first).fingerprints(), columns_of(second).fingerprints()).any()
                ):
                    return a.path + ("" if a.path == b.path else f" (also as {b.path})")
                return None
    return None


def merge(samples: Iterable[Sample]) -> Sample:
    """Join samples in the order given, and remove duplicate collision events.

    Unlike ``+``, it refuses samples that hold the same events of one input.

    Args:
        samples: Made with the same settings, such as those of separate batch jobs.
    """
    parts = [settled(sample) for sample in samples]
    if not parts:
        raise InputError("there are no samples to merge")
    for part in parts:
        recipe_of(parts[0]).require_same(recipe_of(part))
    readers = defaultdict(list)
    for part in parts:
        for identity in {source.identity for source in history_of(part).sources} or {""}:
            readers[identity].append(part)
    for group in readers.values():
        for first, second in combinations(group, 2):
            if shared := _shared_input(first, second):
                raise InputError(f"the same input is there twice: {shared}")
    return without_duplicates(sum(parts[1:], parts[0]))


def is_simulated_sample(sample: Sample) -> bool:
    """Whether anything shows that it is simulation. Bare momenta could be either."""
    columns = columns_of(sample)
    signs = columns.run > 0, columns.weight != 1, np.isfinite(columns.true_met)
    return not columns.is_data.any() and (
        sample.selection.is_data is False or any(sign.any() for sign in signs)
    )
