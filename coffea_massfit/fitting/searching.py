"""The search that suits each cost, and re-minimising after a small change."""

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.fitting.chi2 import Chi2
from coffea_massfit.fitting.likelihood import BLURRED, Likelihood, why_not_applicable
from coffea_massfit.fitting.minimising import error_axes, first_axes, migrad
from coffea_massfit.fitting.objective import FORBIDDEN, Minimum, Objective
from coffea_massfit.fitting.search_likelihood import rough_minima, search_likelihood
from coffea_massfit.fitting.search_mismatch import search_mismatch, settle
from coffea_massfit.fitting.xi2 import Xi2
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.xi2 import UNIT


def descend(objective: Objective, point: Array) -> Minimum:
    """The nearest minimum."""
    best = Minimum(objective.value(point), point)
    axes = first_axes(objective)
    for stage in objective.stiffening() if len(point) else []:
        if isinstance(objective.cost, Likelihood):
            axes = error_axes(stage, best.point, axes)
            best = migrad(stage, best.point, axes, within=0.002)
        else:
            axes = axes / 4
            best = settle(stage, best.point, axes)
    return best._replace(point=objective.space.inside(best.point))


def _seeds(objective: Objective) -> list[Array]:
    """χ² has a narrow minimum, which the likelihood's smoother basins point to."""
    cost = objective.cost
    if not isinstance(cost, Chi2) or why_not_applicable(cost.recipe.topology):
        return []
    guide = objective.changed(cost=Likelihood(cost.columns, cost.weights, cost.recipe, BLURRED, cost.threads))
    return [minimum.point for minimum in rough_minima(guide)]


def search(objective: Objective, start: Array | None) -> tuple[Objective, list[Minimum]]:
    """The objective as finally resolved, and its minima, deepest first. Blind unless given masses to ``start`` at."""
    if start is not None or len(objective.space) == 0:
        minima = [
            descend(objective, objective.space.centre if start is None else objective.space.point(start))
        ]
    elif isinstance(objective.cost, Likelihood):
        objective, minima = search_likelihood(objective)
    else:
        minima = search_mismatch(objective, _seeds(objective))
    if not minima[0].value < FORBIDDEN:
        raise FitError("no masses in order give a finite cost; check the fixed masses and the constraints")
    return objective, minima


def natural_constraint_scale(objective: Objective) -> float:
    """The ξ² that counts as one unit of χ²: its unconstrained minimum per degree of freedom.

    Exact events would make that zero, so a residual is taken as no better than 1% of Y².
    """
    assert isinstance(objective.cost, Xi2)
    _, minima = search(objective.changed(constraints=()), None)
    freedom = (sum(objective.space.topology.steps) - 4) * objective.cost.weights.sum() - len(objective.space)
    y = objective.space.chains(minima[0].point[None])[0, 0, 2]
    return float(np.maximum(minima[0].value / max(freedom, 1), (0.01 * y**2) ** 2 / UNIT))
