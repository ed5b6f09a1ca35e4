"""The bounded loss of each event's ξ², relative to that of mixed events at the same masses."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum, kernel
from coffea_massfit.kinematics.elementary import larger, log_single, single, smaller

_LEAST, _MOST = 1e-20, 1e20  # of ξ², so that single precision holds it


@inline
def _bounded(xi2: float) -> float:
    return larger(smaller(xi2, _MOST), _LEAST)


@inline
def _gain(xi2: float, inverse_scale: float, height: float) -> float:
    return float(log_single(single(1) + single(height) / (single(1) + single(_bounded(xi2) * inverse_scale))))


@inline_sum
def _mean_log(values: Array, shares: Array) -> float:
    total = 0.0
    for n in range(len(values)):
        total += shares[n] * log_single(single(_bounded(values[n])))
    return total


@inline_sum
def _mean_gain(values: Array, shares: Array, inverse_scale: float, height: float) -> float:
    total = 0.0
    for n in range(len(values)):
        total += shares[n] * _gain(values[n], inverse_scale, height)
    return total


@kernel
def relative_losses(
    xi2: Array, shares: Array, height: float, width: float, start: int, stop: int, out: Array
) -> None:
    """Fill ``out[point, event]`` for these points, from ``xi2[point]`` of the events and then of the mixed
    ones.

    The mixed events' ``shares`` add up to 1. With t as ξ² over their geometric mean, the loss is
    −2 ln(1 + height / (1 + t / width)), less its mean over them.
    """
    count = out.shape[1]
    for point in range(start, stop):
        own, mixed = xi2[point, :count], xi2[point, count:]
        inverse_scale = np.exp(-_mean_log(mixed, shares)) / width
        by_chance = _mean_gain(mixed, shares, inverse_scale, height)
        for n in range(count):
            out[point, n] = 2 * (by_chance - _gain(own[n], inverse_scale, height))
