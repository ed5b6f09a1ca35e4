"""The function that is minimised: a cost and its constraints, over the search coordinates."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.fitting.constraints import Constraint, all_pulls
from coffea_massfit.fitting.cost import Cost
from coffea_massfit.fitting.ring_inputs import shuffled_order
from coffea_massfit.fitting.space import Space
from coffea_massfit.fitting.spectrum import by_chain, by_name, mass_index
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.sample.columns import Columns

FORBIDDEN = 1e30
SOFTNESS_STEPS = (3e-2, 3e-3, 3e-4)


class Minimum(NamedTuple):
    value: float
    point: Array
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost sees the masses as the estimator measures them: the true ones times ``response``."""

    cost: Cost
    space: Space
    constraints: tuple[Constraint, ...] = ()
    response: Array | float = 1.0
    constraint_scale: float = 1.0
    softness: float = 0.0

    def __call__(self, points: Array) -> Array:
        return self.at(self.space.chains(points))

    def at(self, chains: Array) -> Array:
        values = self.cost(chains)
        if self.constraints:
            values += self.constraint_scale * self.penalty(chains)
        return np.asarray(np.fmin(values + 0 * chains[:, 0, 4], FORBIDDEN))  # masses out of order are NaN

    def at_masses(self, masses: Array) -> float:
        return float(self.at_spectra(np.asarray(masses, float)[None])[0])

    def at_spectra(self, masses: Array) -> Array:
        """At rows of masses by name, of which only the size counts."""
        chains = by_chain(abs(masses) * self.response, self.space.topology)
        in_order = ((np.diff(chains) < 0) | (mass_index(self.space.topology)[:, :-1] < 0)).all(axis=(1, 2))
        values = np.full(len(chains), FORBIDDEN)
        if in_order.any():
            values[in_order] = self.at(chains[in_order])
        return values

    def penalty(self, chains: Array) -> Array:
        topology = self.space.topology
        pulls = all_pulls(
            self.constraints, by_name(chains, topology) / self.response, topology, self.softness
        )
        return np.asarray((pulls**2).sum(axis=1))

    def value(self, point: Array) -> float:
        return float(self(point[None])[0])

    def masses(self, points: Array) -> Array:
        """The masses to report, by name, for one point or many."""
        chains = self.space.chains(np.ascontiguousarray(np.atleast_2d(points)))
        masses = by_name(chains, self.space.topology) / self.response
        return np.asarray(masses if points.ndim > 1 else masses[0])

    def changed(self, **changes: Any) -> "Objective":
        return replace(self, **changes)

    def stiffening(self) -> list["Objective"]:
        """Copies whose constraints tighten step by step, ending with this one."""
        return [*(self.changed(softness=step) for step in SOFTNESS_STEPS if self.constraints), self]

    def on_at_most(self, n_events: int) -> "Objective":
        """On a fixed pseudo-random part of the events."""
        if len(self.cost.columns) <= n_events:
            return self
        return self.changed(cost=self.cost.on(*some_events(self.cost.columns, self.cost.weights, n_events)))


def some_events(columns: Columns, weights: Array, n_events: int) -> tuple[Columns, Array]:
    order = shuffled_order(transverse(columns.p4).sum(axis=1))
    rows = order[weights[order] > 0][:n_events]
    return columns.take(rows), weights[rows]


def distinct(minima: list[Minimum], space: Space, apart: float) -> list[Minimum]:
    """Deepest first, without those whose coordinates all lie within ``apart`` of a deeper one's."""
    kept: list[Minimum] = []
    for minimum in sorted(minima, key=lambda m: m.value):
        point = space.inside(minimum.point)
        if all(abs(point - other.point).max(initial=0) > apart for other in kept):
            kept.append(minimum._replace(point=point))
    return kept
