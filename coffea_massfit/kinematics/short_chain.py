"""A chain with no step above Y, whose far particle is a lepton: the density of its pair's mass.

The near particle may be a jet. Its response is then so wide that the decay's angular law and the thresholds
change across it, so they are integrated with it. One ring cannot stand for all of its true energies either,
so they are divided into blocks, each with a ring of its own. docs/methods.md derives this.
"""

import math
from typing import Any

import numpy as np

from coffea_massfit.kinematics.angles import LEPTON_TERMS, inverse_chance
from coffea_massfit.kinematics.compiling import Array, inline, inline_sum
from coffea_massfit.kinematics.elementary import exp_single, larger, single, smaller
from coffea_massfit.kinematics.endpoints import N, X, Y

_STEPS, _REACH = 16, 4.5  # for each Gaussian of the response; and how many of its widths they cover
_MOST_ROOM = 30.0  # single precision holds no more
_NEGLIGIBLE_SHARE = -25.0  # the logarithm of a Gaussian's share
_BLOCK_WIDTH, _BORDER = 1.1, 0.5  # in deviations of x; the soft border keeps the cost smooth
# The rows of the trials of x = ln(true m² / measured m²): a weight, x, the ring's r / X, and the logarithm of
# the share of the near particle's true momentum that the MET does not miss.
WEIGHT, SHIFT, RADIUS, BALANCED, TRIAL_ROWS = range(5)
TRIALS = 3 * _STEPS
# A block's columns: its density, the four of ``radial_moments``, the mean of BALANCED, and its slope in −x.
DENSITY, MOMENTS, MEAN_BALANCED, FOLLOWS, BLOCK_COLUMNS = 0, 1, 5, 6, 7
JET_BLOCKS, MOST_BLOCKS = 3, 4  # the last is for leptons from a tau
# ln(lepton / tau) as two Gaussians of (share, mean, width). A left-handed tau's lepton keeps a share z of its
# momentum with the density 4/3 (1 − z³), and its neutrinos take the rest.
TAU_DECAY = ((0.594, -0.685, 0.377), (0.406, -1.969, 0.96))
Gaussian = tuple[float, float, float]
PairShape = tuple[tuple[Any, Any, Any, Any, Any], tuple[Any, Any, Any]]


@inline
def _trial(row: int, k: int) -> np.uint64:
    return np.uint64(row * TRIALS + k)


@inline
def fill_pair_law(angles: Array, out: Array) -> None:
    """Average a chain's tables over the charge and over the direction of a jet that it does not have."""
    for k in range(LEPTON_TERMS):
        out[k] = k == 0 and angles.shape[1] == 0
        for charge in range(2 * (angles.shape[1] > 0)):
            out[k] += 0.5 * (angles[charge, 0, k] + (angles[charge, 3, k] + angles[charge, 5, k]) / 3)


@inline
def pair_shape_of(chain: Array, law: Array, least_pt: float) -> PairShape:
    """What ``shape_at`` needs: the ``law``, the far lepton's energies in the frame of Y, and its cut."""
    softest = (chain[X] ** 2 - chain[N] ** 2) / (2 * chain[Y])
    return (
        (single(law[0]), single(law[1]), single(law[2]), single(law[3]), single(law[4])),
        (single(softest), single(softest * ((chain[Y] / chain[X]) ** 2 - 1)), single(least_pt)),
    )


@inline
def shape_at(shape: PairShape, share_of_edge: Any, kept: Any) -> Any:
    """The factor on the flat density of m² / edge²: the angular law, and the lepton's chance to pass.

    The lepton has ``kept`` that share of its energy.
    """
    (flat, by_cos, by_square, by_sin, by_both), (softest, gain, cut) = shape
    cos = single(1) - single(2) * share_of_edge
    sin = larger(single(1) - cos * cos, single(0)) ** single(0.5)
    law = flat + cos * (by_cos + cos * by_square) + sin * (by_sin + cos * by_both)
    return larger(law, single(0)) / inverse_chance(kept * (softest + gain * share_of_edge), cut)


