"""How far the best fit moves when the detector, a background or an event's weight is not what was assumed."""

import numpy as np

from coffea_massfit.inference.search.minimisers import error_axes, first_axes, hessian
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective


def cost_axes(model: Objective, covariance: Array, point: Array) -> Array:
    """Steps of one error from ``point``, as columns, for this ``covariance`` of the parameters."""
    jacobian = in_values(model, point, 1e-3 * np.eye(len(point))) / 1e-3
    inverse = np.linalg.pinv(jacobian, 1e-8)
    variances, turn = np.linalg.eigh(inverse.T @ covariance @ inverse)
    return np.asarray(turn * np.sqrt(variances.clip(1e-12, 0.25)))


def principal_axes(model: Objective, point: Array, axes: Array) -> Array:
    """Steps of one standard deviation under the Hessian, as columns."""
    curvature, turn = np.linalg.eigh(0.5 * hessian(model, point, axes))
    return np.asarray(axes @ turn / np.sqrt(np.maximum(curvature, 0.04)) @ turn.T)


def settled_axes(model: Objective, point: Array) -> Array:
    """Rough steps of one standard deviation, as columns, from a faster objective."""
    axes = first_axes(model, model.signal_size(point))
    for stage in model.stiffening():
        axes = error_axes(stage.near(point), point, axes)
    return axes


def curvature_axes(model: Objective, point: Array) -> Array:
    """Steps of one standard deviation, as columns, where nothing is known of their size."""
    return principal_axes(model, point, error_axes(model.near(point), point, settled_axes(model, point)))


def probes(model: Objective, point: Array, axes: Array) -> Array:
    """The values one step along each of the ``axes`` from ``point``, and then one step back."""
    values = model.parameters.values(point + np.concatenate([axes.T, -axes.T]))
    return np.where(np.isfinite(values), values, model.values(point))


def pull_of(costs: Array) -> Array:
    """How many steps along each axis a term moves the minimum, from its ``costs`` at the ``probes``.

    The steps must be one standard deviation long. The probes run along the first axis.
    """
    ahead, behind = np.split(costs, 2)
    return np.asarray((behind - ahead) / 4)


def event_pulls(model: Objective, point: Array, axes: Array, weights: Array | None = None) -> Array:
    """``pull_of`` each event with its weight, or with these ``weights``, shaped (axes, events)."""
    terms = np.array([model.cost.per_event(row) for row in probes(model, point, axes)])
    return np.asarray(pull_of(terms) * (model.cost.weights if weights is None else weights))


def in_values(model: Objective, point: Array, steps: Array) -> Array:
    """Steps from ``point`` as changes of the parameters in GeV, shaped (steps, parameters)."""
    ahead, behind = (model.parameters.values(point + side * steps) for side in (0.1, -0.1))
    return np.asarray(np.nan_to_num(ahead - behind) / 0.2)
