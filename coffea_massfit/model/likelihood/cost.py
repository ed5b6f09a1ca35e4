"""The likelihood as a cost: −2 ln L relative to the reference, with its yields fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import Y, Z
from coffea_massfit.kinematics.event_ratios import CASES
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.kinematics.yields import NO_CHAIN, ONE_CHAIN
from coffea_massfit.model.backgrounds.built_in import BUILT_IN
from coffea_massfit.model.backgrounds.simulated import yield_prior
from coffea_massfit.model.costs.interface import Cost, EventFits, Setup
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.likelihood.diagnostics import best_combinations, misfit
from coffea_massfit.model.likelihood.membership import Membership
from coffea_massfit.model.likelihood.mixture import Mixture
from coffea_massfit.model.likelihood.quadrature import BLURRED, Quadrature, quadrature_for
from coffea_massfit.model.likelihood.signal import SignalDensity
from coffea_massfit.model.likelihood.simulated_shape import learn_shape
from coffea_massfit.model.preparation.pairings import STEP_KINDS
from coffea_massfit.model.preparation.prepared import PreparedEvents
from coffea_massfit.model.preparation.reference import Reference
from coffea_massfit.model.preparation.soft_events import SoftEvents
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.weights import weight_per_event
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.topology import Topology

_MANY_WITHOUT_CHAIN = 0.25  # a second X leaves many events with one chain, but few with none
_FEW_LOST = 0.2  # of the chains' jets; squark pairs lose about half as many
_VALUES_AT_ONCE = 1 << 21
_MODEL_ERROR = 0.02  # of Y: how far uncalibrated fits of large samples can miss


@dataclass(frozen=True, eq=False)
class Likelihood(Cost):
    """The ``signal``'s density, in a ``mixture`` with the backgrounds.

    Whatever is derived from it keeps the reference and the backgrounds' shapes, so that the two compare.
    Those shapes were learned against the signal at the values ``learned_at``. ``notes`` become caveats.
    """

    name = symbol = latex = "likelihood"
    rise = r"$-2\,\Delta\ln L$"
    summary = (
        "Sums over every way to assign the jets and leptons and over the unseen momenta, allowing for the "
        "resolution, extra and lost jets, the cuts, and backgrounds."
    )
    ratio_prior = "X/Y and N/X; four pseudo-counts steady the shares of lost jets and incomplete events"
    options = ("backgrounds", "uncertainties", "hypothesis", "spin")

    signal: SignalDensity
    mixture: Mixture
    learned_at: Array | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        if topology.visible[0][-1] != "lepton":
            return "it needs two leptons at the end of the first chain"
        if not set(topology.needs) <= {"lepton", *STEP_KINDS}:
            return "it needs massless visible particles: leptons, jets, b jets or photons"
        if columns is None:
            return None
        ends = columns.p4[columns.last_two()][:100, 0]
        is_heavy = invariant_mass(ends).max(axis=-1) > 0.1 * invariant_mass(ends.sum(axis=1))
        if is_heavy.sum() > len(ends) / 2:
            return "its ring needs massless leptons, and most of these are heavy"
        return None

    @classmethod
    def build(cls, columns: Columns, weights: Array, setup: Setup) -> Self:
        events = PreparedEvents.with_own_reference(columns, weights, setup.recipe)
        quadrature = quadrature_for(columns, setup.recipe)
        signal = SignalDensity(events, setup.decay, quadrature, setup.nuisances, setup.threads)
        shapes = tuple(learn_shape(background, signal, None) for background in setup.backgrounds)
        priors = tuple(yield_prior(own, weight_per_event(weights)) for own in setup.backgrounds)
        mixture = Mixture(events, weights, setup.backgrounds, shapes, priors, (*setup.densities, *BUILT_IN))
        return cls(columns, weights, setup, signal, mixture)

    def with_events(self, events: PreparedEvents, weights: Array) -> Self:
        """The same components, for other prepared events."""
        return replace(
            self,
            columns=events.columns,
            weights=weights,
            setup=replace(self.setup, recipe=events.recipe),
            signal=replace(self.signal, events=events),
            mixture=self.mixture.on(events, weights),
        )

    def on(self, columns: Columns, weights: Array) -> Self:
        return self.with_events(self.signal.events.of(columns), weights)

    def with_detector(self, detector: Detector) -> Self:
        """The same events, as measured by another detector."""
        return self.with_events(self.signal.events.measured_by(detector), self.weights)

    def with_quadrature(self, quadrature: Quadrature) -> Self:
        """The same likelihood, resolved more or less finely."""
        return replace(self, signal=replace(self.signal, quadrature=quadrature))

    def with_decay(self, decay: Decay) -> Self:
        """The same events under another hypothesis."""
        mixture = self.mixture
        if decay.name != self.decay.name and self.learned_at is not None:
            # Its dileptons follow another spectrum, under which the softer ones would not be normalised.
            mixture = replace(mixture, shapes=tuple(shape._replace(signal=None) for shape in mixture.shapes))
        signal = replace(self.signal, decay=decay)
        return replace(self, setup=replace(self.setup, decay=decay), signal=signal, mixture=mixture)

    def with_shapes_learned(self, values: Array) -> Self:
        """With the parts of a cascade that each simulated background holds, at one row of ``values``."""
        shapes = tuple(learn_shape(background, self.signal, values) for background in self.setup.backgrounds)
        return replace(self, mixture=replace(self.mixture, shapes=shapes), learned_at=values)

    def with_reference(self, reference: Reference) -> Self:
        """The same events against another reference."""
        return self.with_events(self.signal.events.of(self.columns, reference), self.weights)

    def with_few_lost_jets(self) -> Self:
        """For comparing decays. A narrow Z that may give up most jets would fit those of any decay."""
        most = max(_FEW_LOST, self.setup.recipe.detector.lost_jet)
        return replace(self, mixture=replace(self.mixture, most_lost=most))

    def is_swamped(self, values: Array) -> bool:
        """Whether, at one row of ``values``, many events hold no chain and most hold no cascade."""
        state = self.membership(values).state
        return bool(state[ONE_CHAIN] + state[NO_CHAIN] > 0.5 and state[NO_CHAIN] > _MANY_WITHOUT_CHAIN)

    def jet_energy(self, values: Array) -> float:
        """In GeV and in the frame of Z, the geometric mean over the chains with a jet; or else zero."""
        chains = self.decay.chains(values[None])[0]
        z, y = chains[chains[:, Z] > 0][:, [Z, Y]].T
        return float(((z**2 - y**2) / (2 * z)).prod() ** (1 / len(z))) if len(z) else 0.0

    @cached_property
    def _soft_events(self) -> SoftEvents:
        """Those of the events that may be signal."""
        events, weights = self.signal.events, self.weights * (self.signal_chance + 1e-3)
        return SoftEvents.fitted(events.rows, weights, events.reference.accepted.least_met)

    def among_soft_events(self, jet_energy: float) -> Self:
        """With the ``SoftEvents`` of this sample in its reference."""
        soft = self._soft_events._replace(jet_energy=jet_energy)
        return self.with_reference(self.signal.events.reference._replace(soft=soft))

    def with_own_recoil(self, values: Array) -> Self:
        """With the recoil of the events that are signal at one row of ``values``, and not that of all."""
        events = self.signal.events
        chance = (self.membership(values).chance("signal") + 1e-4) * self.weights
        return self.with_reference(events.reference.with_recoil_of(events.rows, chance))

    @cached_property
    def coarse(self) -> Self:
        """A faster likelihood that differs by a small and smooth function; itself, if there is none."""
        return self if self.decay.needs_fine_nodes else self.with_quadrature(self.signal.quadrature.coarse)

    def near(self, values: Array) -> Self:
        return self.with_quadrature(replace(self.signal.quadrature.coarse, arcs=BLURRED.arcs))

    @property
    def seconds(self) -> float:
        return self.signal.seconds

    @cached_property
    def signal_chance(self) -> Array:
        return self.mixture.signal_chance

    def __call__(self, values: Array) -> Array:
        step = max(_VALUES_AT_ONCE // (CASES * len(self.signal.events.rows.owner)), 1)
        if len(values) > step:
            return np.concatenate([self(values[at : at + step]) for at in range(0, len(values), step)])
        return self.with_densities(values)[0]

    def with_densities(self, values: Array) -> tuple[Array, Array]:
        """The cost at a few rows of ``values``, and each event's density there, up to a common factor."""
        chains = self.decay.chains(values)
        costs, densities = self.mixture.costs(self.signal.ratios(values, chains))
        return costs + self.decay.scale_prior(chains), densities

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

    def per_event(self, values: Array) -> Array:
        return self.membership(values).costs

    def events(self, values: Array) -> EventFits:
        return best_combinations(self.signal, self.mixture, values)

    def signal_size(self, values: Array) -> float:
        shares = self.membership(values).fractions()
        return float(self.weights.sum()) * (shares["signal"] + shares["unrelated_met"])

    def p_value(self, values: Array, events: EventFits) -> float:
        return misfit(self.signal, self.membership(values), values).p_value

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        yield from (*self.signal.events.reference.accepted.notes, *self.notes)
        if relative_error is None or not self.setup.recipe.detector.met_follows_objects:
            return
        if relative_error < _MODEL_ERROR:
            yield (
                "The statistical error is so small that the uncalibrated model's own "
                "(docs/accuracy.md) can exceed it."
            )
