"""The search of ξ² and χ², whose surfaces have a kink wherever an event's best combination changes:
differential evolution, then SIMPLEX."""

from dataclasses import replace
from itertools import product

import numpy as np
from iminuit import Minuit

from coffea_massfit.inference.search.minimisers import (
    Batch,
    Minimum,
    chain_coordinates,
    distinct,
    evolve,
    first_axes,
    migrad,
    newton,
    simplex,
    spread_axes,
)
from coffea_massfit.inference.setup.first_guess import SOFTER_JETS
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE
from coffea_massfit.model.costs.interface import Cost
from coffea_massfit.model.costs.xi2 import Xi2
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.coordinates import ChainCoordinates

_PAPER_STEP = 0.1  # GeV
_EVENTS_PER_MASS = 20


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


def _robust(model: Objective) -> Cost | None:
    """For ξ², whose minima one event can make very narrow, its robust form."""
    return replace(model.cost, is_robust=True) if isinstance(model.cost, Xi2) else None


def _scouted(model: Objective, robust: Cost, members: int) -> Array:
    """Islands in the basins of the robust ξ², one started in each cell of a grid over the ratios."""
    space, guide = chain_coordinates(model), model.changed(cost=robust, constraints=())
    cells = np.array(list(product(np.linspace(0.3, 2.0, 5), repeat=2)))[:, None, : space.is_ratio.sum()]
    points = _random_points(space, len(cells), 3 * members)
    points[..., space.is_ratio] = cells + (points[..., space.is_ratio] - 1.07) / 5
    homes = np.tile(space.centre, (len(cells), 1, 1))
    homes[..., space.is_ratio] = cells
    slack = np.where(space.is_ratio, 0.6, [0.15 if kind == EDGE else 1.0 for _, kind in space.axes])

    def tethered(trials: Array) -> Array:
        """Left free, every island would drift to small masses, where all residuals are small."""
        strain = (((trials.reshape(len(cells), -1, len(space)) - homes) / slack) ** 2).sum(axis=-1)
        return np.asarray(guide(trials) * (1 + np.maximum(strain.ravel() - 0.25, 0)))

    islands, values = evolve(tethered, _fittest(tethered, points, members), 45)
    ranked = np.argsort(values.min(axis=1))
    # The best few go on to the bottom, and seed clouds of several sizes for a narrow dip that may lie there.
    bottoms = distinct(island_bests(*evolve(guide, islands[ranked[:10]], 60)), model.parameters, 0.05)[:2]
    bottoms = [settle(guide, bottom.point, first_axes(guide) / 10) for bottom in bottoms]
    offsets = np.random.default_rng(0).normal(size=(members, len(space))) @ first_axes(model)
    offsets[0] = 0
    clouds = [bottom.point + size * offsets for bottom in bottoms for size in (0.05, 0.2, 0.5, 1.5)]
    return np.concatenate([islands[ranked[:14]], clouds])


def island_bests(points: Array, values: Array) -> list[Minimum]:
    """Each island's lowest point."""
    return [Minimum(float(v.min()), p[v.argmin()]) for p, v in zip(points, values)]


def _evolved(model: Objective, point: Array, axes: Array, generations: int) -> tuple[Minimum, Array]:
    """The best of a population that starts within about ``axes`` of ``point``, and the axes of its spread."""
    size = len(point)
    cloud = point + np.random.default_rng(0).normal(size=(4 * size + 4, size)) @ axes.T
    cloud[0] = point
    points, values = evolve(model, cloud[None], generations)
    return island_bests(points, values)[0], spread_axes(points[0])


def _settled(model: Objective, point: Array, axes: Array) -> Minimum:
    """The bottom of the basin that holds ``point``, whose size is about ``axes``."""
    size, (best, axes) = len(point), _evolved(model, point, axes, 40 if len(point) <= 4 else 25)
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


def settle(model: Objective, point: Array, axes: Array) -> Minimum:
    """``_settled`` on the objective ``near`` the point, and again while that proves to have left out too
    much.
    """
    for _ in range(4):
        quick = model.near(point)
        found = _settled(quick, point, axes)
        if quick.cost is model.cost:
            return found
        point, value, axes = found.point, model.value(found.point), axes / 2
        if value > found.value - 0.1:
            break
    return Minimum(value, point)


def _lowest_nearby(model: Objective, point: Array, axes: Array) -> Array:
    """Many combinations make many dips along the valley, and the objective ``near`` one hides the next."""
    if model.near(point).cost is model.cost:
        return point
    masses = model.values(point)
    starts = model.parameters.points(masses + np.outer(np.linspace(-0.08, 0.08, 5), np.median(masses)))
    ends = np.array([_evolved(model.near(start), start, axes, 12)[0].point for start in starts])
    return np.asarray(ends[model(ends).argmin()])


def _polished(model: Objective, minimum: Minimum) -> Minimum:
    """With a light N, SIMPLEX stalls in a thin valley of ξ². In squared masses, it is nearly straight."""
    space, squares = model.parameters, model.values(minimum.point) ** 2
    is_free = np.array([name not in space.fixed for name in space.names])
    axes = 1e-7 * np.median(squares) * np.eye(len(squares))[:, is_free]
    squares = newton(lambda trials: model.at_spectra(np.sqrt(abs(trials))), squares, axes)
    point = space.point(np.sqrt(abs(squares)))
    return min(minimum, Minimum(model.value(point), point), key=lambda m: m.value)


def explore(model: Objective) -> list[Minimum]:
    """The best point of each of many islands that evolve from random ones."""
    space, size = chain_coordinates(model), len(model.parameters)
    members, robust = 4 * size + 4, _robust(model)
    n_islands = int(np.clip(1e-3 / model.cost.seconds, 8, 16))
    points = _random_points(space, n_islands, 6 * members)
    if robust is not None:  # the deepest dip often lies on the boundary N = 0
        points[::4, :, space.reaches_zero] = 0
    islands = _fittest(model, points, members)
    if robust is not None and size <= 4:
        islands = np.concatenate([islands, _scouted(model, robust, members)])
    return island_bests(*evolve(model, islands, 15 * size + 5))


def search_by_evolution(model: Objective, seeds: list[Array], *, explores: bool) -> list[Minimum]:
    """The minima, deepest first. ``seeds`` are guesses from another cost."""
    space, axes = model.parameters, first_axes(model) / 3
    soft = model.softened()
    rough = soft if model.cost.seconds < 2e-5 else soft.on_at_most(_EVENTS_PER_MASS * len(space))
    # A seed can lie on the wall of the deepest basin, so it is settled before it has to compete.
    seeds = [_lowest_nearby(rough, seed, axes) for seed in seeds[: 3 if len(space) <= 4 else 2]]
    minima = [settle(rough, seed, axes) for seed in seeds] + (explore(rough) if explores else [])
    minima = distinct(minima, space, 0.05)
    stages = [rough] * (explores and rough is not soft) + model.stiffening()
    for stage in stages:
        if stage.cost.seconds > 1e-3:  # then only the best is worth following
            minima = [min(minima[:3], key=lambda minimum: stage.value(minimum.point))]
        minima = distinct([settle(stage, minimum.point, axes) for minimum in minima[:3]], space, 0.02)
        axes = axes / 2
    if _robust(model) is not None:
        minima = distinct([_polished(model, minima[0]), *minima[1:]], space, 0.02)
    return minima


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
