"""Simulation without its negative weights."""

from dataclasses import replace

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.kinematics.fourvectors import invariant_mass, transverse
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of

_NEIGHBOURS = 64


def with_positive_weights(sample: Sample) -> Sample:
    """The same distribution without negative weights, and in the same order; some weights become zero.

    Each negative weight cancels against the positive ones of the most similar events, so that local
    sums of weights are kept.
    """
    from scipy.spatial import KDTree

    columns = columns_of(sample)
    weights = columns.weight.copy()
    negative = np.flatnonzero(columns.weight < 0)
    positive = np.flatnonzero(columns.weight > 0)
    if len(negative) == 0:
        return sample
    if weights.sum() <= 0:
        raise InputError(
            f"the simulation's weights add up to {weights.sum():g}, and must add up to more than zero"
        )
    first = columns.p4[np.arange(len(columns))[:, None, None], columns.slots[columns.offsets[:-1]]]
    ends = first[:, :, 2] + first[:, :, 3]
    features = np.column_stack(
        [
            transverse(columns.met),
            transverse(columns.p4[:, :2]),
            *(invariant_mass(p) for p in (ends, ends + first[:, :, 1])),
        ]
    )
    features = np.log(features + 1)
    features /= features.std(axis=0) + 1e-9
    tree = KDTree(features[positive])
    for event in negative:
        count = _NEIGHBOURS
        while True:
            nearest = positive[np.atleast_1d(tree.query(features[event], min(count, len(positive)))[1])]
            if weights[nearest].sum() >= -weights[event] or count >= len(positive):
                break
            count *= 4
        weights[nearest] = np.minimum(
            weights[nearest], np.maximum(np.cumsum(weights[nearest]) + weights[event], 0)
        )
        weights[event] = 0
    return Sample(replace(columns, weight=weights), recipe_of(sample), history_of(sample))
