"""Event weights as the statistics need them, and simulation without its negative weights."""

from dataclasses import replace

import numpy as np

from coffea_massfit.errors import FitError, InputError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass, transverse
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.columns import Columns


def effective_size(weights: Array) -> float:
    """(Σw)²/Σw²: the number of equal weights that would be as precise."""
    scaled = weights / max(abs(weights).max(initial=0), 1e-300)
    return float(scaled.sum() ** 2 / max((scaled**2).sum(), 1e-300))


def fit_weights(columns: Columns, use_weights: bool) -> Array:
    """The events' weights, scaled to add up to their effective number."""
    weights = columns.weight if use_weights else np.ones(len(columns))
    if (weights < 0).any():
        raise FitError(
            f"{(weights < 0).sum()} of {len(weights)} events have negative weights, which would reward a "
            "bad fit without limit. Set use_weights to false (--ignore-weights) to count every event once."
        )
    if not weights.any():
        raise FitError("every event has a weight of zero")
    weights = weights / weights.max()
    return np.asarray(weights * (weights.sum() / (weights**2).sum()))


def weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values, axis=None)
    running = np.cumsum(np.broadcast_to(weights, values.shape).ravel()[order])
    return float(values.ravel()[order[np.searchsorted(running, 0.5 * running[-1] * (1 - 1e-9))]])


def canonical_order(columns: Columns, usable: Array) -> Array:
    """The places of the events in a shuffle that depends only on what they hold.

    The ``usable`` ones come first.
    """
    keys = np.lexsort((columns.weight, *columns.met.T, transverse(columns.p4).sum(axis=1)))
    used = keys[usable[keys]]
    return np.append(used[np.random.default_rng(0).permutation(len(used))], keys[~usable[keys]])


def some_rows(columns: Columns, usable: Array, n_events: int) -> Array:
    """A fixed pseudo-random part of the ``usable`` events."""
    return canonical_order(columns, usable)[: min(n_events, int(usable.sum()))]


def weight_per_event(weights: Array) -> float:
    """How much of the fit's ``weights`` one event of a yield stands for: the mean of those that count."""
    return float(weights.sum() / np.count_nonzero(weights))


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
