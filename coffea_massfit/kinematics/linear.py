"""The paper's linear system A P = B M + C, and its solution P = D M + E (eqs. 2.5 to 2.11).

A is two 3×4 blocks coupled by the MET rows. Each block leaves one direction free, and the MET
fixes the two lengths along them, so A is inverted in closed form.
"""

import math

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, kernel
from coffea_massfit.kinematics.fourvectors import Vector, add, combine, dot, load, scale
from coffea_massfit.kinematics.xi2 import LANES, at, get_vector, put_vector

ABSENT = -1
_SINGULAR = 1e-22  # squared sine below which two directions count as one
_COLLINEAR = 1e-8  # 1 − cos θ below which the stored angles cannot tell two particles apart

# First rows of a block of candidates: both chains' momenta, the MET, A⁻¹ column by column, E, and a flag.
_MOMENTA, _MET, _INVERSE, _E, _REGULAR, _ROWS = 0, 24, 26, 90, 98, 99

Chain = tuple[Vector, Vector, Vector]
Both = tuple[Vector, Vector]  # one for each invisible particle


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
    collinear = (
        _collinear(chain[0], chain[1]) | _collinear(chain[0], chain[2]) | _collinear(chain[1], chain[2])
    )
    regular = (volume > _SINGULAR * _euclid(a, a) * _euclid(b, b) * _euclid(c, c)) & (not collinear)
    dual = scale(-1 / volume, free)
    return (_normal(b, c, dual), _normal(c, a, dual), _normal(a, b, dual)), free, regular


@inline
def constants(chain: Chain) -> tuple[float, float, float]:
    """One chain's three entries of C."""
    jet, near, far = chain
    return 2 * dot(jet, add(near, far)) + dot(jet, jet), 2 * dot(near, far) + dot(near, near), dot(far, far)


@inline
def _chain(block: Array, row: int, lane: int) -> Chain:
    return get_vector(block, row, lane), get_vector(block, row + 4, lane), get_vector(block, row + 8, lane)


@inline
def _put(block: Array, row: int, lane: int, value: Both) -> None:
    put_vector(block, row, lane, value[0])
    put_vector(block, row + 4, lane, value[1])


@inline
def _mix(x: float, a: Both, y: float, b: Both) -> Both:
    return combine(x, a[0], y, b[0]), combine(x, a[1], y, b[1])


@inline
def _put_columns(
    block: Array, lane: int, k: int, g: Vector, h: Vector, by_x: Both, by_y: Both, c_g: float, c_h: float
) -> Both:
    """Store the columns of A⁻¹ for row ``k`` of either chain, and return their part of E.

    ``g`` and ``h`` solve each chain alone; the MET columns undo their transverse momentum.
    """
    first, second = _mix(-g[0], by_x, -g[1], by_y), _mix(-h[0], by_x, -h[1], by_y)
    first, second = (add(first[0], g), first[1]), (second[0], add(second[1], h))
    _put(block, _INVERSE + 8 * k, lane, first)
    _put(block, _INVERSE + 8 * (4 + k), lane, second)
    return _mix(c_g, first, c_h, second)


@inline
def _invert(block: Array, count: int) -> None:
    """Fill A⁻¹ and E in ``count`` lanes, and flag those in which A is regular."""
    for lane in range(count):
        first, second = _chain(block, _MOMENTA, lane), _chain(block, _MOMENTA + 12, lane)
        g, free_a, regular_a = _solve_block(first)
        h, free_b, regular_b = _solve_block(second)
        area = free_a[0] * free_b[1] - free_a[1] * free_b[0]
        by_x = scale(free_b[1] / area, free_a), scale(-free_a[1] / area, free_b)
        by_y = scale(-free_b[0] / area, free_a), scale(free_a[0] / area, free_b)
        _put(block, _INVERSE + 8 * 3, lane, by_x)
        _put(block, _INVERSE + 8 * 7, lane, by_y)
        c_g, c_h = constants(first), constants(second)
        # Written out, since a tuple indexed by a variable would keep this loop scalar.
        jets = _put_columns(block, lane, 0, g[0], h[0], by_x, by_y, c_g[0], c_h[0])
        near = _put_columns(block, lane, 1, g[1], h[1], by_x, by_y, c_g[1], c_h[1])
        far = _put_columns(block, lane, 2, g[2], h[2], by_x, by_y, c_g[2], c_h[2])
        met = _mix(block[at(_MET, lane)], by_x, block[at(_MET + 1, lane)], by_y)
        e = _mix(1.0, _mix(1.0, jets, 1.0, near), 1.0, _mix(1.0, far, 1.0, met))
        _put(block, _E, lane, e)
        coupled = area**2 > _SINGULAR * _euclid(free_a, free_a) * _euclid(free_b, free_b)
        finite = _euclid(e[0], e[0]) + _euclid(e[1], e[1]) < math.inf
        block[at(_REGULAR, lane)] = regular_a & regular_b & coupled & finite


@inline
def _solve_lanes(p4: Array, met: Array, owner: Array, slots: Array, start: int, block: Array) -> int:
    """Solve the candidates from ``start`` on, as far as there are lanes, and return their number."""
    count = min(LANES, len(owner) - start)
    for lane in range(LANES):
        n = np.uint64(start + min(lane, count - 1))  # spare lanes repeat the last
        event = np.uint64(owner[n])
        for chain in range(2):
            for place in range(3):
                momentum = visible(p4[event], slots[n, chain, place + 1])
                put_vector(block, _MOMENTA + 12 * chain + 4 * place, lane, momentum)
        block[at(_MET, lane)], block[at(_MET + 1, lane)] = met[event, 0], met[event, 1]
    _invert(block, LANES)  # always all: a scalar remainder loop could round differently
    return count


@inline
def _inverse(block: Array, row: int, column: int, lane: int) -> float:
    entry: float = block[at(_INVERSE + 8 * column + row, lane)]
    return entry


@kernel
def _fill_solutions(p4: Array, met: Array, owner: Array, slots: Array, D: Array, E: Array, ok: Array) -> None:
    block = np.empty(_ROWS * LANES)
    for start in range(0, len(owner), LANES):
        for lane in range(_solve_lanes(p4, met, owner, slots, start, block)):
            n = np.uint64(start + lane)
            ok[n] = block[at(_REGULAR, lane)] > 0
            for row in range(8):
                E[n, row] = block[at(_E + row, lane)]
                for k in (0, 4):  # A⁻¹ B: each squared mass enters its own row and the one above
                    jet, near = _inverse(block, row, k, lane), _inverse(block, row, k + 1, lane)
                    far = _inverse(block, row, k + 2, lane)
                    D[n, row, k], D[n, row, k + 1] = -jet, jet - near
                    D[n, row, k + 2], D[n, row, k + 3] = near - far, far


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
    block, columns = np.empty(_ROWS * LANES), np.empty((len(owner), 8, 2))
    no_met = np.zeros((len(p4), 2))
    for start in range(0, len(owner), LANES):
        for lane in range(_solve_lanes(p4, no_met, owner, slots, start, block)):
            for row in range(8):
                columns[start + lane, row, 0] = _inverse(block, row, 3, lane)
                columns[start + lane, row, 1] = _inverse(block, row, 7, lane)
    return columns
