"""The mass-shell residuals of any supported pair of chains, and their covariance.

The lowest three steps of each chain fix P = D M + E. Each invisible particle's shell leaves one
residual, and a fourth step another. A two-step chain leaves P free along one column of D; the
long chain's shell, a quadratic, then picks two points on that line, or the nearest if it has no root.
"""

import math
from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, kernel
from coffea_massfit.kinematics.fourvectors import Vector, add, combine, dot, scale
from coffea_massfit.kinematics.linear import ABSENT
from coffea_massfit.kinematics.xi2 import UNIT

LEAST_XI2, SUMMED_XI2, LEAST_CHI2 = 0, 1, 2
_ZERO = (0.0, 0.0, 0.0, 0.0)
WORK_SHAPE = (4, 28)
_FREE_RANGE = 4.0  # how many errors of the quadratic its curvature may take up near a double root


class Candidates(NamedTuple):
    """``sigma`` errors are followed by the MET if ``follows`` is 1; ``extra_sigma`` errors never are."""

    D: Array
    E: Array
    p4: Array
    slots: Array
    offsets: Array
    steps: tuple[int, int]
    orders: tuple[int, int]
    met_columns: Array
    sigma: Array
    extra_sigma: Array
    met_covariance: Array
    follows: float
    parent_sigma: float


class _Chain(NamedTuple):
    """Momenta in decay order, with the variances of the four visible ones' scales."""

    top: Vector
    jet: Vector
    near: Vector
    far: Vector
    invisible: Vector
    swapped: bool
    variance: Vector
    extra_variance: Vector


class _Response(NamedTuple):
    """A residual's derivatives by a chain's four scales, directly and through the MET, and by Z² and G²."""

    direct: Vector
    through_met: Vector
    z_shell: float
    g_shell: float


@inline
def _column(matrix: Array, n: int, half: int, column: int) -> Vector:
    return (
        matrix[n, half, column],
        matrix[n, half + 1, column],
        matrix[n, half + 2, column],
        matrix[n, half + 3, column],
    )


@inline
def _momentum(p4: Array, event: int, slot: int) -> Vector:
    return (
        _ZERO
        if slot == ABSENT
        else (p4[event, slot, 0], p4[event, slot, 1], p4[event, slot, 2], p4[event, slot, 3])
    )


@inline
def _variances(sigma: Array, event: int, slots: tuple[int, int, int, int]) -> Vector:
    # An absent particle has no momentum, so whichever error it reads multiplies zero.
    return (
        sigma[event, slots[0]] ** 2,
        sigma[event, slots[1]] ** 2,
        sigma[event, slots[2]] ** 2,
        sigma[event, slots[3]] ** 2,
    )


@inline
def _chain(found: Candidates, event: int, n: int, c: int, swapped: int, invisible: Vector) -> _Chain:
    slots = (
        found.slots[n, c, 0],
        found.slots[n, c, 1],
        found.slots[n, c, 2 + swapped],
        found.slots[n, c, 3 - swapped],
    )
    p4 = found.p4
    return _Chain(
        _momentum(p4, event, slots[0]),
        _momentum(p4, event, slots[1]),
        _momentum(p4, event, slots[2]),
        _momentum(p4, event, slots[3]),
        invisible,
        swapped == 1,
        _variances(found.sigma, event, slots),
        _variances(found.extra_sigma, event, slots),
    )


@inline
def _top_parent(chain: _Chain) -> Vector:
    return add(add(add(chain.top, chain.jet), add(chain.near, chain.far)), chain.invisible)


