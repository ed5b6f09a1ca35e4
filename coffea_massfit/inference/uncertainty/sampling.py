"""Weighted points around a minimum, by adaptive multiple importance sampling (Cornuet et al.,
arXiv:0907.1254).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective

_DEGREES = 4  # of the Student proposals, whose tails must reach beyond the likelihood's
_LEAST_EFFECTIVE = 12
_EFFECTIVE_PER_AXIS = 25
_EXACT_PER_TERM, _FARTHEST = 2.5, 3.0  # a regression says nothing about points beyond so many errors
_RIDGE = 0.3
_RUGGED_EFFORT = 9  # times as many draws, since their mean is the result
_PRIMES = np.array([p for p in range(2, 2000) if all(p % q for q in range(2, min(p, 45)))])


@lru_cache(maxsize=32)
def normal_points(count: int, size: int) -> Array:
    """Evenly spread Gaussian points (a Kronecker sequence) in mirror pairs, with unit covariance."""
    half = ndtri((np.arange(1, count // 2 + 1)[:, None] * np.sqrt(_PRIMES[:size])) % 1)
    points = np.stack([half, -half], axis=1).reshape(-1, size)
    return np.asarray(points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T)


def _student_points(count: int, size: int, skip: int) -> Array:
    """Evenly spread points of Student's t, shaped (count, size), after the first ``skip``."""
    normal = normal_points(1 << max(11, (skip + count).bit_length()), size + 2)[skip : skip + count]
    chi2 = -2 * np.log(ndtr(-abs(normal[:, size:])) * 2).sum(axis=1)  # of four degrees of freedom
    return np.asarray(normal[:, :size] * np.sqrt(_DEGREES / chi2)[:, None])


def _log_student(points: Array, centre: Array, axes: Array) -> Array:
    """ln of the density of Student's t at each point, up to a constant."""
    distance2 = (np.linalg.solve(axes, (points - centre).T) ** 2).sum(axis=0)
    return np.asarray(
        -0.5 * (_DEGREES + len(centre)) * np.log1p(distance2 / _DEGREES) - np.linalg.slogdet(axes)[1]
    )


class Cloud(NamedTuple):
    """Weighted points. ``lowest`` is the deepest one met on the way."""

    points: Array
    weights: Array
    lowest: Minimum
    is_fallback: bool = False


def gaussian_cloud(best: Minimum, axes: Array) -> Cloud:
    """Equally weighted points of a Gaussian around the minimum."""
    points = best.point + normal_points(2000, len(best.point)) @ axes.T
    return Cloud(points, np.full(len(points), 1 / len(points)), best)


def _normalised(log_weights: Array) -> Array:
    """Weights that add up to 1, and of which no lucky one rules."""
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    return np.asarray(weights / weights.sum())


def _excess(model: Objective, points: Array, quick: Array, weights: Array) -> Array:
    """The ``model`` less its ``quick`` values at all points, up to a constant, by regression on a few.

    A faster objective is tilted and blurred. Its tail towards low masses would widen the intervals by a
    fifth.
    """
    centred = points - weights @ points
    variances, turn = np.linalg.eigh(centred.T * weights @ centred)
    pulls = (centred @ turn / np.sqrt(abs(variances) + 1e-18)).clip(-_FARTHEST, _FARTHEST)
    valley, rise = pulls[:, -1], np.minimum(quick - quick.min() - len(variances), _FARTHEST**2)
    terms = np.column_stack([np.ones(len(points)), pulls, valley**2, rise / _FARTHEST])
    order, count = np.argsort(valley), round(_EXACT_PER_TERM * terms.shape[1])
    chosen = np.unique(order[np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count)])
    exact = model(points[chosen]) - quick[chosen]
    exact -= np.median(exact)
    # Far from its minimum a cost can be anything, and counts for nothing.
    trusted = terms[chosen].T * np.exp(-0.25 * np.maximum(rise[chosen] + len(variances) + exact, 0))
    ridge = _RIDGE * np.diag(np.arange(terms.shape[1]) > 0)
    fitted = terms @ np.linalg.solve(trusted @ terms[chosen] + ridge, trusted @ exact)
    return np.asarray(np.maximum(fitted, np.sort(exact)[len(exact) // 12]))


def importance_sample(model: Objective, minima: list[Minimum], axes: Array) -> Cloud | None:
    """The first proposals reach far along the valley, whose bumps hide its length from the curvature."""
    best, size, (low, high) = minima[0], len(axes), model.parameters.bounds.T
    effort = _RUGGED_EFFORT if model.cost.kind.is_rugged else 1
    batch, stand_in = 12 * size * effort, model.near(best.point)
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
        log_weights = -0.5 * values - density
        if not np.isfinite(log_weights.max()):
            return None
        weights = _normalised(log_weights)
        effective = 1 / (weights**2).sum()
        if round_ >= 2 and effective > _EFFECTIVE_PER_AXIS * min(size, 4) * effort**0.5:
            break
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        trust = effective / (effective + size)
        pending = [(centre, np.linalg.cholesky(trust * spread + (1 - trust) * axes @ axes.T), batch)]
    if effective < _LEAST_EFFECTIVE:
        return None
    if stand_in.cost is not model.cost:
        values = values + _excess(model, points, values, weights)
        weights = _normalised(-0.5 * values - density)
    used, lowest = weights > 0, points[values.argmin()]
    return Cloud(points[used], weights[used], Minimum(model.value(lowest), lowest))
