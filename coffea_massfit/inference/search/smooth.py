"""The blind search of the likelihood: a scan of a blurred copy, then MIGRAD on ever sharper ones."""

from collections.abc import Sequence
from itertools import product
from typing import cast

import numpy as np

from coffea_massfit.inference.search.minimisers import (
    Minimum,
    chain_coordinates,
    distinct,
    error_axes,
    first_axes,
    migrad,
)
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE, LOWER_RATIO, TOP_SCALE, UPPER_RATIO
from coffea_massfit.model.decays.cascade import LowerSteps
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.likelihood import Likelihood
from coffea_massfit.model.parameters import Parameters
from coffea_massfit.model.ring_arrays import BLURRED, SHARP, SHARPEST, USUAL, Sharpness
from coffea_massfit.model.scales import RIVAL_EDGE, SOFTER_JETS
from coffea_massfit.model.terms import Model

_RATIO_GRID = np.array([0.2, 0.45, 0.68, 0.9, 1.12, 1.36, 1.65, 2.0])
_STARTS = 3
_SECOND_DIP = 15  # in −2 ln L, before its other masses have moved to suit it
_GOOD_GUESS = {EDGE: 0.02, JET_SCALE: 0.05}
_COMPETITIVE = 12.0  # per 25 events: a minimum this far above the best is not followed further


def likelihood_of(model: Model) -> Likelihood:
    return cast(Likelihood, model.cost)


def with_sharpness(model: Model, sharpness: Sharpness) -> Model:
    return model.changed(cost=likelihood_of(model).changed(sharpness))


def _best_scales(model: Model, point: Array, chain: int, ratios: list[int], thorough: bool) -> list[Array]:
    """A line search at a few unlike ratios: at a badly wrong pair, no scale stands out.

    A second scale, well apart, is followed too if it does nearly as well.
    """
    scale = chain_coordinates(model).place[chain, JET_SCALE]
    if scale < 0:
        return [point]
    anchors = np.unique(np.array([[0.5, 0.5], [1.4, 0.5], [0.5, 1.4], [1.2, 1.2]])[:, : len(ratios)], axis=0)
    offsets = np.linspace(-SOFTER_JETS - 0.33, 0.36, 13)
    points = np.tile(point, (len(anchors) * len(offsets), 1))
    points[:, ratios] = np.repeat(anchors, len(offsets), axis=0)
    points[:, scale] = model.parameters.centre[scale] + np.tile(offsets, len(anchors))
    values = model(points)
    rivals = np.where(abs(points[:, scale] - points[values.argmin(), scale]) > 0.4, values, np.inf)
    found = []
    for k in [values.argmin()] + [rivals.argmin()] * int(thorough or rivals.min() < values.min() + 5):
        near = np.tile(points[k], (3, 1))
        near[:, scale] += [-0.04, 0, 0.04]
        found.append(near[model(near).argmin()])
    return found


def _scan_chain(model: Model, point: Array, chain: int, thorough: bool) -> list[Minimum]:
    """For each likely edge, a line search in the jet scale and then a grid over the two ratios."""
    space = chain_coordinates(model)
    ratios = [axis for axis in space.place[chain, [UPPER_RATIO, LOWER_RATIO]] if axis >= 0]
    starts = [point]
    if space.place[chain, EDGE] >= 0 and np.isfinite(rival := space.guess[chain, RIVAL_EDGE]):
        starts.append(np.where(np.arange(len(point)) == space.place[chain, EDGE], rival, point))
    if space.place[chain, EDGE] >= 0 and "lepton" not in space.topology.visible[chain]:
        return _scan_jet_pair(model, point, space.place[chain, EDGE], ratios)
    scaled = [p for start in starts for p in _best_scales(model, start, chain, ratios, thorough)]
    return distinct([m for p in scaled for m in _scan_ratios(model, p, chain, ratios)], model.parameters, 0.3)


def _scan_jet_pair(model: Model, point: Array, edge: int, ratios: list[int]) -> list[Minimum]:
    """Most pairs of jets are wrong ones, so their edge is not known before the scan."""
    edges = model.parameters.centre[edge] + np.linspace(-0.5, 0.7, 13)
    grid = list(product(edges, *[np.linspace(0.25, 2.3, 9 if len(ratios) == 1 else 4)] * len(ratios)))
    points = np.tile(point, (len(grid), 1))
    points[:, [edge, *ratios]] = grid
    values = model(points)
    return distinct([Minimum(values[k], points[k]) for k in np.argsort(values)[:30]], model.parameters, 0.3)


