"""The local minimiser of a smooth cost: the method of scoring, with BFGS corrections.

The events' own gradients give a Hessian for free (Berndt, Hall, Hall and Hausman, Ann. Econ. Soc. Meas. 3
(1974) 653). MIGRAD cannot use them, and needs about three times as many evaluations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coffea_massfit.inference.search.minimisers import WIDEST, Minimum, first_axes, hessian
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost_interface import SmoothCost
from coffea_massfit.model.objective import FORBIDDEN, Objective

_STEP = 0.04  # for a derivative, in errors at fixed other parameters: too long to feel single precision
_LONGEST_MOVE = 0.6
_ITERATIONS, _REMEMBERED = 30, 4


class Slope(NamedTuple):
    """The objective's ``value`` at ``point``, and its first and second derivatives there."""

    point: Array
    value: float
    gradient: Array
    curvature: Array

    @property
    def errors(self) -> Array:
        """Of each coordinate, while the others are fixed."""
        return np.asarray(np.sqrt(2 / np.diag(self.curvature)))


Stop = Callable[[Slope, float], bool]


class _Probe(NamedTuple):
    """At some points: the objective, the events' part of it, and each event's density."""

    values: Array
    of_events: Array
    densities: Array


def _probe(model: Objective[SmoothCost], points: Array) -> _Probe:
    """The objective's parts at rows of ``points``."""
    values = model.parameters.values(points)
    costs, densities = model.cost.with_densities(values)
    totals = costs + 0 * values[:, 0] + sum(term(values) for term in model.penalties)
    return _Probe(np.fmin(totals, FORBIDDEN), costs, densities)


def penalty_slope(model: Objective, point: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and the curvature of the constraints and the priors, which are cheap and can be steep."""

    def penalty(points: Array) -> Array:
        values = model.parameters.values(points)
        return np.nan_to_num(sum(term(values) for term in model.penalties), nan=0.0, posinf=0.0)

    gradient = np.subtract(*penalty(point + np.vstack([np.diag(steps), -np.diag(steps)])).reshape(2, -1))
    sizes, turn = np.linalg.eigh(hessian(penalty, point, np.diag(steps)))
    return gradient / (2 * steps), (turn * abs(sizes)) @ turn.T / np.outer(steps, steps)


def _slope(model: Objective[SmoothCost], point: Array, here: _Probe, errors: Array) -> Slope:
    """From one step along each coordinate, away from its nearer bound. ``here`` is at ``point``."""
    low, high = model.parameters.bounds.T
    steps = _STEP * errors * np.where(point - low < high - point, 1, -1)
    moved = _probe(model, point + np.diag(steps))
    is_allowed = moved.values < FORBIDDEN
    scores = is_allowed[:, None] * np.log(moved.densities / here.densities) / steps[:, None]
    curvature = 2 * (scores * model.cost.weights) @ scores.T
    rises = np.where(is_allowed, moved.of_events - here.of_events, 0.0)
    gradient = rises / steps - 0.5 * np.diag(curvature) * steps
    if model.penalties:
        inner = point.clip(low + abs(steps), high - abs(steps))
        further = penalty_slope(model, inner, abs(steps) / 4)
        gradient, curvature = gradient + further[0] + further[1] @ (point - inner), curvature + further[1]
    return Slope(point, float(here.values[0]), gradient, curvature + np.eye(len(point)) * 2 / WIDEST**2)


def _corrected(slopes: list[Slope]) -> Array:
    """The last curvature, after a BFGS update for each of the last steps."""
    curvature = slopes[-1].curvature
    for before, after in zip(slopes[-1 - _REMEMBERED :], slopes[-1 - _REMEMBERED :][1:]):
        step, change = after.point - before.point, after.gradient - before.gradient
        expected = curvature @ step
        seen, due = step @ change, step @ expected
        if seen < 0.2 * due:  # Powell's damping keeps it positive
            change = expected + 0.8 * due / (due - seen) * (change - expected)
        curvature = (
            curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / due
        )
    return curvature


def _newton_step(slope: Slope, curvature: Array, bounds: Array) -> Array:
    """Coordinates that press against a bound stay there."""
    low, high = bounds.T
    is_free = np.where(slope.gradient > 0, slope.point > low, slope.point < high)
    step = np.zeros(len(is_free))
    step[is_free] = -np.linalg.lstsq(curvature[is_free][:, is_free], slope.gradient[is_free], 1e-15)[0]
    return step


def _along(model: Objective[SmoothCost], slope: Slope, step: Array) -> tuple[Array, _Probe] | None:
    """A lower point in the direction of ``step``, if there is one."""
    longest, fall = _LONGEST_MOVE / (abs(step).max() + 1e-300), -slope.gradient @ step
    length, best = min(1.0, longest), None
    for _ in range(5):
        point = (slope.point + length * step).clip(*model.parameters.bounds.T)
        probe = _probe(model, point[None])
        if not probe.values[0] < (slope.value if best is None else best[1].values[0]):
            if best is not None:
                break
        else:
            best = point, probe
        # The lowest point of the parabola through what is known.
        bend = (probe.values[0] - slope.value + fall * length) / length**2
        better = min(fall / (2 * bend) if bend > 0 else np.inf, 4 * length, longest)
        if best is not None and better < 1.8 * length:
            break
        length = max(better, 0.15 * length)
    return best


def score_down(
    model: Objective[SmoothCost],
    start: Array,
    within: float,
    is_pointless: Stop | None = None,
) -> Minimum:
    """The minimum nearest to ``start``, to about ``within`` in the cost.

    It stops early once ``is_pointless`` says so, given the present slope and the fall that it promises.
    """
    bounds, errors = model.parameters.bounds, np.diag(first_axes(model, len(model.cost.weights)))
    point = model.parameters.inside(start).clip(*bounds.T)
    here, slopes = _probe(model, point[None]), list[Slope]()
    if not here.values[0] < FORBIDDEN or len(point) == 0:
        return Minimum(float(here.values[0]), point, len(point) == 0)
    for _ in range(_ITERATIONS):
        slopes.append(slope := _slope(model, point, here, errors))
        if (slope.errors < 0.2 * errors).any():  # the steps were too long for this slope
            slopes[-1] = slope = _slope(model, point, here, slope.errors)
        errors, step = slope.errors, _newton_step(slope, _corrected(slopes), bounds)
        promised = -0.5 * float(slope.gradient @ step)
        if is_pointless is not None and is_pointless(slope, promised):
            return Minimum(slope.value, point)
        lower = _along(model, slope, step) if promised > 0.1 * within else None
        if lower is None:
            return Minimum(slope.value, point, bool(promised < max(within, 0.05)))
        point, here = lower
        if max(promised, slope.value - here.values[0]) < 2 * within:
            return Minimum(float(here.values[0]), point)
    return Minimum(float(here.values[0]), point, False)
