"""The records that the likelihood's kernel reads and works in.

A record reaches a function as one pointer. As tuples of arrays they would be hundreds of arguments, which
take most of the time to compile.
"""

import threading
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, get_args

import numpy as np

from coffea_massfit.kinematics.angles import ANGLE_COLUMNS, LEPTON_TERMS
from coffea_massfit.kinematics.compiling import IS_INTERPRETED, Array
from coffea_massfit.kinematics.jet_factor import JET_ROWS
from coffea_massfit.kinematics.met import ARC_ROWS, ARC_STRIDE, PAIR_ROWS, ROOM_ROWS
from coffea_massfit.kinematics.ring import FRAME_ROWS, MAX_POINTS, NODE_ROWS, STRIDE, TABLE_ROWS
from coffea_massfit.kinematics.short_chain import BLOCK_COLUMNS, MOST_BLOCKS, TRIAL_ROWS, TRIALS

# A chain's numbers, after G, Z, Y, X and N. The shares are those of Z, of X, of a fourth step, of
# chains that start from a particle rather than its antiparticle, and of last leptons that come from a tau.
OTHER_Z, Z_SHARE, OTHER_X, X_SHARE, EXTRA_WIDTH, UPPER_SHARE, PARTICLE_SHARE, TAU_SHARE, CHAIN_COLUMNS = (
    range(5, 14)
)
# The logarithms of the detector's factors. The last is always zero.
JET_ENERGY, ELECTRON_ENERGY, MUON_ENERGY, JET_RESOLUTION, SOFT_MET, MET_RESPONSE = range(6)
UNSCALED, DETECTOR_COLUMNS = 6, 7
JET, UPPER = 0, 1  # the levels of a chain's jets


MOST_JETS = 24  # eight of each of three kinds
_MOST_NODES = 4 * MAX_POINTS
_JETS, _WITH_LOST = "jets", "jets and a lost one"  # lengths that depend on the sample
_SINGLE, _DOUBLE, _WHOLE = np.float32, np.float64, np.int64


class RingEvent:
    """What does not depend on the masses, for one way to choose the chains' last two particles.

    These are the ``ends``. A ``jet`` is any object that can serve a higher step. ``*_scale`` names a
    column of the detector's factors, and the ``unrelated`` densities are those of the reference. The near
    end has a table of its response, as a jet has, less the factor ``near_core`` that its momentum is already
    divided by; and the detector's part ``near_sigma`` of its error.
    """

    row_share: float
    ends: Annotated[Array, _DOUBLE, 2, 2, 4]
    basis: Annotated[Array, _DOUBLE, 2, 2, 4]
    m2: Annotated[Array, _DOUBLE, 2]
    end_sigma: Annotated[Array, _DOUBLE, 2, 2]
    end_scale: Annotated[Array, _WHOLE, 2, 2]
    end_follows: Annotated[Array, _DOUBLE, 2]
    near_response: Annotated[Array, _DOUBLE, 2, 3, 3]
    near_core: Annotated[Array, _DOUBLE, 2]
    near_sigma: Annotated[Array, _DOUBLE, 2]
    is_positive: Annotated[Array, _WHOLE, 2, 2]
    jets: Annotated[Array, _DOUBLE, _JETS, 4]
    jet_sigma: Annotated[Array, _DOUBLE, _JETS]
    responses: Annotated[Array, _DOUBLE, _JETS, 3, 3]
    jet_share: Annotated[Array, _DOUBLE, 2, 2, _JETS]
    assignment_share: Annotated[Array, _DOUBLE, _WITH_LOST, _WITH_LOST]
    met: Annotated[Array, _DOUBLE, 2]
    met_parts: Annotated[Array, _DOUBLE, 11]
    unrelated_m2: Annotated[Array, _DOUBLE, 2]
    unrelated_jet: Annotated[Array, _DOUBLE, 2, 2, _JETS]
    unrelated_met: Annotated[Array, _DOUBLE, _WITH_LOST, _WITH_LOST]


class RingModel:
    """What all events share. They have ``places`` for jets, and a chain has ``count`` nodes.

    ``tables`` are by chain, ``jet_scale`` by jet, and ``least_pt`` by the columns of the detector's factors.
    Noise in the MET with a variance below ``least_noise`` is left in the recoil, which is quicker.
    """

    tables: Annotated[Array, _SINGLE, 2, TABLE_ROWS * STRIDE]
    is_swappable: Annotated[Array, _WHOLE, 2]
    form: int
    blocks: int
    points: int
    count: int
    places: int
    arcs: int
    jet_scale: Annotated[Array, _WHOLE, _JETS]
    recoil: Annotated[Array, _DOUBLE, 3, 2]
    met_tail: float
    unseen_jet: float
    parent_width: float
    follows: float
    invisible_loss: float
    lost_jet: float
    least_sigma: float
    least_noise: float
    least_met: float
    least_pt: Annotated[Array, _DOUBLE, DETECTOR_COLUMNS]
    veto: Annotated[Array, _DOUBLE, 2]