def _scan_ratios(model: Model, point: Array, chain: int, ratios: list[int]) -> list[Minimum]:
    place = chain_coordinates(model).place[chain]
    scale = place[JET_SCALE]
    # A known mass makes the valley narrower, and leaves fewer coordinates to scan.
    is_narrow = scale < 0 or place[EDGE] < 0
    grid = (
        _RATIO_GRID
        if len(ratios) == 2 and not is_narrow
        else np.linspace(0.05, 2.6, 24 if len(ratios) == 2 else 80)
    )
    points = np.tile(point, (len(grid) ** len(ratios), 1))
    points[:, ratios] = list(product(grid, repeat=len(ratios)))
    values = model(points)
    if scale >= 0:  # the best quarter also tries the neighbouring scales
        promising = np.argsort(values)[: max(len(values) // 4, 1)]
        for offset in (-0.05, 0.05):
            moved = points[promising]
            moved[:, scale] = point[scale] + offset
            moved_values = model(moved)
            better = moved_values < values[promising]
            points[promising[better]], values[promising[better]] = moved[better], moved_values[better]
    return [Minimum(values[k], points[k]) for k in np.argsort(values)[:30]]


def _scan(model: Model, thorough: bool) -> list[Minimum]:
    space = chain_coordinates(model)
    chains = [chain for chain in (0, 1) if (space.place[chain] >= 0).any()]
    found = [Minimum(0.0, model.parameters.centre)]
    if len(chains) == 1:
        return _scan_chain(model, model.parameters.centre, chains[0], thorough)[: _STARTS + thorough]
    seen = []
    # Each chain in turn, with the other at its best so far. The first turn's best is only a guess.
    for chain, tries in zip(chains * 2, (1, _STARTS + 1, 1, 1)):
        scans = [m for start in found[:tries] for m in _scan_chain(model, start.point, chain, thorough=False)]
        found = distinct(scans, model.parameters, 0.3)
        seen += found[:_STARTS]
    return distinct(seen, model.parameters, 0.15)[: 2 * _STARTS]


def _with_fourth_steps(model: Model, minimum: Minimum) -> list[Minimum]:
    """A line search for each G, which the scan of the lower steps left out.

    Extra jets can make a second dip, which must be kept so that the result can name it.
    """
    dips, runners_up = [minimum], []
    for axis in sorted({axis for axis in chain_coordinates(model).place[:, TOP_SCALE] if axis >= 0}):
        line = np.tile(dips[0].point, (36, 1))
        line[:, axis] = model.parameters.centre[axis] + np.linspace(-1.6, 0.85, len(line))
        values = model(line)
        padded = np.pad(values, 1, constant_values=np.inf)
        is_dip = (values <= padded[:-2]) & (values <= padded[2:])
        dips = [Minimum(values[k], line[k]) for k in np.argsort(values) if is_dip[k]] or dips
        runners_up += [dip for dip in dips[1:2] if dip.value < dips[0].value + _SECOND_DIP]
    return [dips[0], *runners_up]


def with_decay(model: Model, decay: Decay) -> Model:
    """The same events under another decay, with no constraint and no mass fixed."""
    cost, old = likelihood_of(model).changed(decay=decay), model.parameters
    nuisances = [other for other in old.others if other.name in cost.setup.nuisances]
    held = {nuisance.name: old.held.get(nuisance.name, 0.0) for nuisance in nuisances}
    return Model(cost, Parameters(decay.coordinates({}, cost.guess()), (*decay.shapes, *nuisances), held))


def suggested_starts(model: Model, simpler: Sequence[Array]) -> list[Minimum]:
    """The best of what the decay suggests for these masses of the simpler one."""
    parameters = model.parameters
    points = parameters.points(
        np.vstack([model.cost.decay.starts(masses, model.cost.guess()) for masses in simpler])
    )
    values = model(points)
    return distinct([Minimum(values[k], points[k]) for k in np.argsort(values)[:20]], parameters, 0.25)


def polish(model: Model, minima: list[Minimum], within: float, margin: float = _COMPETITIVE) -> list[Minimum]:
    polished, sketch, first = [], model.sketch(), first_axes(model, model.cost.size)
    for minimum in minima:
        axes = error_axes(sketch, minimum.point, first)
        polished.append(migrad(model, minimum.point, axes, within))
    polished = distinct(polished, model.parameters, 0.04)
    margin *= max(model.cost.size / 25, 1) ** 0.5
    return [minimum for minimum in polished if minimum.value < polished[0].value + margin]


def _rescanned(model: Model, scanned: Array, minima: list[Minimum]) -> list[Minimum]:
    """A scan at a wrong guess of the edge or the scale can hide the right basin. So can other basins."""
    place, moved = chain_coordinates(model).place[0], abs(minima[0].point - scanned)
    is_ambiguous = len(distinct(minima, model.parameters, 0.25)) > 1 and minima[1].value < minima[0].value + 6
    if not is_ambiguous and all(
        place[axis] >= 0 and moved[place[axis]] < most for axis, most in _GOOD_GUESS.items()
    ):
        return minima
    ratios = [axis for axis in place[[UPPER_RATIO, LOWER_RATIO]] if axis >= 0]
    seen = [minimum._replace(value=-np.inf) for minimum in minima]
    others = distinct([*seen, *_scan_ratios(model, minima[0].point, 0, ratios)], model.parameters, 0.25)
    margin, most = (np.inf, 5) if is_ambiguous else (_COMPETITIVE, 2)
    fresh = [other for other in others if -np.inf < other.value < minima[0].value + margin]
    return distinct(minima + polish(model, fresh[:most], within=0.3), model.parameters, 0.04)


def _with_mirrors(model: Model, minima: list[Minimum]) -> list[Minimum]:
    if not (mirrors := model.cost.decay.mirrors(model.values(minima[0].point))):
        return minima
    starts = [Minimum(0.0, point) for point in model.parameters.points(np.array(mirrors))]
    return distinct(minima + polish(model, starts, within=0.3), model.parameters, 0.04)


def _narrower_parent(model: Model, best: Minimum) -> Model | None:
    """With a perfect detector, the assumed width of Z can be all that blurs the fit. Test it."""
    cost = likelihood_of(model)
    width = cost.setup.recipe.detector.parent_width / 20
    note = (
        "The events show a narrower Z than the detector settings say, so the fit used parent_width "
        f"= {width:g}."
    )
    narrow = model.changed(cost=cost.changed(parent_width=width, note=note))
    return None if width == 0 or narrow.value(best.point) > best.value else with_sharpness(narrow, SHARPEST)


def rough_minima(model: Model, *, thorough: bool = False) -> list[Minimum]:
    """The basins of a blurred likelihood on a part of the events."""
    blurred = with_sharpness(model.softened().on_at_most(25 * len(model.parameters)), BLURRED)
    decay = model.cost.decay
    if (simpler := decay.simpler()) is not None:
        guide = with_decay(blurred.on_at_most(100), simpler)
        found = [guide.values(m.point)[: len(simpler.masses)] for m in polish(guide, _scan(guide, True), 0.3)]
        return _with_mirrors(blurred, polish(blurred, suggested_starts(blurred, found[:3])[:6], within=0.3))
    if not (chain_coordinates(model).place[:, TOP_SCALE] >= 0).any():
        starts = _scan(blurred, thorough)
        return _rescanned(blurred, starts[0].point, polish(blurred, starts, within=0.3))
    lower = blurred.changed(cost=likelihood_of(blurred).changed(decay=LowerSteps(decay.topology)))
    starts = polish(lower, _scan(lower, True), within=1.0, margin=100)
    return polish(blurred, [m for start in starts for m in _with_fourth_steps(blurred, start)], within=0.3)


def _leading(model: Model, minima: list[Minimum]) -> list[Minimum]:
    """A decay with more freedom than the events need has many minima that say the same."""
    values = model.on_at_most(300)(np.array([minimum.point for minimum in minima]))
    first, *others = np.argsort(values)
    rivals = [k for k in others if minima[k].value < minima[first].value + 3 or values[k] < values[first] + 3]
    return [minima[k] for k in (first, *rivals[:1])]


def search_smooth(model: Model) -> tuple[Model, list[Minimum]]:
    """The model as finally resolved, and its minima, deepest first."""
    cost = likelihood_of(model)
    soft = model.softened()
    minima = rough_minima(model)
    if cost.decay.simpler() is not None:
        minima = _leading(soft, minima)
    stages = [soft.on_at_most(1000)] if len(cost.columns) > 2000 else []
    if cost.sharpness == SHARP:
        stages.insert(0, with_sharpness(soft.on_at_most(300), USUAL))
    for stage in stages:
        minima = polish(stage, minima, within=0.1)
    for stage in model.stiffening():
        minima = polish(
            stage, minima, within=0.002 if stage is model and cost.decay.simpler() is None else 0.05
        )
    if cost.sharpness == SHARP and (narrow := _narrower_parent(model, minima[0])):
        return narrow, polish(narrow, minima[:1], within=0.002)
    return model, minima
