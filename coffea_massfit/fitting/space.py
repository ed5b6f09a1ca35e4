"""The space that a fit searches: its coordinates, and their ranges as the data suggest them."""

from collections.abc import Mapping

import numpy as np

from coffea_massfit.fitting.spectrum import by_chain, by_name, mass_index
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import (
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
from coffea_massfit.settings.topology import Topology

RATIOS = (UPPER_RATIO, LOWER_RATIO)
_RATIO_BOUNDS = {UPPER_RATIO: (0.02, 3.0), LOWER_RATIO: (0.0, 3.0)}  # tanh(3) = 0.995
_SCALE_RANGE = 3.0  # e³ = 20 times either way


class Space:
    """``guess`` holds each chain's five coordinates; only its edge and scales matter."""

    def __init__(self, topology: Topology, fixed: Mapping[str, float], guess: Array) -> None:
        self.topology, self.fixed, self.guess = topology, dict(fixed), guess
        self._name = mass_index(topology)
        self._known = np.array([fixed.get(name, -1.0) for name in topology.names], float)
        self.place = np.full((2, 5), -1)
        self._lower_known: list[tuple[bool, ...]] = []
        self.axes: list[tuple[int, int]] = []
        settled = {-1, *np.flatnonzero(self._known >= 0)}
        for chain, names in enumerate(self._name):
            y, x, n = (name in settled for name in names[Y:])
            self._lower_known.append((y, x, n))
            scales = [kind for kind, mass in ((JET_SCALE, Z), (TOP_SCALE, G)) if names[mass] not in settled]
            for kind in (*LOWER_COORDINATES[y, x, n], *scales):
                self.place[chain, kind] = len(self.axes)
                self.axes.append((chain, kind))
            settled.update(names)
        self.centre = np.array([guess[axis] for axis in self.axes])
        self.is_ratio = np.array([kind in RATIOS for _, kind in self.axes], bool)
        ranges = [
            _RATIO_BOUNDS.get(kind, (c - _SCALE_RANGE, c + _SCALE_RANGE))
            for (_, kind), c in zip(self.axes, self.centre)
        ]
        self.bounds = np.array(ranges, float).reshape(-1, 2)

    def __len__(self) -> int:
        return len(self.axes)

    def with_values(self, fixed: Mapping[str, float]) -> "Space":
        """The same coordinates, with other values for the fixed masses."""
        return Space(self.topology, fixed, self.guess)

    def chains(self, points: Array) -> Array:
        return unfold(points, self.bounds, self.place, self._name, self._known)

    def masses(self, point: Array) -> Array:
        return by_name(self.chains(point[None])[0], self.topology)

    def point(self, masses: Array) -> Array:
        folded = [
            fold(chain, known) for chain, known in zip(by_chain(masses, self.topology), self._lower_known)
        ]
        return np.asarray(np.clip([folded[chain][kind] for chain, kind in self.axes], *self.bounds.T))

    def inside(self, points: Array) -> Array:
        """The points reflected into the bounds, as ``chains`` sees them."""
        low, high = self.bounds.T
        return np.asarray(high - abs((points - low) % (2 * (high - low)) - (high - low)))
