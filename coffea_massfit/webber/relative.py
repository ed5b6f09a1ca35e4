"""ξ² relative to that of mixed events. docs/methods.md derives it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.relative import relative_losses
from coffea_massfit.kinematics.shells import LEAST_XI2
from coffea_massfit.model.cost_interface import Allowance, Cost, EventFits, Misfit, in_batches, useful_threads
from coffea_massfit.model.decays.cascade import LowerSteps
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.decays.pair_spectrum import PairDistribution, vetoed_range
from coffea_massfit.resources import run_in_ranges
from coffea_massfit.sample.building.resolutions import without_responses
from coffea_massfit.sample.records.columns import Columns, concatenate
from coffea_massfit.settings.topology import Topology
from coffea_massfit.webber.dileptons import BLUR, Dileptons
from coffea_massfit.webber.mixing import mixed_events
from coffea_massfit.webber.solving import Solver, bare_candidates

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
        return "it needs to know each chain's length" if topology.optional_step else None

    @property
    def allowance(self) -> Allowance:
        return ALLOWANCE

    def _solver(self, columns: Columns) -> Solver:
        """That of ξ², for these events."""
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
    def dileptons(self) -> Dileptons:
        """Those of the chains that have leptons."""
        chains = [chain for chain, kinds in enumerate(self.decay.topology.visible) if "lepton" in kinds]
        return Dileptons.of(self._corrected, self.weights, chains)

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