@inline
def _respond(
    found: Candidates, n: int, half: int, q: Vector, upper_term: float, c: int, chain: _Chain
) -> _Response:
    """For the shell of a particle with momentum q: λ = 2 q·A⁻¹, times the change of each row of chain c."""
    jet_row = -2 * dot(q, _column(found.D, n, half, 4 * c))
    second_row = 2 * dot(q, _column(found.D, n, half, 4 * c + 3))
    first_row = second_row + 2 * dot(q, _column(found.D, n, half, 4 * c + 2))
    near_row, far_row = (second_row, first_row) if chain.swapped else (first_row, second_row)
    met_x = 2 * dot(q, _column(found.met_columns, n, half, 0))
    met_y = 2 * dot(q, _column(found.met_columns, n, half, 1))
    p_x = add(chain.far, chain.invisible)
    p_y = add(chain.near, p_x)
    from_above = combine(upper_term, q, jet_row, chain.jet)
    direct = (
        2 * upper_term * dot(q, chain.top),
        2 * dot(combine(upper_term, q, jet_row, add(chain.jet, p_y)), chain.jet),
        2 * dot(add(from_above, scale(near_row, p_y)), chain.near),
        2 * dot(add(from_above, combine(near_row, chain.near, far_row, p_x)), chain.far),
    )
    through_met = (
        met_x * chain.top[0] + met_y * chain.top[1],
        met_x * chain.jet[0] + met_y * chain.jet[1],
        met_x * chain.near[0] + met_y * chain.near[1],
        met_x * chain.far[0] + met_y * chain.far[1],
    )
    return _Response(direct, scale(found.follows, through_met), jet_row, upper_term)


@inline
def chi2(
    found: Candidates,
    masses: Array,
    event: int,
    n: int,
    chains: tuple[_Chain, _Chain],
    limit: float,
    work: Array,
) -> float:
    """rᵀ V⁻¹ r, one residual at a time; it stops early once it is above ``limit``.

    ``work`` keeps, per residual, its derivatives (columns 0 to 21), its row of the Cholesky factor
    of V (22 to 25) and its decorrelated pull (26).
    """
    total, count = 0.0, 0
    for k in range(4):
        chain_index, is_top = k % 2, k >= 2
        if is_top and found.steps[chain_index] < 4:
            continue
        q = _top_parent(chains[chain_index]) if is_top else chains[chain_index].invisible
        residual = dot(q, q) - masses[chain_index, 0 if is_top else 4] ** 2
        for c in range(2):
            response = _respond(
                found, n, 4 * chain_index, q, 1.0 if is_top and c == chain_index else 0.0, c, chains[c]
            )
            for i in range(4):
                work[count, 10 * c + i], work[count, 10 * c + 4 + i] = (
                    response.direct[i],
                    response.through_met[i],
                )
            work[count, 10 * c + 8], work[count, 10 * c + 9] = response.z_shell, response.g_shell
        for axis in range(2):
            work[count, 20 + axis] = 2 * dot(q, _column(found.met_columns, n, 4 * chain_index, axis))
        for other in range(count + 1):
            value = _covariance(found, masses, event, chains, work, count, other)
            if found.steps[1] == 2:
                if count == 0:
                    free = _column(found.D, n, 0, 4)
                    work[0, 27] = _FREE_RANGE * math.sqrt(value) / abs(dot(free, free))
                value += work[0, 27] * work[count, 18] * work[other, 18]
            for earlier in range(other):
                value -= work[count, 22 + earlier] * work[other, 22 + earlier]
            if other < count:
                work[count, 22 + other] = value / work[other, 22 + other]
                residual -= work[count, 22 + other] * work[other, 26]
            else:
                work[count, 22 + count] = math.sqrt(value)
        work[count, 26] = residual / work[count, 22 + count]
        total += work[count, 26] ** 2
        count += 1
        if not total < limit:
            break
    return total


@inline
def _covariance(
    found: Candidates, masses: Array, event: int, chains: tuple[_Chain, _Chain], work: Array, a: int, b: int
) -> float:
    met = found.met_covariance
    value = met[event, 0] * work[a, 20] * work[b, 20] + met[event, 2] * work[a, 21] * work[b, 21]
    value += met[event, 1] * (work[a, 20] * work[b, 21] + work[a, 21] * work[b, 20])
    for c in range(2):
        at = 10 * c
        for i in range(4):
            direct = work[a, at + i] * work[b, at + i]
            crossed = work[a, at + i] * work[b, at + 4 + i] + work[a, at + 4 + i] * work[b, at + i]
            value += chains[c].variance[i] * (direct - crossed) + chains[c].extra_variance[i] * direct
        # The widths of Z and G count relative to the gap below them. Relative to the mass itself,
        # huge masses would excuse any event.
        for i in range(2):
            gap = max(masses[c, 1 - i] ** 2 - masses[c, 2 - i] ** 2, 0.0)
            value += (2 * found.parent_sigma * gap) ** 2 * work[a, at + 8 + i] * work[b, at + 8 + i]
    return float(value)