class Workspace:
    """By chain. The index after the jets' stands for a lost jet.

    A jet's ``weights`` add up to 1, so the production prior cannot choose between jets.
    """

    factors: Annotated[Array, _SINGLE, STRIDE]
    nodes: Annotated[Array, _SINGLE, 2, NODE_ROWS * STRIDE]
    jet_rows: Annotated[Array, _SINGLE, 2, _WITH_LOST, JET_ROWS * STRIDE]
    weights: Annotated[Array, _SINGLE, 2, _WITH_LOST, STRIDE]
    upper: Annotated[Array, _SINGLE, STRIDE]
    moments: Annotated[Array, _SINGLE, 2, JET_ROWS * STRIDE]
    rooms: Annotated[Array, _SINGLE, ROOM_ROWS * STRIDE]
    arcs: Annotated[Array, _SINGLE, 2, ARC_ROWS * ARC_STRIDE]
    half: Annotated[Array, _SINGLE, PAIR_ROWS * STRIDE]
    pairs: Annotated[Array, _SINGLE, PAIR_ROWS * _MOST_NODES**2]
    trials: Annotated[Array, _SINGLE, TRIAL_ROWS * TRIALS]
    ends: Annotated[Array, _DOUBLE, 2, 4]
    sigma: Annotated[Array, _DOUBLE, 2]
    blocks: Annotated[Array, _DOUBLE, MOST_BLOCKS, BLOCK_COLUMNS]
    frames: Annotated[Array, _DOUBLE, 2, MOST_BLOCKS, FRAME_ROWS, 4]
    angles: Annotated[Array, _DOUBLE, 2, 2, 2, ANGLE_COLUMNS]
    accepted: Annotated[Array, _DOUBLE, 2, 2]
    pair_law: Annotated[Array, _DOUBLE, 2, LEPTON_TERMS]
    pair_ratio: Annotated[Array, _DOUBLE, 2]
    passing: Annotated[Array, _DOUBLE, _JETS]
    density: Annotated[Array, _DOUBLE, 2, _WITH_LOST]
    free: Annotated[Array, _DOUBLE, 2, _JETS]
    upper_chance: Annotated[Array, _DOUBLE, 2, _WITH_LOST]
    upper_ratio: Annotated[Array, _DOUBLE, 2, _WITH_LOST, _JETS]
    upper_mean: Annotated[Array, _DOUBLE, 2, _WITH_LOST]
    shares: Annotated[Array, _DOUBLE, _WITH_LOST, _WITH_LOST]
    met: Annotated[Array, _DOUBLE, _WITH_LOST, _WITH_LOST]
    recoils: Annotated[Array, _DOUBLE, _WITH_LOST, _WITH_LOST]
    first_arc: Annotated[Array, _WHOLE, 2, MOST_JETS + 2]
    # By [first chain has lost its jet, second has]: the jets' ratio, the MET's density and its integral.
    of_jets: Annotated[Array, _DOUBLE, 2, 2]
    with_met: Annotated[Array, _DOUBLE, 2, 2]
    without_met: Annotated[Array, _DOUBLE, 2, 2]


@cache
def dtype_of(record: type, places: int = MOST_JETS) -> np.dtype[Any]:
    """The dtype of one of the classes above, with so many ``places`` for jets."""
    lengths, fields = {_JETS: places, _WITH_LOST: places + 1}, []
    for name, hint in record.__annotations__.items():
        _, kind, *shape = get_args(hint) or (None, {int: _WHOLE, float: _DOUBLE}[hint])
        fields.append((name, kind, tuple(lengths.get(length, length) for length in shape)))
    plain = np.dtype(fields, align=True)
    return (
        np.dtype((np.record, plain)) if IS_INTERPRETED else plain
    )  # Python needs that to read a field by a dot


def filled(record: type, fields: Mapping[str, Any], count: int = 1, places: int = MOST_JETS) -> Array:
    """So many records, with zeros but for these ``fields``. They start on a cache line, as vectors should."""
    dtype = dtype_of(record, places)
    memory = np.zeros(count * dtype.itemsize + 64, np.uint8)
    made = memory[-memory.ctypes.data % 64 :][: count * dtype.itemsize].view(dtype)
    for name, values in fields.items():
        made[name] = values
    return made


@cache
def word_places(places: int) -> Array:
    """For each eight-byte word of a ``RingEvent`` with so many ``places``, its place in one with the most."""
    whole, compact = dtype_of(RingEvent), dtype_of(RingEvent, places)
    numbered = np.arange(whole.itemsize // 8).view(whole)[0]
    parts = (
        np.asarray(numbered[name]).view(np.int64)[tuple(map(slice, compact[name].shape))].ravel()
        for name in RingEvent.__annotations__
    )
    return np.concatenate(list(parts)).astype(np.uint64)


_BY_THREAD = threading.local()


def workspace() -> tuple[Array, Array, Array]:
    """This thread's own ``RingEvent``, the same as words, and its ``Workspace``.

    No result depends on what they held before.
    """
    if not hasattr(_BY_THREAD, "space"):
        event = filled(RingEvent, {})
        _BY_THREAD.space = event, event.view(np.int64), filled(Workspace, {})
    space: tuple[Array, Array, Array] = _BY_THREAD.space
    return space
