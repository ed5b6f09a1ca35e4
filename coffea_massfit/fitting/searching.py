"""The search that suits each cost, and re-minimising after a small change."""

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.fitting.likelihood import Likelihood
from coffea_massfit.fitting.minimising import error_axes, first_axes, migrad
from coffea_massfit.fitting.objective import FORBIDDEN, Minimum, Objective
from coffea_massfit.fitting.search_likelihood import search_likelihood
from coffea_massfit.fitting.search_mismatch import search_mismatch, settle
from coffea_massfit.fitting.seeding import first_guesses
from coffea_massfit.fitting.xi2 import Xi2
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.xi2 import UNIT
from coffea_massfit.sample.provenance import Recipe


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


def search(objective: Objective, recipe: Recipe, start: Array | None) -> tuple[Objective, list[Minimum]]:
    """The objective as finally resolved, and its minima, deepest first. Blind without a ``start``."""
    if start is not None or len(objective.space) == 0:
        minima = [
            descend(objective, objective.space.centre if start is None else objective.space.point(start))
        ]
    elif isinstance(objective.cost, Likelihood):
        objective, minima = search_likelihood(objective)
    else:
        # ξ² is cheap enough to explore by itself, and its deepest minimum is often far from the others'.
        is_xi2 = isinstance(objective.cost, Xi2)
        is_paper = is_xi2 and objective.space.topology.steps == (3, 3) and len(objective.space) <= 4
        minima = search_mismatch(
            objective, [] if is_paper else first_guesses(objective, recipe), explores=is_xi2
        )
    if not minima[0].value < FORBIDDEN:
        raise FitError("no masses in order give a finite cost; check the fixed masses and the constraints")
    return objective, minima


def natural_constraint_scale(objective: Objective, recipe: Recipe) -> float:
    """The ξ² that counts as one unit of χ²: its unconstrained minimum per degree of freedom.

    Exact events would make that zero, so a residual is taken as no better than 1% of Y².
    """
    assert isinstance(objective.cost, Xi2)
    _, minima = search(objective.changed(constraints=()), recipe, None)
    freedom = (sum(objective.space.topology.steps) - 4) * objective.cost.weights.sum() - len(objective.space)
    y = objective.space.chains(minima[0].point[None])[0, 0, 2]
    return float(np.maximum(minima[0].value / max(freedom, 1), (0.01 * y**2) ** 2 / UNIT))
