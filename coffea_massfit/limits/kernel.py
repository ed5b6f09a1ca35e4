"""The likelihood of a HistFactory model and its minimum, compiled so that every toy can be fitted.

The cost is −2 ln L above that of a model that would match every count and auxiliary measurement. A *cell* is
one process in one bin. The *global* parameters come first. Each of the others is a *gamma*: a factor on cells
of one bin, which stands for the statistical error of their estimate.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum, kernel

FREE, GAUSSIAN, POISSON = range(3)
_TINY = 1e-60  # stands for a factor of zero, so that the product of the others can be divided out again
_CLOSE, _STALLED = 1e-7, 1e-2  # the fall of the cost that a fit may leave: at best, and if it cannot go on
_ITERATIONS, _HALVINGS, _PINNINGS = 300, 30, 6
_LEAST_COUNT = 0.1  # of a bin's rate: a bin without events has no curvature to bound a step
_DAMPING = 1e-7
# A shape can take a rate below zero, which pyhf would reward in a bin without events. This wall stops it
# there.
_WALL = 1000.0


class Arrays(NamedTuple):
    """A model. Each of the ``*_starts`` says where the entries of one process or cell begin.

    A factor on a process has a row of ``factor_terms``: ln of its value at +1 and −1, and the six
    coefficients between them. A shape's row holds the two coefficients S and A of its change α S + h(α) A.
    ``precisions`` are 1/σ² for a Gaussian constraint, and the auxiliary count at a value of 1 for a Poisson
    one.
    """

    nominal: Array
    cell_bins: Array
    cell_starts: Array
    factor_starts: Array
    factor_parameters: Array
    factor_terms: Array
    shape_starts: Array
    shape_parameters: Array
    shape_terms: Array
    gamma_starts: Array
    gamma_parameters: Array
    parameter_bins: Array
    constraints: Array
    precisions: Array
    n_globals: int
    n_bins: int


class _Slopes(NamedTuple):
    """Each cell's and bin's rate, and the derivatives of the bins' rates; with room for working."""

    cells: Array
    rates: Array
    by_global: Array
    bends: Array
    by_gamma: Array
    interpolated: Array
    log_slopes: Array


@inline
def _factor(terms: Array, entry: int, alpha: float) -> tuple[float, float]:
    """pyhf's interpolation ``code4``, and the derivative of its logarithm."""
    if abs(alpha) >= 1:
        log_slope = terms[entry, 0] if alpha > 0 else -terms[entry, 1]
        return math.exp(alpha * log_slope), log_slope
    value = slope = 0.0
    for power in range(6, 0, -1):
        value = (value + terms[entry, 1 + power]) * alpha
        slope = slope * alpha + power * terms[entry, 1 + power]
    return 1 + value, slope / (1 + value)


@inline
def _interpolate_shapes(point: Array, count: int, out: Array) -> None:
    """h(α) of pyhf's interpolation ``code4p``, and its two derivatives."""
    for k in range(count):
        alpha = point[k]
        square = alpha * alpha
        if square < 1:
            out[k, 0] = square * (15 + square * (3 * square - 10))
            out[k, 1] = alpha * (30 + square * (18 * square - 40))
            out[k, 2] = 30 + square * (90 * square - 120)
        else:
            out[k, 0], out[k, 1], out[k, 2] = 8 * abs(alpha), 8.0 if alpha > 0 else -8.0, 0.0


