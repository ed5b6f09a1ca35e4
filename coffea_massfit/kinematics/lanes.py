"""Blocks in which events sit side by side, so that a loop over them uses vector instructions."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline
from coffea_massfit.kinematics.fourvectors import Vector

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
