"""The paper's linear system A P = B M + C, and its solution P = D M + E (eqs. 2.5 to 2.11).

A is two 3×4 blocks coupled by the MET rows. Each block leaves one direction free, and the MET
fixes the two lengths along them, so A is inverted in closed form.
"""

import math

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, kernel
from coffea_massfit.kinematics.fourvectors import Vector, add, combine, dot, load, scale

ABSENT = -1
_SINGULAR = 1e-22  # squared sine below which two directions count as one
_COLLINEAR = 1e-8  # 1 − cos θ below which the stored angles cannot tell two particles apart

Chain = tuple[Vector, Vector, Vector]


@inline
def visible(p4: Array, slot: int) -> Vector:
    """A two-step chain gets a stand-in at rest, whose parent's mass is then a free parameter."""
    return (0.0, 0.0, 0.0, 1.0) if slot == ABSENT else load(p4, slot)


@inline
def _euclid(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inline
def _normal(a: Vector, b: Vector, c: Vector) -> Vector:
    """The vector at right angles to three others, in the Euclidean sense."""
    xy, xz, xt = b[0] * c[1] - b[1] * c[0], b[0] * c[2] - b[2] * c[0], b[0] * c[3] - b[3] * c[0]
    yz, yt, zt = b[1] * c[2] - b[2] * c[1], b[1] * c[3] - b[3] * c[1], b[2] * c[3] - b[3] * c[2]
    return (
        a[1] * zt - a[2] * yt + a[3] * yz,
        a[2] * xt - a[0] * zt - a[3] * xz,
        a[0] * yt - a[1] * xt + a[3] * xy,
        a[1] * xz - a[0] * yz - a[2] * xy,
    )


@inline
def _row(p: Vector) -> Vector:
    return 2 * p[0], 2 * p[1], 2 * p[2], -2 * p[3]


@inline
def _collinear(a: Vector, b: Vector) -> bool:
    along = a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
    lengths = (a[0] ** 2 + a[1] ** 2 + a[2] ** 2) * (b[0] ** 2 + b[1] ** 2 + b[2] ** 2)
    return along * abs(along) > (1 - 2 * _COLLINEAR) * lengths


@inline
def _solve_block(chain: Chain) -> tuple[Chain, Vector, bool]:
    """The response of the invisible momentum to each of a chain's rows, and its free direction."""
    a, b, c = _row(chain[0]), _row(chain[1]), _row(chain[2])
    free = _normal(a, b, c)
    volume = _euclid(free, free)
    regular = volume > _SINGULAR * _euclid(a, a) * _euclid(b, b) * _euclid(c, c) and not (
        _collinear(chain[0], chain[1]) or _collinear(chain[0], chain[2]) or _collinear(chain[1], chain[2])
    )
    dual = scale(-1 / volume, free)
    return (_normal(b, c, dual), _normal(c, a, dual), _normal(a, b, dual)), free, regular


@inline
def _chain(p4: Array, slots: Array, chain: int) -> Chain:
    return visible(p4, slots[chain, 1]), load(p4, slots[chain, 2]), load(p4, slots[chain, 3])


@inline
def _store(inverse: Array, column: int, first: Vector, second: Vector) -> None:
    for k in range(4):
        inverse[k, column] = first[k]
        inverse[4 + k, column] = second[k]


@inline
def _invert(first: Chain, second: Chain, inverse: Array) -> bool:
    """Fill A⁻¹; False if A is singular or not finite."""
    rows_a, free_a, regular_a = _solve_block(first)
    rows_b, free_b, regular_b = _solve_block(second)
    area = free_a[0] * free_b[1] - free_a[1] * free_b[0]
    x_a, y_a = scale(free_b[1] / area, free_a), scale(-free_b[0] / area, free_a)
    x_b, y_b = scale(-free_a[1] / area, free_b), scale(free_a[0] / area, free_b)
    _store(inverse, 3, x_a, x_b)
    _store(inverse, 7, y_a, y_b)
    for k in range(3):
        g, h = rows_a[k], rows_b[k]
        _store(inverse, k, add(g, combine(-g[0], x_a, -g[1], y_a)), combine(-g[0], x_b, -g[1], y_b))
        _store(inverse, 4 + k, combine(-h[0], x_a, -h[1], y_a), add(h, combine(-h[0], x_b, -h[1], y_b)))
    return regular_a and regular_b and area**2 > _SINGULAR * _euclid(free_a, free_a) * _euclid(free_b, free_b)


@inline
def constants(chain: Chain) -> tuple[float, float, float]:
    """One chain's three entries of C."""
    jet, near, far = chain
    return 2 * dot(jet, add(near, far)) + dot(jet, jet), 2 * dot(near, far) + dot(near, near), dot(far, far)


@kernel
def _fill_solutions(p4: Array, met: Array, owner: Array, slots: Array, D: Array, E: Array, ok: Array) -> None:
    inverse = np.empty((8, 8))
    for n in range(len(owner)):
        event = owner[n]
        first, second = _chain(p4[event], slots[n], 0), _chain(p4[event], slots[n], 1)
        regular = _invert(first, second, inverse)
        c = constants(first) + (met[event, 0],) + constants(second) + (met[event, 1],)  # noqa: RUF005
        size = 0.0
        for row in range(8):
            total = 0.0
            for column in range(8):
                total += inverse[row, column] * c[column]
            E[n, row] = total
            size += abs(total)
            for k in (0, 4):  # A⁻¹ B: each squared mass enters its own row and the one above
                D[n, row, k] = -inverse[row, k]
                D[n, row, k + 1] = inverse[row, k] - inverse[row, k + 1]
                D[n, row, k + 2] = inverse[row, k + 1] - inverse[row, k + 2]
                D[n, row, k + 3] = inverse[row, k + 2]
        ok[n] = regular and math.isfinite(size)


def solve_candidates(p4: Array, met: Array, owner: Array, slots: Array) -> tuple[Array, Array, Array]:
    """D, E, and whether they exist, per candidate.

    ``owner`` is each candidate's event. ``slots[candidate, chain]`` points into that event's
    ``p4`` for up to four visible particles, heaviest parent first and ``ABSENT`` in front.
    """
    D, E, ok = np.empty((len(owner), 8, 8)), np.empty((len(owner), 8)), np.empty(len(owner), np.bool_)
    _fill_solutions(p4, met, owner, slots, D, E, ok)
    return D, E, ok


@kernel
def met_columns(p4: Array, owner: Array, slots: Array) -> Array:
    """The two columns of A⁻¹ that D lacks: the response of P to the MET, shaped (candidates, 8, 2)."""
    inverse, columns = np.empty((8, 8)), np.empty((len(owner), 8, 2))
    for n in range(len(owner)):
        _invert(_chain(p4[owner[n]], slots[n], 0), _chain(p4[owner[n]], slots[n], 1), inverse)
        for row in range(8):
            columns[n, row, 0], columns[n, row, 1] = inverse[row, 3], inverse[row, 7]
    return columns
