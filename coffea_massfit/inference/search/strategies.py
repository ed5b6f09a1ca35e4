"""The search that suits each cost, and re-minimising after a small change."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from coffea_massfit.errors import FitError
from coffea_massfit.inference.search.descent import FINAL, nearest_minimum, on_finest_nodes, search_by_descent
from coffea_massfit.inference.search.evolution import paper_simplex, search_by_evolution, settle
from coffea_massfit.inference.search.guides import first_guesses
from coffea_massfit.inference.search.minimisers import Minimum, distinct, first_axes
from coffea_massfit.inference.search.soft_events import among_soft_events
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.costs.chi2 import Chi2
from coffea_massfit.model.costs.xi2 import Xi2
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.objective import FORBIDDEN, Objective, has_likelihood


def descend(model: Objective, point: Array) -> Minimum:
    """The nearest minimum."""
    best, axes = Minimum(model.value(point), point), first_axes(model)
    for stage in model.stiffening() if len(point) else []:
        best, axes = _STRATEGIES[model.cost.name].step(stage, best.point, axes)
    return best._replace(point=model.parameters.inside(best.point))


def search(
    model: Objective, start: Array | None = None, comparable_with: Objective | None = None
) -> tuple[Objective, list[Minimum]]:
    """The model as finally resolved, and its minima, deepest first. A ``start`` replaces the search.

    A search can change the likelihood's reference, unless it has to keep that of an objective that it is
    ``comparable_with``.
    """
    if comparable_with is not None and has_likelihood(comparable_with) and has_likelihood(model):
        reference = comparable_with.cost.signal.events.reference
        model = model.changed(cost=model.cost.with_reference(reference)) if reference.soft else model
    strategy, parameters = _STRATEGIES[model.cost.name], model.parameters
    if parameters.n_mass_axes == 0:
        minima = [descend(model, parameters.centre)]
    elif start is not None:
        minima = [strategy.started(model, start)]
    else:
        model, minima = strategy.from_scratch(model)
    if not minima[0].value < FORBIDDEN:
        raise FitError("no masses in order give a finite cost; check the fixed masses and the constraints")
    if not has_likelihood(model):
        return model, minima
    found = model
    if comparable_with is None and model.cost.is_swamped(model.values(minima[0].point)):
        model, minima = among_soft_events(model, minima[0], start is None and parameters.n_mass_axes > 0)
    if model.cost.setup.backgrounds:
        model = model.changed(cost=model.cost.with_shapes_learned(model.values(minima[0].point)))
    if model is not found:
        minima = distinct([descend(model, minimum.point) for minimum in minima[:3]], parameters, 0.04)
    return on_finest_nodes(model, minima)


def _by_gradient(model: Objective[Any], point: Array, axes: Array) -> tuple[Minimum, Array]:
    """The likelihood's minimum nearest to ``point``. It needs no ``axes``."""
    return nearest_minimum(model, point, FINAL), axes


def _by_settling(model: Objective, point: Array, axes: Array) -> tuple[Minimum, Array]:
    """The minimum that a small population reaches from ``point``, and shorter axes."""
    return settle(model, point, axes / 4), axes / 4


def _from_start(model: Objective, start: Array) -> Minimum:
    """The minimum nearest to the masses ``start``, in GeV."""
    return descend(model, model.parameters.point(start))


def _guided(model: Objective) -> tuple[Objective, list[Minimum]]:
    """The objective and its minima, found from a smoother cost's guesses."""
    return model, search_by_evolution(model, first_guesses(model), explores=False)


def _exploring(model: Objective) -> tuple[Objective, list[Minimum]]:
    """The paper's own case is cheap enough to explore without a guide."""
    is_paper = model.cost.decay.topology.steps == (3, 3) and len(model.parameters) <= 4
    is_capped = model.constraints and model.cost.setup.cap != math.inf
    seeds = first_guesses(model) if is_capped or not is_paper else []
    return model, search_by_evolution(model, seeds, explores=True)


class _Strategy(NamedTuple):
    from_scratch: Callable[[Objective[Any]], tuple[Objective, list[Minimum]]]
    started: Callable[[Objective, Array], Minimum]
    step: Callable[[Objective, Array, Array], tuple[Minimum, Array]]


_STRATEGIES = {
    Likelihood.name: _Strategy(search_by_descent, _from_start, _by_gradient),
    Chi2.name: _Strategy(_guided, _from_start, _by_settling),
    Xi2.name: _Strategy(_exploring, paper_simplex, _by_settling),
}
