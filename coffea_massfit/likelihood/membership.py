"""Which component of a fitted mixture each event belongs to."""

from collections.abc import Sequence

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.yields import (
    BACKGROUNDS,
    NO_CHAIN,
    ONE_CHAIN,
    SIGNAL_LIKE,
    MixtureArrays,
    signal_terms,
)
from coffea_massfit.likelihood.preparation.yields import Components
from coffea_massfit.model.backgrounds.built_in import INCOMPLETE, SOFT_EVENTS


class Membership:
    """``terms[name]`` is each event's ratio times the yield, for the signal's parts and each background."""

    def __init__(
        self, mixture: MixtureArrays, names: Sequence[str], state: Array, ratios: Array, backgrounds: Array
    ) -> None:
        self.mixture, self.names, self.state, self.ratios = mixture, tuple(names), state, ratios
        self.backgrounds = backgrounds
        whole, both, _, _, unrelated = signal_terms(ratios, slice(None), tuple(state[:SIGNAL_LIKE]))
        self.remainder = INCOMPLETE if "other" in names else "other"
        self.terms = {
            "signal": state[SIGNAL_LIKE] * both,
            self.remainder: state[SIGNAL_LIKE] * (whole - both),
        }
        self.terms |= dict(zip(names, state[BACKGROUNDS:, None] * backgrounds))
        self.total = sum(self.terms.values()) + 1e-300
        self.signal = state[SIGNAL_LIKE] * (both - unrelated) / self.total

    @property
    def costs(self) -> Array:
        """Each event's −2 ln L against the reference."""
        return np.asarray(-2 * np.log(self.total / self.mixture.weights.sum()))

    def chance(self, name: str) -> Array:
        """Per event, the chance that it belongs to this component."""
        return np.asarray(self.terms.get(name, 0.0) / self.total)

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

    def without_signal(self) -> Components:
        """The backgrounds, and then events with nothing special, unless the user has declared all there
        is."""
        declared = Components(self.backgrounds, self.mixture.weights, self.mixture.priors)
        is_complete = self.names and SOFT_EVENTS not in self.names
        return declared if is_complete else declared.beside(np.ones(len(self.signal)))

    def components(self) -> Components:
        """Those of ``terms``, in that order, with the signal's shares as they were fitted."""
        whole, both, *_ = signal_terms(self.ratios, slice(None), tuple(self.state[:SIGNAL_LIKE]))
        incomplete = self.state[ONE_CHAIN] + self.state[NO_CHAIN]
        ratios = np.vstack([both / (1 - incomplete), (whole - both) / incomplete, self.backgrounds])
        return Components(ratios, self.mixture.weights, np.vstack([np.zeros((2, 2)), self.mixture.priors]))

    def gain_over_backgrounds(self, *further: Array) -> float:
        """q₀ = −2 ln(L without signal / L with it) (Cowan et al., arXiv:1007.1727).

        ``further`` are the ratios of more backgrounds, by event. The signal keeps its usual shares, or it
        could gain by holding only parts of a cascade. Where no signal helps, the slope of ln L in its yield
        stands in, so that such samples can still be ranked.
        """
        others = self.without_signal().beside(*further)
        signal, alone = (
            signal_terms(self.ratios, slice(None), tuple(self.mixture.start[:SIGNAL_LIKE]))[0],
            others.fit(),
        )
        slope = float(self.mixture.weights @ (signal / alone.total)) - 1
        return max(alone.cost - others.beside(signal).fit().cost, 0.0) if slope > 0 else slope
