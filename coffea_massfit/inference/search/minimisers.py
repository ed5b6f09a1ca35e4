"""Local and global minimisers over a model."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from iminuit import Minuit

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import FORBIDDEN, Objective
from coffea_massfit.model.parameters.coordinates import ChainCoordinates
from coffea_massfit.model.parameters.space import Parameters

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
