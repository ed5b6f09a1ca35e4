"""Every quantity that a fit may vary, and coordinates in which any values keep the masses in order."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import (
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
from coffea_massfit.model.masses import by_chain, mass_index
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
    """The coordinates of ``kinematics.coordinates``. Of each chain's ``guess``, only the edge and scales
    matter.
    """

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
    """The coordinates in which a bias is stored, with bounds around these masses."""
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


class Parameter(NamedTuple):
    """One that is not a mass. ``step`` is a first guess of its error.

    A nuisance has a finite ``sigma``, the width of its Gaussian prior around ``start``.
    """

    name: str
    start: float
    step: float
    low: float
    high: float
    sigma: float = math.inf

    @classmethod
    def nuisance(cls, name: str, sigma: float) -> "Parameter":
        """A parameter around zero, with a Gaussian prior of the width ``sigma``."""
        return cls(name, 0.0, sigma / 2, -6 * sigma, 6 * sigma, sigma)


class Parameters:
    """The masses and then the ``others``, of which those in ``held`` keep a value.

    A *point* has a coordinate for each free parameter. Its *values* have a column for each of ``names``.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        others: Sequence[Parameter] = (),
        held: Mapping[str, float] | None = None,
    ) -> None:
        self.coordinates, self.others, self.held = coordinates, tuple(others), dict(held or {})
        self.names = (*coordinates.names, *(other.name for other in others))
        self.n_masses, self.n_mass_axes = len(coordinates.names), len(coordinates.centre)
        self.free_others = [other for other in others if other.name not in self.held]
        self._free_columns = [self.names.index(other.name) for other in self.free_others]
        self._resting = np.array([self.held.get(other.name, other.start) for other in others])
        self.centre = np.append(coordinates.centre, [other.start for other in self.free_others])
        self.bounds = np.vstack([coordinates.bounds, *([o.low, o.high] for o in self.free_others)])
        self.steps = np.append(
            np.where(coordinates.is_ratio, 0.06, 0.015), [o.step for o in self.free_others]
        )
        self._prior = np.array([[other.start, other.sigma] for other in others]).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def fixed(self) -> dict[str, float]:
        """The masses that are held, in GeV by name."""
        return self.coordinates.fixed

    @property
    def nuisances(self) -> list[Parameter]:
        """The parameters that have a prior."""
        return [other for other in self.others if other.sigma < math.inf]

    def values(self, points: Array) -> Array:
        """The values at rows of ``points``, shaped (rows, names), with the masses in GeV."""
        masses = self.coordinates.masses(points[:, : self.n_mass_axes])
        if not self.others:
            return masses
        values = np.empty((len(points), len(self.names)))
        values[:, : self.n_masses], values[:, self.n_masses :] = masses, self._resting
        if self.free_others:
            values[:, self._free_columns] = self.inside(points)[:, self.n_mass_axes :]
        return values

    def completed(self, values: Array) -> Array:
        """Rows that may end after the masses, with the missing columns at their starting values."""
        missing = self._resting[values.shape[1] - self.n_masses :]
        return np.hstack([values, np.tile(missing, (len(values), 1))]) if len(missing) else values

    def points(self, values: Array) -> Array:
        """The points for rows of ``values``, shaped (rows, free parameters)."""
        values = self.completed(values)
        return np.hstack([self.coordinates.points(values[:, : self.n_masses]), values[:, self._free_columns]])

    def point(self, values: Array) -> Array:
        """The point for one row of ``values``."""
        return np.asarray(self.points(values[None])[0])

    def like(self, values: Mapping[str, float]) -> Array:
        """The point with these values by name, and the other parameters at their starting values."""
        resting = dict(zip(self.names[self.n_masses :], self._resting))
        return self.point(np.array([(resting | dict(values))[name] for name in self.names]))

    def inside(self, points: Array) -> Array:
        """The points reflected into the bounds, as ``values`` sees them."""
        low, high = self.bounds.T
        return np.asarray(high - abs((points - low) % (2 * (high - low)) - (high - low)))

    def penalty(self, values: Array) -> Array:
        """−2 ln of the nuisances' priors."""
        return np.asarray((((values[:, self.n_masses :] - self._prior[0]) / self._prior[1]) ** 2).sum(axis=1))

    def fixing(self, masses: Mapping[str, float]) -> "Parameters":
        """With these masses, in GeV, held too."""
        return Parameters(self.coordinates.fixing({**self.fixed, **masses}), self.others, self.held)

    def holding(self, held: Mapping[str, float]) -> "Parameters":
        """With just these of the others held."""
        return Parameters(self.coordinates, self.others, held)
