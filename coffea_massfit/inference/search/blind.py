"""The search that suits each cost, and re-minimising after a small change."""

import math
from collections.abc import Callable
from typing import NamedTuple

from coffea_massfit.errors import FitError
from coffea_massfit.inference.search.creased import paper_simplex, search_creased, settle
from coffea_massfit.inference.search.guides import first_guesses
from coffea_massfit.inference.search.minimisers import Minimum, distinct, error_axes, first_axes, migrad
from coffea_massfit.inference.search.smooth import search_smooth
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.terms import FORBIDDEN, Model


def descend(model: Model, point: Array) -> Minimum:
    """The nearest minimum."""
    best, axes = Minimum(model.value(point), point), first_axes(model)
    for stage in model.stiffening() if len(point) else []:
        best, axes = _STRATEGIES[model.cost.terrain].step(stage, best.point, axes)
    return best._replace(point=model.parameters.inside(best.point))


def search(model: Model, start: Array | None = None) -> tuple[Model, list[Minimum]]:
    """The model as finally resolved, and its minima, deepest first. Blind without a ``start``."""
    strategy, parameters = _STRATEGIES[model.cost.terrain], model.parameters
    if parameters.n_mass_axes == 0:
        minima = [descend(model, parameters.centre)]
    elif start is not None:
        minima = [strategy.started(model, start)]
    else:
        model, minima = strategy.blind(model)
    if not minima[0].value < FORBIDDEN:
        raise FitError("no masses in order give a finite cost; check the fixed masses and the constraints")
    if (adapted := model.cost.adapted(model.values(minima[0].point))) is not None:
        model = model.changed(cost=adapted)
        minima = distinct([descend(model, minimum.point) for minimum in minima[:3]], parameters, 0.04)
    return model, minima


def _by_gradient(model: Model, point: Array, axes: Array) -> tuple[Minimum, Array]:
    axes = error_axes(model, point, axes)
    return migrad(model, point, axes, within=0.002), axes


def _by_settling(model: Model, point: Array, axes: Array) -> tuple[Minimum, Array]:
    return settle(model, point, axes / 4), axes / 4


def _from_start(model: Model, start: Array) -> Minimum:
    return descend(model, model.parameters.point(start))


def _guided(model: Model) -> tuple[Model, list[Minimum]]:
    return model, search_creased(model, first_guesses(model), explores=False)


def _exploring(model: Model) -> tuple[Model, list[Minimum]]:
    """The paper's own case is cheap enough to explore without a guide."""
    is_paper = model.cost.decay.topology.steps == (3, 3) and len(model.parameters) <= 4
    is_capped = model.constraints and model.cost.setup.cap != math.inf
    seeds = first_guesses(model) if is_capped or not is_paper else []
    return model, search_creased(model, seeds, explores=True)


class _Strategy(NamedTuple):
    blind: Callable[[Model], tuple[Model, list[Minimum]]]
    started: Callable[[Model, Array], Minimum]
    step: Callable[[Model, Array, Array], tuple[Minimum, Array]]


_STRATEGIES = {
    "smooth": _Strategy(search_smooth, _from_start, _by_gradient),
    "creased": _Strategy(_guided, _from_start, _by_settling),
    "needled": _Strategy(_exploring, paper_simplex, _by_settling),
}
