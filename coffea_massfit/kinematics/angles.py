"""How the density of a chain's angles departs from phase space: by spins, and by the cuts in pT.

With particles of spin 1 at most, the first is a quadratic form in the jet's direction in the frame of Y. Its
components are c = cos θ_Y along the near lepton, and s = sin θ_Y cos φ in the leptons' plane. A *table*
holds the factors on (1, c, s, c², c s, s²) times (1, cos θ_X, cos² θ_X, sin θ_X, sin θ_X cos θ_X).
"""

import math
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum
from coffea_massfit.kinematics.elementary import exp_single, larger, single, smaller
from coffea_massfit.kinematics.fourvectors import Vector
from coffea_massfit.kinematics.ring import mean_at_node

# The chance that a chain's particles pass their cuts in pT. The likelihood describes a chain by its
# invariants, and these fix each particle's energy in the frame of Z. Its direction there is random, and so is
# the motion of Z.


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


JET_TERMS, LEPTON_TERMS = 6, 5
# After the six factors come each lepton's energy in the frame of Y, the cosine and sine of the angle between
# the two, the γ and γβ of Y in the frame of Z, and the leptons' threshold.
NEAR, FAR, COS_PAIR, SIN_PAIR, GAMMA, BOOST, LEAST_PT, ANGLE_COLUMNS = range(JET_TERMS, JET_TERMS + 8)

# Equally weighted directions (c, s): Chebyshev's four values of c, each with four angles φ.
_COSINES = np.repeat([-0.794654, -0.187592, 0.187592, 0.794654], 4)
_DIRECTIONS = single([_COSINES, np.sqrt(1 - _COSINES**2) * np.cos(np.pi * (np.arange(16) % 4 + 0.5) / 4)])


@inline
def fill_angles(table: Array, masses: Vector, m2: float, least_pt: float, out: Array) -> None:
    """Fill the ``ANGLE_COLUMNS`` for the ``masses`` Z, Y, X, N and the true pair mass² ``m2``.

    An empty ``table`` stands for an isotropic decay.
    """
    z, y, x, n = masses
    upper, lower = y * y - x * x, x * x - n * n
    cos_x = max(1 - 2 * m2 * x * x / (upper * lower), -1.0)
    sin_x = math.sqrt(1 - cos_x * cos_x)
    for k in range(JET_TERMS):
        out[k] = k == 0
    for k in range(len(table)):
        out[k] = table[k, 0] + cos_x * (table[k, 1] + cos_x * table[k, 2])
        out[k] += sin_x * (table[k, 3] + cos_x * table[k, 4])
    out[NEAR], out[FAR] = upper / (2 * y), (lower + m2) / (2 * y)
    out[COS_PAIR] = max(1 - m2 / (2 * out[NEAR] * out[FAR]), -1.0)
    out[SIN_PAIR] = math.sqrt(1.0001 - out[COS_PAIR] ** 2)
    out[GAMMA], out[BOOST], out[LEAST_PT] = (
        (z * z + y * y) / (2 * z * y),
        (z * z - y * y) / (2 * z * y),
        least_pt,
    )


@inline
def _read(angles: Array) -> tuple[Any, ...]:
    """As a tuple, which a loop can keep in registers."""
    return (
        (single(angles[0]), single(angles[1]), single(angles[2])),
        (single(angles[3]), single(angles[4]), single(angles[5])),
        (single(angles[NEAR]), single(angles[FAR]), single(angles[LEAST_PT])),
        (single(angles[COS_PAIR]), single(angles[SIN_PAIR])),
        (single(angles[GAMMA]), single(angles[BOOST])),
    )


@inline
def _density(angles: tuple[Any, ...], c: Any, s: Any) -> tuple[Any, Any]:
    """For one direction of the jet: the spins' factor, and one over the chance that both leptons pass."""
    (flat, by_c, by_s), (by_cc, by_cs, by_ss), (near, far, cut), (cos_pair, sin_pair), (gamma, boost) = angles
    spins = larger(flat + c * (by_c + c * by_cc + s * by_cs) + s * (by_s + s * by_ss), single(1e-3))
    near = near * (gamma - boost * c)
    far = far * (gamma - boost * (c * cos_pair + s * sin_pair))
    return spins, inverse_chance(near, cut) * inverse_chance(far, cut)


@inline_sum
def mean_density(angles: Array) -> float:
    """Over the jet's directions."""
    factors, total = _read(angles), single(0)
    for k in range(_DIRECTIONS.shape[1]):
        spins, inverse = _density(factors, _DIRECTIONS[0, k], _DIRECTIONS[1, k])
        total += spins / inverse
    return float(total) / len(_COSINES) + 1e-12


@inline
def _clipped(value: float, limit: float) -> float:
    return smaller(larger(value, -limit), limit)


@inline
def weigh_angles(
    angles: Array, near: float, far: float, projected: Vector, table: Array, start: int, stop: int, out: Array
) -> None:
    """Multiply ``out`` by the density at the nodes of one lepton order.

    ``near`` and ``far`` are the jet's products with the leptons, and ``projected`` those with a frame's
    means, over Y.
    """
    factors, to_near, to_far = _read(angles), single(near / angles[NEAR]), single(far / angles[FAR])
    cos_pair, over_sin = single(angles[COS_PAIR]), single(1 / angles[SIN_PAIR])
    for i in range(start, stop):
        over_energy = single(1) / larger(mean_at_node(table, i, projected), single(1e-9))
        c = _clipped(single(1) - to_near * over_energy, single(1))
        s = (single(1) - to_far * over_energy - c * cos_pair) * over_sin
        spins, inverse = _density(factors, c, _clipped(s, math.sqrt(single(1) - c * c)))
        out[np.uint64(i)] *= spins / inverse
