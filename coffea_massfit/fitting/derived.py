"""Quantities that the events fix better than the masses themselves."""

from itertools import pairwise

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import dilepton_edge
from coffea_massfit.settings.topology import Topology


def quantities(masses: Array, topology: Topology) -> dict[str, Array]:
    """The masses, each step's difference and each distinct dilepton edge, from masses along the last axis."""
    found = dict(zip(topology.names, np.moveaxis(masses, -1, 0)))
    for chain in topology.masses:
        found |= {
            f"{heavier}-{lighter}": found[heavier] - found[lighter] for heavier, lighter in pairwise(chain)
        }
    lowest = [names[-3:] for names, kinds in zip(topology.masses, topology.visible) if "lepton" in kinds]
    for label, names in zip(("mll", "mll2"), dict.fromkeys(lowest)):
        found[label] = dilepton_edge(*(found[name] for name in names))
    return found
