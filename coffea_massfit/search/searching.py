"""The one search: propose starts, descend, choose, and polish."""

from collections.abc import Sequence
from dataclasses import replace

from coffea_massfit.errors import FitError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.xi2 import UNIT
from coffea_massfit.model.masses import by_chain
from coffea_massfit.model.objective import FORBIDDEN, Objective, is_smooth
from coffea_massfit.search.minimisers import (
    ROUGH,
    Minimum,
    islands,
    migrad,
    paper_simplex,
    score_down,
)
from coffea_massfit.search.starts import basins, descend, descended, further_dips, polished, precision_for

_CAP = 0.003  # in units of Y⁴: a residual of 4% of Y² in either chain
_LEAST_RESIDUAL = 0.01  # of Y², since exact events would make the scale zero


def balanced(model: Objective, point: Array, scale: float | None) -> Objective:
    """With a cap on each event and a ``scale`` of the constraints, from the events at ``point`` unless given.

    Uncapped, a few badly measured events outweigh any constraint. The scale is the ξ² that counts
    as one unit of χ²: its value per degree of freedom.
    """
    cost, parameters, cap = model.cost, model.parameters, model.cost.setup.cap
    if cost.kind.is_probabilistic or not model.constraints or (cap and scale):
        return model.changed(constraint_scale=scale or 1.0)
    topology, values = cost.decay.topology, model.values(point)
    unit = float(by_chain(values, topology)[0, 2] ** 4 / UNIT)
    cost = cost.each(
        lambda cost: cost.build(cost.columns, cost.weights, replace(cost.setup, cap=cap or _CAP * unit))
    )
    freedom = (sum(topology.steps) - 4) * cost.weights.sum() - len(parameters)
    natural = max(float(cost(values[None])[0]) / max(freedom, 1), _LEAST_RESIDUAL**2 * unit)
    return model.changed(cost=cost, constraint_scale=scale or float(natural))


_REFITTED, _SHORT_DESCENT = 0.05, 0.5  # in the cost
_FOLLOWED = 3  # minima
_EVENTS_TO_CHOOSE = 1000


def _points(minima: Sequence[Minimum]) -> list[Array]:
    """The points of the minima that are followed further."""
    return [minimum.point for minimum in minima[:_FOLLOWED]]


def search(
    model: Objective,
    start: Array | None = None,
    like: tuple[Objective, list[Minimum]] | None = None,
    scale: float | None = None,
) -> tuple[Objective, list[Minimum]]:
    """The objective with what its cost has learned at the masses, and its minima, deepest first.

    Masses to ``start`` from replace the proposals. It stays comparable with another decay that it is
    ``like``, whose objective and minima these are.
    ``scale`` is a user's own ``constraint_scale``.
    """
    space, cost = model.parameters, model.cost
    known = None
    if like is not None and (simpler := cost.decay.simpler()) and simpler.name == like[0].cost.decay.name:
        known = [like[0].values(point)[: len(simpler.masses)] for point in _points(like[1])]
    starts = _points(basins(model, known)) if start is None else [space.point(start)]
    model = balanced(model, starts[0], scale)
    part = model.softened().on_at_most(_EVENTS_TO_CHOOSE)
    # The dips of a cost without errors are too narrow to be judged before they are polished.
    unjudged = [] if cost.kind.is_probabilistic else starts[:2]
    if start is None:
        starts += further_dips(part, starts[0])
    elif not cost.kind.is_probabilistic and space.n_mass_axes:
        return model, [paper_simplex(model, start)]
    starts = _points(descended(part.near(starts[0]) if is_smooth(part) else part, starts, ROUGH))
    model = model.changed(
        cost=model.cost.learned(model.values(starts[0]), None if like is None else like[0].cost)
    )
    minima = polished(model, starts + unjudged, precision_for(model))
    if not minima[0].value < FORBIDDEN:
        raise FitError("no masses in order give a finite cost; check the fixed masses and the constraints")
    return model, minima


def refit(model: Objective, point: Array, axes: Array | None = None) -> Minimum:
    """The minimum near ``point``, of an objective that has changed a little.

    Profiles, contours and the ranking of spins all refit in this way. A short descent on the faster objective
    is trusted, and a long one is finished on the exact one. ``axes`` are the point's errors, if it has any.
    """
    if len(point) == 0:
        return Minimum(model.value(point), point)
    if is_smooth(model):
        faster = model.near(point)
        lower = score_down(faster, point, _REFITTED)
        if faster.value(point) - lower.value < _SHORT_DESCENT:
            return Minimum(model.value(lower.point), lower.point)
        return descended(model, [lower.point], _REFITTED)[0]
    # Any other cost has many dips, so a descent with short steps would end in a shallow one.
    if axes is None:
        return descend(model, descended(model, [point], ROUGH, islands(model))[0].point)
    return migrad(model, point, axes, _REFITTED)