@inline
def _try_gaussian(
    room: float,
    gaussian: Gaussian,
    of_tau: Gaussian,
    variance: float,
    shape: PairShape,
    near: tuple[float, float],
    missed: tuple[float, float, float],
    start: int,
    trials: Array,
) -> None:
    """Fill the trials from ``start`` on, for one ``gaussian`` of the near particle's response.

    Their weights add up to m² times the density of the measured m². ``room`` is ln(edge² / m²), and the
    detector adds ``variance`` to ln m². ``near`` is that particle's energy in the frame of Y, and its cut.
    ``missed`` says how far the MET follows the detector's error and the response's loss, and the logarithm of
    the response that has been divided out. The lepton's own response is the Gaussian ``of_tau``.
    """
    sigma = math.sqrt(variance + gaussian[2] ** 2 + of_tau[2] ** 2)
    mean, tau_mean, tau_part = (
        0.5 * variance - gaussian[1] - of_tau[1],
        single(of_tau[1]),
        single((of_tau[2] / sigma) ** 2),
    )
    depth = max(room - mean, -6 * sigma)
    # They are evenly spaced in t = √(room − x), in which r is smooth at the edge.
    first, last = math.sqrt(max(depth - _REACH * sigma, 0.0)), math.sqrt(max(depth, 0.0) + _REACH * sigma)
    lowest, step = single(first), single((last - first) / _STEPS)
    log_unit = gaussian[0] + 0.5 * (depth**2 - (room - mean) ** 2) / sigma**2
    unit = single(
        of_tau[0] * math.exp(max(log_unit, _NEGLIGIBLE_SHARE)) * 2 * step / (math.sqrt(2 * math.pi) * sigma)
    )
    peak, precision, of_detector = single(depth), single(0.5 / sigma**2), single(variance / sigma**2)
    energy_at_edge, cut = single(near[0] * math.exp(-room)), single(near[1])
    for k in range(_STEPS):
        t = lowest + (single(k) + single(0.5)) * step
        x, below, edge_over_true = single(room) - t * t, t * t - peak, exp_single(t * t)
        share_of_edge = single(1) / edge_over_true
        weight = unit * t * exp_single(-precision * below * below) * share_of_edge
        log_kept = tau_mean + tau_part * (single(mean) - x)
        kept = exp_single(log_kept)
        weight *= shape_at(shape, share_of_edge, kept) / inverse_chance(
            energy_at_edge * edge_over_true / kept, cut
        )
        error = of_detector * (single(mean) - x) - single(0.5 * variance)
        loss = smaller(single(missed[2]) - x - error, single(0))
        trials[_trial(WEIGHT, start + k)], trials[_trial(SHIFT, start + k)] = weight, x
        trials[_trial(RADIUS, start + k)] = math.sqrt(larger(edge_over_true - single(1), single(0)))
        trials[_trial(BALANCED, start + k)] = single(missed[0]) * error + single(missed[1]) * loss + log_kept


@inline
def _ramp(distance: Any) -> Any:
    return smaller(larger(single(0.5) + distance / single(_BORDER), single(0)), single(1))


