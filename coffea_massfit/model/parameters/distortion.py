"""The map from true masses to those that the events seem to have, and how a bias carries to other masses."""

from dataclasses import dataclass

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import fold
from coffea_massfit.model.parameters.coordinates import ChainCoordinates, Coordinates
from coffea_massfit.model.parameters.masses import by_chain
from coffea_massfit.settings.topology import Topology

_PROBE = 1e-3


@dataclass(frozen=True, eq=False)
class Distortion:
    """Adds the bias ``shift``, and shrinks distances from ``pivot``, which widens every interval by
    ``stretch``.
    """

    coordinates: Coordinates
    shift: Array
    pivot: Array
    stretch: float = 1.0

    def __call__(self, values: Array) -> Array:
        count = len(self.coordinates.names)
        points = self.coordinates.points(values[:, :count]) + self.shift
        masses = self.coordinates.masses(self.pivot + (points - self.pivot) / self.stretch)
        return np.hstack([masses, values[:, count:]])

    def undone(self, points: Array) -> Array:
        """The true points at which the events seem to have these."""
        return np.asarray(self.pivot + self.stretch * (points - self.pivot) - self.shift)


def coordinates_around(topology: Topology, masses: Array) -> ChainCoordinates:
    """Those in which a bias is stored, with bounds around these masses."""
    guess = np.array([fold(chain, (False,) * 3) for chain in by_chain(masses, topology)])
    return ChainCoordinates(topology, {}, guess)


def valley(topology: Topology, masses: Array) -> tuple[Array, Array]:
    """The step of the coordinates that raises all masses together and ln Y by 1; and the slopes of ln Y."""
    space, y = coordinates_around(topology, masses), topology.names.index(topology.masses[0][-3])
    point = space.points(masses[None])[0]
    here, *moved = np.log(space.masses(point + _PROBE * np.eye(len(point) + 1, len(point), -1))[:, y])
    slopes = np.nan_to_num(moved - here) / _PROBE
    step = space.is_ratio * (space.points(masses[None] + _PROBE * masses[y])[0] - point)
    return step / max(slopes @ step, 1e-9), slopes


def carried(steps: Array, topology: Topology, origin: Array, target: Array) -> Array:
    """Rows of ``steps`` at the masses ``origin``, as they are at the masses ``target``.

    Each changes the edge, the jets' scale and Y by the same ratios at both.
    """
    (before, slopes), (after, new_slopes) = valley(topology, origin), valley(topology, target)
    ratios = steps @ slopes
    rest = steps - np.outer(ratios, before)
    return np.asarray(rest + np.outer(ratios - rest @ new_slopes, after))
