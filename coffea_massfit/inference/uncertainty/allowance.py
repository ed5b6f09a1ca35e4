"""The part of an interval that allows for a method's own bias."""

import numpy as np

from coffea_massfit.inference.search.minimisers import chain_coordinates, hessian
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE, TOP_SCALE, UPPER_RATIO
from coffea_massfit.model.cost_interface import Allowance
from coffea_massfit.model.objective import Objective

METHOD_BIAS = "method"
_PROBE = 0.01  # of a step
_HELD_TO = 1e-4  # of a fixed mass


def _free_steps(model: Objective, masses: Array, allowance: Allowance) -> Array:
    """Rows of independent changes of the masses in GeV, if nothing else were known of them."""
    free = chain_coordinates(model).fixing({})
    point, kinds = free.points(masses[None])[0], free.kinds
    y = masses[free.names.index(free.topology.masses[0][-3])]
    valley = free.points((masses + _PROBE * allowance.valley * y)[None])[0] - point
    steps = [valley * free.is_ratio] + [
        _PROBE * size * np.isin(kinds, moved)
        for size, moved in (
            (allowance.scale, (JET_SCALE, TOP_SCALE)),
            (allowance.edge, (EDGE,)),
            (allowance.split, (UPPER_RATIO,)),
        )
    ]
    return np.asarray(np.nan_to_num(free.masses(point + np.array(steps)) - masses) / _PROBE)


def allowed_steps(model: Objective, point: Array, allowance: Allowance) -> Array:
    """Rows of independent steps from ``point``, as far as the constraints and fixed masses leave room."""
    masses, space = model.values(point), model.parameters
    steps = _free_steps(model, masses, allowance)
    is_fixed = np.isin(space.names, list(space.fixed))

    def penalty(trials: Array) -> Array:
        held = ((trials - masses)[:, is_fixed] / (_HELD_TO * masses.max())) ** 2
        return np.asarray(np.nan_to_num(held.sum(axis=1) + (model.pulls(abs(trials)) ** 2).sum(axis=1)))

    stiffness, turn = np.linalg.eigh(hessian(penalty, masses, _PROBE * steps.T) / (2 * _PROBE**2))
    steps = (turn / np.sqrt(1 + stiffness.clip(0))).T @ steps
    return np.asarray(
        np.nan_to_num(space.points(abs(masses + _PROBE * steps)) - space.point(masses)) / _PROBE
    )
