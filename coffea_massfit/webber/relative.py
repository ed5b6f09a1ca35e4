"""ξ² relative to that of mixed events. docs/methods.md derives it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import minkowski
from coffea_massfit.kinematics.shells import LEAST_XI2
from coffea_massfit.kinematics.xi2 import relative_losses
from coffea_massfit.model.background_shapes import falling_density
from coffea_massfit.model.costs import Allowance, Cost, EventFits, Misfit, in_batches, useful_threads
from coffea_massfit.model.decay import Decay, LowerSteps
from coffea_massfit.model.pair_mass import PairDistribution, vetoed_range
from coffea_massfit.resources import run_in_ranges
from coffea_massfit.sample.assembly import without_responses
from coffea_massfit.sample.columns import Columns, concatenate
from coffea_massfit.sample.weights import weighted_median
from coffea_massfit.settings.topology import JET_KINDS, Topology
from coffea_massfit.webber.solving import Solver, bare_candidates


def mixed_events(
    columns: Columns, weights: Array, topology: Topology, per_event: int, *, only_met: bool = False
) -> Columns:
    """Each event's jets with the near and far particles of so many others, and each time a third's MET.

    Their weights are the products of the three. A chain that ends in jets keeps them, unless both do: the
    other event's could hold the very jet that fits its leptons. A chain of a jet and a lepton keeps its jet.
    With ``only_met``, all chains stay whole. An event's partners are those that follow it,
    so the events must come in the fit's own order.
    """
    rows = np.flatnonzero(weights)
    shifts = np.repeat(np.arange(1, max(min(len(rows) - 2, per_event), 1) + 1), len(rows))
    places = np.arange(len(shifts))
    kept, donor, met_donor = (rows[(places + step) % len(rows)] for step in (0, shifts, shifts + 1))
    is_moved = np.array([kinds[-1] not in JET_KINDS for kinds in topology.visible])
    mixed, chains = columns.take(kept), is_moved if is_moved.any() else ~is_moved
    moved = slice(int(topology.has_single_leptons), None)
    (events, slots), (all_events, all_slots) = mixed.last_two(chains), columns.last_two(chains)
    for name in () if only_met else ("p4", "resolution"):
        getattr(mixed, name)[events, slots[..., moved]] = getattr(columns, name)[
            all_events, all_slots[..., moved]
        ][donor]
    weight = weights[kept] * weights[donor] * weights[met_donor]
    return replace(
        mixed, met=columns.met[met_donor], met_covariance=columns.met_covariance[met_donor], weight=weight
    ).solved()


BLUR = 0.03  # of ln m²: two leptons that are measured to 2%
_OUTLIERS = 0.1  # the share of pairs that follow a broad spectrum instead


def flat_below(log_edge2: Array, log_m2: Array, sigma: Array | float) -> Array:
    """The density of m² per GeV², if it is flat below an edge and its logarithm is measured to ``sigma``."""
    return np.asarray(ndtr((log_edge2 - log_m2) / sigma) * np.exp(-log_edge2))


class DileptonSpectrum(NamedTuple):
    """ln m² by (pairing, leptonic chain), a ``broad`` density there, and where each event's pairings
    start.
    """

    chains: list[int]
    log_m2: Array
    broad: Array
    starts: Array

    @classmethod
    def of(cls, columns: Columns, weights: Array, chains: list[int]) -> "DileptonSpectrum":
        """The indices of these ``chains``."""
        owner, slots = columns.end_choices()
        ends = columns.p4[owner[:, None, None], slots[:, chains]]
        m2 = np.maximum(2 * minkowski(ends[:, :, 0], ends[:, :, 1]), 1e-12)
        broad = falling_density(m2, weighted_median(m2, weights[owner, None])) if chains else m2
        return cls(chains, np.log(m2), broad, np.flatnonzero(np.diff(owner, prepend=-1)))

    def losses(self, edges2: Array) -> Array:
        """Each event's −2 ln of its density over the broad one, for rows of each chain's edge² in GeV²."""
        flat = flat_below(np.log(edges2[:, None, self.chains]), self.log_m2, BLUR)
        ratios = (_OUTLIERS + (1 - _OUTLIERS) * flat / self.broad).prod(axis=-1)
        if len(self.starts) < len(self.log_m2):
            ratios = np.add.reduceat(ratios, self.starts, axis=1) / np.diff(
                self.starts, append=len(self.log_m2)
            )
        return np.asarray(-2 * np.log(ratios))


HEIGHT, WIDTH = 15.0, 0.006  # of the loss; the benchmark relative_loss measures them
_PRIOR_POWER = 0.5  # of the likelihood's prior on the scale: without one, a long tail would set the mean
ALLOWANCE = Allowance(valley=0.045, scale=0.02, edge=0.004, split=0.01)  # from the benchmark relative_bias
_MIXED, _MIXED_TO_GUIDE = 12, 4  # per event


@dataclass(frozen=True, eq=False)
class RelativeXi2(Cost):
    """Each event's loss against ``n_mixed`` mixed events for each, plus −2 ln L of its dileptons' masses."""

    name, symbol, latex = "relative_xi2", "relative ξ²", r"relative $\xi^2$"
    rise = r"rise of the relative $\xi^2$"
    summary = (
        "Solves each event for its unseen momenta, as B. Webber does, and judges their mismatch with the "
        "masses against that of events whose objects were mixed. It needs no model of the detector."
    )
    ratio_prior = "artanh(X/Y) and artanh(N/X), but for a factor edge/Y"
    options = ()
    is_rugged = True
    least_score = 4.0
    n_mixed: int = _MIXED

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        if topology.is_short:
            return (
                "it solves for the invisible momenta, and two chains of two steps leave two equations too few"
            )
        return "it needs to know each chain's length" if topology.optional_step else None

    @property
    def allowance(self) -> Allowance:
        return ALLOWANCE

    def _solver(self, columns: Columns) -> Solver:
        """The solver of ξ², for these events."""
        topology, is_lower = self.decay.topology, isinstance(self.decay, LowerSteps)
        return Solver(
            columns, topology, bare_candidates(columns, topology), LEAST_XI2, self.setup.threads, is_lower
        )

    @cached_property
    def _corrected(self) -> Columns:
        """The events without any responses that the user has declared."""
        return without_responses(self.columns, self.setup.recipe)

    @cached_property
    def _with_mixed(self) -> tuple[Solver, Array]:
        """What solves the events and then the mixed ones, and the share of each of those."""
        mixed = mixed_events(self._corrected, self.weights, self.decay.topology, self.n_mixed)
        return self._solver(concatenate([self._corrected, mixed])), mixed.weight / mixed.weight.sum()

    @cached_property
    def dileptons(self) -> DileptonSpectrum:
        """The dileptons of the chains that have leptons."""
        chains = [chain for chain, kinds in enumerate(self.decay.topology.visible) if "lepton" in kinds]
        return DileptonSpectrum.of(self._corrected, self.weights, chains)

    def _losses(self, values: Array) -> Array:
        """Shaped (rows of values, events)."""
        solver, shares = self._with_mixed
        xi2, out = solver(values), np.empty((len(values), len(self.weights)))

        def work(start: int, stop: int) -> None:
            relative_losses(xi2, shares, HEIGHT, WIDTH, start, stop, out)

        run_in_ranges(work, len(values), useful_threads(self.setup.threads, 1e-9 * xi2.size))
        return np.asarray(out + self.dileptons.losses(self.decay.edge_squared(self.decay.chains(values))))

    def __call__(self, values: Array) -> Array:
        size = len(self.weights) * (1 + self.n_mixed)
        losses = in_batches(lambda rows: (self._losses(rows) * self.weights).sum(axis=1), values, size)
        return losses + _PRIOR_POWER * self.setup.prior_share * self.decay.scale_prior(
            self.decay.chains(values)
        )

    def on(self, columns: Columns, weights: Array) -> Self:
        return replace(self, columns=columns, weights=weights)

    def with_decay(self, decay: Decay) -> Self:
        return replace(self, setup=replace(self.setup, decay=decay))

    def guide(self) -> Self:
        return replace(self, n_mixed=_MIXED_TO_GUIDE)

    def per_event(self, values: Array) -> Array:
        return np.asarray(self._losses(values[None])[0])

    def scores(self, values: Array) -> Array:
        return np.asarray(-self._solver(self._corrected)(values[None])[0])

    def events(self, values: Array) -> EventFits:
        return replace(self._solver(self._corrected).events(values), cost=self.per_event(values))

    @property
    def known_failure(self) -> str | None:
        if self.decay.topology.steps[1] > 2 or not self.setup.recipe.detector.met_follows_objects:
            return None
        return (
            "On real jets the relative ξ² is known to fail with a two-step chain: each event gives one "
            "constraint and has many combinations, so wrong masses fit well. Use the likelihood."
        )

    def misfit(self, values: Array) -> Misfit | None:
        if not (found := self.dileptons).chains:
            return None
        m2, counts = np.ones((len(found.log_m2), 2)), np.diff(found.starts, append=len(found.log_m2))
        m2[:, found.chains] = np.exp(found.log_m2)
        veto = vetoed_range(self.setup.recipe.selection.z_veto or 0.0)
        model = PairDistribution(self.decay, self.decay.chains(values[None])[0], veto, BLUR**2)
        return Misfit(((model, m2, np.repeat(self.weights / counts, counts)),))

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        if relative_error is not None:
            yield (
                f"The intervals allow {self.allowance.valley:.1%} of Y for the method's own bias, and "
                f"{self.allowance.scale:.0%} for the jets' scale. The likelihood is more precise."
            )
