"""The blind search of ξ² and χ², whose surfaces are creased: differential evolution, then SIMPLEX."""

import numpy as np
from iminuit import Minuit

from coffea_massfit.fitting.minimising import evolve, first_axes, simplex, spread_axes
from coffea_massfit.fitting.objective import SOFTNESS_STEPS, Minimum, Objective, distinct
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, LOWER_RATIO

_PAPER_STEP = 0.1  # GeV
_EVENTS_PER_MASS = 25


def _first_points(objective: Objective, n_islands: int, members: int, seed: int) -> Array:
    """Each island starts at the best of many random points; two in three keep to the guessed edge."""
    space, rng = objective.space, np.random.default_rng(seed)
    shape = n_islands, 6 * members, len(space)
    is_sharp = [kind == EDGE and "lepton" in space.topology.visible[chain] for chain, kind in space.axes]
    narrow = np.where(is_sharp, 0.02, 0.15 if space.topology.steps == (3, 3) else 0.25)
    spread = np.where(np.arange(n_islands)[:, None, None] % 3 == 2, 0.3, narrow)
    points = np.where(
        space.is_ratio, rng.uniform(0.05, 2.1, shape), space.centre + spread * rng.normal(size=shape)
    )
    if n_islands > 16:  # ξ² often has its deepest minimum on the boundary N = 0
        points[::4, :, [kind == LOWER_RATIO for _, kind in space.axes]] = 0
    values = objective(points.reshape(-1, len(space))).reshape(shape[:2])
    return np.take_along_axis(points, np.argsort(values, axis=1)[:, :members, None], axis=1)


def _bests(points: Array, values: Array) -> list[Minimum]:
    return [Minimum(float(v.min()), p[v.argmin()]) for p, v in zip(points, values)]


def settle(objective: Objective, point: Array, axes: Array, generations: int = 40) -> Minimum:
    """The bottom of the basin that holds ``point``, whose size is about ``axes``."""
    size = len(point)
    cloud = point + np.random.default_rng(0).normal(size=(4 * size + 4, size)) @ axes.T
    cloud[0] = point
    points, values = evolve(objective, cloud[None], generations)
    return simplex(objective, _bests(points, values)[0], spread_axes(points[0]))


def search_mismatch(objective: Objective, seeds: list[Array] | None = None) -> list[Minimum]:
    """The minima, deepest first. ``seeds`` are blind guesses from elsewhere."""
    size = len(objective.space)
    soft = objective.changed(softness=SOFTNESS_STEPS[0])
    is_cheap = objective.cost.seconds < 2e-5
    rough = soft if is_cheap else soft.on_at_most(_EVENTS_PER_MASS * size)
    n_islands = 40 if rough.cost.seconds < 5e-6 else 16 if size > 4 else 6
    islands = _first_points(rough, n_islands, 4 * size + 4, seed=0)
    points, values = evolve(rough, islands, 4 * size**2 + 10)
    minima = distinct(
        _bests(points, values) + [Minimum(rough.value(s), s) for s in seeds or []], objective.space, 0.05
    )
    axes = first_axes(objective)
    generations = 2 * size**2 + 8
    if rough is not soft:
        minima = [settle(rough, m.point, axes / 3, generations) for m in minima[:3]]
        minima = distinct([Minimum(soft.value(m.point), m.point) for m in minima], objective.space, 0.05)
    for stage in objective.stiffening():
        kept = minima[: 3 if objective.cost.seconds < 1e-3 else 1]
        minima = distinct(
            [settle(stage, m.point, axes / 3, generations) for m in kept], objective.space, 0.02
        )
        axes = axes / 3
    return minima


def paper_simplex(objective: Objective, start: Array) -> Minimum:
    """One SIMPLEX over the masses themselves, with small steps: it stops in the nearest dip."""
    space = objective.space
    minuit = Minuit(objective.at_masses, start, name=space.topology.names)
    minuit.errors = _PAPER_STEP
    for name, value in space.fixed.items():
        minuit.fixto(name, value)
    minuit.simplex(ncall=2000 * len(start))
    point = space.point(abs(np.array(minuit.values)))
    return Minimum(objective.value(point), point, not minuit.fmin.has_reached_call_limit)
