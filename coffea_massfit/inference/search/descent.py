"""The search of the likelihood: a scan of a blurred copy, then descents of ever sharper ones."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coffea_massfit.inference.search.grid import scan_grid, scan_ratios, with_fourth_steps
from coffea_massfit.inference.search.minimisers import (
    ROUGH,
    Minimum,
    chain_coordinates,
    distinct,
    error_axes,
    first_axes,
    migrad,
)
from coffea_massfit.inference.search.scoring import Slope, Stop, score_down
from coffea_massfit.inference.setup.first_guess import guess_for
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE, LOWER_RATIO, TOP_SCALE, UPPER_RATIO
from coffea_massfit.kinematics.yields import LOST_JET, UNRELATED_MET
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.decays.angles import AngularDistribution
from coffea_massfit.model.decays.cascade import LowerSteps
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.likelihood.quadrature import BLURRED, SHARP, SHARPEST, SKETCH, USUAL, Quadrature
from coffea_massfit.model.objective import FORBIDDEN, Objective, coarse
from coffea_massfit.model.parameters.space import Parameters

_GOOD_GUESS = {EDGE: 0.02, JET_SCALE: 0.05}
_MANY_GIVEN_UP = 0.45  # the shares of lost jets and of unrelated METs together; it is usually 0.2
_SAME = 0.08  # a distance in the coordinates that is none at a rough precision
OPTIMISM = 3.0  # how many times the fall that its slope promises a start may yet make
FINAL = 0.002  # how near to its minimum a fit's cost comes
_RESTARTS = 4
_WORTH_FINEST = 15  # signal events: fewer cannot show that tilt
_COMPETITIVE = 12.0  # per 25 events: a minimum this far above the best is not followed further


def with_quadrature(model: Objective[Likelihood], quadrature: Quadrature) -> Objective[Likelihood]:
    """The same objective, resolved more or less finely."""
    return model.changed(cost=model.cost.with_quadrature(quadrature))


def with_decay(model: Objective[Likelihood], decay: Decay) -> Objective[Likelihood]:
    """The same events under another decay, with no constraint and no mass fixed."""
    cost, old = model.cost.with_decay(decay), model.parameters
    nuisances = [other for other in old.others if other.name in cost.setup.nuisances]
    held = {nuisance.name: old.held.get(nuisance.name, 0.0) for nuisance in nuisances}
    return Objective(
        cost, Parameters(decay.coordinates({}, old.coordinates.guess), (*decay.shapes, *nuisances), held)
    )


def with_angles(model: Objective[Likelihood], angles: AngularDistribution) -> Objective[Likelihood]:
    """The same objective, with all its constraints, under another distribution of the decay angles."""
    old = model.parameters
    decay = type(model.cost.decay)(model.cost.decay.topology, angles)
    parameters = Parameters(old.coordinates, (*decay.shapes, *old.nuisances), old.held)
    return model.changed(cost=model.cost.with_decay(decay), parameters=parameters)


def suggested_starts(model: Objective[Likelihood], simpler: Sequence[Array]) -> list[Minimum]:
    """The best of what the decay suggests for these masses of the simpler one, with rough values."""
    parameters = model.parameters
    points = parameters.points(
        np.vstack([model.cost.decay.starts(masses, parameters.coordinates.guess) for masses in simpler])
    )
    values = (model if model.cost.decay.needs_fine_nodes else with_quadrature(model, BLURRED))(points)
    return distinct([Minimum(values[k], points[k]) for k in np.argsort(values)[:20]], parameters, 0.25)


def nearest_minimum(
    model: Objective[Likelihood], start: Array, within: float, is_pointless: Stop | None = None
) -> Minimum:
    """The one nearest to ``start``, to about ``within`` in the cost. MIGRAD ends what scoring cannot."""
    if model.cost.coarse.signal.quadrature != model.cost.signal.quadrature:
        start = score_down(coarse(model), start, max(within, 0.1)).point
    found = score_down(model, start, within, is_pointless)
    for _ in range(_RESTARTS):
        if found.converged or not found.value < FORBIDDEN:
            break
        axes = error_axes(coarse(model), found.point, first_axes(model, model.cost.size))
        found = migrad(model, found.point, axes, within)
    return found


def polish(
    model: Objective[Likelihood], minima: list[Minimum], within: float, margin: float = _COMPETITIVE
) -> list[Minimum]:
    """The minima nearest to these, deepest first, as far as they lie within ``margin``."""
    polished, count = list[Minimum](), model.parameters.n_mass_axes
    margin *= max(model.cost.size / 25, 1) ** 0.5

    def is_pointless(slope: Slope, promised: float) -> bool:
        """Whether it has come to a minimum that is known, or will stay far above one."""
        return any(
            slope.value - OPTIMISM * promised > known.value + margin
            or (slope.value > known.value and abs(slope.point - known.point)[:count].max(initial=0) < _SAME)
            for known in polished
        )

    def is_settled(slope: Slope, promised: float) -> bool:
        """Whether it is about at a minimum that is not the deepest, and so needs no precision."""
        return promised < ROUGH and any(slope.value - OPTIMISM * promised > known.value for known in polished)

    for minimum in minima:
        if within < ROUGH:
            polished.append(nearest_minimum(model, minimum.point, within, is_settled))
        else:
            polished.append(score_down(model, minimum.point, within, is_pointless))
    polished = distinct(polished, model.parameters, _SAME if within >= ROUGH else 0.04)
    return [minimum for minimum in polished if minimum.value < polished[0].value + margin]


def _rescanned(model: Objective[Likelihood], scanned: Array, minima: list[Minimum]) -> list[Minimum]:
    """A scan at a wrong guess of the edge or the scale can hide the right basin. So can other basins."""
    place, moved = chain_coordinates(model).place[0], abs(minima[0].point - scanned)
    is_ambiguous = len(distinct(minima, model.parameters, 0.25)) > 1 and minima[1].value < minima[0].value + 6
    if not is_ambiguous and all(
        place[axis] >= 0 and moved[place[axis]] < most for axis, most in _GOOD_GUESS.items()
    ):
        return minima
    ratios = [axis for axis in place[[UPPER_RATIO, LOWER_RATIO]] if axis >= 0]
    seen = [minimum._replace(value=-np.inf) for minimum in minima]
    others = distinct([*seen, *scan_ratios(model, minima[0].point, 0, ratios)], model.parameters, 0.25)
    margin, most = (np.inf, 5) if is_ambiguous else (_COMPETITIVE, 2)
    fresh = [other for other in others if -np.inf < other.value < minima[0].value + margin]
    return distinct(minima + polish(model, fresh[:most], within=0.3), model.parameters, 0.04)


def _with_mirrors(model: Objective[Likelihood], minima: list[Minimum]) -> list[Minimum]:
    """The minima, and those near other masses that give the same dilepton spectrum."""
    if not (mirrors := model.cost.decay.mirrors(model.values(minima[0].point))):
        return minima
    starts = [Minimum(0.0, point) for point in model.parameters.points(np.array(mirrors))]
    return distinct(minima + polish(model, starts, within=0.3), model.parameters, 0.04)


def _narrower_parent(model: Objective[Likelihood], best: Minimum) -> Objective[Likelihood] | None:
    """With a perfect detector, the assumed width of Z can be all that blurs the fit. Test it."""
    cost = model.cost
    width = cost.setup.recipe.detector.parent_width / 20
    note = (
        "The events show a narrower Z than the detector settings say, so the fit used parent_width "
        f"= {width:g}."
    )
    narrow = model.changed(
        cost=replace(
            cost.with_detector(cost.setup.recipe.detector.replace(parent_width=width)), notes=(note,)
        )
    )
    return None if width == 0 or narrow.value(best.point) > best.value else with_quadrature(narrow, SHARPEST)


def on_finest_nodes(
    model: Objective[Likelihood], minima: list[Minimum]
) -> tuple[Objective[Likelihood], list[Minimum]]:
    """The objective and its minima, resolved anew if the decay needs fine nodes and has found a signal.

    The usual nodes tilt such a decay's valley towards low masses, and give it false dips.
    """
    cost = model.cost
    if not cost.decay.needs_fine_nodes or cost.signal_size(model.values(minima[0].point)) < _WORTH_FINEST:
        return model, minima
    finest = with_quadrature(model, cost.signal.quadrature.finest)
    return finest, [nearest_minimum(finest, minima[0].point, 0.1)]


def _blurred(model: Objective[Likelihood]) -> Objective[Likelihood]:
    """A quick stand-in, with loose constraints and on a part of the events."""
    return with_quadrature(model.softened().on_at_most(25 * len(model.parameters)), BLURRED)


def rough_minima(model: Objective[Likelihood], *, thorough: bool = False) -> list[Minimum]:
    """The basins of a blurred likelihood on a part of the events."""
    blurred, decay = _blurred(model), model.cost.decay
    if (simpler := decay.simpler()) is not None:
        guide = with_decay(blurred.on_at_most(100), simpler)
        found = [
            guide.values(m.point)[: len(simpler.masses)]
            for m in polish(guide, scan_grid(with_quadrature(guide, SKETCH), True), 0.3)
        ]
        return _with_mirrors(blurred, polish(blurred, suggested_starts(blurred, found[:3])[:6], within=0.3))
    if not (chain_coordinates(model).place[:, TOP_SCALE] >= 0).any():
        starts = scan_grid(with_quadrature(blurred, SKETCH), thorough)
        return _rescanned(blurred, starts[0].point, polish(blurred, starts, within=0.3))
    lower = blurred.changed(cost=blurred.cost.with_decay(LowerSteps(decay.topology, decay.angles)))
    starts = polish(lower, scan_grid(with_quadrature(lower, SKETCH), True), within=1.0, margin=100)
    return polish(blurred, [m for start in starts for m in with_fourth_steps(blurred, start)], within=0.3)


def quick_search(
    cost: Likelihood, fixed: Mapping[str, float] | None = None, constraints: tuple[Constraint, ...] = ()
) -> tuple[Objective[Likelihood], Array]:
    """The objective of a cost without nuisances, and the values at the lowest of its ``rough_minima``.

    It takes no second look for basins that the first scan missed.
    """
    decay = cost.decay
    model = Objective(
        cost, Parameters(decay.coordinates(fixed or {}, guess_for(cost)), decay.shapes), constraints
    )
    if not model.parameters.n_mass_axes:
        point = model.parameters.centre
    elif decay.simpler() is not None or (chain_coordinates(model).place[:, TOP_SCALE] >= 0).any():
        point = rough_minima(model)[0].point
    else:
        blurred = _blurred(model)
        point = polish(blurred, scan_grid(with_quadrature(blurred, SKETCH), False)[:2], within=0.5)[0].point
    return model, model.values(point)


def _leading(model: Objective[Likelihood], minima: list[Minimum]) -> list[Minimum]:
    """A decay with more freedom than the events need has many minima that say the same."""
    values = model.on_at_most(300)(np.array([minimum.point for minimum in minima]))
    first, *others = np.argsort(values)
    rivals = [k for k in others if minima[k].value < minima[first].value + 3 or values[k] < values[first] + 3]
    return [minima[k] for k in (first, *rivals[:1])]


def _at_other_scales(model: Objective[Likelihood], minima: list[Minimum]) -> list[Minimum]:
    """A wrong jet scale can pass for a minimum by giving up many jets or METs. Then others are scanned."""
    place, few = chain_coordinates(model).place[0], model.on_at_most(25 * len(model.parameters))
    state = few.cost.membership(model.values(minima[0].point)).state
    if place[JET_SCALE] < 0 or state[LOST_JET] + state[UNRELATED_MET] < _MANY_GIVEN_UP:
        return minima
    blurred, ratios = (
        with_quadrature(few, BLURRED),
        [axis for axis in place[[UPPER_RATIO, LOWER_RATIO]] if axis >= 0],
    )
    moved = minima[0].point + np.outer(
        [-0.15, 0.15, 0.3, 0.45], np.arange(len(model.parameters)) == place[JET_SCALE]
    )
    starts = sorted(
        (scan_ratios(blurred, point, 0, ratios)[0] for point in moved), key=lambda start: start.value
    )
    return minima + polish(blurred, starts[:2], within=0.3)


def search_by_descent(model: Objective[Likelihood]) -> tuple[Objective[Likelihood], list[Minimum]]:
    """The model as finally resolved, and its minima, deepest first."""
    cost = model.cost
    soft = model.softened()
    minima = rough_minima(model)
    if cost.decay.simpler() is not None:
        minima = _leading(soft, minima)
    else:
        minima = distinct(_at_other_scales(soft, minima), model.parameters, 0.04)
    stages = [soft.on_at_most(1000)] if len(cost.columns) > 2000 else []
    if cost.signal.quadrature == SHARP:
        stages.insert(0, with_quadrature(soft.on_at_most(300), USUAL))
    for stage in stages:
        minima = polish(stage, minima, within=0.1)
    for stage in model.stiffening():
        minima = polish(
            stage, minima, within=FINAL if stage is model and cost.decay.simpler() is None else 0.05
        )
    if cost.signal.quadrature == SHARP and (narrow := _narrower_parent(model, minima[0])):
        return narrow, polish(narrow, minima[:1], within=FINAL)
    return model, minima
