"""The blind search of the likelihood: a scan of a blurred copy, then MIGRAD on ever sharper ones."""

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
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE, LOWER_RATIO, UPPER_RATIO
from coffea_massfit.model.likelihood import BLURRED, SHARP, SHARPEST, USUAL, Likelihood, Sharpness
from coffea_massfit.model.scales import RIVAL_EDGE, SOFTER_JETS
from coffea_massfit.model.terms import Model

_RATIO_GRID = np.array([0.2, 0.45, 0.68, 0.9, 1.12, 1.36, 1.65, 2.0])
_STARTS = 3
_COMPETITIVE = 12.0  # per 25 events: a minimum this far above the best is not followed further


def likelihood_of(model: Model) -> Likelihood:
    return cast(Likelihood, model.cost)


def _with_sharpness(model: Model, sharpness: Sharpness) -> Model:
    return model.changed(cost=likelihood_of(model).resolved(sharpness))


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
    scaled = [p for start in starts for p in _best_scales(model, start, chain, ratios, thorough)]
    return distinct([m for p in scaled for m in _scan_ratios(model, p, chain, ratios)], model.parameters, 0.3)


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
    for chain in chains * 2:  # each chain in turn, with the other at its best so far
        found = _scan_chain(model, found[0].point, chain, thorough=False)
        seen += found[:_STARTS]
    return distinct(seen, model.parameters, 0.15)[: 2 * _STARTS]


def polish(model: Model, minima: list[Minimum], within: float) -> list[Minimum]:
    polished = []
    for minimum in minima:
        axes = error_axes(model, minimum.point, first_axes(model, len(model.cost.columns)))
        polished.append(migrad(model, minimum.point, axes, within))
    polished = distinct(polished, model.parameters, 0.04)
    margin = _COMPETITIVE * max(len(model.cost.columns) / 25, 1) ** 0.5
    return [minimum for minimum in polished if minimum.value < polished[0].value + margin]


def _narrower_parent(model: Model, best: Minimum) -> Model | None:
    """With a perfect detector, the assumed width of Z can be all that blurs the fit. Test it."""
    cost = likelihood_of(model)
    narrow = model.changed(cost=cost.with_detector(parent_width=cost.setup.recipe.detector.parent_width / 20))
    if narrow.value(best.point) > best.value + 1e-9:
        return None
    return _with_sharpness(narrow, SHARPEST)


def rough_minima(model: Model, *, thorough: bool = False) -> list[Minimum]:
    """The basins of a blurred likelihood on a part of the events."""
    soft = model.softened()
    blurred = _with_sharpness(soft.on_at_most(25 * len(model.parameters)), BLURRED)
    return polish(blurred, _scan(blurred, thorough), within=0.3)


def search_smooth(model: Model) -> tuple[Model, list[Minimum]]:
    """The model as finally resolved, and its minima, deepest first."""
    cost = likelihood_of(model)
    soft = model.softened()
    minima = rough_minima(model)
    stages = [soft.on_at_most(1000)] if len(cost.columns) > 2000 else []
    if cost.sharpness == SHARP:
        stages.insert(0, _with_sharpness(soft.on_at_most(300), USUAL))
    for stage in stages:
        minima = polish(stage, minima, within=0.1)
    for stage in model.stiffening():
        minima = polish(stage, minima, within=0.002 if stage is model else 0.05)
    if cost.sharpness == SHARP and (narrow := _narrower_parent(model, minima[0])):
        return narrow, polish(narrow, minima[:1], within=0.002)
    return model, minima
