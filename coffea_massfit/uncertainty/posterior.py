"""Draws from the posterior, from which every interval, covariance and prediction comes.

A small sample's likelihood is skewed and bumpy, and its curvature at the minimum undercovers. So
it is integrated, by importance sampling with a flat prior in the search coordinates. A large
sample's is Gaussian. Either is scaled to how far the events really scatter, and widened
along the directions in which the nuisances move the masses.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.search.minimisers import (
    Minimum,
    distinct,
)
from coffea_massfit.search.starts import SAME, descend
from coffea_massfit.setup.options import has_likelihood
from coffea_massfit.uncertainty.sampling import (
    QUOTED,
    Cloud,
    Effort,
    gaussian_cloud,
    importance_sample,
    normal_points,
)
from coffea_massfit.uncertainty.systematics import (
    Spread,
    event_pulls,
    in_values,
    principal_axes,
    settled_axes,
)

COVERAGE = 0.6827
_LARGE_SAMPLE = 40  # events per free mass of the plain cascade
_RUGGED_LONGER = 6  # a rugged cost needs so many times more to become Gaussian
LEAST_SCATTER = 0.7  # of the cost's own variance: events that scatter less still share the model's flaws


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted draws of a fit's parameters.

    Attributes:
        names: The parameters: the masses, in GeV, and then the others.
        draws: Shaped (draws, parameters).
        weights: They add up to 1.
        cost_covariance: Of the parameters under the cost alone, before any scaling.
        impacts: By source of uncertainty, how far one standard deviation of it moves each parameter.
        is_fallback: Whether the sampling failed, and a Gaussian stands in.
        statistical_variances: Of the parameters, before the nuisances spread them.
        components: The same as ``impacts``, with a row for each independent part of a source.
    """

    names: tuple[str, ...]
    draws: Array
    weights: Array
    cost_covariance: Array
    impacts: Mapping[str, Array] = field(default_factory=dict)
    is_fallback: bool = False
    statistical_variances: Array | None = None
    components: Mapping[str, Array] | None = None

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


def _sandwich(model: Objective, best: Minimum, axes: Array, widening: float, narrowing: float) -> Array:
    """The map that takes the covariance H⁻¹ towards H⁻¹ J H⁻¹, by these shares of the way.

    This is the sandwich covariance of H. White, Econometrica 50 (1982) 1.
    """
    if widening <= 0:
        return np.eye(len(axes))
    scores = event_pulls(model, best.point, axes)
    scores -= scores.mean(axis=1, keepdims=True)
    variances, turn = np.linalg.eigh(scores @ scores.T)
    widths = np.sqrt(1 + np.where(variances > 1, widening, narrowing) * (variances.clip(LEAST_SCATTER) - 1))
    return np.asarray(axes @ (turn * widths) @ turn.T @ np.linalg.inv(axes))


def _cloud(model: Objective, minima: list[Minimum], effort: Effort | None) -> tuple[Cloud, Array]:
    """The cost's own spread, and the map that scales it to the events'."""
    best, size = minima[0], model.signal_size(minima[0].point)
    if len(best.point) == 0:
        return Cloud(np.zeros((2, 0)), np.full(2, 0.5), best), np.eye(0)
    axes = settled_axes(model, best.point)
    if effort is None and not model.cost.kind.is_rugged:
        return gaussian_cloud(best, axes), np.eye(len(axes))
    large = _LARGE_SAMPLE * min(len(best.point), len(model.cost.decay.topology.names))
    trust = float(np.clip(1.25 * size / large - 0.25, 0, 1))  # few events cannot measure their own scatter
    # Real four-step events scatter more than the likelihood expects, so even few of them are widened.
    has_fourth_step = has_likelihood(model) and model.cost.parts[0].rows.has_fourth_step
    widening = 1.0 if has_fourth_step else trust
    if widening > 0:
        axes = principal_axes(model, best.point, axes)
    if size > large * (_RUGGED_LONGER if model.cost.kind.is_rugged else 1):
        cloud = gaussian_cloud(best, axes)
    else:
        cloud = importance_sample(model, minima, axes, effort or QUOTED) or gaussian_cloud(
            best, axes
        )._replace(is_fallback=True)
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


def _spread_by(
    model: Objective, best: Minimum, cloud: Cloud, spread: Spread
) -> tuple[Array, Array, dict[str, Array]]:
    """Draws of all values with their weights, and the components of each source in those values."""
    space = model.parameters
    centre = [space.held[nuisance.name] for nuisance in space.nuisances]
    free = model.changed(
        parameters=space.holding(
            {
                name: at
                for name, at in space.held.items()
                if name not in (nuisance.name for nuisance in space.nuisances)
            }
        )
    )
    copies = 2 * max(round(4000 / len(cloud.points)), 1)
    points = np.repeat(np.hstack([cloud.points, np.tile(centre, (len(cloud.points), 1))]), copies, axis=0)
    points += normal_points(len(points), len(spread.steps)) @ spread.steps
    point = np.append(best.point, centre)
    components = {source: in_values(free, point, steps) for source, steps in spread.impacts.items()}
    return free.parameters.values(points), np.repeat(cloud.weights, copies) / copies, components


def explore_posterior(
    model: Objective, minima: list[Minimum], spread: Spread | None, *, searches: bool, effort: Effort | None
) -> tuple[list[Minimum], Posterior]:
    """The model's minima, and the draws, which its systematic uncertainties ``spread``.

    Without any ``effort``, a Gaussian from the curvature stands for the cost.
    """
    cloud, scaling = _cloud(model, minima, effort)
    if model.cost.kind.is_rugged and len(model.parameters):
        minima = [_centre(model, cloud)]
    elif searches and cloud.lowest.value < minima[0].value - 0.05:  # a basin that the search missed
        minima = distinct([descend(model, cloud.lowest.point), *minima], model.parameters, SAME)
        cloud, scaling = _cloud(model, minima, effort)
    best, parameters = minima[0], model.parameters

    def finite(draws: Array) -> Array:
        return np.where(np.isfinite(draws), draws, model.values(best.point))

    def covariance(cloud: Cloud) -> Array:
        return np.atleast_2d(
            np.cov(finite(parameters.values(cloud.points)).T, aweights=cloud.weights, ddof=0)
        )

    of_cost = covariance(cloud)
    cloud = cloud._replace(points=best.point + (cloud.points - best.point) @ scaling.T)
    draws, weights, components = (
        (parameters.values(cloud.points), cloud.weights, {})
        if spread is None
        else _spread_by(model, best, cloud, spread)
    )
    impacts = {
        name: rows[0] if len(rows) == 1 else np.linalg.norm(rows, axis=0) for name, rows in components.items()
    }
    statistical = np.diag(covariance(cloud))
    return minima, Posterior(
        parameters.names, finite(draws), weights, of_cost, impacts, cloud.is_fallback, statistical, components
    )
