"""The yields of signal and backgrounds, fitted anew at every point by expectation-maximisation."""

import math
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum, kernel
from coffea_massfit.kinematics.event_ratios import (
    CASCADE,
    CASCADE_WITHOUT_MET,
    CASES,
    FIRST_ALONE,
    SECOND_ALONE,
)
from coffea_massfit.kinematics.fourvectors import Vector

# A mixture's state. The signal-like component has the shares of events with one chain and with none, of
# chains that lost their jet, and of cascades whose MET is unrelated. Its yield and the backgrounds' follow.
ONE_CHAIN, NO_CHAIN, LOST_JET, UNRELATED_MET, SIGNAL_LIKE, BACKGROUNDS = range(6)
PSEUDO_COUNTS = 4.0  # a Dirichlet prior around the starting shares, which keeps each away from 0 and 1


class MixtureArrays(NamedTuple):
    """A background's ratio is ``fixed[background, event]``, plus ``like_signal[background, row, case]``
    times the signal's for the first few. ``priors`` are the (a, b) of its yield's prior ν^a e^(−bν).

    The number of ``steps`` is fixed, so that the cost stays a smooth function of the masses. The share of
    lost jets stays below ``most_lost``, and whatever ``is_held`` stays at its ``start``.
    """

    owner: Array
    weights: Array
    fixed: Array
    like_signal: Array
    priors: Array
    start: Array
    is_held: Array
    steps: int
    most_lost: float = 1.0


@inline
def signal_terms(ratios: Any, n: Any, shares: Vector) -> tuple[Any, Any, Any, Any, Any]:
    """Event n's ratio under the signal-like component, and its parts: cascade, one chain, lost jets,
    unrelated MET.
    """
    one_chain, no_chain, lost, bad_met = shares
    cascade = 1 - one_chain - no_chain
    by_lost = (cascade * (1 - lost) ** 2, cascade * 2 * lost * (1 - lost), cascade * lost**2)
    both = lost_jets = unrelated = 0.0
    for n_lost in range(3):
        without_met = by_lost[n_lost] * bad_met * ratios[CASCADE_WITHOUT_MET + n_lost, n]
        term = by_lost[n_lost] * (1 - bad_met) * ratios[CASCADE + n_lost, n] + without_met
        both = both + term
        lost_jets = lost_jets + n_lost * term
        unrelated = unrelated + without_met
    alone_lost = 0.5 * one_chain * lost * (ratios[FIRST_ALONE + 1, n] + ratios[SECOND_ALONE + 1, n])
    alone = 0.5 * one_chain * (1 - lost) * (ratios[FIRST_ALONE, n] + ratios[SECOND_ALONE, n]) + alone_lost
    return both + alone + no_chain, both, alone, lost_jets + alone_lost, unrelated


@inline
def _log_prior(counts: Array, f: Array) -> float:
    kinds = counts[0] * math.log(f[0]) + counts[1] * math.log(f[1])
    kinds += (1 - counts[0] - counts[1]) * math.log(1 - f[0] - f[1])
    jets = 2 * (counts[2] * math.log(f[2]) + (1 - counts[2]) * math.log(1 - f[2]))
    return float(kinds + jets + counts[3] * math.log(f[3]) + (1 - counts[3]) * math.log(1 - f[3]))


@inline
def _by_event(rows: Array, mixture: MixtureArrays, ratios: Array, backgrounds: Array) -> None:
    for n in range(len(mixture.weights)):
        for case in range(CASES):
            ratios[case, n] = 0.0
        for b in range(len(backgrounds)):
            backgrounds[b, n] = mixture.fixed[b, n]
    for row in range(len(rows)):
        for case in range(CASES):
            if math.isfinite(rows[row, case]):
                ratios[case, mixture.owner[row]] += rows[row, case]
                for b in range(len(mixture.like_signal)):
                    backgrounds[b, mixture.owner[row]] += mixture.like_signal[b, row, case] * rows[row, case]


