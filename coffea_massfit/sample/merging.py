"""Joining the samples of separate jobs without counting anything twice."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of, settled
from coffea_massfit.sample.records.cutflow import Cutflow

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


def pooling_notes(sample: Sample) -> list[str]:
    """What a sample holds together that does not belong together."""
    n_data, notes = int(columns_of(sample).is_data.sum()), []
    if 0 < n_data < len(sample):
        notes.append(
            f"The sample pools {n_data:,} events of collision data with {len(sample) - n_data:,} simulated "
            "ones. Fit them apart, or give the simulation as a Background."
        )
    sources = [source for source in history_of(sample).sources if source.sum_of_weights]
    datasets = sorted({source.dataset for source in sources})
    if n_data == 0 and len(datasets) > 1 and any(source.cross_section is None for source in sources):
        notes.append(
            f"The simulated datasets {', '.join(datasets)} are pooled with their raw weights. If they are "
            'different processes, give each an "xsec" in the fileset\'s metadata.'
        )
    return notes


def _shared_input(first: Sample, second: Sample) -> str | None:
    """Different parts of one file, such as two regions, share its entries but none of its events."""
    mine, theirs = history_of(first).sources, history_of(second).sources
    if not mine and not theirs:
        is_same = len(first) == len(second) > 0 and np.array_equal(first.column("p4"), second.column("p4"))
        return "two samples hold the same events" if is_same else None
    for a in mine:
        for b in theirs:
            if a.identity == b.identity and max(a.start, b.start) < min(a.stop, b.stop):
                is_whole = (
                    len(first) == len(second) == 0 and bool(first.cutflow) and first.cutflow == second.cutflow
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
        for identity in {source.identity for source in history_of(part).sources} or {f"{len(part)} events"}:
            readers[identity].append(part)
    for group in readers.values():
        for first, second in combinations(group, 2):
            if shared := _shared_input(first, second):
                raise InputError(f"the same input is there twice: {shared}")
    return without_duplicates(sum(parts[1:], parts[0]))
