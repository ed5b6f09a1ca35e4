"""A decay's angular distribution at every node.

With particles of spin 1 at most, it is a quadratic form in the jet's direction in the frame of Y. Its
components are c = cos θ_Y along the near lepton, and s = sin θ_Y cos φ in the leptons' plane. A *table*
holds the factors on (1, c, s, c², c s, s²) times (1, cos θ_X, cos² θ_X, sin θ_X, sin θ_X cos θ_X).
"""

import math

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline
from coffea_massfit.kinematics.elementary import larger, single, smaller
from coffea_massfit.kinematics.fourvectors import Vector
from coffea_massfit.kinematics.ring import mean_at_node

JET_TERMS, LEPTON_TERMS = 6, 5
# After the six factors: what turns p_jet·p_near and p_jet·p_far into angles, and the leptons' angle.
TO_NEAR, TO_FAR, COS_PAIR, SIN_PAIR, ANGLE_COLUMNS = range(JET_TERMS, JET_TERMS + 5)


@inline
def reduce_table(table: Array, y: float, x: float, n: float, m2: float, out: Array) -> float:
    """Fill the ``ANGLE_COLUMNS`` at the true pair mass² ``m2``; return the mean over jet directions."""
    upper, lower = y * y - x * x, x * x - n * n
    cos_x = max(1 - 2 * m2 * x * x / (upper * lower), -1.0)
    sin_x = math.sqrt(1 - cos_x * cos_x)
    for k in range(JET_TERMS):
        out[k] = table[k, 0] + cos_x * (table[k, 1] + cos_x * table[k, 2])
        out[k] += sin_x * (table[k, 3] + cos_x * table[k, 4])
    out[TO_NEAR], out[TO_FAR] = 2 * y * y / upper, 2 * y * y / (lower + m2)
    out[COS_PAIR] = max(1 - 2 * m2 * y * y / (upper * (lower + m2)), -1.0)
    out[SIN_PAIR] = math.sqrt(1.0001 - out[COS_PAIR] ** 2)
    return float(max(out[0] + (out[3] + out[5]) / 3, 1e-3))


@inline
def _clipped(value: float, limit: float) -> float:
    return smaller(larger(value, -limit), limit)


@inline
def weigh_angles(
    angles: Array, near: float, far: float, projected: Vector, table: Array, start: int, stop: int, out: Array
) -> None:
    """Multiply ``out`` by the angular density at the nodes of one lepton order.

    ``near`` and ``far`` are the jet's products with the leptons, and ``projected`` those with a frame's
    means.
    """
    to_near, to_far = single(angles[TO_NEAR] * near), single(angles[TO_FAR] * far)
    cos_pair, over_sin = single(angles[COS_PAIR]), single(1 / angles[SIN_PAIR])
    flat, by_c, by_s = single(angles[0]), single(angles[1]), single(angles[2])
    by_cc, by_cs, by_ss = single(angles[3]), single(angles[4]), single(angles[5])
    for i in range(start, stop):
        inverse = single(1) / larger(mean_at_node(table, i, projected), single(1e-9))
        c = _clipped(single(1) - to_near * inverse, single(1))
        s = (single(1) - to_far * inverse - c * cos_pair) * over_sin
        s = _clipped(s, math.sqrt(single(1) - c * c))
        density = flat + c * (by_c + c * by_cc + s * by_cs) + s * (by_s + s * by_ss)
        out[np.uint64(i)] *= larger(density, single(1e-3))
