"""Intervals and covariances of the masses, and of anything computed from them.

A small sample's likelihood is skewed and bumpy, and its curvature at the minimum undercovers. So
it is integrated, by importance sampling with a flat prior in the search coordinates. A large
sample's is Gaussian, and gets the sandwich covariance, which allows for an imperfect model.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from coffea_massfit.fitting.minimising import error_axes, first_axes, hessian
from coffea_massfit.fitting.objective import Minimum, Objective
from coffea_massfit.kinematics.compiling import Array

COVERAGE = 0.6827
_LARGE_SAMPLE = 40  # events per free mass
_DEGREES = 4  # of the Student proposals, whose tails must reach beyond the likelihood's
_LEAST_EFFECTIVE = 12
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43])


@dataclass(frozen=True, eq=False)
class Cloud:
    """Weighted points that stand for the uncertainty. ``lowest`` is the deepest point met on the way."""

    points: Array
    weights: Array
    lowest: Minimum

    def covariance(self, values: Array) -> Array:
        return np.atleast_2d(np.cov(values.T, aweights=self.weights, ddof=0))

    def interval(self, values: Array, best: float) -> tuple[float, float]:
        """Central, but slid along where it would otherwise leave out the best value."""
        order = np.argsort(values)
        values, weights = values[order], self.weights[order]
        below = np.cumsum(weights) - weights / 2
        at_best = float(np.interp(best, values, below))
        start = min(max(0.5 - COVERAGE / 2, at_best - COVERAGE + 0.1), max(at_best - 0.1, 0.0), 1 - COVERAGE)
        low, high = np.interp([start, start + COVERAGE], below, values)
        return min(float(low), best), max(float(high), best)


@cache
def _normal_points(count: int, size: int) -> Array:
    """Evenly spread Gaussian points (a Kronecker sequence) in mirror pairs, with unit covariance."""
    half = ndtri((np.arange(1, count // 2 + 1)[:, None] * np.sqrt(_PRIMES[:size])) % 1)
    points = np.stack([half, -half], axis=1).reshape(-1, size)
    return np.asarray(points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T)


def _student_points(count: int, size: int, skip: int) -> Array:
    normal = _normal_points(1 << 13, size + 2)[skip : skip + count]
    chi2 = -2 * np.log(ndtr(-abs(normal[:, size:])) * 2).sum(axis=1)  # of four degrees of freedom
    return np.asarray(normal[:, :size] * np.sqrt(_DEGREES / chi2)[:, None])


def _log_student(points: Array, centre: Array, axes: Array) -> Array:
    distance2 = (np.linalg.solve(axes, (points - centre).T) ** 2).sum(axis=0)
    return np.asarray(
        -0.5 * (_DEGREES + len(centre)) * np.log1p(distance2 / _DEGREES) - np.linalg.slogdet(axes)[1]
    )


def _gaussian(best: Minimum, axes: Array) -> Cloud:
    points = best.point + _normal_points(2000, len(best.point)) @ axes.T
    return Cloud(points, np.full(len(points), 1 / len(points)), best)


def _sandwich(objective: Objective, best: Minimum, axes: Array) -> Array:
    """Axes of the covariance H⁻¹ J H⁻¹, but never narrower than H⁻¹."""
    curvature, turn = np.linalg.eigh(0.5 * hessian(objective, best.point, axes))
    axes = axes @ turn / np.sqrt(np.maximum(curvature, 0.04))
    chains = objective.space.chains(best.point + np.concatenate([axes.T, -axes.T]))
    if not np.isfinite(chains).all():
        return np.asarray(axes)
    up, down = np.array([objective.cost.per_event(point) for point in chains]).reshape(2, len(axes), -1)
    scores = (up - down) / 4 * objective.cost.weights
    scores -= scores.mean(axis=1, keepdims=True)
    variances, turn = np.linalg.eigh(scores @ scores.T)
    return np.asarray(axes @ turn * np.sqrt(np.maximum(variances, 1)))


def _importance_sample(objective: Objective, minima: list[Minimum], axes: Array) -> Cloud | None:
    best, size, (low, high) = minima[0], len(axes), objective.space.bounds.T
    batch = 16 * size
    proposals = [(best.point, 1.3 * axes, batch)]
    proposals += [(m.point, 1.3 * axes, batch // 2) for m in minima[1:3] if m.value < best.value + 8]
    points, values = np.zeros((0, size)), np.zeros(0)
    for round_ in range(8):
        for centre, steps, count in proposals[-1:] if round_ else proposals:
            drawn = centre + _student_points(count, size, len(points)) @ steps.T
            inside = ((drawn >= low) & (drawn <= high)).all(axis=1)
            drawn_values = np.full(count, np.inf)
            drawn_values[inside] = objective(drawn[inside]) if inside.any() else []
            points, values = np.concatenate([points, drawn]), np.concatenate([values, drawn_values])
        density = logsumexp([np.log(n) + _log_student(points, c, a) for c, a, n in proposals], axis=0)
        log_weights = -0.5 * (values - best.value) - density
        if not np.isfinite(log_weights.max()):
            return None
        weights = np.exp(log_weights - log_weights.max())
        weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))  # one lucky point must not rule
        weights /= weights.sum()
        effective = 1 / (weights**2).sum()
        if round_ >= 1 and effective > 15 * size:
            break
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        trust = effective / (effective + size)
        proposals.append((centre, np.linalg.cholesky(trust * spread + (1 - trust) * axes @ axes.T), batch))
    if effective < _LEAST_EFFECTIVE:
        return None
    used = weights > 0
    return Cloud(points[used], weights[used], Minimum(float(values.min()), points[values.argmin()]))


def uncertainty_cloud(objective: Objective, minima: list[Minimum]) -> Cloud:
    best, size = minima[0], objective.cost.weights.sum()
    if len(best.point) == 0:
        return Cloud(np.zeros((2, 0)), np.full(2, 0.5), best)
    axes = first_axes(objective) * min(1, 5 / size**0.5)
    for stage in objective.stiffening():
        axes = error_axes(stage, best.point, axes)
    if size > _LARGE_SAMPLE * len(best.point):
        return _gaussian(best, _sandwich(objective, best, axes))
    return _importance_sample(objective, minima, axes) or _gaussian(
        best, error_axes(objective, best.point, axes)
    )