@inline
def _evaluate(model: Arrays, point: Array, out: _Slopes) -> None:
    by_global, bends, shapes = out.by_global, out.bends, out.interpolated
    for b in range(model.n_bins):
        out.rates[b] = 0.0
        for k in range(model.n_globals):
            by_global[b, k] = bends[b, k] = 0.0
    for k in range(model.n_globals, len(point)):
        out.by_gamma[k] = 0.0
    _interpolate_shapes(point, model.n_globals, shapes)
    for process in range(len(model.cell_starts) - 1):
        first, last, product = model.factor_starts[process], model.factor_starts[process + 1], 1.0
        for entry in range(first, last):
            k = model.factor_parameters[entry]
            if model.constraints[k] == FREE:
                value = point[k] if abs(point[k]) > _TINY else _TINY
                out.log_slopes[entry] = 1 / value
            else:
                value, out.log_slopes[entry] = _factor(model.factor_terms, entry, point[k])
            product *= value
        for cell in range(model.cell_starts[process], model.cell_starts[process + 1]):
            b, count, scale = model.cell_bins[cell], model.nominal[cell], product
            for entry in range(model.gamma_starts[cell], model.gamma_starts[cell + 1]):
                scale *= point[model.gamma_parameters[entry]]
            for entry in range(model.shape_starts[cell], model.shape_starts[cell + 1]):
                k, odd, even = (
                    model.shape_parameters[entry],
                    model.shape_terms[entry, 0],
                    model.shape_terms[entry, 1],
                )
                count += point[k] * odd + shapes[k, 0] * even
                by_global[b, k] += scale * (odd + shapes[k, 1] * even)
                bends[b, k] += scale * shapes[k, 2] * even
            rate = out.cells[cell] = count * scale
            out.rates[b] += rate
            for entry in range(first, last):
                by_global[b, model.factor_parameters[entry]] += rate * out.log_slopes[entry]
            for entry in range(model.gamma_starts[cell], model.gamma_starts[cell + 1]):
                k = model.gamma_parameters[entry]
                out.by_gamma[k] += rate / point[k]


@inline
def _deviance(count: float, rate: float) -> float:
    if count == 0:
        return 2 * rate + _WALL * min(rate, 0.0) ** 2
    return 2 * (rate - count + count * math.log(count / rate)) if rate > 0 else math.inf


@inline
def _cost(model: Arrays, point: Array, rates: Array, counts: Array, auxiliary: Array) -> float:
    total = 0.0
    for b in range(model.n_bins):
        total += _deviance(counts[b], rates[b])
    for k in range(len(point)):
        if model.constraints[k] == GAUSSIAN:
            total += model.precisions[k] * (point[k] - auxiliary[k]) ** 2
        elif model.constraints[k] == POISSON:
            total += _deviance(auxiliary[k], model.precisions[k] * point[k])
    return total


class _Newton(NamedTuple):
    """The parts of a step. Half the cost has the Hessian diag(curvature) + Σ weight × slopes × slopesᵀ."""

    gradient: Array
    curvature: Array
    weights: Array
    step: Array
    is_pinned: Array
    softened: Array
    offsets: Array
    forces: Array
    matrix: Array
    vector: Array


@inline
def _derivatives(
    model: Arrays, point: Array, at: _Slopes, counts: Array, auxiliary: Array, out: _Newton
) -> None:
    gradient, curvature, residuals = out.gradient, out.curvature, out.forces
    for k in range(len(point)):
        gradient[k] = curvature[k] = 0.0
    for b in range(model.n_bins):
        rate = max(abs(at.rates[b]), 1e-12)
        residuals[b] = 1 - counts[b] / rate + _WALL * min(at.rates[b], 0.0)
        out.weights[b] = max(counts[b], _LEAST_COUNT * rate) / rate**2
        if counts[b] == 0:
            out.weights[b] = _WALL if at.rates[b] < 0 else min(out.weights[b], _WALL)
        for k in range(model.n_globals):
            gradient[k] += residuals[b] * at.by_global[b, k]
            curvature[k] += (
                residuals[b] * at.bends[b, k] + _DAMPING * out.weights[b] * at.by_global[b, k] ** 2
            )
    for k in range(model.n_globals, len(point)):
        b = model.parameter_bins[k]
        gradient[k], curvature[k] = (
            residuals[b] * at.by_gamma[k],
            _DAMPING * out.weights[b] * at.by_gamma[k] ** 2,
        )
    for k in range(len(point)):
        precision = model.precisions[k]
        if model.constraints[k] == GAUSSIAN:
            gradient[k] += precision * (point[k] - auxiliary[k])
            curvature[k] = precision + max(curvature[k], -precision / 2)
        elif model.constraints[k] == POISSON:
            gradient[k] += precision - auxiliary[k] / point[k]
            curvature[k] += auxiliary[k] / point[k] ** 2
        curvature[k] += 1e-30


