"""One category of events: those that share a selection, a detector, their backgrounds and their yields."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASCADE_WITHOUT_MET
from coffea_massfit.kinematics.yields import BACKGROUNDS, NO_CHAIN, ONE_CHAIN, SIGNAL_LIKE
from coffea_massfit.likelihood.backgrounds import Analytic, Component, DeclaredComponent, SoftEvents
from coffea_massfit.likelihood.mixture import Membership, Mixture
from coffea_massfit.likelihood.pairings import Pairings
from coffea_massfit.likelihood.prepared import PreparedEvents, signal_chances
from coffea_massfit.likelihood.signal import SignalDensity
from coffea_massfit.model.background_shapes import built_in_for
from coffea_massfit.model.costs import CostInputs
from coffea_massfit.model.decay import Decay

FEWEST_SIGNAL = 10  # events that tell where a signal is, and how hard its jets are


@dataclass(frozen=True, eq=False)
class CategoryModel:
    """The ``signal``'s density at the events, in a ``mixture`` with the backgrounds.

    Whatever is derived from it keeps the reference and the backgrounds' shapes, so that the two compare.
    """

    signal: SignalDensity
    mixture: Mixture

    @classmethod
    def together(cls, inputs: Sequence[CostInputs]) -> Iterator[Self]:
        """The models of one fit, before any mass is known."""
        prepared = PreparedEvents.together(
            [(columns, weights, setup.recipe) for columns, weights, setup in inputs]
        )
        for (_, weights, setup), (events, pool, shaping) in zip(inputs, prepared):
            signal = SignalDensity(events, setup.decay, "exact", setup.nuisances, setup.threads)
            backgrounds: tuple[Component, ...] = (
                *(DeclaredComponent.beside(background, signal) for background in setup.backgrounds),
                *(Analytic(density, is_declared=True) for density in setup.densities),
            )
            if setup.has_built_in:
                backgrounds += tuple(map(Analytic, built_in_for(setup.recipe.topology)))
            if setup.has_built_in and setup.recipe.topology.dilepton_chains:
                backgrounds += (SoftEvents.fitted(pool, shaping, events.reference.accepted.least_met),)
            yield cls(signal, Mixture(events, weights, backgrounds))

    @property
    def events(self) -> PreparedEvents:
        """The prepared events, with their reference."""
        return self.signal.events

    @property
    def weights(self) -> Array:
        """The weights of the events."""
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
            before
            if decay.name == self.signal.decay.name
            else tuple(component.for_other_decay() for component in before)
        )
        return changed if backgrounds == before else changed.with_mixture(backgrounds=backgrounds)

    def members(self, values: Array, share: float) -> tuple[Pairings, Array]:
        """The category's rows and each event's weight as signal at one row of ``values``.

        It is this ``share`` of a fit.
        """
        shaping = self.events.shaping
        # One event's worth of all that may be signal keeps the recoil defined where none is.
        doubt = shaping / shaping.sum() * share
        return self.events.rows, self.membership(values).chance("signal") * self.weights + doubt

    def learned(self, values: Array, source: "Self | tuple[Pairings, Array]") -> Self:
        """With the signal's own recoil, and the backgrounds' shapes beside it, at one row of ``values``.

        The recoil's ``source`` is some ``members``, or another category that this one must be comparable
        with.
        """
        events = self.events
        if isinstance(source, CategoryModel):
            reference, jet_energy = source.events.reference, source.mixture.jet_energy
        else:
            reference = events.reference.with_recoil_of(*source)
            jet_energy = self.signal.jet_energy(values) * float(source[1].sum() >= FEWEST_SIGNAL + 1)
        changed = self.with_events(events.against(reference), self.weights)
        return changed.with_mixture(
            backgrounds=tuple(
                background.learned(changed.signal, values) for background in self.mixture.backgrounds
            ),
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
        # Mixing changes the pairs of a jet and a lepton, so those must not choose the events.
        is_kept = (cascade > 0.3 * others) | events.recipe.topology.has_single_leptons
        rows = np.flatnonzero(is_kept & (self.weights > 0))
        rows = rows if len(rows) else np.arange(len(pairs))
        columns = events.columns.take(rows)
        return self.with_events(
            events.of(columns, events.reference.unbalanced(columns.met)), self.weights[rows]
        )
