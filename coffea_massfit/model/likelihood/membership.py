"""Which component of a fitted mixture each event belongs to."""

from collections.abc import Mapping, Sequence

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.yields import BACKGROUNDS, SIGNAL_LIKE, MixtureArrays, signal_terms

_YIELD_STEPS = 200


class Membership:
    """``terms[name]`` is each event's ratio times the yield, for the signal's parts and each background."""

    def __init__(
        self, mixture: MixtureArrays, names: Sequence[str], state: Array, ratios: Array, backgrounds: Array
    ) -> None:
        self.mixture, self.names, self.state, self.ratios = mixture, tuple(names), state, ratios
        self.backgrounds = backgrounds
        whole, both, _, _, unrelated = signal_terms(ratios, slice(None), tuple(state[:SIGNAL_LIKE]))
        self.terms = {"signal": state[SIGNAL_LIKE] * both, "other": state[SIGNAL_LIKE] * (whole - both)}
        self.terms |= dict(zip(names, state[BACKGROUNDS:, None] * backgrounds))
        self.total = sum(self.terms.values()) + 1e-300
        self.signal = state[SIGNAL_LIKE] * (both - unrelated) / self.total

    @property
    def costs(self) -> Array:
        """Each event's −2 ln L against the reference."""
        return np.asarray(-2 * np.log(self.total / self.mixture.weights.sum()))

    def chance(self, name: str) -> Array:
        """Per event, the chance that it belongs to this component."""
        return np.asarray(self.terms[name] / self.total)

    def counts(self) -> dict[str, float]:
        """By component, its sum of the fit's weights."""
        return {name: float(self.chance(name) @ self.mixture.weights) for name in self.terms}

    def fractions(self) -> dict[str, float]:
        """The shares that ``Result.fractions`` describes."""
        one_chain, no_chain, lost_jet, unrelated_met = self.state[:SIGNAL_LIKE].tolist()
        signal_like = float(self.state[SIGNAL_LIKE] / self.mixture.weights.sum())
        cascade = signal_like * (1 - one_chain - no_chain)
        return {
            "signal": cascade * (1 - unrelated_met),
            "one_chain": signal_like * one_chain,
            "no_chain": 1 - signal_like * (1 - no_chain),
            "lost_jet": lost_jet,
            "unrelated_met": cascade * unrelated_met,
        }

    def errors(self, wanted: Sequence[str]) -> dict[str, float]:
        """Of the counts, from the curvature at fixed masses. Components that are all but absent stay so."""
        counts, weights = self.counts(), self.mixture.weights
        strengths = dict(zip(self.names, self.mixture.priors[:, 0]))
        names = [name for name, count in counts.items() if count > 0.5 or name in wanted]
        sizes = np.array([max(counts[name], 1e-12) for name in names])
        slopes = np.array([self.chance(name) for name in names]) / sizes[:, None]
        priors = np.array([strengths.get(name, 0.0) for name in names]) / sizes**2 + weights.sum() ** -2
        variances = np.diag(np.linalg.inv(slopes * weights @ slopes.T + np.diag(priors)))
        least = [0.0 if strengths.get(name) else 1.0 for name in names]
        return dict(zip(names, np.sqrt(np.maximum(variances, least)).tolist()))


def best_yields(
    ratios: Array, priors: Array, weights: Array, held: Mapping[int, float] | None = None
) -> tuple[float, Array]:
    """The extended ln L of components with these ``ratios[component, event]`` at its best, and the yields.

    ``priors`` are each one's (a, b) of ν^a e^(−bν), and ``held`` fixes some yields by their place.
    """
    (strength, rate), held = priors.T, held or {}
    yields = np.where(strength > 0, strength / np.maximum(rate, 1e-300), weights.sum() / len(ratios))
    for _ in range(_YIELD_STEPS):
        yields = (yields * (ratios @ (weights / (yields @ ratios + 1e-300))) + strength + 1e-12) / (1 + rate)
        yields[list(held)] = np.maximum(list(held.values()), 1e-12)
    constraint = strength @ np.log(yields) - rate @ yields
    return float(weights @ np.log(yields @ ratios + 1e-300) - yields.sum() + constraint), yields
