"""The yields of components whose densities are known. It is the mixture's own fit, without its signal."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASES
from coffea_massfit.kinematics.yields import BACKGROUNDS, MixtureArrays, fit_mixtures

_NO_ROWS = np.zeros((1, 0, CASES))
_NO_SIGNAL = (0.25, 0.25, 0.25, 0.25, 0.0)  # any shares will do beside a yield of zero


class Yields(NamedTuple):
    """The extended −2 ln L at the best ``sizes``, and each event's ``total`` density there."""

    cost: float
    sizes: Array
    total: Array


class Components(NamedTuple):
    """Their ``ratios[component, event]``, the events' ``weights``, and each one's (a, b) of ν^a e^(−bν)."""

    ratios: Array
    weights: Array
    priors: Array

    @classmethod
    def free(cls, ratios: Array, weights: Array) -> "Components":
        """With no priors."""
        return cls(ratios, weights, np.zeros((len(ratios), 2)))

    def beside(self, *further: Array) -> "Components":
        """With more components, which have these ratios and no priors."""
        priors = np.vstack([self.priors, np.zeros((len(further), 2))])
        return Components(np.vstack([self.ratios, *further]), self.weights, priors)

    def fit(self, held: Mapping[int, float] | None = None, steps: int = 200) -> Yields:
        """``held`` fixes some yields, by their place."""
        (strength, rate), held = self.priors.T, held or {}
        start = np.where(strength > 0, strength / np.maximum(rate, 1e-300), self.weights.sum() / len(rate))
        start[list(held)] = np.maximum(list(held.values()), 1e-12)
        is_held = np.append(np.ones(BACKGROUNDS, bool), np.isin(np.arange(len(rate)), list(held)))
        ratios, weights, priors = (np.array(part, float, order="C") for part in self)
        arrays = MixtureArrays(
            np.zeros(0, int),
            weights,
            ratios,
            _NO_ROWS[:0],
            priors,
            np.append(_NO_SIGNAL, start),
            is_held,
            steps,
        )
        costs, states, totals, _, _ = fit_mixtures(_NO_ROWS, tuple(arrays))
        return Yields(float(costs[0]), states[0, BACKGROUNDS:], totals[0])

    def interval(self, place: int, best: Yields) -> tuple[float, float]:
        """How far one yield can fall and rise before the cost, with the others refitted, is 1 above its
        ``best``.
        """
        size = float(best.sizes[place])

        def reach(side: int, most: float) -> float:
            step = min((size + 1) ** 0.5, most)
            for _ in range(12):  # the root of the rise is nearly a straight line
                root = max(self.fit({place: size + side * step}).cost - best.cost, 0.1) ** 0.5
                step, before = min(step / root, most), step
                if abs(step - before) <= 0.01 * before:
                    break
            return step

        return reach(-1, size), reach(1, np.inf)
