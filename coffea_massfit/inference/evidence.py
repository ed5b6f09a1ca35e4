"""Whether the events hold a cascade at all."""

from dataclasses import replace

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost import Cost
from coffea_massfit.model.weights import effective_size
from coffea_massfit.sample.columns import Columns

_MIXED_EVENTS = 200
_TESTED_EVENTS = 1000


def mixed_events(columns: Columns) -> Columns:
    """Each event's jets with another's near and far particles and a third's MET, several times over."""
    size = len(columns)
    shifts = np.repeat(np.arange(1, max(min(size - 1, _MIXED_EVENTS // size + 2), 2)), size)
    own = np.arange(len(shifts)) % size
    donor, met_donor = (own + shifts) % size, (own + shifts + 1) % size
    mixed, ends = columns.take(own), columns.slots[columns.offsets[:-1], :, 2:].reshape(size, 4)
    for name in ("p4", "resolution"):
        getattr(mixed, name)[np.arange(len(own))[:, None], ends[own]] = getattr(columns, name)[
            donor[:, None], ends[donor]
        ]
    return replace(
        mixed, met=columns.met[met_donor], met_covariance=columns.met_covariance[met_donor]
    ).solved()


def cascade_significance(cost: Cost, values: Array) -> float:
    """A rank test of the events against mixed ones, in which the best-fitting ones count most."""
    cost = cost.candidates_for_signal(values).part(_TESTED_EVENTS)
    weights, mixed = cost.weights, mixed_events(cost.columns)
    if len(mixed) == 0:
        return 0.0
    real, chance = cost.merit(values), np.sort(cost.on(mixed, np.ones(len(mixed))).merit(values))
    rank = (np.searchsorted(chance, real, "left") + np.searchsorted(chance, real, "right")) / (
        2 * len(chance)
    )
    # The cube of a uniform rank has a mean of 1/4 and a variance of 9/112.
    variance = 9 / 112 * (1 / effective_size(weights) + 1 / len(chance))
    return float((np.average(rank**3, weights=weights) - 1 / 4) / np.sqrt(variance))
