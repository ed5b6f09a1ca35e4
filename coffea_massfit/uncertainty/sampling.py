"""Weighted points around a minimum, by adaptive multiple importance sampling (Cornuet et al.,
arXiv:0907.1254).

A few hundred such points would leave an interval uncertain by a tenth. So they only train an interpolation
of the cost, which is cheap enough to be integrated with thousands.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import FORBIDDEN, Objective
from coffea_massfit.search.minimisers import Minimum

# A cost between the points at which it was evaluated, by Gaussian-process regression. Points are in units of
# the posterior's own spread, so every length here is a number of errors. The benchmark interval_noise
# measures what the constants achieve.


_LENGTH = 4.0
_KNEE = 8.0  # a rise of the cost beyond which it is compressed, as an edge makes it a cliff
_RIPPLE, _RIPPLE_OF_EXCESS = 1e-3, 1e-2  # variances that are not followed, over that of the whole


def _matern(first: Array, second: Array, precision: type = np.float64) -> Array:
    """The correlation of each pair of points."""
    distances = cdist(first / _LENGTH, second / _LENGTH).astype(precision)
    return np.asarray((1 + distances) * np.exp(-distances))


def _regressed(known: Array, values: Array, ripples: Array, wanted: Array) -> Array:
    """The ``values`` at the ``wanted`` points. Far from every ``known`` one they return to their mean."""
    ones = np.ones(len(known))
    of_values, of_ones = np.linalg.solve(_matern(known, known) + np.diag(ripples), np.c_[values, ones]).T
    mean = of_values.sum() / of_ones.sum()
    return np.asarray(
        mean + _matern(wanted, known, np.float32) @ (of_values - mean * of_ones).astype(np.float32)
    )


def _compressed(rises: Array) -> Array:
    """The same while they are small, and their logarithm beyond the knee."""
    return np.where(rises > 0, _KNEE * np.log1p(rises.clip(0) / _KNEE), rises)


def _distrust(rises: Array) -> Array:
    """Far above its minimum a cost can be anything, and counts for little."""
    return np.asarray(1 + (rises / _KNEE) ** 2)


def interpolated_rise(known: Array, rises: Array, wanted: Array) -> Array:
    """The cost above its minimum at the ``wanted`` points. Where nothing is known, it is a parabola."""
    bowl, wanted_bowl = (_compressed((points**2).sum(axis=1)) for points in (known, wanted))
    found = wanted_bowl + _regressed(known, _compressed(rises) - bowl, _RIPPLE * _distrust(rises), wanted)
    return np.asarray(np.where(found > 0, _KNEE * np.expm1(found / _KNEE), found.clip(rises.min() - 1)))


def interpolated_excess(known: Array, excesses: Array, rises: Array, wanted: Array) -> Array:
    """The small and smooth difference of two costs at the ``wanted`` points."""
    return _regressed(known, excesses, _RIPPLE_OF_EXCESS * _distrust(rises), wanted)


_DEGREES = 4  # of the Student proposals, whose tails must reach beyond the likelihood's
_LEAST_EFFECTIVE, _MOST_ROUNDS = 12, 10
_MOST_WIDENING = 2.0  # beyond it, the interpolation has invented a plateau between separate minima
_EFFECTIVE_PER_AXIS = 25
_RUGGED_EFFORT = 9  # times as many draws, since their mean is the result
_PRIMES = np.array([p for p in range(2, 2000) if all(p % q for q in range(2, min(p, 45)))])


class Effort(NamedTuple):
    """The least ``rounds`` of proposals, the ``exact`` evaluations per axis, and the final ``draws``."""

    rounds: int
    exact: int
    draws: int


QUOTED = Effort(rounds=4, exact=10, draws=2048)
# The noise averages out over a study's fits. Fewer draws would miss the tails, and narrow every interval.
IN_A_STUDY = Effort(rounds=3, exact=4, draws=1024)


@lru_cache(maxsize=32)
def normal_points(count: int, size: int) -> Array:
    """Evenly spread Gaussian points (a Kronecker sequence) in mirror pairs, with unit covariance."""
    half = ndtri((np.arange(1, count // 2 + 1)[:, None] * np.sqrt(_PRIMES[:size])) % 1)
    points = np.stack([half, -half], axis=1).reshape(2 * len(half), size)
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


def _moments(points: Array, weights: Array, axes: Array) -> tuple[Array, Array]:
    """The mean of weighted points, and steps that span them. The ``axes`` steady a few points."""
    centre, effective = weights @ points, 1 / (weights @ weights)
    trust = effective / (effective + len(axes))
    spread = (points - centre).T * weights @ (points - centre)
    return centre, np.linalg.cholesky(trust * spread + (1 - trust) * axes @ axes.T)


def _is_inside(model: Objective, points: Array) -> Array:
    """Whether each lies within the bounds of the search."""
    low, high = model.parameters.bounds.T
    return np.asarray(((points >= low) & (points <= high)).all(axis=1))


def _explored(
    model: Objective, minima: list[Minimum], axes: Array, batch: int, rounds: int, enough: float
) -> tuple[Array, Array, Array] | None:
    """Points with their values and weights, once they are worth ``enough`` equal ones; None if they fail.

    The first proposals reach far along the valley, whose bumps hide its length from the curvature.
    """
    best, size = minima[0], len(axes)
    directions, lengths, turn = np.linalg.svd(axes)
    along_valley = directions * np.append(min(3 * lengths[0], 0.8), 1.3 * lengths[1:]) @ turn
    pending = [(best.point, 1.2 * axes, batch // 2), (best.point, along_valley, batch)]
    pending += [(m.point, 1.2 * axes, batch // 2) for m in minima[1:3] if m.value < best.value + 8]
    proposals, points, values = [], np.zeros((0, size)), np.zeros(0)
    for done in range(1, _MOST_ROUNDS + 1):
        for centre, steps, count in pending:
            drawn = centre + _student_points(count, size, len(points)) @ steps.T
            inside, drawn_values = _is_inside(model, drawn), np.full(count, np.inf)
            drawn_values[inside] = model(drawn[inside]) if inside.any() else []
            points, values = np.concatenate([points, drawn]), np.concatenate([values, drawn_values])
        proposals += pending
        density = np.logaddexp.reduce([np.log(n) + _log_student(points, c, a) for c, a, n in proposals])
        if not (is_allowed := values < FORBIDDEN).any():
            return None
        weights = _normalised(-0.5 * values - density)
        if done >= rounds and 1 / (weights @ weights) > enough:
            break
        pending = [(*_moments(points, weights, axes), batch)]
    if 1 / (weights @ weights) < _LEAST_EFFECTIVE:
        return None
    return points[is_allowed], values[is_allowed], weights[is_allowed]


def _penalties(model: Objective, points: Array) -> Array:
    """The terms that are not the events'. They are quick, and may be too sharp to interpolate."""
    values = model.parameters.values(points)
    return np.asarray(np.fmin(sum((term(values) for term in model.penalties), 0 * values[:, 0]), FORBIDDEN))


