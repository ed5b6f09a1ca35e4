"""The part of an interval that allows for a method's own bias."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE, TOP_SCALE, UPPER_RATIO
from coffea_massfit.model.cost_interface import Allowance
from coffea_massfit.model.parameters.distortion import coordinates_around, valley
from coffea_massfit.settings.topology import Topology


def allowed_steps(topology: Topology, masses: Array, allowance: Allowance) -> Array:
    """Rows of independent steps in the coordinates of the plain cascade, at these ``masses``."""
    kinds = coordinates_around(topology, masses).kinds
    moved = (JET_SCALE, TOP_SCALE), (EDGE,), (UPPER_RATIO,)
    directions = [valley(topology, masses)[0], *(np.isin(kinds, own) for own in moved)]
    return np.asarray(np.array(allowance)[:, None] * directions)
