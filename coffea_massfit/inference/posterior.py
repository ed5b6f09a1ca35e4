"""Draws from the posterior, from which every interval, covariance and prediction comes.

A small sample's likelihood is skewed and bumpy, and its curvature at the minimum undercovers. So
it is integrated, by importance sampling with a flat prior in the search coordinates. A large
sample's is Gaussian. Either is widened where the events scatter more than the model expects, and
along the directions in which the nuisances move the masses.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from coffea_massfit.inference.search.blind import descend
from coffea_massfit.inference.search.minimisers import (
    Batch,
    Minimum,
    distinct,
    error_axes,
    first_axes,
    hessian,
    migrad,
)
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.terms import Model

COVERAGE = 0.6827
_LARGE_SAMPLE = 40  # events per free mass of the plain cascade
_DEGREES = 4  # of the Student proposals, whose tails must reach beyond the likelihood's
_LEAST_EFFECTIVE = 12
_EFFECTIVE_PER_AXIS = 30
_PRIMES = np.array([p for p in range(2, 400) if all(p % q for q in range(2, p))])


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted draws of a fit's parameters.

    Attributes:
        names: The parameters: the masses, in GeV, and then the others.
        draws: Shaped (draws, parameters).
        weights: They add up to 1.
        cost_covariance: Of the parameters under the cost alone, before any widening.
        impacts: By nuisance, how far one standard deviation of its prior moves each parameter.
        is_fallback: Whether the sampling failed, and a Gaussian stands in.
    """

    names: tuple[str, ...]
    draws: Array
    weights: Array
    cost_covariance: Array
    impacts: Mapping[str, Array] = field(default_factory=dict)
    is_fallback: bool = False

    def covariance(self, values: Array) -> Array:
        """Of ``values``, shaped (draws, quantities)."""
        return np.atleast_2d(np.cov(values.T, aweights=self.weights, ddof=0))

    def interval(self, values: Array, best: float) -> tuple[float, float]:
        """The central 68% of ``values``, one per draw; slid along where it would leave out ``best``."""
        order = np.argsort(values)
        values, weights = values[order], self.weights[order]
        below = np.cumsum(weights) - weights / 2
        at_best = float(np.interp(best, values, below))
        start = min(max(0.5 - COVERAGE / 2, at_best - COVERAGE + 0.1), max(at_best - 0.1, 0.0), 1 - COVERAGE)
        low, high = np.interp([start, start + COVERAGE], below, values)
        return min(float(low), best), max(float(high), best)


