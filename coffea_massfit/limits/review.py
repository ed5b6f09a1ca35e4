"""What a review asks of a limit: the yields before and after the fit, the pulls and the impacts.

The definitions are cabinetry's, which is their twin in the tests. It takes minutes for a model of many
categories, and these fits take milliseconds.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from coffea_massfit.inference.records.parts import Estimate
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.limits.cls import best_fit
from coffea_massfit.limits.histfactory import Model

_STEP = 1e-5


class Yields(NamedTuple):
    """The expected events by cell. Each row of ``shifts`` is one independent error of them."""

    cells: Array
    shifts: Array

    def total(self, is_counted: Array) -> Estimate:
        """The sum of some cells."""
        value, error = float(self.cells @ is_counted), float(np.linalg.norm(self.shifts @ is_counted))
        return Estimate(value, value - error, value + error)


class Review:
    """The fit of a model's data without a signal."""

    def __init__(self, model: Model) -> None:
        self.model, self.nominal = model, model.with_signal(model.start, 0.0)
        self.best = best_fit(model, model.data, 0.0)[1]

    def _slopes(self, point: Array) -> Array:
        """The cells' derivatives, shaped (parameters, cells)."""
        moved = [self.model.cells(point + step) for step in _STEP * np.eye(len(point))]
        return np.asarray((moved - self.model.cells(point)) / _STEP)

    def _covariance(self, point: Array, is_floating: Array) -> Array:
        """The inverse of Fisher's information, with zeros for the parameters that are held."""
        model, found = self.model, np.zeros((len(point), len(point)))
        slopes = np.array([model.by_bin(row) for row in self._slopes(point)[is_floating]]).reshape(
            -1, model.arrays.n_bins
        )
        constraints = model.arrays.precisions / np.where(model.is_poisson, point.clip(1.0), 1.0)
        information = slopes / model.by_bin(model.cells(point)).clip(1e-6) @ slopes.T
        found[np.ix_(is_floating, is_floating)] = np.linalg.inv(
            information + np.diag(constraints[is_floating] + 1e-12)
        )
        return found

    @cached_property
    def covariance(self) -> Array:
        return self._covariance(self.best, self.model.is_floating)

    @cached_property
    def before(self) -> Yields:
        """The yields as they were declared. A free factor has no error yet."""
        precisions = np.where(self.model.is_floating, self.model.arrays.precisions, 0.0)
        widths = np.divide(1, np.sqrt(precisions), out=np.zeros(len(precisions)), where=precisions > 0)
        return Yields(self.model.cells(self.nominal), widths[:, None] * self._slopes(self.nominal))

    @cached_property
    def after(self) -> Yields:
        variances, directions = np.linalg.eigh(self.covariance)
        return Yields(
            self.model.cells(self.best), (directions * np.sqrt(variances.clip(0))).T @ self._slopes(self.best)
        )

    def cells_of(self, channel: str | None = None, process: str | None = None) -> Array:
        """By cell, whether it is of a background, and of this channel and process if they are given."""
        found = np.zeros(len(self.model.arrays.nominal), bool)
        for entry in self.model.processes:
            found[entry.cells] = (
                channel in (None, entry.channel) and process in (None, entry.name) and not entry.is_signal
            )
        return found

    @cached_property
    def factors(self) -> dict[str, Estimate]:
        """By background, its fitted yield over the declared one."""
        found = {}
        for name in dict.fromkeys(process.name for process in self.model.processes if not process.is_signal):
            if declared := self.before.total(cells := self.cells_of(process=name)).value:
                value, low, high = np.array(self.after.total(cells), float) / declared
                found[name] = Estimate(float(value), max(float(low), 0.0), float(high))
        return found

    @cached_property
    def pulls(self) -> dict[str, Estimate]:
        """By systematic uncertainty, its fitted value in units of the declared error."""
        model, errors = self.model, np.sqrt(np.diag(self.covariance))
        places = np.flatnonzero((model.is_gaussian & model.is_floating)[: model.arrays.n_globals])
        moves = self.best - model.data.auxiliary[0]
        return {
            model.names[k]: Estimate(*(moves[k] + errors[k] * np.array([0, -1, 1])).tolist()) for k in places
        }

    def impacts(self, strength: float) -> dict[str, tuple[float, float]]:
        """How far a fitted signal of this ``strength`` moves when one parameter is held one error down or up.

        They are taken on the counts that such a signal predicts. So they need no data, and do not vanish
        where the data have pressed the signal to zero. The largest come first.
        """
        model = self.model
        experiment, found = model.asimov(point := model.with_signal(self.best, strength)), {}
        errors = np.sqrt(np.diag(self._covariance(point, model.bounds[0] < model.bounds[1])))
        for k in np.flatnonzero(model.is_floating[: model.arrays.n_globals]):
            sides = (point[k] + errors[k] * np.array([-1, 1])).clip(*model.bounds[:, k])
            down, up = (
                float(model.fit(experiment, point, {int(k): side})[1][0, model.poi] - strength)
                for side in sides
            )
            found[model.names[k]] = down, up
        return dict(sorted(found.items(), key=lambda item: -max(map(abs, item[1]))))
