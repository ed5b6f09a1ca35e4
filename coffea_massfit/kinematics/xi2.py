"""ξ² of two three-step chains (the paper's eq. 2.13), and its loss relative to that of mixed events.

Events sit side by side in blocks, so that a loop over them uses vector instructions.
"""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum, kernel
from coffea_massfit.kinematics.elementary import larger, log_single, single, smaller
from coffea_massfit.kinematics.fourvectors import Vector, add, dot, load, scale

LANES = 32


@inline
def at(row: int, lane: int) -> np.uint64:
    """Unsigned, or the check for negative indices turns vector loads into gathers."""
    return np.uint64(row * LANES + lane)


@inline
def get_vector(block: Array, row: int, lane: int) -> Vector:
    return block[at(row, lane)], block[at(row + 1, lane)], block[at(row + 2, lane)], block[at(row + 3, lane)]


@inline
def put_vector(block: Array, row: int, lane: int, value: Vector) -> None:
    block[at(row, lane)], block[at(row + 1, lane)] = value[0], value[1]
    block[at(row + 2, lane)], block[at(row + 3, lane)] = value[2], value[3]


# ξ² of two three-step chains (the paper's eq. 2.13), laid out for vector instructions. P depends on the
# masses through three differences of squares per chain. Swapping a chain's near and far particles a and b
# exchanges two columns of A⁻¹, which moves P along the X² column of D by 2X² − Y² − N² + 2 a·b. Events sit
# side by side in tiles of ``LANES``, one block per candidate.


UNIT = 100.0**4  # the paper quotes ξ² in (100 GeV)⁴

# The rows of P that are stored; the second chain's transverse momentum is the MET less the first's.
_COMPONENTS = (0, 1, 2, 3, 6, 7)
# First rows of a block: E, and columns of D. Identical chains share one Z and one N column, which
# then hold the sums, and their blocks end there.
_E, _X, _SECOND_X, _Z, _N, _PAIRS, _MET, _PRESENT, _SECOND_Z, _SECOND_N = 0, 6, 12, 18, 24, 30, 32, 34, 35, 41
MOST_ROWS = 47


class Tiles(NamedTuple):
    """``order`` lists the events lane by lane, sorted so that a tile's have alike candidate counts."""

    blocks: Array
    first_block: Array
    order: Array


@kernel
def _fill(D: Array, E: Array, p4: Array, met: Array, slots: Array, offsets: Array, tiles: Tiles) -> None:
    identical = _is_for_identical_chains(tiles.blocks)
    for tile in range(len(tiles.first_block) - 1):
        for lane in range(LANES):
            event = tiles.order[min(tile * LANES + lane, len(tiles.order) - 1)]
            for k in range(tiles.first_block[tile + 1] - tiles.first_block[tile]):
                present = offsets[event] + k < offsets[event + 1]
                n = offsets[event] + (k if present else 0)  # a repeat leaves the minimum alone
                block = tiles.blocks[tiles.first_block[tile] + k]
                block[at(_PRESENT, lane)] = present
                for c in range(2):
                    a, b = load(p4[event], slots[n, c, 2]), load(p4[event], slots[n, c, 3])
                    block[at(_PAIRS + c, lane)] = 2 * dot(a, b)
                    block[at(_MET + c, lane)] = met[event, c]
                for row, component in enumerate(_COMPONENTS):
                    d = D[n, component]
                    block[at(_E + row, lane)] = E[n, component]
                    block[at(_X + row, lane)], block[at(_SECOND_X + row, lane)] = d[2], d[6]
                    block[at(_Z + row, lane)] = d[0] + identical * d[4]
                    block[at(_N + row, lane)] = d[3] + identical * d[7]
                    if not identical:
                        block[at(_SECOND_Z + row, lane)], block[at(_SECOND_N + row, lane)] = d[4], d[7]


