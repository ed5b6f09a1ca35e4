"""Every quantity that a fit may vary, by name."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.parameters.coordinates import Coordinates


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
