"""Scans of the plain cascade's coordinates, which give the search of a smooth cost its starts."""

from itertools import product

import numpy as np

from coffea_massfit.inference.costs.first_guess import SOFTER_JETS
from coffea_massfit.inference.search.minimisers import Minimum, chain_coordinates, distinct
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import (
    EDGE,
    JET_SCALE,
    LOWER_RATIO,
    RIVAL_EDGE,
    TOP_SCALE,
    UPPER_RATIO,
)
from coffea_massfit.model.objective import Objective

_RATIO_GRID = np.array([0.2, 0.45, 0.68, 0.9, 1.12, 1.36, 1.65, 2.0])
_STARTS = 3
_SECOND_DIP = 15  # in −2 ln L, before its other masses have moved to suit it


def _best_scales(
    model: Objective, point: Array, chain: int, ratios: list[int], thorough: bool
) -> list[Array]:
    """A line search at a few unlike ratios: at a badly wrong pair, no scale stands out.

    A second scale, well apart, is followed too: always if it is ``thorough``, or else if it does nearly as
    well.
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


def _scan_chain(model: Objective, point: Array, chain: int, thorough: bool) -> list[Minimum]:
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


def _scan_jet_pair(model: Objective, point: Array, edge: int, ratios: list[int]) -> list[Minimum]:
    """Most pairs of jets are wrong ones, so their edge is not known before the scan."""
    edges = model.parameters.centre[edge] + np.linspace(-0.5, 0.7, 13)
    grid = list(product(edges, *[np.linspace(0.25, 2.3, 9 if len(ratios) == 1 else 4)] * len(ratios)))
    points = np.tile(point, (len(grid), 1))
    points[:, [edge, *ratios]] = grid
    values = model(points)
    return distinct([Minimum(values[k], points[k]) for k in np.argsort(values)[:30]], model.parameters, 0.3)


def _scan_ratios(model: Objective, point: Array, chain: int, ratios: list[int]) -> list[Minimum]:
    """The lowest points of a grid over one chain's two mass ratios."""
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


def scan_grid(model: Objective) -> list[Minimum]:
    """A few low points that lie well apart, the lowest first."""
    space = chain_coordinates(model)
    chains = [chain for chain in (0, 1) if (space.place[chain] >= 0).any()]
    found = [Minimum(0.0, model.parameters.centre)]
    if len(chains) == 1:
        return _scan_chain(model, model.parameters.centre, chains[0], thorough=True)[: _STARTS + 1]
    seen = []
    # Each chain in turn, with the other at its best so far. The first turn's best is only a guess.
    for chain, tries in zip(chains * 2, (1, _STARTS + 1, 1, 1)):
        scans = [m for start in found[:tries] for m in _scan_chain(model, start.point, chain, thorough=False)]
        found = distinct(scans, model.parameters, 0.3)
        seen += found[:_STARTS]
    return distinct(seen, model.parameters, 0.15)[: 2 * _STARTS]


def with_fourth_steps(model: Objective, minimum: Minimum) -> list[Minimum]:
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
