"""Event weights, as the statistics need them."""

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.sample.records.columns import Columns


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


def own_order(columns: Columns, usable: Array) -> Array:
    """The places of the events in a shuffle that depends only on what they hold.

    The ``usable`` ones come first.
    """
    keys = np.lexsort((columns.weight, *columns.met.T, transverse(columns.p4).sum(axis=1)))
    used = keys[usable[keys]]
    return np.append(used[np.random.default_rng(0).permutation(len(used))], keys[~usable[keys]])


def some_rows(columns: Columns, usable: Array, n_events: int) -> Array:
    """A fixed pseudo-random part of the ``usable`` events."""
    return own_order(columns, usable)[: min(n_events, int(usable.sum()))]


def weight_per_event(weights: Array) -> float:
    """How much of the fit's ``weights`` one event of a yield stands for: the mean of those that count."""
    return float(weights.sum() / np.count_nonzero(weights))