def _integrated(
    model: Objective, stand_in: Objective, explored: tuple[Array, Array, Array], axes: Array, effort: Effort
) -> tuple[Array, Array]:
    """Many points and their weights, from the values that a faster objective has at the ``explored`` ones.

    That ``stand_in`` is tilted and blurred, and would widen the intervals by a fifth. So its difference from
    the ``model`` is interpolated too.
    """
    known, values, weights = explored
    size, rises = len(axes), values - _penalties(model, known)
    rises, points = rises - rises[values.argmin()], known
    # The first pass finds the posterior's extent, which sets the lengths of the second.
    for count in (effort.draws // 4, effort.draws):
        centre, steps = _moments(points, weights, axes)
        pulls = _student_points(count, size, 0)
        pulls = pulls[_is_inside(model, centre + pulls @ steps.T)]
        points, known_pulls = centre + pulls @ steps.T, np.linalg.solve(steps, (known - centre).T).T
        costs = interpolated_rise(known_pulls, rises, pulls) + _penalties(model, points)
        log_weights = -0.5 * costs - _log_student(points, centre, steps)
        weights = _normalised(log_weights)
    if stand_in.cost is not model.cost:
        last = slice(-effort.exact * max(size, 2), None)
        excesses = model(known[last]) - values[last]
        log_weights -= 0.5 * interpolated_excess(known_pulls[last], excesses, rises[last], pulls)
    return points, _normalised(log_weights)


def importance_sample(model: Objective, minima: list[Minimum], axes: Array, effort: Effort) -> Cloud | None:
    """The posterior, or None if it cannot be found. A rugged cost cannot be interpolated, and is cheap."""
    size, stand_in = len(axes), model.near(minima[0].point)
    batch, enough = 12 * size, _EFFECTIVE_PER_AXIS * min(size, 4)
    if is_rugged := model.cost.kind.is_rugged:
        explored = _explored(stand_in, minima, axes, _RUGGED_EFFORT * batch, 3, _RUGGED_EFFORT**0.5 * enough)
    else:
        explored = _explored(stand_in, minima, axes, batch, effort.rounds, enough * effort.rounds / 4)
    if explored is None:
        return None
    points, values, weights = explored
    lowest = points[values.argmin()]
    if not is_rugged:
        integrated = _integrated(model, stand_in, explored, axes, effort)
        seen, smoothed = (
            np.linalg.norm(_moments(*cloud, axes)[1], axis=1) for cloud in ((points, weights), integrated)
        )
        if (smoothed < _MOST_WIDENING * seen).all():
            points, weights = integrated
    return Cloud(points[weights > 0], weights[weights > 0], Minimum(model.value(lowest), lowest))