def make_tiles(
    D: Array, E: Array, p4: Array, met: Array, slots: Array, offsets: Array, identical: bool
) -> Tiles:
    counts = np.diff(offsets)
    order = np.argsort(-counts, kind="stable")
    first_block = np.concatenate([[0], np.cumsum(counts[order[::LANES]])])
    width = (_SECOND_Z if identical else MOST_ROWS) * LANES
    raw = np.empty(first_block[-1] * width + 8)
    aligned = raw[-raw.ctypes.data % 64 // 8 :]  # no load then spans two cache lines
    tiles = Tiles(aligned[: first_block[-1] * width].reshape(-1, width), first_block, order)
    _fill(D, E, p4, met, slots, offsets, tiles)
    return tiles


@inline
def _is_for_identical_chains(blocks: Array) -> bool:
    return bool(blocks.shape[1] < MOST_ROWS * LANES)


@inline
def _by_order(
    block: Array, row: int, lane: int, first: Vector, second: Vector, u: float, v: float, identical: bool
) -> Vector:
    """One component of P for the four near/far orders."""
    a, b = block[at(_X + row, lane)], block[at(_SECOND_X + row, lane)]
    p = block[at(_E + row, lane)] + first[1] * a + second[1] * b
    p += first[0] * block[at(_Z + row, lane)] + first[2] * block[at(_N + row, lane)]
    if not identical:
        p += second[0] * block[at(_SECOND_Z + row, lane)] + second[2] * block[at(_SECOND_N + row, lane)]
    q = p - v * b
    return p, q, p - u * a, q - u * a


@inline
def _squares(a: Vector, origin: float) -> Vector:
    return (a[0] - origin) ** 2, (a[1] - origin) ** 2, (a[2] - origin) ** 2, (a[3] - origin) ** 2


@inline
def _mismatch(x: Vector, y: Vector, z: Vector, e: Vector, x0: float, y0: float, n2: float) -> Vector:
    """(p² − N²)² by order, for a transverse momentum of ±(x − x0, y − y0)."""
    momentum2 = add(add(_squares(x, x0), _squares(y, y0)), _squares(z, 0.0))
    return _squares(add(_squares(e, 0.0), scale(-1.0, momentum2)), n2)


@inline
def _factors(masses: Array) -> Vector:
    """What multiplies the Z, X and N columns, and the masses' part of the swap."""
    z, y, x, n = masses[1] ** 2, masses[2] ** 2, masses[3] ** 2, masses[4] ** 2
    return z - y, x - y, n - y, 2 * x - y - n


@inline
def _add_block(
    block: Array, masses: Array, swaps: tuple[float, float], summed: bool, identical: bool, out: Array
) -> None:
    first, second = _factors(masses[0]), _factors(masses[1])
    n2_first, n2_second = masses[0, 4] ** 2, masses[1, 4] ** 2
    repeats = (2 - swaps[0]) * (2 - swaps[1])
    for lane in range(len(out)):
        u = swaps[0] * (first[3] + block[at(_PAIRS, lane)])
        v = swaps[1] * (second[3] + block[at(_PAIRS + 1, lane)])
        where = lane, first, second, u, v, identical
        x, y = _by_order(block, 0, *where), _by_order(block, 1, *where)
        met_x, met_y = block[at(_MET, lane)], block[at(_MET + 1, lane)]
        a, b, c, d = add(
            _mismatch(x, y, _by_order(block, 2, *where), _by_order(block, 3, *where), 0.0, 0.0, n2_first),
            _mismatch(
                x, y, _by_order(block, 4, *where), _by_order(block, 5, *where), met_x, met_y, n2_second
            ),
        )
        total = out[lane] + block[at(_PRESENT, lane)] * (a + b + c + d) / (repeats * UNIT)
        least = min(out[lane], min(min(a, b), min(c, d)) / UNIT)
        out[lane] = total if summed else least


@inline
def _tile(
    tiles: Tiles, tile: int, masses: Array, swaps: tuple[float, float], summed: bool, out: Array
) -> None:
    for lane in range(len(out)):
        out[lane] = 0.0 if summed else np.inf
    for index in range(tiles.first_block[tile], tiles.first_block[tile + 1]):
        if _is_for_identical_chains(
            tiles.blocks
        ):  # two calls, so that each loop is compiled without the test
            _add_block(tiles.blocks[index], masses, swaps, summed, True, out)
        else:
            _add_block(tiles.blocks[index], masses, swaps, summed, False, out)


@kernel
def xi2_table(
    blocks: Array,
    first_block: Array,
    order: Array,
    points: Array,
    swaps: tuple[float, float],
    summed: bool,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """Fill ``out[point, event]`` for these tiles. Each of the ``points`` is (2, 5): G, Z, Y, X, N per chain.

    A tile stays in the cache for all the points. The tiles come unpacked, which numba reads faster.
    """
    tiles, lanes = Tiles(blocks, first_block, order), np.empty(LANES)
    for tile in range(start, stop):
        events = order[tile * LANES : (tile + 1) * LANES]
        for point in range(len(points)):
            _tile(tiles, tile, points[point], swaps, summed, lanes)
            for lane in range(len(events)):
                out[point, np.uint64(events[lane])] = lanes[lane]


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
        real, mixed = xi2[point, :count], xi2[point, count:]
        inverse_scale = np.exp(-_mean_log(mixed, shares)) / width
        by_chance = _mean_gain(mixed, shares, inverse_scale, height)
        for n in range(count):
            out[point, n] = 2 * (by_chance - _gain(real[n], inverse_scale, height))
