"""The signal and the backgrounds, mixed in the yields that fit best."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASES
from coffea_massfit.kinematics.yields import NO_CHAIN, ONE_CHAIN, MixtureArrays, fit_mixtures
from coffea_massfit.likelihood.component import Component
from coffea_massfit.likelihood.membership import Membership
from coffea_massfit.likelihood.preparation.prepared import PreparedEvents
from coffea_massfit.likelihood.preparation.yields import Components
from coffea_massfit.likelihood.soft_events import softness

FIRST_SHARES = {"one_chain": 0.03, "no_chain": 0.02, "unrelated_met": 0.04}


@dataclass(frozen=True, eq=False)
class Mixture:
    """The signal with its ``backgrounds``, of which those that hold parts of a cascade come first.

    ``jet_energy`` is that of the signal's jets in the frame of Z, in GeV. It is zero until it is learned.
    The signal's shares have their prior around the usual ones, unless other ``shares`` are given.
    """

    events: PreparedEvents
    weights: Array
    backgrounds: tuple[Component, ...]
    most_lost: float = 1.0
    jet_energy: float = 0.0
    shares: tuple[float, ...] = ()

    @cached_property
    def arrays(self) -> MixtureArrays:
        """What the kernel reads."""
        events, weights = self.events, self.weights
        fixed = np.reshape([background.ratios(events) for background in self.backgrounds], (-1, len(weights)))
        fixed *= events.rows.by_event(softness(events.rows, self.jet_energy))
        factors = [
            found for background in self.backgrounds if (found := background.like_signal(events)) is not None
        ]
        like_signal = np.reshape(factors, (len(factors), len(events.rows.owner), CASES))
        priors = np.reshape([background.prior(weights) for background in self.backgrounds], (-1, 2))
        yields = Components.free(np.vstack([np.ones(len(weights)), fixed]), weights).fit(steps=10).sizes
        yields[: 1 + len(factors)] += 0.05 * weights.sum()
        yields[1:] = np.where(priors[:, 0] > 0, priors[:, 0] / np.maximum(priors[:, 1], 1e-300), yields[1:])
        one_chain, no_chain, unrelated_met = FIRST_SHARES.values()
        shares = self.shares or (one_chain, no_chain, events.recipe.detector.lost_jet, unrelated_met)
        start = np.array([*shares, *yields + 0.01])
        steps, is_held = 120 if factors else 30, np.zeros(len(start), bool)
        # Events with one chain or none would otherwise be one more built-in background.
        is_held[[ONE_CHAIN, NO_CHAIN]] = all(background.is_declared for background in self.backgrounds)
        return MixtureArrays(
            events.rows.owner, weights, fixed, like_signal, priors, start, is_held, steps, self.most_lost
        )

    def costs(self, ratios: Array) -> tuple[Array, Array]:
        """The extended −2 ln L at the best yields, for each of the signal's ``ratios[point, row, case]``.

        Each event's density follows, shaped (points, events), up to a common factor.
        """
        costs, _, densities, _, _ = fit_mixtures(ratios, tuple(self.arrays))
        return costs, densities

    def membership(self, ratios: Array) -> Membership:
        """Each event's shares in the components, for the signal's ``ratios[row, case]``."""
        _, states, _, by_case, backgrounds = fit_mixtures(ratios[None], tuple(self.arrays))
        return Membership(
            self.arrays, [background.name for background in self.backgrounds], states[0], by_case, backgrounds
        )
