"""Draws from the posterior, from which every interval, covariance and prediction comes.

A small sample's likelihood is skewed and bumpy, and its curvature at the minimum undercovers. So
it is integrated, by importance sampling with a flat prior in the search coordinates. A large
sample's is Gaussian. Either is scaled to how far the events really scatter, and widened
along the directions in which the nuisances move the masses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from coffea_massfit.inference.search.descent import SAME, descend, polished
from coffea_massfit.inference.search.minimisers import (
    Minimum,
    distinct,
    error_axes,
    first_axes,
    hessian,
    migrad,
)
from coffea_massfit.inference.setup.methods import has_likelihood
from coffea_massfit.inference.uncertainty.allowance import METHOD_BIAS, allowed_steps
from coffea_massfit.inference.uncertainty.propagation import cost_axes, in_values, moves
from coffea_massfit.inference.uncertainty.sampling import (
    Cloud,
    gaussian_cloud,
    importance_sample,
    normal_points,
)
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective
from coffea_massfit.pickling import pickled_by_name

COVERAGE = 0.6827
_LARGE_SAMPLE = 40  # events per free mass of the plain cascade
_RUGGED_LONGER = 6  # a rugged cost needs so many times more to become Gaussian
_LEAST_SCATTER = 0.7  # of the cost's own variance: events that scatter less still share the model's flaws


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted draws of a fit's parameters.

    Attributes:
        names: The parameters: the masses, in GeV, and then the others.
        draws: Shaped (draws, parameters).
        weights: They add up to 1.
        cost_covariance: Of the parameters under the cost alone, before any scaling.
        impacts: By nuisance, how far one standard deviation of its prior moves each parameter.
        is_fallback: Whether the sampling failed, and a Gaussian stands in.
        statistical_variances: Of the parameters, before the nuisances spread them.
    """

    names: tuple[str, ...]
    draws: Array
    weights: Array
    cost_covariance: Array
    impacts: Mapping[str, Array] = field(default_factory=dict)
    is_fallback: bool = False
    statistical_variances: Array | None = None

    def covariance(self, values: Array) -> Array:
        """Of ``values``, shaped (draws, quantities)."""
        return np.atleast_2d(np.cov(values.T, aweights=self.weights, ddof=0))

    def interval(self, values: Array, best: float) -> tuple[float, float]:
        """The central 68% of ``values``, which has one entry per draw.

        Near a bound or in a skewed posterior, that can leave out the ``best`` value. The interval then moves
        until it holds that value with a tenth of the draws to spare, and it still holds 68%.
        """
        order = np.argsort(values)
        values, weights = values[order], self.weights[order]
        below = np.cumsum(weights) - weights / 2
        at_best = float(np.interp(best, values, below))
        start = min(max(0.5 - COVERAGE / 2, at_best - COVERAGE + 0.1), max(at_best - 0.1, 0.0), 1 - COVERAGE)
        low, high = np.interp([start, start + COVERAGE], below, values)
        return min(float(low), best), max(float(high), best)


def _principal_axes(model: Objective, point: Array, axes: Array) -> Array:
    """Steps of one standard deviation along the Hessian's eigenvectors, as columns."""
    curvature, turn = np.linalg.eigh(0.5 * hessian(model, point, axes))
    return np.asarray(axes @ turn / np.sqrt(np.maximum(curvature, 0.04)))


def _settled_axes(model: Objective, point: Array) -> Array:
    """Rough steps of one standard deviation, as columns, from a faster objective."""
    axes = first_axes(model, model.signal_size(point))
    for stage in model.stiffening():
        axes = error_axes(stage.near(point), point, axes)
    return axes


def curvature_axes(model: Objective, point: Array) -> Array:
    """Steps of one standard deviation, as columns, where nothing is known of their size."""
    return _principal_axes(model, point, error_axes(model.near(point), point, _settled_axes(model, point)))