@lru_cache(maxsize=32)
def _normal_points(count: int, size: int) -> Array:
    """Evenly spread Gaussian points (a Kronecker sequence) in mirror pairs, with unit covariance."""
    half = ndtri((np.arange(1, count // 2 + 1)[:, None] * np.sqrt(_PRIMES[:size])) % 1)
    points = np.stack([half, -half], axis=1).reshape(-1, size)
    return np.asarray(points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T)


def _student_points(count: int, size: int, skip: int) -> Array:
    normal = _normal_points(1 << max(11, (skip + count).bit_length()), size + 2)[skip : skip + count]
    chi2 = -2 * np.log(ndtr(-abs(normal[:, size:])) * 2).sum(axis=1)  # of four degrees of freedom
    return np.asarray(normal[:, :size] * np.sqrt(_DEGREES / chi2)[:, None])


def _log_student(points: Array, centre: Array, axes: Array) -> Array:
    distance2 = (np.linalg.solve(axes, (points - centre).T) ** 2).sum(axis=0)
    return np.asarray(
        -0.5 * (_DEGREES + len(centre)) * np.log1p(distance2 / _DEGREES) - np.linalg.slogdet(axes)[1]
    )


class _Cloud(NamedTuple):
    """Weighted points. ``lowest`` is the deepest one met on the way."""

    points: Array
    weights: Array
    lowest: Minimum
    is_fallback: bool = False


def _gaussian(best: Minimum, axes: Array) -> _Cloud:
    points = best.point + _normal_points(2000, len(best.point)) @ axes.T
    return _Cloud(points, np.full(len(points), 1 / len(points)), best)


def _principal_axes(model: Model, point: Array, axes: Array) -> Array:
    curvature, turn = np.linalg.eigh(0.5 * hessian(model, point, axes))
    return np.asarray(axes @ turn / np.sqrt(np.maximum(curvature, 0.04)))


def _settled_axes(model: Model, point: Array) -> Array:
    axes = first_axes(model, model.cost.size)
    for stage in model.stiffening():
        axes = error_axes(stage.sketch(), point, axes)
    return axes


def _sandwich(model: Model, best: Minimum, axes: Array, trust: float) -> Array:
    """The map that widens the covariance H⁻¹ towards H⁻¹ J H⁻¹. Few events cannot measure J."""
    values = model.parameters.values(best.point + np.concatenate([axes.T, -axes.T]))
    if trust <= 0 or not np.isfinite(values).all():
        return np.eye(len(axes))
    terms = np.array([model.cost.per_event(model.apparent(row)) for row in values])
    scores = np.subtract(*terms.reshape(2, len(axes), -1)) / 4 * model.cost.weights
    scores -= scores.mean(axis=1, keepdims=True)
    variances, turn = np.linalg.eigh(scores @ scores.T)
    widths = np.sqrt(1 + min(trust, 1) * np.maximum(variances - 1, 0))
    return np.asarray(axes @ (turn * widths) @ turn.T @ np.linalg.inv(axes))


def _stand_in(model: Model, best: Minimum, axes: Array) -> Batch:
    """The model's sketch, tilted so that the two agree around the minimum."""
    sketch = model.sketch()
    if sketch.cost is model.cost:
        return model
    points = best.point + np.concatenate([np.zeros((1, len(axes))), axes.T, -axes.T])
    excess = model(points) - sketch(points)
    slope = np.linalg.solve(axes.T, 0.5 * np.subtract(*excess[1:].reshape(2, -1)))
    # The tilt says nothing about points that are far away.
    return lambda at: sketch(at) + excess[0] + np.clip((at - best.point) @ slope, -1, 1)


def _importance_sample(model: Model, minima: list[Minimum], axes: Array) -> _Cloud | None:
    """The first proposals reach far along the valley, whose bumps hide its length from the curvature."""
    best, size, (low, high) = minima[0], len(axes), model.parameters.bounds.T
    batch, stand_in = 12 * size, _stand_in(model, best, axes)
    directions, lengths, _ = np.linalg.svd(axes)
    along_valley = directions * np.append(min(3 * lengths[0], 0.8), 1.3 * lengths[1:])
    pending = [(best.point, 1.2 * axes, batch // 2), (best.point, along_valley, batch)]
    pending += [(m.point, 1.2 * axes, batch // 2) for m in minima[1:3] if m.value < best.value + 8]
    proposals, points, values = [], np.zeros((0, size)), np.zeros(0)
    for round_ in range(10):
        for centre, steps, count in pending:
            drawn = centre + _student_points(count, size, len(points)) @ steps.T
            inside = ((drawn >= low) & (drawn <= high)).all(axis=1)
            drawn_values = np.full(count, np.inf)
            drawn_values[inside] = stand_in(drawn[inside]) if inside.any() else []
            points, values = np.concatenate([points, drawn]), np.concatenate([values, drawn_values])
        proposals += pending
        density = np.logaddexp.reduce([np.log(n) + _log_student(points, c, a) for c, a, n in proposals])
        log_weights = -0.5 * (values - best.value) - density
        if not np.isfinite(log_weights.max()):
            return None
        weights = np.exp(log_weights - log_weights.max())
        weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))  # one lucky point must not rule
        weights /= weights.sum()
        effective = 1 / (weights**2).sum()
        if round_ >= 2 and effective > _EFFECTIVE_PER_AXIS * min(size, 4):
            break
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        trust = effective / (effective + size)
        pending = [(centre, np.linalg.cholesky(trust * spread + (1 - trust) * axes @ axes.T), batch)]
    if effective < _LEAST_EFFECTIVE:
        return None
    used, lowest = weights > 0, points[values.argmin()]
    return _Cloud(points[used], weights[used], Minimum(model.value(lowest), lowest))


def _cloud(model: Model, minima: list[Minimum]) -> tuple[_Cloud, Array]:
    """The cost's own spread, and the map that widens it."""
    best, size = minima[0], model.cost.size
    if len(best.point) == 0:
        return _Cloud(np.zeros((2, 0)), np.full(2, 0.5), best), np.eye(0)
    axes = _settled_axes(model, best.point)
    large = _LARGE_SAMPLE * min(len(best.point), len(model.cost.decay.topology.names))
    trust = 1.0 if model.cost.is_rough else 1.25 * size / large - 0.25
    if trust > 0:
        axes = _principal_axes(model, best.point, axes)
    if size > large:
        cloud = _gaussian(best, axes)
    else:
        cloud = _importance_sample(model, minima, axes) or _gaussian(best, axes)._replace(is_fallback=True)
    return cloud, _sandwich(model, best, axes, trust)


def _with_fitted_nuisances(model: Model, minima: list[Minimum]) -> tuple[Model, list[Minimum], Array]:
    """The model held at their best values, and the covariance of all coordinates with them free."""
    parameters, count = model.parameters, len(model.parameters)
    unmeasured = {nuisance.name: 0.0 for nuisance in parameters.nuisances if not nuisance.is_measured}
    measured, free = (model.changed(parameters=parameters.holding(held)) for held in (unmeasured, {}))
    point = np.append(minima[0].point, measured.parameters.centre[count:])
    if len(point) > count:
        point = migrad(measured, point, _settled_axes(measured, point), within=0.02).point
    fitted = dict(zip(parameters.names, measured.values(point)))
    whole = np.append(point[:count], [fitted[nuisance.name] for nuisance in parameters.nuisances])
    axes = _principal_axes(free, whole, error_axes(free.sketch(), whole, _settled_axes(free, whole)))
    covariance = axes @ axes.T
    for k, nuisance in enumerate(parameters.nuisances, count):
        if not nuisance.is_measured:  # its prior's variance, along the same slope
            slope = covariance[k] / covariance[k, k]
            covariance += (nuisance.sigma**2 - covariance[k, k]) * np.outer(slope, slope)
    held = model.changed(
        parameters=model.parameters.holding({name: fitted[name] for name in model.parameters.held})
    )
    minima = [descend(held, point) for point in (whole[:count], *(m.point for m in minima[1:3]))]
    return held, distinct(minima, held.parameters, 0.04), covariance


def _spread_by_nuisances(
    model: Model, best: Minimum, cloud: _Cloud, covariance: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """Draws of all values with their weights, and each nuisance's impact."""
    parameters, count = model.parameters.holding({}), len(best.point)
    sigma = np.array([nuisance.sigma for nuisance in parameters.nuisances])
    slopes = covariance[:, count:] @ np.linalg.inv(covariance[count:, count:]) * sigma
    variances, turn = np.linalg.eigh(covariance[count:, count:] / np.outer(sigma, sigma))
    root = turn * np.sqrt(np.minimum(variances, 1))  # bumps in the cost must not widen a prior
    centre = np.array([model.parameters.held[nuisance.name] for nuisance in parameters.nuisances])
    copies = 2 * max(4000 // len(cloud.points), 1)
    points = np.repeat(np.hstack([cloud.points, np.tile(centre, (len(cloud.points), 1))]), copies, axis=0)
    points += _normal_points(len(points), len(sigma)) @ (slopes @ root).T
    steps, point = 0.1 * (slopes @ root @ root.T).T, np.append(best.point, centre)
    impacts = (parameters.values(point + steps) - parameters.values(point - steps)) / 0.2
    named_impacts = {
        nuisance.name: np.nan_to_num(row) for nuisance, row in zip(parameters.nuisances, impacts)
    }
    return parameters.values(points), np.repeat(cloud.weights, copies) / copies, named_impacts


def explore_posterior(
    model: Model, minima: list[Minimum], *, is_blind: bool
) -> tuple[Model, list[Minimum], Posterior | None]:
    """The model with its nuisances at their best values, its minima, and the draws if it has any."""
    if not model.cost.is_probabilistic:
        return model, minima, None
    covariance = None
    if model.parameters.nuisances:
        model, minima, covariance = _with_fitted_nuisances(model, minima)
    cloud, widening = _cloud(model, minima)
    if is_blind and cloud.lowest.value < minima[0].value - 0.05:  # a basin that the search missed
        minima = distinct([descend(model, cloud.lowest.point), *minima], model.parameters, 0.04)
        cloud, widening = _cloud(model, minima)
    best, parameters = minima[0], model.parameters

    def finite(draws: Array) -> Array:
        return np.where(np.isfinite(draws), draws, model.values(best.point))

    own = np.atleast_2d(np.cov(finite(parameters.values(cloud.points)).T, aweights=cloud.weights, ddof=0))
    cloud = cloud._replace(points=best.point + (cloud.points - best.point) @ widening.T)
    draws, weights, impacts = (
        (parameters.values(cloud.points), cloud.weights, {})
        if covariance is None
        else _spread_by_nuisances(model, best, cloud, covariance)
    )
    return model, minima, Posterior(parameters.names, finite(draws), weights, own, impacts, cloud.is_fallback)
