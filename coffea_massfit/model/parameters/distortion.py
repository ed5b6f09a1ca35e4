"""A calibration's map from true masses to those that the events seem to have."""

from dataclasses import dataclass

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import fold
from coffea_massfit.model.parameters.coordinates import ChainCoordinates
from coffea_massfit.model.parameters.masses import by_chain
from coffea_massfit.settings.topology import Topology


@dataclass(frozen=True, eq=False)
class Distortion:
    """Adds the bias, and shrinks distances from ``pivot``, which widens every interval by ``stretch``.

    The last values are the nuisances of the ``variations``.
    """

    coordinates: ChainCoordinates
    shift: Array
    variations: Array
    pivot: Array
    stretch: float

    def __call__(self, values: Array) -> Array:
        count, varied = len(self.coordinates.names), values[:, values.shape[1] - len(self.variations) :]
        points = self.coordinates.points(values[:, :count]) + self.shift + varied @ self.variations
        masses = self.coordinates.masses(self.pivot + (points - self.pivot) / self.stretch)
        return np.hstack([masses, values[:, count:]])


def coordinates_around(topology: Topology, masses: Array) -> ChainCoordinates:
    """Those in which a bias is stored, with bounds around these masses."""
    guess = np.array([fold(chain, (False,) * 3) for chain in by_chain(masses, topology)])
    return ChainCoordinates(topology, {}, guess)