@inline_sum
def _solve(matrix: Array, vector: Array, size: int) -> None:
    """In place, by Cholesky's method, from the lower triangle."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = rest * matrix[j, j] if j < i else 1 / math.sqrt(max(rest, 1e-14 * matrix[i, i]))
        for k in range(i):
            vector[i] -= matrix[i, k] * vector[k]
        vector[i] *= matrix[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= matrix[k, i] * vector[k]
        vector[i] *= matrix[i, i]


@inline_sum
def _step_by_bins(model: Arrays, slopes: Array, work: _Newton, inverse: Array) -> None:
    """The globals' step from one equation for each bin (Woodbury's identity), if there are fewer bins."""
    for k in range(model.n_globals):
        inverse[k] = 0.0 if work.is_pinned[k] else 1 / work.curvature[k]
    for b in range(model.n_bins):
        total = work.offsets[b]
        for k in range(model.n_globals):
            total -= slopes[b, k] * inverse[k] * work.gradient[k]
        work.vector[b] = total
        for other in range(b + 1):
            total = 0.0
            for k in range(model.n_globals):
                total += slopes[b, k] * inverse[k] * slopes[other, k]
            work.matrix[b, other] = total
        work.matrix[b, b] += work.softened[b]
    _solve(work.matrix, work.vector, model.n_bins)
    for b in range(model.n_bins):
        work.forces[b] = work.vector[b]
    for k in range(model.n_globals):
        if not work.is_pinned[k]:
            total = work.gradient[k]
            for b in range(model.n_bins):
                total += slopes[b, k] * work.forces[b]
            work.step[k] = -total * inverse[k]


@inline_sum
def _step_by_parameters(model: Arrays, slopes: Array, work: _Newton) -> None:
    """The globals' step from one equation for each of them."""
    size, matrix, vector = model.n_globals, work.matrix, work.vector
    for k in range(size):
        vector[k] = -work.gradient[k]
        for other in range(k):
            matrix[k, other] = 0.0
        matrix[k, k] = work.curvature[k]
    for b in range(model.n_bins):
        for k in range(size):
            if slopes[b, k] != 0:
                weighted = slopes[b, k] / work.softened[b]
                vector[k] -= weighted * work.offsets[b]
                for other in range(k + 1):
                    matrix[k, other] += weighted * slopes[b, other]
    for k in range(size):
        if work.is_pinned[k]:
            for other in range(size):
                matrix[k, other] = matrix[other, k] = 0.0
            matrix[k, k], vector[k] = 1.0, 0.0
    _solve(matrix, vector, size)
    for b in range(model.n_bins):
        total = work.offsets[b]
        for k in range(size):
            total += slopes[b, k] * vector[k]
        work.forces[b] = total / work.softened[b]
    for k in range(size):
        if not work.is_pinned[k]:
            work.step[k] = vector[k]


@inline
def _step(model: Arrays, at: _Slopes, work: _Newton, scratch: Array) -> None:
    """Newton's step, beside the given ones of pinned parameters. A gamma only softens its own bin."""
    for b in range(model.n_bins):
        work.softened[b], work.offsets[b] = 1 / work.weights[b], 0.0
    for k in range(model.n_globals):
        if work.is_pinned[k] and work.step[k] != 0:
            for b in range(model.n_bins):
                work.offsets[b] += at.by_global[b, k] * work.step[k]
    for k in range(model.n_globals, len(work.step)):
        b, slope = model.parameter_bins[k], at.by_gamma[k]
        if work.is_pinned[k]:
            work.offsets[b] += slope * work.step[k]
        else:
            work.softened[b] += slope * slope / work.curvature[k]
            work.offsets[b] -= slope * work.gradient[k] / work.curvature[k]
    if model.n_bins < model.n_globals:
        _step_by_bins(model, at.by_global, work, scratch)
    else:
        _step_by_parameters(model, at.by_global, work)
    for k in range(model.n_globals, len(work.step)):
        if not work.is_pinned[k]:
            force = work.forces[model.parameter_bins[k]]
            work.step[k] = -(work.gradient[k] + at.by_gamma[k] * force) / work.curvature[k]


@inline
def _bounded_step(
    model: Arrays, point: Array, at: _Slopes, auxiliary: Array, bounds: Array, work: _Newton, scratch: Array
) -> float:
    """A step within the ``bounds``, and the slope of half the cost along it.

    A parameter that would cross a bound is pinned to it, and the others are solved for again.
    """
    for k in range(len(point)):
        work.step[k] = 0.0
        is_low, is_high = point[k] <= bounds[0, k], point[k] >= bounds[1, k]
        work.is_pinned[k] = (is_low and work.gradient[k] >= 0) or (is_high and work.gradient[k] <= 0)
    fall = 0.0
    for _ in range(_PINNINGS):
        _step(model, at, work, scratch)
        has_crossed, fall = False, 0.0
        for k in range(len(point)):
            has_barrier = model.constraints[k] == POISSON and auxiliary[k] > 0
            lowest = max(bounds[0, k], 0.1 * point[k]) if has_barrier else bounds[0, k]
            allowed = min(max(work.step[k], lowest - point[k]), bounds[1, k] - point[k])
            if allowed != work.step[k]:
                work.step[k], work.is_pinned[k], has_crossed = allowed, True, True
            fall -= work.gradient[k] * work.step[k]
        if not has_crossed:
            break
    return fall


