"""The fractions of signal and background, fitted anew at every mass point by expectation-maximisation."""

import math

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, kernel
from coffea_massfit.kinematics.ring_likelihood import CASCADE, CASCADE_WITHOUT_MET, ONE_CHAIN

# The fractions of events with one chain and with none, of chains that lost their jet, and of
# cascades whose MET is unrelated.
Fractions = tuple[float, float, float, float]

_STEPS = 30  # fixed, so that the cost stays a smooth function of the masses


@inline
def event_terms(ratios: Array, n: int, fractions: Fractions) -> tuple[float, float, float, float, float]:
    """Event n's likelihood ratio, and its parts: cascade, one chain, lost jets, unrelated MET."""
    one_chain, no_chain, lost, bad_met = fractions
    cascade = 1 - one_chain - no_chain
    by_lost = (cascade * (1 - lost) ** 2, cascade * 2 * lost * (1 - lost), cascade * lost**2)
    both = lost_jets = unrelated = 0.0
    for n_lost in range(3):
        without_met = by_lost[n_lost] * bad_met * ratios[CASCADE_WITHOUT_MET + n_lost, n]
        term = by_lost[n_lost] * (1 - bad_met) * ratios[CASCADE + n_lost, n] + without_met
        both += term
        lost_jets += n_lost * term
        unrelated += without_met
    single_lost = one_chain * lost * ratios[ONE_CHAIN + 1, n]
    single = one_chain * (1 - lost) * ratios[ONE_CHAIN, n] + single_lost
    return both + single + no_chain, both, single, lost_jets + single_lost, unrelated


@kernel
def fit_fractions(
    ratios: Array, weights: Array, expected: Fractions, strength: float
) -> tuple[float, Fractions]:
    """−2 ln L and the fractions at its minimum, for ``ratios[hypothesis, event]``.

    ``strength`` imaginary events that follow ``expected`` keep every fraction away from 0 and 1.
    """
    fractions, size = expected, weights.sum()
    for _ in range(_STEPS):
        cascades = singles = lost = bad_met = 0.0
        for n in range(len(weights)):
            total, both, single, lost_jets, unrelated = event_terms(ratios, n, fractions)
            share = weights[n] / total
            cascades += share * both
            singles += share * single
            lost += share * lost_jets
            bad_met += share * unrelated
        fractions = (
            (singles + strength * expected[0]) / (size + strength),
            (max(size - cascades - singles, 0.0) + strength * expected[1]) / (size + strength),
            (lost + 2 * strength * expected[2]) / (2 * cascades + singles + 2 * strength),
            (bad_met + strength * expected[3]) / (cascades + strength),
        )
    log_likelihood = strength * (_log_prior(expected, fractions) - _log_prior(expected, expected))
    for n in range(len(weights)):
        log_likelihood += weights[n] * math.log(event_terms(ratios, n, fractions)[0])
    return -2 * log_likelihood, fractions


@inline
def _log_prior(counts: Fractions, f: Fractions) -> float:
    kinds = counts[0] * math.log(f[0]) + counts[1] * math.log(f[1])
    kinds += (1 - counts[0] - counts[1]) * math.log(1 - f[0] - f[1])
    jets = 2 * (counts[2] * math.log(f[2]) + (1 - counts[2]) * math.log(1 - f[2]))
    return kinds + jets + counts[3] * math.log(f[3]) + (1 - counts[3]) * math.log(1 - f[3])


@kernel
def by_event(rows: Array, owner: Array, n_events: int) -> Array:
    """Sum ``rows[row, hypothesis]`` over each event's lepton pairings, into [hypothesis, event]."""
    ratios = np.zeros((rows.shape[1], n_events))
    for row in range(len(owner)):
        for hypothesis in range(rows.shape[1]):
            if math.isfinite(rows[row, hypothesis]):
                ratios[hypothesis, owner[row]] += rows[row, hypothesis]
    return ratios


@kernel
def event_probabilities(ratios: Array, fractions: Fractions) -> tuple[Array, Array]:
    """Each event's −2 ln of its likelihood ratio, and its probability to hold both chains and their MET."""
    cost, signal = np.empty(ratios.shape[1]), np.empty(ratios.shape[1])
    for n in range(len(cost)):
        total, both, _, _, unrelated = event_terms(ratios, n, fractions)
        cost[n], signal[n] = -2 * math.log(total), (both - unrelated) / total
    return cost, signal
