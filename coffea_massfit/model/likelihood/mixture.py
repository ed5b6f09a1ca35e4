"""The signal and the backgrounds, mixed in the yields that fit best."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASES
from coffea_massfit.kinematics.yields import MixtureArrays, fit_mixtures
from coffea_massfit.model.backgrounds.density import BackgroundDensity, background_ratios
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.model.likelihood.membership import Membership
from coffea_massfit.model.likelihood.simulated_shape import Shape
from coffea_massfit.model.preparation.background_factors import fit_yields, signal_chances
from coffea_massfit.model.preparation.prepared import PreparedEvents

FIRST_SHARES = {"one_chain": 0.03, "no_chain": 0.02, "unrelated_met": 0.04}


@dataclass(frozen=True, eq=False)
class Mixture:
    """``shapes`` and ``priors`` belong to the simulated ``backgrounds``; ``densities`` are the others."""

    events: PreparedEvents
    weights: Array
    backgrounds: tuple[Background, ...]
    shapes: tuple[Shape, ...]
    priors: tuple[tuple[float, float], ...]
    densities: tuple[BackgroundDensity, ...]
    most_lost: float = 1.0

    @property
    def names(self) -> list[str]:
        """Those of all backgrounds, the simulated ones first."""
        return [own.name for own in self.backgrounds] + [own.name for own in self.densities]

    @cached_property
    def signal_chance(self) -> Array:
        """Per event, the chance that it is signal, before any mass is known."""
        return signal_chances(self.events.rows, self.weights, self.events.reference.accepted)

    @cached_property
    def arrays(self) -> MixtureArrays:
        """What the kernel reads."""
        events, weights = self.events, self.weights
        simulated = [shape.ratios(events) for shape in self.shapes]
        analytic = events.rows.by_event(background_ratios(self.densities, events.factors))
        fixed = np.vstack([*(part[0] for part in simulated), analytic])
        like_signal = np.reshape(
            [part[1] for part in simulated], (len(simulated), len(events.rows.owner), CASES)
        )
        priors = [*self.priors, *[(0.0, 0.0)] * len(self.densities)]
        yields = fit_yields(np.vstack([np.ones(len(weights)), fixed]), weights, 10)
        yields[: 1 + len(simulated)] += 0.05 * weights.sum()
        for k, (strength, rate) in enumerate(self.priors, 1):
            yields[k] = strength / rate if strength else yields[k]
        one_chain, no_chain, unrelated_met = FIRST_SHARES.values()
        start = np.array(
            [one_chain, no_chain, events.recipe.detector.lost_jet, unrelated_met, *yields + 0.01]
        )
        steps = 120 if simulated else 30
        return MixtureArrays(
            events.rows.owner, weights, fixed, like_signal, np.array(priors), start, steps, self.most_lost
        )

    def on(self, events: PreparedEvents, weights: Array) -> Self:
        """The same components for other events. An expected yield holds only for as many as before."""
        priors = self.priors if len(weights) == len(self.weights) else ((0.0, 0.0),) * len(self.priors)
        return replace(self, events=events, weights=weights, priors=priors)

    def costs(self, ratios: Array) -> tuple[Array, Array]:
        """The extended −2 ln L at the best yields, for each of the signal's ``ratios[point, row, case]``.

        Each event's density follows, shaped (points, events), up to a common factor.
        """
        costs, _, densities, _, _ = fit_mixtures(ratios, tuple(self.arrays))
        return costs, densities

    def membership(self, ratios: Array) -> Membership:
        """Each event's shares in the components, for the signal's ``ratios[row, case]``."""
        _, states, _, by_case, backgrounds = fit_mixtures(ratios[None], tuple(self.arrays))
        return Membership(self.arrays, self.names, states[0], by_case, backgrounds)
