"""Differential evolution and SIMPLEX, for a cost with a kink wherever an event's best combination changes."""

from collections.abc import Sequence

import numpy as np
from iminuit import Minuit

from coffea_massfit.inference.costs.first_guess import SOFTER_JETS
from coffea_massfit.inference.search.minimisers import (
    Batch,
    Minimum,
    chain_coordinates,
    evolve,
    first_axes,
    migrad,
    newton,
    simplex,
    spread_axes,
)
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.coordinates import ChainCoordinates

_PAPER_STEP = 0.1  # GeV
_ISLANDS = 8


def _members(size: int) -> int:
    """Those of a population in so many dimensions."""
    return 4 * size + 4


def _random_points(space: ChainCoordinates, n_islands: int, count: int) -> Array:
    """Around the guess; every third island strays further, and every fourth expects softer jets."""
    rng, island = np.random.default_rng(0), np.arange(n_islands)[:, None, None]
    shape, kinds = (n_islands, count, len(space)), space.kinds
    is_sharp = [kind == EDGE and "lepton" in space.topology.visible[chain] for chain, kind in space.axes]
    spread = np.where(island % 3 == 2, 0.3, np.where(is_sharp, 0.02, 0.15 if len(space) <= 4 else 0.25))
    centre = space.centre - SOFTER_JETS * (kinds == JET_SCALE) * (island % (4 if len(space) <= 4 else 2) == 1)
    return np.where(space.is_ratio, rng.uniform(0.05, 2.1, shape), centre + spread * rng.normal(size=shape))


def _fittest(model: Batch, points: Array, members: int) -> Array:
    """The lowest ``members`` of each island's points, shaped (islands, members, coordinates)."""
    values = model(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2])
    return np.take_along_axis(points, np.argsort(values, axis=1)[:, :members, None], axis=1)


def _bests(points: Array, values: Array) -> list[Minimum]:
    """Each island's lowest point."""
    return [Minimum(float(v.min()), p[v.argmin()]) for p, v in zip(points, values)]


def islands(model: Objective) -> list[Minimum]:
    """The best point of each of several populations that evolve from random points."""
    space, size = chain_coordinates(model), len(model.parameters)
    points = _random_points(space, _ISLANDS * (1 + (size > 4)), 6 * _members(size))
    points[::4, :, space.reaches_zero] = 0  # the deepest dip of ξ² often lies on the boundary N = 0
    return _bests(*evolve(model, _fittest(model, points, _members(size)), 12 * size))


def _evolved(model: Objective, starts: Sequence[Array], axes: Array, generations: int) -> tuple[Array, Array]:
    """The points and values of a population for each start, which begins within about ``axes`` of it."""
    steps = np.random.default_rng(0).normal(size=(_members(len(axes)), len(axes))) @ axes.T
    steps[0] = 0
    return evolve(model, np.array(starts)[:, None] + steps, generations)


def evolve_down(model: Objective, starts: Sequence[Array]) -> list[Minimum]:
    """About the bottom of each start's basin."""
    return _bests(*_evolved(model, starts, first_axes(model) / 2, 4 * len(model.parameters)))


def _in_squared_masses(model: Objective, minimum: Minimum) -> Minimum:
    """With a light N, SIMPLEX stalls in a thin valley of ξ². In squared masses, that valley is nearly
    straight.
    """
    space, squares = model.parameters, model.values(minimum.point) ** 2
    is_free = np.array([name not in space.fixed for name in space.names])
    step = 1e-7 * np.median(squares)
    # Derivatives must not straddle the kink at a mass of zero.
    squares, axes = np.maximum(squares, 100 * step * is_free), step * np.eye(len(squares))[:, is_free]
    squares = newton(lambda trials: model.at_spectra(np.sqrt(abs(trials))), squares, axes)
    point = space.point(np.sqrt(abs(squares)))
    return min(minimum, Minimum(model.value(point), point), key=lambda m: m.value)


def _settled(model: Objective, point: Array, axes: Array) -> Minimum:
    """The bottom of the basin that holds ``point``, whose size is about ``axes``."""
    points, values = _evolved(model, [point], axes, 40 if len(point) <= 4 else 25)
    size, best, axes = len(point), _bests(points, values)[0], spread_axes(points[0])
    for _ in range(4 if size > 4 else 0):  # in many dimensions, only gradients get along the valley
        unit = min(best.value / 50, 1) + 1e-20
        stepped = migrad(model, best.point, axes, within=1e-3, unit=unit)
        best, gain = (
            min(best, stepped._replace(converged=True), key=lambda m: m.value),
            best.value - stepped.value,
        )
        if gain < unit or best.value < 1e-12:
            break
    return simplex(model, best, axes, restarts=6 if size <= 4 else 1)


def settle(model: Objective, point: Array) -> Minimum:
    """The minimum nearest to ``point``.

    It works on the faster objective ``near`` that point. That holds only nearby, so it is made again if the
    true objective turns out to be lower where the descent has ended.
    """
    axes = first_axes(model) / 3
    for _ in range(4):
        found = _settled(model.near(point), point, axes)
        point, value, axes = found.point, model.value(found.point), axes / 2
        if value > found.value - 0.1:
            break
    return (
        Minimum(value, point)
        if model.cost.kind.is_probabilistic
        else _in_squared_masses(model, Minimum(value, point))
    )


def paper_simplex(model: Objective, start: Array) -> Minimum:
    """One SIMPLEX over the masses themselves, with small steps: it stops in the nearest dip."""
    space = model.parameters
    minuit = Minuit(model.at_masses, start, name=space.names)
    minuit.errors = _PAPER_STEP
    for name, value in space.fixed.items():
        minuit.fixto(name, value)
    minuit.simplex(ncall=2000 * len(start))
    point = space.point(abs(np.array(minuit.values)))
    return Minimum(model.value(point), point, not minuit.fmin.has_reached_call_limit)
