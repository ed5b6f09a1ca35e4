"""The signal and the backgrounds, mixed in the yields that fit best, and each event's share in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASES
from coffea_massfit.kinematics.yields import (
    BACKGROUNDS,
    NO_CHAIN,
    ONE_CHAIN,
    SIGNAL_LIKE,
    MixtureArrays,
    fit_mixtures,
    signal_terms,
)
from coffea_massfit.likelihood.backgrounds import Component, softness
from coffea_massfit.likelihood.prepared import Components, PreparedEvents
from coffea_massfit.model.background_shapes import INCOMPLETE, NO_MET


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
        is_complete = self.names and NO_MET not in self.names
        return declared if is_complete else declared.beside(np.ones(len(self.signal)))

    def components(self) -> Components:
        """The components of ``terms``, in that order, with the signal's shares as they were fitted."""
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