@inline
def _descent_step(model: Arrays, point: Array, at: _Slopes, bounds: Array, work: _Newton) -> float:
    """Each parameter's step by itself, which leads downhill where pinning has spoilt Newton's."""
    fall = 0.0
    for k in range(len(point)):
        curvature = work.curvature[k]
        if k < model.n_globals:
            for b in range(model.n_bins):
                curvature += work.weights[b] * at.by_global[b, k] ** 2
        else:
            curvature += work.weights[model.parameter_bins[k]] * at.by_gamma[k] ** 2
        work.step[k] = min(
            max(-work.gradient[k] / curvature, bounds[0, k] - point[k]), bounds[1, k] - point[k]
        )
        fall -= work.gradient[k] * work.step[k]
    return fall


@inline
def _minimise(
    model: Arrays,
    point: Array,
    counts: Array,
    auxiliary: Array,
    bounds: Array,
    at: _Slopes,
    work: _Newton,
    trial: Array,
) -> float:
    """Move the ``point`` to the minimum, and return the cost there; NaN if that is not found."""
    cost, fall, length, stalls = math.inf, 0.0, 0.0, 0
    for k in range(len(point)):
        work.step[k] = 0.0
    for _ in range(_ITERATIONS):
        found = math.inf
        for _ in range(_HALVINGS):
            for k in range(len(point)):
                trial[k] = min(max(point[k] + length * work.step[k], bounds[0, k]), bounds[1, k])
            _evaluate(model, trial, at)
            found = _cost(model, trial, at.rates, counts, auxiliary)
            if found <= cost - 0.1 * length * fall or length == 0:
                break
            length *= 0.4
        if not found < math.inf and length == 0:
            return math.nan
        if found < cost:
            for k in range(len(point)):
                point[k] = trial[k]
        stalls = 0 if found < cost - 0.01 * _CLOSE else stalls + 1
        cost = min(cost, found)
        if stalls > 1:
            return cost if fall < _STALLED else math.nan
        _derivatives(model, point, at, counts, auxiliary, work)
        fall, length = _bounded_step(model, point, at, auxiliary, bounds, work, trial), 1.0
        if stalls or not fall > _CLOSE:
            fall = _descent_step(model, point, at, bounds, work)
            if fall < 10 * _CLOSE:
                return cost
    return cost if fall < _STALLED else math.nan


@kernel
def fit_experiments(
    parts: tuple[Any, ...], points: Array, counts: Array, auxiliary: Array, bounds: Array
) -> tuple[Array, Array]:
    """Move each row of ``points`` to the minimum for its row of ``counts`` and ``auxiliary`` measurements.

    ``bounds`` has a row of lower and of upper ones, which are equal for a fixed parameter. It returns the
    costs, and the cells' rates at the last point that was tried.
    """
    model = Arrays(*parts)
    size, n_bins, n_globals = points.shape[1], model.n_bins, model.n_globals
    at = _Slopes(
        np.empty(len(model.nominal)),
        np.empty(n_bins),
        np.empty((n_bins, n_globals)),
        np.empty((n_bins, n_globals)),
        np.empty(size),
        np.empty((n_globals, 3)),
        np.empty(len(model.factor_parameters)),
    )
    side = min(n_bins, n_globals)
    work = _Newton(
        np.empty(size),
        np.empty(size),
        np.empty(n_bins),
        np.empty(size),
        np.empty(size, np.bool_),
        np.empty(n_bins),
        np.empty(n_bins),
        np.empty(n_bins),
        np.empty((side, side)),
        np.empty(side),
    )
    costs, trial = np.empty(len(points)), np.empty(size)
    for n in range(len(points)):
        costs[n] = _minimise(model, points[n], counts[n], auxiliary[n], bounds, at, work, trial)
    return costs, at.cells
