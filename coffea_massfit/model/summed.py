"""The events' term of a fit: a sum over their categories. A plain sample is one category."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self

import numpy as np
from scipy.special import chdtrc
from typing_extensions import TypeVar

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost_interface import Composition, Cost, EventFits, Misfit, SmoothCost
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.decays.quadratures import Level
from coffea_massfit.model.parameters.distortion import Distortion
from coffea_massfit.sample.records.columns import Columns, concatenate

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

    @cached_property
    def weights(self) -> Array:
        """Those of all events."""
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
        return np.asarray(sum(part(own) for part, own in self.at(values)))

    def with_densities(self: "Summed[SmoothCost]", values: Array) -> tuple[Array, Array]:
        """The cost at a few rows of ``values``, and each event's density there."""
        costs, densities = zip(*(part.with_densities(own) for part, own in self.at(values)))
        return np.asarray(sum(costs)), np.hstack(densities)

    def at_level(self: "Summed[SmoothCost]", level: Level) -> "Summed[Any]":
        """The same cost, resolved more or less finely."""
        return self.each(lambda part: part.at_level(level))

    def guide(self) -> "Summed":
        """A cost with wider basins."""
        return self.each(lambda part: part.guide())

    def near(self, values: Array) -> "Summed[OfEvents]":
        """A faster cost that is about the same around one row of ``values``."""
        return self.with_parts([part.near(own) for part, own in self.at(values)])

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
        for (part, own), placing in zip(self.at(values), self.placings):
            yield from (Summed((clearing,), (placing,)) for clearing in part.clearings(own))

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
        return self.with_parts([part.part(int(own)) for part, own in zip(self.parts, wanted)])

    def where(self, is_kept: Array) -> "Summed[OfEvents]":
        """The same cost on some of the events, without the categories that keep none."""
        kept = [
            (part.take(np.flatnonzero(own)), placing)
            for part, placing, own in zip(self.parts, self.placings, self.split(is_kept))
            if part.weights[own].any()
        ]
        return Summed(*zip(*kept))

    def per_event(self, values: Array) -> Array:
        """Each event's unweighted term at one row of ``values``, as all methods below take it."""
        return np.concatenate([part.per_event(own) for part, own in self.at(values)])

    def events(self, values: Array) -> EventFits:
        """Each event's term and best reconstruction."""
        fits = [vars(part.events(own)) for part, own in self.at(values)]
        known = (name for name, column in fits[0].items() if column is not None)
        return EventFits(**{name: np.concatenate([fit[name] for fit in fits]) for name in known})

    def signal_size(self, values: Array) -> float:
        """The effective number of events that are signal."""
        return sum(part.signal_size(own) for part, own in self.at(values))

    def composition(self, values: Array) -> Composition:
        """That of all categories together."""
        found = [part.composition(own) for part, own in self.at(values)]
        sizes = [np.count_nonzero(part.weights) for part in self.parts]
        fractions = {
            name: float(np.average([composition.fractions[name] for composition in found], weights=sizes))
            for name in found[0].fractions
        }
        yields = {}
        for name in dict.fromkeys(name for composition in found for name in composition.yields):
            value, low, high = np.array(
                [composition.yields[name] for composition in found if name in composition.yields]
            ).T
            common = np.array([composition.common.get(name, 0.0) for composition in found])
            shared = common.sum() ** 2 - common @ common
            down, up = (math.sqrt(side @ side + shared) for side in (value - low, high - value))
            total = float(value.sum())
            yields[name] = total, max(total - down, 0.0), total + up
        return Composition(fractions, yields, {})

    def misfit(self, values: Array) -> Misfit | None:
        """How far the events depart from the cost's model of them, if it has one."""
        found = [misfit for part, own in self.at(values) if (misfit := part.misfit(own)) is not None]
        return Misfit.pooled(found) if found else None

    def p_value(self, values: Array) -> float | None:
        """That of the goodness of fit, if the cost has one. Those of categories join by Fisher's method."""
        if (misfit := self.misfit(values)) is not None:
            return misfit.p_value()
        found = [p for part, own in self.at(values) if (p := part.p_value(own)) is not None]
        return float(chdtrc(2 * len(found), -2 * np.log(np.add(found, 1e-300)).sum())) if found else None

    def competing_cost(self, least: float, leeway: float = 1.0) -> float:
        """The cost below which another minimum competes with one at ``least``."""
        return self.parts[0].competing_cost(least, leeway)
