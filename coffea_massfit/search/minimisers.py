"""Minimisers: scoring and Minuit for a smooth cost, differential evolution and SIMPLEX for one with kinks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from iminuit import Minuit

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import EDGE, JET_SCALE
from coffea_massfit.model.costs import SmoothCost
from coffea_massfit.model.fit_parameters import ChainCoordinates, Parameters
from coffea_massfit.model.objective import FORBIDDEN, Objective
from coffea_massfit.search.first_guess import SOFTER_JETS

Batch = Callable[[Array], Array]
_GRADIENT_STEP = 0.05
ROUGH, FINAL = 0.3, 0.002  # distances from the minimum, in the cost
WIDEST = 0.5  # no coordinate is ever given a larger error


class Minimum(NamedTuple):
    value: float
    point: Array
    converged: bool = True


def distinct(minima: list[Minimum], parameters: Parameters, apart: float) -> list[Minimum]:
    """Deepest first, without those whose masses' coordinates all lie within ``apart`` of a deeper one's."""
    kept: list[Minimum] = []
    for minimum in sorted(minima, key=lambda m: m.value):
        point = parameters.inside(minimum.point)
        if all(abs(point - other.point)[: parameters.n_mass_axes].max(initial=0) > apart for other in kept):
            kept.append(minimum._replace(point=point))
    return kept


def first_axes(model: Objective, n_events: float = 25) -> Array:
    """Rough one-sigma steps, as columns."""
    return np.diag(model.parameters.steps * min(1, 5 / n_events**0.5))


def hessian(function: Batch, point: Array, axes: Array) -> Array:
    """Second derivatives along the columns of ``axes``, from one batch of 1 + d + d² points."""
    size = axes.shape[1]
    first, second = np.triu_indices(size, 1)
    steps = np.concatenate([axes.T, axes.T[first] + axes.T[second]])
    values = function(np.concatenate([point[None], point + steps, point - steps]))
    rises = np.minimum((values[1:] - values[0]).reshape(2, -1).sum(axis=0), 1e12)
    matrix = np.diag(rises[:size])
    matrix[first, second] = matrix[second, first] = 0.5 * (rises[size:] - rises[first] - rises[second])
    return matrix


def error_axes(model: Batch, point: Array, axes: Array) -> Array:
    """Better steps along which the model rises by 1, found with the steps ``axes``."""
    curvature, turn = np.linalg.eigh(hessian(model, point, axes))
    # Turned back, because rounding alone decides the eigenvectors of nearly equal curvatures.
    better = axes @ turn / np.sqrt(np.maximum(0.5 * abs(curvature), 0.04)) @ turn.T
    return np.asarray(better / np.maximum(np.linalg.norm(better, axis=0) / WIDEST, 1))


def newton(function: Batch, point: Array, axes: Array, iterations: int = 12) -> Array:
    """Newton steps with a line search, for a function that is never negative.

    ``axes`` are the first steps for the derivatives. They then turn and stretch to follow the valley.
    """
    lengths, stalls = np.append(0, 0.5 ** np.arange(-2, 7))[:, None], 0
    for _ in range(iterations):
        curvature, turn = np.linalg.eigh(hessian(function, point, axes))
        curvature, axes = abs(curvature) + 1e-30, axes @ turn
        ahead, behind = function(np.concatenate([point + axes.T, point - axes.T])).reshape(2, -1)
        line = point + lengths * (axes @ np.clip(0.5 * (behind - ahead) / curvature, -300, 300))
        values = function(line)
        point, stalls = line[values.argmin()], stalls + (values.min() > (1 - 1e-4) * values[0])
        if stalls == 3 or values.min() < 1e-12:
            break
        axes = axes * np.clip(np.sqrt(1e-4 * values.min() / curvature), 0.01, 30)
    return point


def _minuit(function: Batch, point: Array, axes: Array, unit: float = 1.0, **derivatives: Any) -> Minuit:
    """A Minuit whose parameters count the steps along ``axes`` from ``point``."""
    minuit = Minuit(
        lambda steps: function((point + axes @ steps)[None])[0] / unit, np.zeros(len(point)), **derivatives
    )
    minuit.errors, minuit.strategy = 1.0, 0
    return minuit


def migrad(function: Batch, point: Array, axes: Array, within: float, unit: float | None = None) -> Minimum:
    """MIGRAD in the frame of ``axes``, until about ``within`` of the minimum.

    The axes are one standard deviation long, unless the function's ``unit`` is given. The gradient
    then comes from one batch of steps, too long to feel the likelihood's single precision.
    """
    steps = _GRADIENT_STEP * np.concatenate([axes.T, -axes.T])

    def gradient(at: Array) -> Array:
        here = point + axes @ at
        if within < ROUGH:
            rises = 0.5 * np.subtract(*function(here + steps).reshape(2, -1))
        else:  # steps to one side will do, as the curvature along the axes is known
            values = function(np.vstack([here, here + steps[: len(at)]]))
            rises = values[1:] - values[0] - _GRADIENT_STEP**2
        return np.asarray(rises.clip(-5e3, 5e3) / _GRADIENT_STEP)

    derivatives = {} if unit else {"grad": gradient, "g2": lambda at: np.full(len(at), 2.0)}
    minuit = _minuit(function, point, axes, unit or 1.0, **derivatives)
    minuit.tol = within / 0.002
    level = minuit.print_level
    minuit.print_level = -1  # a failed start is routine here, and Minuit would print it on standard output
    try:
        minuit.migrad(
            ncall=60 * len(point) + 10 * len(point) ** 2 if unit else 100, iterate=1, use_simplex=False
        )
    finally:
        minuit.print_level = level  # it is global
    value, point = float(minuit.fval) * (unit or 1.0), point + axes @ np.array(minuit.values)
    if (is_near := bool(minuit.valid or minuit.fmin.edm < 0.1)) or unit:
        return Minimum(value, point, is_near)
    # Ripples in a large sample's cost can defeat Minuit's own estimate, so look half an error away too.
    around = function(probes := point + 10 * steps)
    is_near = around.min() > value - 0.1
    return Minimum(value, point) if is_near else Minimum(float(around.min()), probes[around.argmin()], False)


def simplex(model: Objective, start: Minimum, axes: Array, restarts: int = 6) -> Minimum:
    """SIMPLEX, restarted while it still gains: it stalls on the kinks between combinations."""
    best = start
    for _ in range(restarts):
        minuit = _minuit(model, best.point, axes, unit=abs(best.value) + 1e-20)
        minuit.tol = 1e-6
        minuit.simplex(ncall=100 * len(best.point))
        value = model.value(point := best.point + axes @ np.array(minuit.values))
        if not value < best.value - 1e-5 * abs(best.value) or value < 1e-12:
            return min(best, Minimum(value, point), key=lambda m: m.value)
        best, axes = Minimum(value, point), axes / 2
    return best


def evolve(function: Batch, islands: Array, generations: int, seed: int = 0) -> tuple[Array, Array]:
    """Differential evolution of separate populations, (islands, members, d); their points and values.

    All islands advance in one batch per generation. scipy's version spends longer on each
    member in Python than our kernels take to evaluate it.
    """
    n_islands, members, size = islands.shape
    rng, points = np.random.default_rng(seed), islands.reshape(-1, size).copy()
    values, first = function(points), np.repeat(np.arange(n_islands) * members, members)
    for _ in range(generations):
        a, b, c, d = first + rng.integers(members, size=(4, len(points)))
        pull, spread = rng.random((2, len(points), 1))
        leader = np.where(values[c] < values[d], c, d)
        trials = points + pull * (points[leader] - points) + (0.3 + 0.6 * spread) * (points[a] - points[b])
        trial_values = function(trials)
        better = (trial_values < values) | (values >= FORBIDDEN)
        points[better], values[better] = trials[better], trial_values[better]
    return points.reshape(islands.shape), values.reshape(n_islands, members)


def spread_axes(points: Array) -> Array:
    """Steps that span a cloud of points, as columns."""
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    return np.asarray(directions * np.sqrt(np.maximum(variances, 1e-6 * variances.max() + 1e-16)))


def chain_coordinates(model: Objective) -> ChainCoordinates:
    """For the scans that know what each axis means."""
    return cast(ChainCoordinates, model.parameters.coordinates)


# The local minimiser of a smooth cost: the method of scoring, with BFGS corrections. The events' own
# gradients give a Hessian for free (Berndt, Hall, Hall and Hausman, Ann. Econ. Soc. Meas. 3 (1974) 653).
# MIGRAD cannot use them, and needs about three times as many evaluations.


_STEP = 0.04  # for a derivative, in errors at fixed other parameters: too long to feel single precision
_LONGEST_MOVE = 0.6
_ITERATIONS, _REMEMBERED = 30, 4


class Slope(NamedTuple):
    """The objective's ``value`` at ``point``, and its first and second derivatives there."""

    point: Array
    value: float
    gradient: Array
    curvature: Array

    @property
    def errors(self) -> Array:
        """Of each coordinate, while the others are fixed."""
        return np.asarray(np.sqrt(2 / np.diag(self.curvature)))


