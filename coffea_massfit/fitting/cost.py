"""What every cost offers to the search and to the result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.columns import Columns

_SECONDS_WORTH_THREADS = 2e-3


@dataclass(frozen=True, eq=False)
class EventFits:
    """Each event at the fitted masses, in the sample's order.

    ``combination[event, chain]`` lists the slots of the sample's ``p4`` in decay order, as
    (upper jet, jet, near, far), with −1 for a lost or absent particle. ``invisible[event, chain]``
    is (px, py, pz, E). Only the likelihood has a ``signal_probability``.
    """

    cost: Array
    combination: Array
    invisible: Array
    signal_probability: Array | None = None


class Cost(ABC):
    """A function of the masses by chain, (points, 2, 5). Event weights are part of it."""

    columns: Columns
    weights: Array
    seconds: float  # a rough size of one evaluation, which sets budgets; never a measured time

    @abstractmethod
    def __call__(self, chains: Array) -> Array: ...

    @abstractmethod
    def per_event(self, chains: Array) -> Array:
        """Each event's unweighted term at one point, (2, 5)."""

    @abstractmethod
    def events(self, chains: Array) -> EventFits: ...

    @abstractmethod
    def on(self, columns: Columns, weights: Array) -> "Cost":
        """The same cost for other events."""

    def worth_threads(self, threads: int, n_points: int) -> int:
        return threads if self.seconds * n_points > _SECONDS_WORTH_THREADS else 1


def fit_weights(columns: Columns, use_weights: bool, *, effective: bool) -> Array:
    """The events' weights, scaled to add up to their number, or to their ``effective`` number."""
    weights = columns.weight if use_weights else np.ones(len(columns))
    if (weights < 0).any():
        raise FitError(
            f"{(weights < 0).sum()} of {len(weights)} events have negative weights, which would reward a "
            "bad fit without limit. Set use_weights to false (--ignore-weights) to count every event once."
        )
    if not weights.any():
        raise FitError("every event has a weight of zero")
    weights = weights / weights.max()
    return np.asarray(
        weights * (weights.sum() / (weights**2).sum() if effective else 1 / weights[weights > 0].mean())
    )