@inline_sum
def _step(
    mixture: MixtureArrays, ratios: Array, backgrounds: Array, state: Array, totals: Array, moves: bool
) -> None:
    """Fill each event's total ratio, and then improve the state if it ``moves``."""
    weights, start, count = mixture.weights, mixture.start, len(mixture.weights)
    for n in range(count):
        totals[n] = 1e-300
    for b in range(len(backgrounds)):
        size = state[BACKGROUNDS + b]
        for n in range(count):
            totals[n] += size * backgrounds[b, n]
    shares, size = (state[0], state[1], state[2], state[3]), state[SIGNAL_LIKE]
    signal_like = cascades = singles = lost = bad_met = 0.0
    for n in range(count):
        whole, both, alone, lost_jets, unrelated = signal_terms(ratios, n, shares)
        totals[n] += size * whole
        share = weights[n] * size / totals[n]
        signal_like = signal_like + share * whole
        cascades = cascades + share * both
        singles = singles + share * alone
        lost, bad_met = lost + share * lost_jets, bad_met + share * unrelated
    if not moves:
        return
    state[ONE_CHAIN] = (singles + PSEUDO_COUNTS * start[ONE_CHAIN]) / (signal_like + PSEUDO_COUNTS)
    state[NO_CHAIN] = (max(signal_like - cascades - singles, 0.0) + PSEUDO_COUNTS * start[NO_CHAIN]) / (
        signal_like + PSEUDO_COUNTS
    )
    chains = 2 * cascades + singles + 2 * PSEUDO_COUNTS
    state[LOST_JET] = min((lost + 2 * PSEUDO_COUNTS * start[LOST_JET]) / chains, mixture.most_lost)
    state[UNRELATED_MET] = (bad_met + PSEUDO_COUNTS * start[UNRELATED_MET]) / (cascades + PSEUDO_COUNTS)
    state[SIGNAL_LIKE] = signal_like + 1e-12
    for b in range(len(backgrounds)):
        members = 0.0
        for n in range(count):
            members += weights[n] * backgrounds[b, n] / totals[n]
        state[BACKGROUNDS + b] = (state[BACKGROUNDS + b] * members + mixture.priors[b, 0] + 1e-12) / (
            1 + mixture.priors[b, 1]
        )
    for k in range(len(state)):
        if mixture.is_held[k]:
            state[k] = start[k]


@kernel
def fit_mixtures(rows: Array, parts: tuple[Any, ...]) -> tuple[Array, Array, Array, Array, Array]:
    """For each point of ``rows[point, row, case]``, the extended −2 ln L at its minimum, the state there,
    and each event's ratio times the yield.

    The last point's ratios by [case, event] and by [background, event] follow.
    """
    mixture = MixtureArrays(*parts)
    weights, start, count = mixture.weights, mixture.start, len(mixture.weights)
    costs, states = np.empty(len(rows)), np.empty((len(rows), len(start)))
    ratios, backgrounds = np.empty((CASES, count)), np.empty((len(mixture.fixed), count))
    by_point = np.empty((len(rows), count))
    size = 0.0
    for n in range(count):
        size += weights[n]
    for point in range(len(rows)):
        _by_event(rows[point], mixture, ratios, backgrounds)
        state, totals = states[point], by_point[point]
        for k in range(len(start)):
            state[k] = start[k]
        for step in range(mixture.steps + 1):
            _step(mixture, ratios, backgrounds, state, totals, step < mixture.steps)
        log_likelihood = (
            PSEUDO_COUNTS * (_log_prior(start, state) - _log_prior(start, start)) + size - state[SIGNAL_LIKE]
        )
        for b in range(len(backgrounds)):
            found, a, rate = state[BACKGROUNDS + b], mixture.priors[b, 0], mixture.priors[b, 1]
            log_likelihood += (a * (math.log(found * rate / a) + 1) - rate * found if a > 0 else 0.0) - found
        for n in range(count):
            log_likelihood += weights[n] * math.log(totals[n] / size)
        costs[point] = -2 * log_likelihood
    return costs, states, by_point, ratios, backgrounds