def _sandwich(model: Objective, best: Minimum, axes: Array, widening: float, narrowing: float) -> Array:
    """The map that takes the covariance H⁻¹ towards H⁻¹ J H⁻¹, by these shares of the way.

    This is the sandwich covariance of H. White, Econometrica 50 (1982) 1.
    """
    values = model.parameters.values(best.point + np.concatenate([axes.T, -axes.T]))
    if widening <= 0 or not np.isfinite(values).all():
        return np.eye(len(axes))
    terms = np.array([model.cost.per_event(model.apparent(row)) for row in values])
    scores = np.subtract(*terms.reshape(2, len(axes), -1)) / 4 * model.cost.weights
    scores -= scores.mean(axis=1, keepdims=True)
    variances, turn = np.linalg.eigh(scores @ scores.T)
    widths = np.sqrt(1 + np.where(variances > 1, widening, narrowing) * (variances.clip(_LEAST_SCATTER) - 1))
    return np.asarray(axes @ (turn * widths) @ turn.T @ np.linalg.inv(axes))


def _cloud(model: Objective, minima: list[Minimum], is_rough: bool) -> tuple[Cloud, Array]:
    """The cost's own spread, and the map that scales it to the events'."""
    best, size = minima[0], model.signal_size(minima[0].point)
    if len(best.point) == 0:
        return Cloud(np.zeros((2, 0)), np.full(2, 0.5), best), np.eye(0)
    axes = _settled_axes(model, best.point)
    if is_rough and not model.cost.is_rugged:
        return gaussian_cloud(best, axes), np.eye(len(axes))
    large = _LARGE_SAMPLE * min(len(best.point), len(model.cost.decay.topology.names))
    trust = float(np.clip(1.25 * size / large - 0.25, 0, 1))  # few events cannot measure their own scatter
    # Real four-step events scatter more than the likelihood expects, so even few of them are widened.
    has_fourth_step = has_likelihood(model) and model.cost.category.events.rows.has_fourth_step
    widening = 1.0 if has_fourth_step else trust
    if widening > 0:
        axes = _principal_axes(model, best.point, axes)
    if size > large * (_RUGGED_LONGER if model.cost.is_rugged else 1):
        cloud = gaussian_cloud(best, axes)
    else:
        cloud = importance_sample(model, minima, axes) or gaussian_cloud(best, axes)._replace(
            is_fallback=True
        )
    # A constraint adds to the curvature and not to the events' scatter, which would then seem small.
    return cloud, _sandwich(model, best, axes, widening, 0.0 if model.constraints else trust)


def _centre(model: Objective, cloud: Cloud) -> Minimum:
    """The mean masses of the draws, which stand in for the minimum of a rugged cost.

    A mean lies off a curved valley, so it is moved until the constraints have their mean pulls.
    """
    space = model.parameters
    draws, steps = space.values(cloud.points), 1e-4 * np.diag(space.steps)
    weights = cloud.weights * np.isfinite(draws).all(axis=1)
    draws, weights = draws[weights > 0], weights[weights > 0] / weights.sum()
    point, pulls = space.point(weights @ draws), weights @ model.pulls(draws)
    for _ in range(4 if model.constraints else 0):
        here, *moved = np.nan_to_num(model.pulls(space.values(point + np.vstack([0 * point, steps]))))
        point = point + np.linalg.lstsq((moved - here).T, pulls - here, rcond=1e-3)[0] @ steps
    point = space.inside(point)
    return Minimum(model.value(point), point)


def _with_fitted_nuisances(model: Objective, minima: list[Minimum]) -> tuple[Objective, list[Minimum], Array]:
    """The model held at their best values, and the covariance of all coordinates with them free."""
    parameters, count = model.parameters, len(model.parameters)
    unmeasured = {nuisance.name: 0.0 for nuisance in parameters.nuisances if not nuisance.is_measured}
    measured, free = (model.changed(parameters=parameters.holding(held)) for held in (unmeasured, {}))
    point = np.append(minima[0].point, measured.parameters.centre[count:])
    if len(point) > count:
        point = migrad(measured, point, _settled_axes(measured, point), within=0.02).point
    fitted = dict(zip(parameters.names, measured.values(point)))
    whole = np.append(point[:count], [fitted[nuisance.name] for nuisance in parameters.nuisances])
    axes = curvature_axes(free, whole)
    covariance = axes @ axes.T
    for k, nuisance in enumerate(parameters.nuisances, count):
        if not nuisance.is_measured:  # its prior's variance, along the same slope
            slope = covariance[k] / covariance[k, k]
            covariance += (nuisance.sigma**2 - covariance[k, k]) * np.outer(slope, slope)
    held = model.changed(
        parameters=model.parameters.holding({name: fitted[name] for name in model.parameters.held})
    )
    return held, polished(held, [whole[:count], *(m.point for m in minima[1:3])]), covariance