@inline
def _solution(found: Candidates, masses: Array, n: int, half: int) -> Vector:
    p = found.E[n, half], found.E[n, half + 1], found.E[n, half + 2], found.E[n, half + 3]
    for column in range(8):
        p = add(p, scale(masses[column // 4, 1 + column % 4] ** 2, _column(found.D, n, half, column)))
    return p


@inline
def _swap(found: Candidates, masses: Array, event: int, n: int, c: int) -> float:
    """How far P moves along the X² column of D when chain c's near and far particles swap."""
    pair = dot(
        _momentum(found.p4, event, found.slots[n, c, 2]), _momentum(found.p4, event, found.slots[n, c, 3])
    )
    return float(masses[c, 2] ** 2 + masses[c, 4] ** 2 - 2 * masses[c, 3] ** 2 - 2 * pair)


@inline
def _onto_shell(p: Vector, free: Vector, mass: float, root: int) -> float:
    """The step along ``free`` that puts p on its shell, or as near to it as it gets."""
    curvature, slope = dot(free, free), dot(p, free)
    discriminant = max(slope**2 - curvature * (dot(p, p) - mass**2), 0.0)
    return ((2 * root - 1) * math.sqrt(discriminant) - slope) / curvature


@inline
def _xi2(found: Candidates, masses: Array, event: int, n: int, c: int, p: Vector) -> float:
    value = (dot(p, p) - masses[c, 4] ** 2) ** 2
    if found.steps[c] == 4:
        for place in range(4):
            p = add(p, _momentum(found.p4, event, found.slots[n, c, place]))
        value += (dot(p, p) - masses[c, 0] ** 2) ** 2
    return float(value) / UNIT


@kernel
def mismatch(
    found: Candidates, points: Array, kind: int, start: int, stop: int, work: Array, out: Array, best: Array
) -> None:
    """Fill ``out[point, event]``. ``points`` is (points, 2, 5): G, Z, Y, X, N per chain, 0 if absent.

    If ``best`` has rows, each gets the best combination at the last point: its candidate, whether
    either chain is swapped, and P.
    """
    is_short = found.steps[1] == 2
    for point in range(len(points)):
        masses = points[point]
        for event in range(start, stop):
            least, total = np.inf, 0.0
            for n in range(found.offsets[event], found.offsets[event + 1]):
                first, second = _solution(found, masses, n, 0), _solution(found, masses, n, 4)
                swap_first, swap_second = _swap(found, masses, event, n, 0), _swap(found, masses, event, n, 1)
                for a in range(found.orders[0]):
                    for b in range(found.orders[1]):
                        u, v = a * swap_first, b * swap_second
                        p4 = add(first, combine(u, _column(found.D, n, 0, 2), v, _column(found.D, n, 0, 6)))
                        p8 = add(second, combine(u, _column(found.D, n, 4, 2), v, _column(found.D, n, 4, 6)))
                        better = np.inf
                        for root in range(1 + is_short):
                            p, q = p4, p8
                            if is_short:
                                step = _onto_shell(p4, _column(found.D, n, 0, 4), masses[0, 4], root)
                                p = add(p4, scale(step, _column(found.D, n, 0, 4)))
                                q = add(p8, scale(step, _column(found.D, n, 4, 4)))
                            if kind == LEAST_CHI2:
                                chains = _chain(found, event, n, 0, a, p), _chain(found, event, n, 1, b, q)
                                value = chi2(found, masses, event, n, chains, least, work)
                            else:
                                value = _xi2(found, masses, event, n, 0, p) + _xi2(
                                    found, masses, event, n, 1, q
                                )
                            better = min(better, value)
                            if value < least:
                                least = value
                                if len(best):
                                    best[event, 0], best[event, 1], best[event, 2] = n, a, b
                                    for i in range(4):
                                        best[event, 3 + i], best[event, 7 + i] = p[i], q[i]
                        total += better
            out[point, event] = total if kind == SUMMED_XI2 else least
