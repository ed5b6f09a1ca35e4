"""The function that a fit minimises: the categories' costs, the constraints and the priors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeGuard

import numpy as np
from typing_extensions import TypeVar

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.constraints import Constraint, all_pulls
from coffea_massfit.model.costs import Cost, EventFits, Misfit, Setup, SmoothCost, reordered
from coffea_massfit.model.decay import Decay, Level
from coffea_massfit.model.fit_parameters import Distortion, Parameters
from coffea_massfit.model.nuisances import scales_by_category
from coffea_massfit.sample.columns import Columns, concatenate

OfEvents = TypeVar("OfEvents", bound=Cost, default=Cost, covariant=True)
Other = TypeVar("Other", bound=Cost)
_FEWEST = 3  # events of a category in a part of a sample: mixing needs so many


class Placing(NamedTuple):
    """A category's ``name``, and what turns true values into those that its events seem to have."""

    name: str = ""
    distortion: Distortion | None = None

    def apparent(self, values: Array) -> Array:
        """For one row of true ``values``, or for several."""
        if self.distortion is None:
            return values
        return self.distortion(np.atleast_2d(values)).reshape(values.shape)


@dataclass(frozen=True, eq=False)
class Summed(Generic[OfEvents]):
    """The ``parts`` share the masses, and each has one of the ``placings``.

    It takes true values. Whatever it gives by event has the categories one after the other.
    """

    parts: tuple[OfEvents, ...]
    placings: tuple[Placing, ...] = (Placing(),)

    @property
    def kind(self) -> type[OfEvents]:
        """The method, which all categories share."""
        return type(self.parts[0])

    @property
    def decay(self) -> Decay:
        """The hypothesis that is fitted."""
        return self.parts[0].decay

    @property
    def setup(self) -> Setup:
        """The first category's, for the options that all of them share."""
        return self.parts[0].setup

    @cached_property
    def weights(self) -> Array:
        """The weights of all events."""
        return np.concatenate([part.weights for part in self.parts])

    @cached_property
    def n_events(self) -> dict[str, float]:
        """By category, the number of its events."""
        return {
            placing.name: int(np.count_nonzero(p.weights)) for placing, p in zip(self.placings, self.parts)
        }

    @cached_property
    def columns(self) -> Columns:
        """All events. Their slots mean different things, so only their candidates and fits may read them."""
        return concatenate([part.columns for part in self.parts])

    def split(self, by_event: Array) -> list[Array]:
        """Each category's rows of an array."""
        return np.split(by_event, np.cumsum([len(part.weights) for part in self.parts])[:-1])

    def at(self, values: Array) -> list[tuple[OfEvents, Array]]:
        """Each category's cost, with these true ``values`` as its events see them."""
        return [(part, placing.apparent(values)) for part, placing in zip(self.parts, self.placings)]

    def with_parts(self, parts: Sequence[Other]) -> "Summed[Other]":
        """With these costs of the same categories; itself, if they are its own."""
        same: Any = self
        return same if tuple(parts) == same.parts else Summed(tuple(parts), self.placings)

    def each(self, change: Callable[[OfEvents], Other]) -> "Summed[Other]":
        """With that change of every category."""
        return self.with_parts([change(part) for part in self.parts])

    def distorted(self, distortions: Sequence[Distortion | None]) -> Self:
        """With one of these for each category."""
        placings = (Placing(placing.name, new) for placing, new in zip(self.placings, distortions))
        return replace(self, placings=tuple(placings))

    def __call__(self, values: Array) -> Array:
        return np.asarray(sum(part(apparent) for part, apparent in self.at(values)))

    def with_densities(self: "Summed[SmoothCost]", values: Array) -> tuple[Array, Array]:
        """The cost at a few rows of ``values``, and each event's density there."""
        costs, densities = zip(*(part.with_densities(apparent) for part, apparent in self.at(values)))
        return np.asarray(sum(costs)), np.hstack(densities)

    def at_level(self: "Summed[SmoothCost]", level: Level) -> "Summed[Any]":
        """The same cost, resolved more or less finely."""
        return self.each(lambda part: part.at_level(level))

    def guide(self) -> "Summed":
        """A cost with wider basins."""
        return self.each(lambda part: part.guide())

    def near(self, values: Array) -> "Summed[OfEvents]":
        """A faster cost that is about the same around one row of ``values``."""
        return self.with_parts([part.near(apparent) for part, apparent in self.at(values)])

    def with_decay(self, decay: Decay) -> "Summed[OfEvents]":
        """The same events under another hypothesis."""
        return self.each(lambda part: part.with_decay(decay))

    def learned(self, values: Array, like: "Summed[Any] | None" = None) -> "Summed[OfEvents]":
        """With what each category learns at one row of ``values``, comparably to a cost that it is
        ``like``.
        """
        return self.with_parts(self.kind.learned(self.at(values), like.parts if like else None))

    def clearings(self, values: Array) -> Iterator["Summed[OfEvents]"]:
        """The cost on events of one category, in which a background that dominates there hides less."""
        for (part, apparent), placing in zip(self.at(values), self.placings):
            yield from (Summed((clearing,), (placing,)) for clearing in part.clearings(apparent))

    @cached_property
    def signal_chance(self) -> Array:
        """Per event, the chance that it is signal, before any mass is known."""
        return np.concatenate([part.signal_chance for part in self.parts])

    @property
    def is_plausible(self) -> Array:
        """Per event, whether it may be signal."""
        return np.concatenate([part.is_plausible for part in self.parts])

    def part(self, n_events: int) -> "Summed[OfEvents]":
        """The same cost on about so many of the events that may be signal, from every category."""
        counts = np.array([part.is_plausible.sum() for part in self.parts])
        wanted = np.maximum(np.ceil(n_events * counts / counts.sum()), _FEWEST).astype(int)
        return self.with_parts([part.part(int(number)) for part, number in zip(self.parts, wanted)])

    def where(self, is_kept: Array) -> "Summed[OfEvents]":
        """The same cost on some of the events, without the categories that keep none."""
        kept = [
            (part.take(np.flatnonzero(is_kept_here)), placing)
            for part, placing, is_kept_here in zip(self.parts, self.placings, self.split(is_kept))
            if part.weights[is_kept_here].any()
        ]
        return Summed(*zip(*kept))

    def per_event(self, values: Array) -> Array:
        """Each event's unweighted term at one row of ``values``, as all methods below take it."""
        return np.concatenate([part.per_event(apparent) for part, apparent in self.at(values)])

    def events(self, values: Array) -> EventFits:
        """Each event's term and best reconstruction."""
        fits = [vars(part.events(apparent)) for part, apparent in self.at(values)]
        known = (name for name, column in fits[0].items() if column is not None)
        return EventFits(**{name: np.concatenate([fit[name] for fit in fits]) for name in known})

    def signal_size(self, values: Array) -> float:
        """The effective number of events that are signal."""
        return sum(part.signal_size(apparent) for part, apparent in self.at(values))

    def misfit(self, values: Array) -> Misfit | None:
        """How far the events depart from the cost's model of them, if it has one."""
        if (key := values.tobytes()) not in self._misfits:
            found = [
                misfit for part, apparent in self.at(values) if (misfit := part.misfit(apparent)) is not None
            ]
            self._misfits[key] = Misfit.pooled(found) if found else None
        return self._misfits[key]

    @cached_property
    def _misfits(self) -> dict[bytes, Misfit | None]:
        """The summary, the checks and the report all ask at the same values."""
        return {}

    def competing_cost(self, least: float, leeway: float = 1.0) -> float:
        """The cost below which another minimum competes with one at ``least``."""
        return self.parts[0].competing_cost(least, leeway)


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
        nuisances = [other for other in old.others if other.name in cost.setup.nuisances]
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
