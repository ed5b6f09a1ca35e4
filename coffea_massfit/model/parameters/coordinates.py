"""Coordinates in which any values keep the masses in order."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import (
    EDGE,
    JET_SCALE,
    LOWER_COORDINATES,
    LOWER_RATIO,
    TOP_SCALE,
    UPPER_RATIO,
    G,
    Y,
    Z,
    fold,
    unfold,
)
from coffea_massfit.model.parameters.masses import by_chain, mass_index
from coffea_massfit.settings.topology import Topology

_RATIO_BOUNDS = {UPPER_RATIO: (0.02, 3.0), LOWER_RATIO: (0.0, 3.0)}  # tanh(3) = 0.995
_SCALE_RANGE = 3.0  # e³ = 20 times either way


class Coordinates(ABC):
    """One axis for each mass that is not ``fixed``. The masses' prior is flat in them.

    An axis that ``is_ratio`` moves the overall mass scale, which events fix far less well than a
    difference. One that ``reaches_zero`` has a massless particle at its lower bound.
    """

    names: tuple[str, ...]
    fixed: dict[str, float]
    guess: Array
    centre: Array
    bounds: Array
    is_ratio: Array
    reaches_zero: Array

    def __len__(self) -> int:
        return len(self.centre)

    @abstractmethod
    def masses(self, points: Array) -> Array:
        """(points, names), with NaN for masses out of order. Points are reflected into the bounds."""

    @abstractmethod
    def points(self, masses: Array) -> Array:
        """The inverse of ``masses``, clipped to the bounds."""

    @abstractmethod
    def fixing(self, fixed: Mapping[str, float]) -> "Coordinates":
        """The coordinates that are left when these masses, in GeV, are held."""

    @abstractmethod
    def moved_by(self, axis: int) -> tuple[str, ...]:
        """The masses that an axis helps to set, heaviest first."""


class ChainCoordinates(Coordinates):
    """Those of ``kinematics.coordinates``. Of each chain's ``guess``, only the edge and scales matter."""

    def __init__(self, topology: Topology, fixed: Mapping[str, float], guess: Array) -> None:
        self.topology, self.names, self.fixed, self.guess = topology, topology.names, dict(fixed), guess
        self._name = mass_index(topology)
        self._known = np.array([fixed.get(name, -1.0) for name in topology.names], float)
        self.place = np.full((2, 5), -1)
        self._lower_known: list[tuple[bool, ...]] = []
        self.axes: list[tuple[int, int]] = []
        known = {-1, *np.flatnonzero(self._known >= 0)}
        for chain, names in enumerate(self._name):
            y, x, n = (name in known for name in names[Y:])
            self._lower_known.append((y, x, n))
            scales = [kind for kind, mass in ((JET_SCALE, Z), (TOP_SCALE, G)) if names[mass] not in known]
            for kind in (*LOWER_COORDINATES[y, x, n], *scales):
                self.place[chain, kind] = len(self.axes)
                self.axes.append((chain, kind))
            known.update(names)
        self.centre = np.array([guess[axis] for axis in self.axes])
        self.kinds = np.array([kind for _, kind in self.axes], int)
        self.is_ratio, self.reaches_zero = np.isin(self.kinds, list(_RATIO_BOUNDS)), self.kinds == LOWER_RATIO
        ranges = [
            _RATIO_BOUNDS.get(k, (c - _SCALE_RANGE, c + _SCALE_RANGE))
            for k, c in zip(self.kinds, self.centre)
        ]
        self.bounds = np.array(ranges, float).reshape(-1, 2)

    def masses(self, points: Array) -> Array:
        return unfold(np.ascontiguousarray(points), self.bounds, self.place, self._name, self._known)

    def points(self, masses: Array) -> Array:
        chains = by_chain(masses, self.topology).transpose(1, 2, 0)
        folded = {c: fold(chains[c], self._lower_known[c]) for c, _ in self.axes}
        points = np.array([folded[c][kind] for c, kind in self.axes]).reshape(-1, len(masses))
        return np.asarray(np.clip(points.T, *self.bounds.T))

    def fixing(self, fixed: Mapping[str, float]) -> "ChainCoordinates":
        return ChainCoordinates(self.topology, fixed, self.guess)

    def moved_by(self, axis: int) -> tuple[str, ...]:
        return self.topology.ladders[self.axes[axis][0]]


class LadderCoordinates(Coordinates):
    """For one falling list of masses: the lowest's arsinh in units of the edge, and the ln of each gap.

    Under a fixed mass, a gap is instead the logit of its share of the room that is left.
    """

    def __init__(self, names: tuple[str, ...], fixed: Mapping[str, float], guess: Array) -> None:
        self.names, self.fixed, self.guess = names, dict(fixed), guess
        self.scale = float(np.exp(guess[0, EDGE]))
        self._free = [name for name in names[::-1] if name not in fixed]
        self.is_ratio = self.reaches_zero = np.array([name == names[-1] for name in self._free], bool)
        self._ceilings = [
            min((fixed[above] for above in names[: names.index(name)] if above in fixed), default=np.inf)
            for name in self._free
        ]
        self.centre = 0.8 * self.is_ratio
        self.bounds = np.where(self.is_ratio[:, None], [0.0, 5.0], [-7.0, 5.0]).reshape(-1, 2)

    def masses(self, points: Array) -> Array:
        low, high = self.bounds.T
        inside = high - abs((points - low) % (2 * (high - low)) - (high - low))
        found, below = np.empty((len(points), len(self.names))), np.zeros(len(points))
        for k, name in reversed(list(enumerate(self.names))):
            if name in self.fixed:
                found[:, k] = self.fixed[name]
            else:
                axis = self._free.index(name)
                gap = self.scale * (np.sinh if self.is_ratio[axis] else np.exp)(inside[:, axis])
                found[:, k] = below + gap / (1 + gap / (self._ceilings[axis] - below))
            below = found[:, k]
        return found

    def points(self, masses: Array) -> Array:
        gaps, points = -np.diff(masses, append=0.0), np.empty((len(masses), len(self)))
        for axis, (name, ceiling) in enumerate(zip(self._free, self._ceilings)):
            gap, mass = gaps[:, self.names.index(name)], masses[:, self.names.index(name)]
            gap = np.maximum(gap / np.maximum(1 - gap / np.maximum(ceiling - mass + gap, 1e-9), 1e-3), 1e-9)
            points[:, axis] = (np.arcsinh if self.is_ratio[axis] else np.log)(gap / self.scale)
        return np.asarray(np.clip(points, *self.bounds.T))

    def fixing(self, fixed: Mapping[str, float]) -> "LadderCoordinates":
        return LadderCoordinates(self.names, fixed, self.guess)

    def moved_by(self, axis: int) -> tuple[str, ...]:
        return (self._free[axis],)
