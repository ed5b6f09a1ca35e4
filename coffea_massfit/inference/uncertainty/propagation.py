"""How far the best fit moves when the detector is not quite what was assumed."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective

if TYPE_CHECKING:
    from coffea_massfit.likelihood.cost import Likelihood

_STEP = 0.02  # the largest change of a nuisance at which the cost is evaluated


def cost_axes(model: Objective, covariance: Array, point: Array) -> Array:
    """Steps of one error from ``point``, as columns, for this ``covariance`` of the parameters."""
    jacobian = in_values(model, point, 1e-3 * np.eye(len(point))) / 1e-3
    inverse = np.linalg.pinv(jacobian, 1e-8)
    variances, turn = np.linalg.eigh(inverse.T @ covariance @ inverse)
    return np.asarray(turn * np.sqrt(variances.clip(1e-12, 0.25)))


def moves(
    model: "Objective[Likelihood]", point: Array, axes: Array, shifts: Sequence[Mapping[str, float]]
) -> Array:
    """The move of the minimum at ``point`` under each shift of nuisances, shaped (shifts, coordinates).

    It is linear, from the change of the cost's slope along ``axes``, whose columns are one error long.
    """
    decay, nuisances = model.cost.decay, model.cost.setup.nuisances
    values = model.parameters.values(point + np.concatenate([axes.T, -axes.T]))
    values = np.array(
        [model.apparent(row) for row in np.where(np.isfinite(values), values, model.values(point))]
    )
    values = values[:, : len(decay.masses) + len(decay.shapes) + len(nuisances)]
    found = []
    for shift in shifts:
        cost = model.cost.with_nuisances((*nuisances, *shift))
        sizes = np.array(list(shift.values()))
        scale = _STEP / max(abs(sizes).max(), 1e-9)
        up, down = (
            cost(np.hstack([values, np.tile(side * scale * sizes, (len(values), 1))])) for side in (1, -1)
        )
        slopes = np.subtract(*(up - down).reshape(2, -1)) / (4 * scale)
        found.append(-0.5 * axes @ slopes)
    return np.reshape(found, (len(shifts), len(point)))


def in_values(model: Objective, point: Array, steps: Array) -> Array:
    """Steps from ``point`` as changes of the parameters in GeV, shaped (steps, parameters)."""
    ahead, behind = (model.parameters.values(point + side * steps) for side in (0.1, -0.1))
    return np.asarray(np.nan_to_num(ahead - behind) / 0.2)
