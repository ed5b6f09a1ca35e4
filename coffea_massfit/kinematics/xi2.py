"""ξ² of two three-step chains (the paper's eq. 2.13), laid out for vector instructions.

P depends on the masses through three differences of squares per chain. Swapping a chain's near
and far particles a and b exchanges two columns of A⁻¹, which moves P along the X² column of D by
2X² − Y² − N² + 2 a·b. Events sit side by side in tiles of ``LANES``, one block per candidate.
"""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, kernel
from coffea_massfit.kinematics.fourvectors import Vector, add, combine, dot, load, scale

UNIT = 100.0**4  # the paper quotes ξ² in (100 GeV)⁴
LANES = 32
_E, _COLUMNS, _PAIRS, _PRESENT, _ROWS = 0, 8, 56, 58, 59
BLOCK = _ROWS * LANES


class Tiles(NamedTuple):
    """``order`` lists the events lane by lane, sorted so that a tile's have alike candidate counts."""

    blocks: Array
    first_block: Array
    order: Array


@kernel
def _fill(D: Array, E: Array, p4: Array, slots: Array, offsets: Array, tiles: Tiles) -> None:
    for tile in range(len(tiles.first_block) - 1):
        for lane in range(LANES):
            event = tiles.order[min(tile * LANES + lane, len(tiles.order) - 1)]
            for k in range(tiles.first_block[tile + 1] - tiles.first_block[tile]):
                present = offsets[event] + k < offsets[event + 1]
                n = offsets[event] + (k if present else 0)  # a repeat leaves the minimum alone
                block = tiles.blocks[tiles.first_block[tile] + k]
                block[_cell(_PRESENT, lane)] = present
                for c in range(2):
                    a, b = load(p4[event], slots[n, c, 2]), load(p4[event], slots[n, c, 3])
                    block[_cell(_PAIRS + c, lane)] = 2 * dot(a, b)
                for row in range(8):
                    block[_cell(_E + row, lane)] = E[n, row]
                    for c in range(2):
                        at = (_COLUMNS + 24 * c + row) * LANES + lane
                        block[at] = -D[n, row, 4 * c]
                        block[at + 8 * LANES] = D[n, row, 4 * c + 2]
                        block[at + 16 * LANES] = D[n, row, 4 * c + 3]


def make_tiles(D: Array, E: Array, p4: Array, slots: Array, offsets: Array) -> Tiles:
    counts = np.diff(offsets)
    order = np.argsort(-counts, kind="stable")
    first_block = np.concatenate([[0], np.cumsum(counts[order[::LANES]])])
    raw = np.empty(first_block[-1] * BLOCK + 8)
    aligned = raw[-raw.ctypes.data % 64 // 8 :][
        : first_block[-1] * BLOCK
    ]  # no load then spans two cache lines
    tiles = Tiles(aligned.reshape(-1, BLOCK), first_block, order)
    _fill(D, E, p4, slots, offsets, tiles)
    return tiles


@inline
def _cell(row: int, lane: int) -> np.uint64:
    """Unsigned, or the check for negative indices turns vector loads into gathers."""
    return np.uint64(row * LANES + lane)


@inline
def _vector(block: Array, row: int, lane: int) -> Vector:
    return (
        block[_cell(row, lane)],
        block[_cell(row + 1, lane)],
        block[_cell(row + 2, lane)],
        block[_cell(row + 3, lane)],
    )


@inline
def _chain_part(block: Array, row: int, lane: int, x: Vector) -> Vector:
    """One chain's three columns times their mass factors."""
    lower = combine(x[1], _vector(block, row + 8, lane), x[2], _vector(block, row + 16, lane))
    return add(scale(x[0], _vector(block, row, lane)), lower)


@inline
def _shells(
    block: Array, half: int, lane: int, first: Vector, second: Vector, u: float, v: float, n2: float
) -> Vector:
    """(p² − N²)² of one invisible particle for the four near/far orders."""
    p = add(_vector(block, _E + half, lane), _chain_part(block, _COLUMNS + half, lane, first))
    p = add(p, _chain_part(block, _COLUMNS + 24 + half, lane, second))
    by_first = scale(-u, _vector(block, _COLUMNS + 8 + half, lane))
    q = add(p, scale(-v, _vector(block, _COLUMNS + 32 + half, lane)))
    r, s = add(p, by_first), add(q, by_first)
    return (dot(p, p) - n2) ** 2, (dot(q, q) - n2) ** 2, (dot(r, r) - n2) ** 2, (dot(s, s) - n2) ** 2


@inline
def _factors(masses: Array) -> Vector:
    """What multiplies the three stored columns, and the masses' part of the swap."""
    z, y, x, n = masses[1] ** 2, masses[2] ** 2, masses[3] ** 2, masses[4] ** 2
    return y - z, x - y, n - y, 2 * x - y - n


@inline
def _tile(
    tiles: Tiles, tile: int, masses: Array, swaps: tuple[float, float], summed: bool, out: Array
) -> None:
    first, second = _factors(masses[0]), _factors(masses[1])
    n2_first, n2_second = masses[0, 4] ** 2, masses[1, 4] ** 2
    repeats = (2 - swaps[0]) * (2 - swaps[1])
    for lane in range(len(out)):
        out[lane] = 0.0 if summed else np.inf
    for index in range(tiles.first_block[tile], tiles.first_block[tile + 1]):
        block = tiles.blocks[index]
        for lane in range(len(out)):
            u = swaps[0] * (first[3] + block[_cell(_PAIRS, lane)])
            v = swaps[1] * (second[3] + block[_cell(_PAIRS + 1, lane)])
            a, b, c, d = add(
                _shells(block, 0, lane, first, second, u, v, n2_first),
                _shells(block, 4, lane, first, second, u, v, n2_second),
            )
            total = out[lane] + block[_cell(_PRESENT, lane)] * (a + b + c + d) / (repeats * UNIT)
            least = min(out[lane], min(min(a, b), min(c, d)) / UNIT)
            out[lane] = total if summed else least


@kernel
def xi2_per_event(
    tiles: Tiles, masses: Array, swaps: tuple[float, float], summed: bool, start: int, stop: int, out: Array
) -> None:
    """Fill ``out`` for the events of a range of tiles. ``masses`` is (2, 5): G, Z, Y, X, N per chain."""
    lanes = np.empty(LANES)
    for tile in range(start, stop):
        _tile(tiles, tile, masses, swaps, summed, lanes)
        for lane in range(min(LANES, len(tiles.order) - tile * LANES)):
            out[tiles.order[tile * LANES + lane]] = lanes[lane]


@kernel
def xi2_totals(
    tiles: Tiles,
    points: Array,
    swaps: tuple[float, float],
    summed: bool,
    weights: Array,
    cap: float,
    softened: bool,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """Fill ``out[tile, point]``. A tile stays in the cache for all the points; ``weights`` is by lane.

    ``softened`` takes the fourth root of each event's ξ².
    """
    lanes = np.empty(LANES)
    for tile in range(start, stop):
        for point in range(len(points)):
            _tile(tiles, tile, points[point], swaps, summed, lanes)
            total = 0.0
            if softened:
                for lane in range(len(lanes)):
                    lanes[lane] = np.sqrt(np.sqrt(lanes[lane]))
            for lane in range(len(lanes)):
                total += weights[tile, lane] * min(lanes[lane], cap)
            out[tile, point] = total
