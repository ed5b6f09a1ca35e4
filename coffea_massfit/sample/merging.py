"""Joining the samples of separate jobs without counting anything twice."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of, settled
from coffea_massfit.sample.cutflow import Cutflow

_UNIQUE_STEP = "not a duplicate"


def without_duplicates(sample: Sample) -> Sample:
    """Keep the first copy of each collision event; simulated event numbers repeat freely."""
    columns, history = columns_of(sample), history_of(sample)
    data = np.flatnonzero(columns.is_data)
    if not sample.selection.remove_duplicates or (len(data) == 0 and _UNIQUE_STEP not in history.cutflow):
        return settled(sample)
    ids = np.stack([columns.run[data], columns.luminosity_block[data], columns.event[data]], axis=1)
    keep = ~columns.is_data
    keep[data[np.unique(ids, axis=0, return_index=True)[1]]] = True
    if not keep.all():
        columns = columns.take(np.flatnonzero(keep))
    cutflow = Cutflow({**history.cutflow, _UNIQUE_STEP: len(columns)}, history.cutflow.dropped)
    return Sample(columns, recipe_of(sample), replace(history, cutflow=cutflow))


def merge(samples: Iterable[Sample]) -> Sample:
    """Join samples in the order given, and remove duplicate collision events.

    Unlike ``+``, it refuses samples that share an input.
    """
    parts = [settled(sample) for sample in samples]
    if not parts:
        raise InputError("there are no samples to merge")
    sources = sorted((s for p in parts for s in history_of(p).sources), key=lambda s: (s.identity, s.start))
    for first, second in pairwise(source for source in sources if source.stop > source.start):
        if first.identity == second.identity and second.start < first.stop:
            alias = "" if first.path == second.path else f" (also as {second.path})"
            raise InputError(f"the same input is there twice: {first.path}{alias}")
    contents = [columns_of(part).p4.tobytes() for part in parts if len(part) and not history_of(part).sources]
    if len(set(contents)) < len(contents):
        raise InputError("the same input is there twice: two samples hold the same events")
    return without_duplicates(sum(parts[1:], parts[0]))