@inline_sum
def _between(
    trials: Array, count: int, centre: float, unit: float, low: float, high: float, out: Array
) -> None:
    """Fill the ``BLOCK_COLUMNS`` with the trials from ``low`` to ``high`` ``unit`` above ``centre``."""
    total = sum_x = sum_xx = sum_r = sum_rr = sum_q = sum_qx = single(0)
    for k in range(count):
        x, r, q = (
            trials[_trial(SHIFT, k)] - single(centre),
            trials[_trial(RADIUS, k)],
            trials[_trial(BALANCED, k)],
        )
        place = x * single(1 / unit)
        # The small constant leaves an empty block with the moments of all.
        weight = trials[_trial(WEIGHT, k)] * (
            _ramp(place - single(low)) - _ramp(place - single(high)) + single(1e-5)
        )
        total += weight
        sum_x += weight * x
        sum_xx += weight * x * x
        sum_r += weight * r
        sum_rr += weight * r * r
        sum_q += weight * q
        sum_qx += weight * q * x
    inverse = 1 / (total + 1e-300)
    mean_x, mean_r, mean_q = sum_x * inverse, sum_r * inverse, sum_q * inverse
    variance = max(sum_xx * inverse - mean_x**2, 1e-10)
    out[DENSITY], out[MOMENTS], out[MOMENTS + 1] = total, centre + mean_x, math.sqrt(variance)
    out[MOMENTS + 2], out[MOMENTS + 3] = mean_r, math.sqrt(max(sum_rr * inverse - mean_r**2, 0.0))
    out[MEAN_BALANCED] = mean_q
    out[FOLLOWS] = min(max((mean_q * mean_x - sum_qx * inverse) / variance, 0.0), 1.0)


@inline
def divide_trials(trials: Array, count: int, blocks: int, out: Array) -> None:
    """Fill so many ``blocks`` of ``out`` from the first ``count`` trials, by rising x."""
    _between(trials, count, trials[_trial(SHIFT, _STEPS // 2)], 1.0, -1e3, 1e3, out[0])
    centre, unit = out[0, MOMENTS], _BLOCK_WIDTH * out[0, MOMENTS + 1]
    for block in range(blocks * (blocks > 1)):
        low = block - blocks / 2 if block else -1e6
        high = block + 1 - blocks / 2 if block < blocks - 1 else 1e6
        _between(trials, count, centre, unit, low, high, out[block])


@inline
def try_response(
    room: float,
    response: Array,
    variance: float,
    shape: PairShape,
    near: tuple[float, float],
    missed: tuple[float, float, float],
    trials: Array,
) -> int:
    """``_try_gaussian`` for each one of a ``response`` that has a share; return the number of trials."""
    count = 0
    for k in range(3):
        if response[k, 0] > _NEGLIGIBLE_SHARE:
            _try_gaussian(
                min(room, _MOST_ROOM),
                (response[k, 0], response[k, 1], response[k, 2]),
                (1.0, 0.0, 0.0),
                variance,
                shape,
                near,
                missed,
                count,
                trials,
            )
            count += _STEPS
    return count


@inline
def fill_tau_block(
    room: float, variance: float, shape: PairShape, near: tuple[float, float], trials: Array, out: Array
) -> None:
    """Fill the ``BLOCK_COLUMNS`` for a lepton from a tau. Its mean of ``BALANCED`` is that of ln(lepton /
    tau).

    Beside the tau's decay, the near particle's response counts as one Gaussian with this ``variance``.
    """
    for k in range(len(TAU_DECAY)):
        _try_gaussian(
            min(room, _MOST_ROOM),
            (0.0, 0.0, 0.0),
            TAU_DECAY[k],
            variance,
            shape,
            near,
            (0.0, 0.0, 0.0),
            k * _STEPS,
            trials,
        )
    _between(trials, len(TAU_DECAY) * _STEPS, 0.0, 1.0, -1e3, 1e3, out)


@inline
def shape_with_taus(shape: PairShape, share_of_edge: float, tau_share: float) -> float:
    """``shape_at``, averaged over what the lepton keeps if that share of the leptons comes from taus."""
    total = (1 - tau_share) * shape_at(shape, single(share_of_edge), single(1))
    for k in range(3 * len(TAU_DECAY) * (tau_share > 0)):  # Gauss-Hermite with three points
        (share, mean, width), side = TAU_DECAY[k // 3], k % 3 - 1
        kept = exp_single(single(mean + math.sqrt(3) * side * width))
        total += tau_share * share * (4 - 3 * abs(side)) / 6 * shape_at(shape, single(share_of_edge), kept)
    return float(total)
