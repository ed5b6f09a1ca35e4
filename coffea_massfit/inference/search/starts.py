"""Where a search starts.

Each source proposes points in the light of the basins that those before it have found.
"""

from collections.abc import Callable, Sequence

import numpy as np

from coffea_massfit.inference.costs.first_guess import guess_for
from coffea_massfit.inference.search.descent import descended
from coffea_massfit.inference.search.evolution import islands
from coffea_massfit.inference.search.grid import scan_grid, with_fourth_steps
from coffea_massfit.inference.search.minimisers import ROUGH, Minimum, chain_coordinates, distinct
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import TOP_SCALE
from coffea_massfit.model.decays.cascade import LowerSteps
from coffea_massfit.model.objective import Objective, is_smooth
from coffea_massfit.model.parameters.space import Parameters

Source = Callable[[Objective, Sequence[Minimum]], list[Array]]

_EVENTS_PER_PARAMETER = 25
_NEAR_STEPS, _FAR_STEPS = (-0.12, 0.12), (-0.3, 0.3, 0.6)
_APART = 0.25  # starts that are nearer in every coordinate lead to one basin


def suggested(model: Objective, simpler: Sequence[Array]) -> list[Minimum]:
    """What the decay suggests for these masses of its simpler one: the best first, and well apart."""
    space = model.parameters
    points = space.points(
        np.vstack([model.cost.decay.starts(masses, space.coordinates.guess) for masses in simpler])
    )
    values = model(points)
    return distinct([Minimum(values[k], points[k]) for k in np.argsort(values)[:20]], space, _APART)


def _scanned(model: Objective) -> list[Minimum]:
    """Low points from all over the coordinates. A grid would miss the narrow basins of a cost with kinks."""
    if is_smooth(model):
        return scan_grid(model.changed(cost=model.cost.at_level("sketch")))
    return distinct(islands(model), model.parameters, _APART / 2)[:4]


def _from_scan(model: Objective, found: Sequence[Minimum]) -> list[Array]:
    """A scan of the coordinates; or of a simpler decay's, or without a fourth step, where that is quicker."""
    decay = model.cost.decay
    if (simpler := decay.simpler()) is not None:
        plain = model.on_at_most(_EVENTS_PER_PARAMETER * len(simpler.masses)).with_decay(simpler)
        minima = descended(plain, [start.point for start in _scanned(plain)], ROUGH)
        starts = suggested(
            model, [plain.values(minimum.point)[: len(simpler.masses)] for minimum in minima[:3]]
        )[:6]
    elif (chain_coordinates(model).place[:, TOP_SCALE] >= 0).any():
        lower = model.changed(cost=model.cost.with_decay(LowerSteps(decay.topology, decay.angles)))
        minima = [descended(lower, [start.point], 1.0)[0] for start in _scanned(lower)]
        starts = [
            start
            for minimum in distinct(minima, model.parameters, _APART / 2)
            for start in with_fourth_steps(model, minimum)
        ]
    else:
        starts = _scanned(model)
    return [start.point for start in starts]


def _from_mirrors(model: Objective, found: Sequence[Minimum]) -> list[Array]:
    """Other masses that give the same dilepton spectrum."""
    return [
        model.parameters.point(values) for values in model.cost.decay.mirrors(model.values(found[0].point))
    ]


def _from_clearings(model: Objective, found: Sequence[Minimum]) -> list[Array]:
    """A scan of the events in which a background that outnumbers the signal hides it least."""
    space, starts = model.parameters, []
    for cost in model.cost.clearings(model.values(found[0].point)):
        parameters = Parameters(
            cost.decay.coordinates(space.fixed, guess_for(cost)), space.others, space.held
        )
        few = model.changed(cost=cost, parameters=parameters)
        starts += [
            space.point(few.values(minimum.point))
            for minimum in descended(few, _from_scan(few, ()), ROUGH)[:2]
        ]
    return starts


def along_the_valley(model: Objective, point: Array, steps: Sequence[float]) -> list[Array]:
    """Points at which all masses are higher than at ``point`` by each of these shares of their median."""
    values, count = model.values(point), model.parameters.n_masses
    shifts = np.outer(np.multiply(steps, np.median(values[:count])), np.arange(len(values)) < count)
    return list(model.parameters.points(np.where(shifts, np.maximum(values + shifts, 1e-3), values)))


def _from_valley(model: Objective, found: Sequence[Minimum]) -> list[Array]:
    """Evolution often ends at the right mass differences and the wrong scale."""
    return [] if is_smooth(model) else along_the_valley(model, found[0].point, _FAR_STEPS)


SOURCES: list[Source] = [_from_scan, _from_valley, _from_mirrors, _from_clearings]


def further_dips(model: Objective, point: Array) -> list[Array]:
    """Starts for a cost with kinks, which has dips near ``point`` that its guide has not."""
    if is_smooth(model) or model.parameters.n_mass_axes == 0:
        return []
    starts = along_the_valley(model, point, _NEAR_STEPS)
    # Without a scale for its noise, a cost also falls towards low masses.
    return (
        starts
        if model.cost.kind.is_probabilistic
        else starts + [minimum.point for minimum in _scanned(model)]
    )


def guide_of(model: Objective) -> Objective:
    """The objective in which basins are sought: of its cost's guide, with loose constraints, on some of
    the events.
    """
    part = model.softened().on_at_most(_EVENTS_PER_PARAMETER * len(model.parameters))
    return part.changed(cost=part.cost.guide(), constraint_scale=1.0)


def basins(model: Objective) -> list[Minimum]:
    """The minima of the objective's guide, deepest first."""
    if model.parameters.n_mass_axes == 0:
        return [Minimum(0.0, model.parameters.centre)]
    guide, found = guide_of(model), list[Minimum]()
    for source in SOURCES:
        if starts := source(guide, found):
            found = descended(guide, starts, ROUGH, found)
    return found
