"""Where a search starts, and the descent from each start to its nearest minimum.

Each proposer offers points in the light of the basins that those before it have found.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import (
    EDGE,
    JET_SCALE,
    LOWER_RATIO,
    RIVAL_EDGE,
    TOP_SCALE,
    UPPER_RATIO,
)
from coffea_massfit.model.costs import SmoothCost
from coffea_massfit.model.decay import LowerSteps
from coffea_massfit.model.fit_parameters import Parameters
from coffea_massfit.model.objective import FORBIDDEN, Objective, is_smooth
from coffea_massfit.search.first_guess import SOFTER_JETS, guess_for
from coffea_massfit.search.minimisers import (
    FINAL,
    ROUGH,
    Minimum,
    Slope,
    Stop,
    chain_coordinates,
    distinct,
    error_axes,
    evolve_down,
    first_axes,
    islands,
    migrad,
    score_down,
    settle,
)

SAME = 0.04  # a distance in the coordinates that is none
OPTIMISM = 3.0  # how many times the fall that its slope promises a start may yet make
_LEEWAY = 3.0  # at 25 signal events: a minimum is followed if it comes within so many times of competing
_RESTARTS = 4


def _by_scoring(model: Objective[SmoothCost], start: Array, within: float, is_pointless: Stop) -> Minimum:
    """The minimum nearest to ``start``. Where precision is asked for, MIGRAD ends what scoring cannot."""
    found = score_down(model, start, within, is_pointless)
    for _ in range(_RESTARTS if within < ROUGH else 0):
        if found.converged or not found.value < FORBIDDEN:
            break
        axes = error_axes(
            model.near(found.point), found.point, first_axes(model, model.signal_size(found.point))
        )
        found = migrad(model, found.point, axes, within)
    return found


def _leeway(model: Objective, best: Minimum) -> float:
    """A stand-in's flaws grow with the number of events."""
    return float(_LEEWAY * max(model.signal_size(best.point) / 25, 1) ** 0.5)


def descended(
    model: Objective,
    starts: Sequence[Array],
    within: float,
    known: Sequence[Minimum] = (),
    give_up: Stop | None = None,
) -> list[Minimum]:
    """The ``known`` minima and those nearest to the ``starts``, deepest first, as far as they are worth
    following.

    The deepest is found to about ``within`` in the cost. A smooth descent also ends where it should
    ``give_up``.
    """
    found, count = list(known), model.parameters.n_mass_axes

    def is_pointless(slope: Slope, promised: float) -> bool:
        """Whether it has come to a minimum that is known, or will stay above one and needs no precision."""
        lowest = slope.value - OPTIMISM * promised
        return bool(give_up and give_up(slope, promised)) or any(
            lowest > (other.value if promised < ROUGH else model.cost.competing_cost(other.value, _LEEWAY))
            or (
                slope.value > other.value and abs(slope.point - other.point)[:count].max(initial=0) < 2 * SAME
            )
            for other in found
        )

    if len(model.parameters) == 0:
        found += [Minimum(model.value(start), start) for start in starts]
    elif is_smooth(model):
        for start in starts:
            found.append(_by_scoring(model, start, within, is_pointless))
    elif within < ROUGH:
        found += [settle(model, start) for start in starts]
    elif len(starts):
        found += evolve_down(model, starts)
    found = distinct(found, model.parameters, SAME if within < ROUGH else 2 * SAME)
    if len(found) < 2:
        return found
    highest = model.cost.competing_cost(found[0].value, _leeway(model, found[0]))
    return [minimum for minimum in found if minimum.value <= highest]


def polished(model: Objective, starts: Sequence[Array], within: float = FINAL) -> list[Minimum]:
    """``descended``, with constraints that tighten step by step."""
    for stage in model.stiffening():
        minima = descended(stage, starts, within if stage is model else max(within, 0.05))
        starts = [minimum.point for minimum in minima]
    return minima


def descend(model: Objective, point: Array) -> Minimum:
    """The nearest minimum."""
    return polished(model, [point])[0]


def precision_for(model: Objective) -> float:
    """How near a minimum is worth finding. A rugged cost's result is a mean, not its deepest dip."""
    return ROUGH if model.cost.kind.is_rugged else FINAL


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
    if space.place[chain, EDGE] >= 0 and chain not in space.topology.dilepton_chains:
        return _scan_jet_pair(model, point, space.place[chain, EDGE], ratios)
    scaled = [p for start in starts for p in _best_scales(model, start, chain, ratios, thorough)]
    return distinct([m for p in scaled for m in _scan_ratios(model, p, chain, ratios)], model.parameters, 0.3)


def _scan_jet_pair(model: Objective, point: Array, edge: int, ratios: list[int]) -> list[Minimum]:
    """Many pairs with a jet are wrong ones, so their edge is not known before the scan."""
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


Proposer = Callable[[Objective, Sequence[Minimum]], list[Array]]

_EVENTS_PER_PARAMETER, _SUGGESTIONS = 25, 6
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
        )[:_SUGGESTIONS]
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


PROPOSERS: list[Proposer] = [_from_scan, _from_valley, _from_mirrors, _from_clearings]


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


def basins(model: Objective, simpler: Sequence[Array] | None = None) -> list[Minimum]:
    """The minima of the objective's guide, deepest first.

    The masses that fit its ``simpler`` decay, if those are known, save the scans.
    """
    if model.parameters.n_mass_axes == 0:
        return [Minimum(0.0, model.parameters.centre)]
    guide, found = guide_of(model), list[Minimum]()

    def from_simpler(guide: Objective, found: Sequence[Minimum]) -> list[Array]:
        return [start.point for start in suggested(guide, simpler or ())[:_SUGGESTIONS]]

    for propose in [from_simpler, _from_mirrors] if simpler else PROPOSERS:
        if starts := propose(guide, found):
            found = descended(guide, starts, ROUGH, found)
    return found