Stop = Callable[[Slope, float], bool]


class _Probe(NamedTuple):
    """At some points: the objective, the events' part of it, and each event's density."""

    values: Array
    of_events: Array
    densities: Array


def _probe(model: Objective[SmoothCost], points: Array) -> _Probe:
    """The objective's parts at rows of ``points``."""
    values = model.parameters.values(points)
    costs, densities = model.cost.with_densities(values)
    totals = costs + 0 * values[:, 0] + sum(term(values) for term in model.penalties)
    return _Probe(np.fmin(totals, FORBIDDEN), costs, densities)


def penalty_slope(model: Objective, point: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and the curvature of the constraints and the priors, which are cheap and can be steep."""

    def penalty(points: Array) -> Array:
        values = model.parameters.values(points)
        return np.nan_to_num(sum(term(values) for term in model.penalties), nan=0.0, posinf=0.0)

    gradient = np.subtract(*penalty(point + np.vstack([np.diag(steps), -np.diag(steps)])).reshape(2, -1))
    sizes, turn = np.linalg.eigh(hessian(penalty, point, np.diag(steps)))
    return gradient / (2 * steps), (turn * abs(sizes)) @ turn.T / np.outer(steps, steps)


def _slope(model: Objective[SmoothCost], point: Array, here: _Probe, errors: Array) -> Slope:
    """From one step along each coordinate, away from its nearer bound. ``here`` is at ``point``."""
    low, high = model.parameters.bounds.T
    steps = _STEP * errors * np.where(point - low < high - point, 1, -1)
    moved = _probe(model, point + np.diag(steps))
    is_allowed = moved.values < FORBIDDEN
    scores = is_allowed[:, None] * np.log(moved.densities / here.densities) / steps[:, None]
    curvature = 2 * (scores * model.cost.weights) @ scores.T
    rises = np.where(is_allowed, moved.of_events - here.of_events, 0.0)
    gradient = rises / steps - 0.5 * np.diag(curvature) * steps
    if model.penalties:
        inner = point.clip(low + abs(steps), high - abs(steps))
        further = penalty_slope(model, inner, abs(steps) / 4)
        gradient, curvature = gradient + further[0] + further[1] @ (point - inner), curvature + further[1]
    return Slope(point, float(here.values[0]), gradient, curvature + np.eye(len(point)) * 2 / WIDEST**2)


def _corrected(slopes: list[Slope]) -> Array:
    """The last curvature, after a BFGS update for each of the last steps."""
    curvature = slopes[-1].curvature
    for before, after in zip(slopes[-1 - _REMEMBERED :], slopes[-1 - _REMEMBERED :][1:]):
        step, change = after.point - before.point, after.gradient - before.gradient
        expected = curvature @ step
        seen, due = step @ change, step @ expected
        if seen < 0.2 * due:  # Powell's damping keeps it positive
            change = expected + 0.8 * due / (due - seen) * (change - expected)
        curvature = (
            curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / due
        )
    return curvature


def _newton_step(slope: Slope, curvature: Array, bounds: Array) -> Array:
    """Coordinates that press against a bound stay there."""
    low, high = bounds.T
    is_free = np.where(slope.gradient > 0, slope.point > low, slope.point < high)
    step = np.zeros(len(is_free))
    step[is_free] = -np.linalg.lstsq(curvature[is_free][:, is_free], slope.gradient[is_free], 1e-15)[0]
    return step


def _along(model: Objective[SmoothCost], slope: Slope, step: Array) -> tuple[Array, _Probe] | None:
    """A lower point in the direction of ``step``, if there is one."""
    longest, fall = _LONGEST_MOVE / (abs(step).max() + 1e-300), -slope.gradient @ step
    length, best = min(1.0, longest), None
    for _ in range(5):
        point = (slope.point + length * step).clip(*model.parameters.bounds.T)
        probe = _probe(model, point[None])
        if not probe.values[0] < (slope.value if best is None else best[1].values[0]):
            if best is not None:
                break
        else:
            best = point, probe
        # The lowest point of the parabola through what is known.
        bend = (probe.values[0] - slope.value + fall * length) / length**2
        better = min(fall / (2 * bend) if bend > 0 else np.inf, 4 * length, longest)
        if best is not None and better < 1.8 * length:
            break
        length = max(better, 0.15 * length)
    return best


def score_down(
    model: Objective[SmoothCost],
    start: Array,
    within: float,
    is_pointless: Stop | None = None,
) -> Minimum:
    """The minimum nearest to ``start``, to about ``within`` in the cost.

    It stops early once ``is_pointless`` says so, given the present slope and the fall that it promises.
    """
    bounds, errors = model.parameters.bounds, np.diag(first_axes(model, len(model.cost.weights)))
    point = model.parameters.inside(start).clip(*bounds.T)
    here, slopes = _probe(model, point[None]), list[Slope]()
    if not here.values[0] < FORBIDDEN or len(point) == 0:
        return Minimum(float(here.values[0]), point, len(point) == 0)
    for _ in range(_ITERATIONS):
        slopes.append(slope := _slope(model, point, here, errors))
        if (slope.errors < 0.2 * errors).any():  # the steps were too long for this slope
            slopes[-1] = slope = _slope(model, point, here, slope.errors)
        errors, step = slope.errors, _newton_step(slope, _corrected(slopes), bounds)
        promised = -0.5 * float(slope.gradient @ step)
        if is_pointless is not None and is_pointless(slope, promised):
            return Minimum(slope.value, point)
        lower = _along(model, slope, step) if promised > 0.1 * within else None
        if lower is None:
            return Minimum(slope.value, point, bool(promised < max(within, 0.05)))
        point, here = lower
        if max(promised, slope.value - here.values[0]) < 2 * within:
            return Minimum(float(here.values[0]), point)
    return Minimum(float(here.values[0]), point, False)


_PAPER_STEP = 0.1  # GeV
_ISLANDS = 8


def _members(size: int) -> int:
    """The members of a population in so many dimensions."""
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
