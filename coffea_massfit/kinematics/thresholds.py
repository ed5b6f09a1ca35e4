"""The chance that a chain's particles pass their cuts in pT.

The likelihood describes a chain by its invariants, and these fix each particle's energy in the frame of Z.
Its direction there is random, and so is the motion of Z.
"""

import math
from typing import Any

from coffea_massfit.kinematics.compiling import Array, inline
from coffea_massfit.kinematics.elementary import exp_single, single


@inline
def inverse_chance(energy: Any, cut: Any) -> Any:
    """One over the chance that a massless particle's pT exceeds ``cut``.

    ``energy`` is in the frame of Z. The form is fitted to the production prior, and is right to 0.002.
    """
    ratio = cut / energy
    square = ratio * ratio
    return single(1) + square * (single(0.445) + single(0.431) * ratio)


@inline
def passing_response(table: Array, log_scale: float, variance: float, energy: float, cut: float) -> float:
    """The chance that a quark with this ``energy`` in the frame of Z gives a jet above the ``cut``.

    ``table`` is that of ``response_of``, and ``variance`` is what widens each of its Gaussians.
    """
    total = shares = 0.0
    for k in range(3):
        centre = energy * exp_single(single(table[k, 1] + log_scale))
        step = exp_single(single(math.sqrt(3 * (variance + table[k, 2] ** 2))))
        # Gauss-Hermite with three points.
        mean = (
            4 / inverse_chance(centre, cut)
            + 1 / inverse_chance(centre * step, cut)
            + 1 / inverse_chance(centre / step, cut)
        )
        share = exp_single(single(table[k, 0]))
        total, shares = total + share * mean / 6, shares + share
    return total / shares