def _spread_by_nuisances(
    model: Objective, best: Minimum, cloud: Cloud, covariance: Array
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
    points += normal_points(len(points), len(sigma)) @ (slopes @ root).T
    steps, point = 0.1 * (slopes @ root @ root.T).T, np.append(best.point, centre)
    impacts = (parameters.values(point + steps) - parameters.values(point - steps)) / 0.2
    named_impacts = {
        nuisance.name: np.nan_to_num(row) for nuisance, row in zip(parameters.nuisances, impacts)
    }
    return parameters.values(points), np.repeat(cloud.weights, copies) / copies, named_impacts


def _spread_along(cloud: Cloud, steps: Array) -> Cloud:
    """The cloud, smeared by a Gaussian with one standard deviation of each of the ``steps``."""
    copies = 2 * max(1000 // len(cloud.points), 1)
    points = np.repeat(cloud.points, copies, axis=0)
    points = points + normal_points(len(points), len(steps)) @ steps
    return cloud._replace(points=points, weights=np.repeat(cloud.weights, copies) / copies)


def explore_posterior(
    model: Objective,
    minima: list[Minimum],
    *,
    searches: bool,
    propagated: Mapping[str, Sequence[Mapping[str, float]]],
    allows_bias: bool = False,
    is_rough: bool = False,
) -> tuple[Objective, list[Minimum], Posterior | None]:
    """The model with its nuisances at their best values, its minima, and the draws if it has any.

    ``propagated`` are further uncertainties by name, each as independent shifts of the detector.
    If it ``allows_bias``, the cost's allowance is added. If it ``is_rough``, a Gaussian from the curvature
    stands for the cost.
    """
    if not model.cost.is_probabilistic:
        return model, minima, None
    covariance = None
    if model.parameters.nuisances:
        model, minima, covariance = _with_fitted_nuisances(model, minima)
    cloud, scaling = _cloud(model, minima, is_rough)
    if model.cost.is_rugged and len(model.parameters):
        minima = [_centre(model, cloud)]
    elif searches and cloud.lowest.value < minima[0].value - 0.05:  # a basin that the search missed
        minima = distinct([descend(model, cloud.lowest.point), *minima], model.parameters, SAME)
        cloud, scaling = _cloud(model, minima, is_rough)
    best, parameters = minima[0], model.parameters

    def finite(draws: Array) -> Array:
        return np.where(np.isfinite(draws), draws, model.values(best.point))

    def spread(cloud: Cloud) -> Array:
        return np.atleast_2d(
            np.cov(finite(parameters.values(cloud.points)).T, aweights=cloud.weights, ddof=0)
        )

    own = spread(cloud)
    cloud = cloud._replace(points=best.point + (cloud.points - best.point) @ scaling.T)
    statistical = np.diag(spread(cloud))
    axes, further = cost_axes(model, own, best.point), {}
    for name, shifts in propagated.items():
        if shifts and has_likelihood(model) and len(best.point):
            steps = moves(model, best.point, axes, shifts)
            further[name] = np.linalg.norm(in_values(model, best.point, steps), axis=0)
            cloud = _spread_along(cloud, steps)
    if allows_bias and model.cost.allowance is not None and len(best.point):
        steps = allowed_steps(model, best.point, model.cost.allowance)
        further[METHOD_BIAS] = np.linalg.norm(in_values(model, best.point, steps), axis=0)
        cloud = _spread_along(cloud, steps)
    draws, weights, impacts = (
        (parameters.values(cloud.points), cloud.weights, {})
        if covariance is None
        else _spread_by_nuisances(model, best, cloud, covariance)
    )
    posterior = Posterior(
        parameters.names, finite(draws), weights, own, impacts | further, cloud.is_fallback, statistical
    )
    return model, minima, posterior
