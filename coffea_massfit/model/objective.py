"""The function that a fit minimises: terms that add, over named parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeGuard

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.constraints import Constraint, all_pulls
from coffea_massfit.model.cost_interface import EventFits, SmoothCost, reordered
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.parameters.nuisances import scales_by_category
from coffea_massfit.model.parameters.space import Parameters
from coffea_massfit.model.summed import OfEvents, Summed

FORBIDDEN = 1e30
SOFTNESS_STEPS = (3e-2, 3e-3, 3e-4)

Term = Callable[[Array], Array]
"""From rows of parameter values to a −2 ln L, χ² or ξ² for each."""


@dataclass(frozen=True, eq=False)
class Objective(Generic[OfEvents]):
    """The events' ``cost``, the constraints and the nuisances' priors.

    The parameters are true values, so whatever is computed from a model is calibrated alike. ``order`` gives,
    for each of the cost's events, its place in the user's samples. By category, ``reach`` has the nuisances
    that act on its detector, each with the share of its value that does.
    """

    cost: Summed[OfEvents]
    parameters: Parameters
    constraints: tuple[Constraint, ...] = ()
    constraint_scale: float = 1.0
    softness: float = 0.0
    order: Array | None = None
    reach: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @property
    def terms(self) -> list[Term]:
        """The events' cost, and then the ``penalties``."""
        return [self.cost, *self.penalties]

    @property
    def penalties(self) -> list[Term]:
        """The constraints' χ² and the priors, as far as there are any."""
        terms: list[Term] = [self._penalty] if self.constraints else []
        return [*terms, self.parameters.penalty] if self.parameters.nuisances else terms

    def __call__(self, points: Array) -> Array:
        return self.at(self.parameters.values(points))

    def at(self, values: Array) -> Array:
        """The sum at each row of ``values``, shaped (rows,); ``FORBIDDEN`` for masses out of order."""
        total = 0 * values[:, 0]  # masses out of order are NaN
        for term in self.terms:
            total += term(values)
        return np.asarray(np.fmin(total, FORBIDDEN))

    def at_spectra(self, values: Array) -> Array:
        """At rows that begin with masses in any order, of which only the size counts."""
        values, count = self.parameters.completed(values.copy()), self.parameters.n_masses
        values[:, :count] = abs(values[:, :count])
        in_order, found = self.cost.decay.in_order(values), np.full(len(values), FORBIDDEN)
        if in_order.any():
            found[in_order] = self.at(values[in_order])
        return found

    def at_masses(self, masses: Array) -> float:
        """The sum at one row that begins with masses in GeV."""
        return float(self.at_spectra(np.asarray(masses, float)[None])[0])

    def value(self, point: Array) -> float:
        """The sum at one point of the search's coordinates."""
        return float(self(point[None])[0])

    def values(self, point: Array) -> Array:
        """The parameters at one point of the search's coordinates, with the masses in GeV."""
        return np.asarray(self.parameters.values(point[None])[0])

    def pulls(self, values: Array) -> Array:
        """The constraints' pulls, shaped (rows of values, terms)."""
        by_name = dict(zip(self.parameters.names, values.T))
        sizes = {
            category: {name: share * by_name[name] for name, share in nuisances.items() if name in by_name}
            for category, nuisances in self.reach.items()
        }
        scales = scales_by_category(sizes, self.cost.n_events)
        return all_pulls(self.constraints, values, self.cost.decay, self.softness, scales)

    def _penalty(self, values: Array) -> Array:
        """The constraints' χ² in the cost's units, shaped (rows,)."""
        return np.asarray(self.constraint_scale * (self.pulls(values) ** 2).sum(axis=1))

    def changed(self, **changes: Any) -> Self:
        """Another objective, with these fields replaced."""
        return replace(self, **changes)

    def softened(self) -> Self:
        """The same with loose constraints, for the start of a search."""
        return self.changed(softness=SOFTNESS_STEPS[0])

    def stiffening(self) -> list[Self]:
        """Copies whose constraints tighten step by step, ending with this one."""
        return [*(self.changed(softness=step) for step in SOFTNESS_STEPS if self.constraints), self]

    def on_at_most(self, n_events: int) -> Self:
        """The same on at most so many of the events that may be signal."""
        return self.changed(cost=self.cost.part(n_events))

    def in_sample_order(self) -> Array:
        """For each event of the user's sample, its place among the cost's."""
        return np.arange(len(self.cost.weights)) if self.order is None else np.argsort(self.order)

    def event_fits(self, values: Array) -> EventFits:
        """Each event at one row of true ``values``, in the order of the user's sample."""
        return reordered(self.cost.events(values), self.in_sample_order())

    def signal_size(self, point: Array) -> float:
        """The effective number of events that are signal at ``point``, and at least 1."""
        return max(self.cost.signal_size(self.values(point)), 1.0)

    def with_decay(self, decay: Decay) -> Self:
        """The same events under another decay, with no constraint, no mass fixed and no correction."""
        cost, old = self.cost.with_decay(decay).distorted([None] * len(self.cost.parts)), self.parameters
        nuisances = [other for other in old.others if other.name in cost.parts[0].setup.nuisances]
        held = {nuisance.name: old.held.get(nuisance.name, 0.0) for nuisance in nuisances}
        parameters = Parameters(
            decay.coordinates({}, old.coordinates.guess), (*decay.shapes, *nuisances), held
        )
        return type(self)(cost, parameters, order=self.order)

    def near(self, point: Array) -> Self:
        """A faster objective that is about the same around ``point``."""
        return self.changed(cost=self.cost.near(self.values(point)))


def is_smooth(objective: Objective) -> TypeGuard[Objective[SmoothCost]]:
    """Whether its cost has derivatives."""
    return issubclass(objective.cost.kind, SmoothCost)
