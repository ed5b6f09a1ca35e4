"""One category of events: those that share a selection, a detector, their backgrounds and their yields."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASCADE_WITHOUT_MET
from coffea_massfit.kinematics.yields import BACKGROUNDS, NO_CHAIN, ONE_CHAIN, SIGNAL_LIKE
from coffea_massfit.likelihood.component import Analytic, Component
from coffea_massfit.likelihood.membership import Membership
from coffea_massfit.likelihood.mixture import Mixture
from coffea_massfit.likelihood.preparation.background_factors import signal_chances
from coffea_massfit.likelihood.preparation.prepared import PreparedEvents
from coffea_massfit.likelihood.signal import SignalDensity
from coffea_massfit.likelihood.simulated_shape import Simulated
from coffea_massfit.likelihood.soft_events import SoftEvents
from coffea_massfit.model.backgrounds.built_in import BUILT_IN
from coffea_massfit.model.cost_interface import Setup
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.sample.records.columns import Columns

FEWEST_SIGNAL = 10  # events that tell where a signal is, and how hard its jets are


@dataclass(frozen=True, eq=False)
class Category:
    """The ``signal``'s density at the events, in a ``mixture`` with the backgrounds.

    Whatever is derived from it keeps the reference and the backgrounds' shapes, so that the two compare.
    """

    signal: SignalDensity
    mixture: Mixture

    @classmethod
    def build(cls, columns: Columns, weights: Array, setup: Setup) -> Self:
        """Before any mass is known."""
        events = PreparedEvents.with_own_reference(columns, weights, setup.recipe)
        signal = SignalDensity(events, setup.decay, "exact", setup.nuisances, setup.threads)
        backgrounds: tuple[Component, ...] = (
            *(Simulated.beside(own, signal) for own in setup.backgrounds),
            *(Analytic(own, is_declared=True) for own in setup.densities),
            *map(Analytic, BUILT_IN),
            SoftEvents.fitted(events),
        )
        return cls(signal, Mixture(events, weights, backgrounds))

    @property
    def events(self) -> PreparedEvents:
        """Its events, with their reference."""
        return self.signal.events

    @property
    def weights(self) -> Array:
        """Those of its events."""
        return self.mixture.weights

    def with_events(self, events: PreparedEvents, weights: Array) -> Self:
        """The same components, for other prepared events."""
        return type(self)(
            replace(self.signal, events=events), replace(self.mixture, events=events, weights=weights)
        )

    def with_signal(self, **changes: Any) -> Self:
        """With these fields of the signal's density replaced."""
        return replace(self, signal=replace(self.signal, **changes))

    def with_mixture(self, **changes: Any) -> Self:
        """With these fields of the mixture replaced."""
        return replace(self, mixture=replace(self.mixture, **changes))

    def with_decay(self, decay: Decay) -> Self:
        """The same events under another hypothesis."""
        changed, before = self.with_signal(decay=decay), self.mixture.backgrounds
        backgrounds = (
            before if decay.name == self.signal.decay.name else tuple(own.for_other_decay() for own in before)
        )
        return changed if backgrounds == before else changed.with_mixture(backgrounds=backgrounds)

    def learned(self, values: Array, like: Self | None = None) -> Self:
        """With the signal's own recoil, and the backgrounds' shapes beside it, at one row of ``values``.

        To be comparable with another that it is ``like``, it takes that one's recoil and jets' energy.
        """
        events = self.events
        if like is None:
            members = self.membership(values).chance("signal") * self.weights
            # One event's worth of all that may be signal keeps the recoil defined where none is.
            reference = events.reference.with_recoil_of(
                events.rows, members + events.shaping / events.shaping.sum()
            )
            jet_energy = self.signal.jet_energy(values) * float(members.sum() >= FEWEST_SIGNAL)
        else:
            reference, jet_energy = like.events.reference, like.mixture.jet_energy
        changed = self.with_events(events.against(reference), self.weights)
        return changed.with_mixture(
            backgrounds=tuple(own.learned(changed.signal, values) for own in self.mixture.backgrounds),
            jet_energy=jet_energy,
        )

    @cached_property
    def signal_chance(self) -> Array:
        """Per event, the chance that it is signal, before any mass is known."""
        return signal_chances(self.events.rows, self.weights, self.events.reference.accepted)

    @cached_property
    def _last_membership(self) -> dict[bytes, Membership]:
        """A result asks many questions at the same values."""
        return {}

    def membership(self, values: Array) -> Membership:
        """Each event's shares in the components, at one row of ``values``."""
        if (found := self._last_membership.get(key := values.tobytes())) is None:
            self._last_membership.clear()
            found = self._last_membership[key] = self.mixture.membership(self.signal.ratios(values[None])[0])
        return found

    def for_ranking(self, values: Array) -> Self:
        """On the events that their dileptons and the size of their MET do not rule out, to be set
        against mixed ones.
        """
        found, events = self.membership(values), self.events
        state, pairs = found.state, found.ratios[CASCADE_WITHOUT_MET + 2]
        cascade = state[SIGNAL_LIKE] * (1 - state[ONE_CHAIN] - state[NO_CHAIN]) * pairs
        others = state[BACKGROUNDS:] @ found.mixture.fixed + state[SIGNAL_LIKE] * state[NO_CHAIN]
        rows = np.flatnonzero((cascade > 0.3 * others) & (self.weights > 0))
        rows = rows if len(rows) else np.arange(len(pairs))
        columns = events.columns.take(rows)
        return self.with_events(
            events.of(columns, events.reference.unbalanced(columns.met)), self.weights[rows]
        )
