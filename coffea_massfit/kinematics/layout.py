"""The arrays that the likelihood's kernels read and work in."""

import threading
from typing import NamedTuple, cast

import numpy as np

from coffea_massfit.kinematics.angles import ANGLE_COLUMNS
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.jet_factor import JET_ROWS
from coffea_massfit.kinematics.met_factor import PAIR_ROWS
from coffea_massfit.kinematics.met_integral import ARC_ROWS, ARC_STRIDE, ROOM_ROWS
from coffea_massfit.kinematics.nodes import STRIDE
from coffea_massfit.kinematics.ring import FRAME_ROWS, NODE_ROWS

# A chain's numbers, after G, Z, Y, X and N. The shares are those of Z, of X, of a fourth step, and of
# chains that start from a particle rather than its antiparticle.
OTHER_Z, Z_SHARE, OTHER_X, X_SHARE, EXTRA_WIDTH, UPPER_SHARE, PARTICLE_SHARE, CHAIN_COLUMNS = range(5, 13)
# The logarithms of the detector's factors. The last is always zero.
JET_ENERGY, ELECTRON_ENERGY, MUON_ENERGY, JET_RESOLUTION, SOFT_MET, MET_RESPONSE = range(6)
UNSCALED, DETECTOR_COLUMNS = 6, 7
JET, UPPER = 0, 1  # the levels of a chain's jets


class RingEvents(NamedTuple):
    """What does not depend on the masses, in one row for each way to choose the chains' last two particles.

    These are the ``ends``. A ``jet`` is any object that can serve a higher step. ``*_scale`` names a
    column of the detector's factors, and the ``unrelated`` densities are those of the reference.
    """

    owner: Array
    row_share: Array
    ends: Array
    basis: Array
    m2: Array
    end_sigma: Array
    end_scale: Array
    end_follows: Array
    is_positive: Array
    jets: Array
    jet_sigma: Array
    responses: Array
    jet_share: Array
    assignment_share: Array
    met: Array
    met_parts: Array
    unrelated_m2: Array
    unrelated_jet: Array
    unrelated_met: Array


class RingModel(NamedTuple):
    """What all events share. ``tables`` are by chain, ``jet_scale`` by jet, and ``least_pt`` by the
    columns of the detector's factors.
    """

    form: int
    blocks: int
    points: int
    arcs: int
    tables: Array
    jet_scale: Array
    recoil: Array
    met_tail: float
    unseen_jet: float
    parent_width: float
    follows: float
    lost_jet: float
    least_sigma: float
    least_met: float
    least_pt: Array
    veto: tuple[float, float]


class Workspace(NamedTuple):
    """By chain. The index after the jets' stands for a lost jet.

    A jet's ``weights`` add up to 1, so the production prior cannot choose between jets.
    """

    ends: Array
    sigma: Array
    frames: Array
    angles: Array
    factors: Array
    nodes: Array
    jet_rows: Array
    density: Array
    free: Array
    weights: Array
    upper: Array
    upper_chance: Array
    upper_ratio: Array
    upper_mean: Array
    moments: Array
    shares: Array
    rooms: Array
    arcs: Array
    first_arc: Array
    pairs: Array
    half: Array
    met: Array
    recoils: Array


_BY_THREAD = threading.local()


def workspace(places: int, count: int) -> tuple[Array, ...]:
    """This thread's own, as a plain tuple. No result depends on what it held before."""
    made = vars(_BY_THREAD)
    if (key := f"{places} {count}") not in made:
        made[key] = tuple(_new_workspace(places, count))
    return cast(tuple[Array, ...], made[key])


def _new_workspace(places: int, count: int) -> Workspace:
    def rows(*shape: int) -> Array:
        return np.zeros(shape, np.float32)

    return Workspace(
        ends=np.zeros((2, 4)),
        sigma=np.zeros(2),
        frames=np.zeros((2, 2, FRAME_ROWS, 4)),
        angles=np.zeros((2, 2, 2, ANGLE_COLUMNS)),
        factors=rows(STRIDE),
        nodes=rows(2, NODE_ROWS * STRIDE),
        jet_rows=rows(2, places + 1, JET_ROWS * STRIDE),
        density=np.zeros((2, places + 1)),
        free=np.zeros((2, places)),
        weights=rows(2, places + 1, count),
        upper=rows(count),
        upper_chance=np.zeros((2, places + 1)),
        upper_ratio=np.zeros((2, places + 1, places)),
        upper_mean=np.zeros((2, places + 1)),
        moments=rows(2, JET_ROWS * STRIDE),
        shares=np.zeros((places + 1, places + 1)),
        rooms=rows(ROOM_ROWS * STRIDE),
        arcs=rows(2, ARC_ROWS * ARC_STRIDE),
        first_arc=np.zeros((2, places + 2), int),
        pairs=rows(PAIR_ROWS, count, count),
        half=rows(PAIR_ROWS, count),
        recoils=np.zeros((places + 1, places + 1)),
        met=rows(places + 1, places + 1),
    )
