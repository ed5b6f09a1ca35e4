"""From starts to the minima nearest to them, and the choice among those."""

from collections.abc import Sequence

from coffea_massfit.inference.search.evolution import evolve_down, settle
from coffea_massfit.inference.search.minimisers import (
    FINAL,
    ROUGH,
    Minimum,
    distinct,
    error_axes,
    first_axes,
    migrad,
)
from coffea_massfit.inference.search.scoring import Slope, Stop, score_down
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost_interface import SmoothCost
from coffea_massfit.model.objective import FORBIDDEN, Objective, is_smooth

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
