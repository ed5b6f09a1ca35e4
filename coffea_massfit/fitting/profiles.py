"""The cost minimised over all masses but one or two."""

from dataclasses import dataclass

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.fitting.minimising import migrad
from coffea_massfit.fitting.objective import FORBIDDEN
from coffea_massfit.fitting.result import Result
from coffea_massfit.fitting.search_mismatch import search_mismatch
from coffea_massfit.fitting.searching import descend
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.resources import require_count
from coffea_massfit.settings.base import choose

CONTOUR_LEVELS = {0.68: 2.30, 0.95: 6.18}
_GAUSSIAN_EVENTS = 400


@dataclass(frozen=True, eq=False)
class Profile:
    """``rise`` is the cost above the result's, with the other masses refitted at each of ``values``."""

    name: str
    values: Array
    rise: Array
    result: Result


@dataclass(frozen=True, eq=False)
class Contour:
    """Closed lines, shaped (points, 2), by the probability that they would hold for a Gaussian cost."""

    names: tuple[str, str]
    lines: dict[float, Array]
    result: Result


def _free_index(result: Result, name: str) -> int:
    names = result.topology.names
    if (name := choose("mass", name, names)) in result.fixed:
        raise SettingsError(f"{name} is fixed in this fit")
    return names.index(name)


def _rise(result: Result, held: list[int], values: Array) -> float:
    """With the masses ``held`` at ``values``, starting from the straight valley that the covariance gives."""
    objective, _ = result._live()
    names, best = result.topology.names, np.array(result.masses)
    free = np.array([name not in result.fixed for name in names], float)
    covariance = np.outer(free, free) if result.covariance is None else result.covariance
    regression = covariance[:, held] @ np.linalg.pinv(covariance[np.ix_(held, held)])
    start = np.maximum(best + regression @ (values - best[held]), 0)
    straight = objective.at_masses(start)
    if straight >= FORBIDDEN or (result.covariance is not None and result.n_events > _GAUSSIAN_EVENTS):
        return straight - result.cost  # a large sample's valley is straight
    raw = start * objective.response
    objective = objective.changed(
        space=objective.space.with_values({**objective.space.fixed, **{names[k]: raw[k] for k in held}})
    )
    point = objective.space.point(raw)
    if len(point) == 0:
        return straight - result.cost
    if result.covariance is None:
        is_quick = objective.cost.seconds < 2e-5  # then search properly: ξ² has many dips
        found = (
            search_mismatch(objective, [point], explores=True)[0] if is_quick else descend(objective, point)
        )
    else:  # the covariance at fixed ``held`` gives the minimiser its first steps
        variances, turn = np.linalg.eigh(covariance - regression @ covariance[held])
        steps = (turn * np.sqrt(np.maximum(variances, 1e-12))).T[-len(point) :]
        axes = np.array([objective.space.point(abs(raw + 0.01 * step)) - point for step in steps]).T / 0.01
        found = migrad(objective, point, axes + 1e-6 * np.eye(len(point)), within=0.05)
    return min(found.value, straight) - result.cost


def profile(result: Result, name: str, points: int = 17) -> Profile:
    """A scan of one mass over about three errors each way. It is the raw cost, before any interval scale."""
    index = _free_index(result, name)
    value, low, high = result.estimates[result.topology.names[index]]
    reach = 0.15 * float(np.median(result.masses))
    down, up = (
        (reach, reach)
        if low is None or high is None
        else 3 * np.maximum([value - low, high - value], (high - low) / 3)
    )
    steps = np.linspace(-1, 1, require_count(points, "points", 3))
    values = value + steps * np.where(steps < 0, min(down, value), up)
    rise = np.array([_rise(result, [index], np.array([mass])) for mass in values])
    return Profile(result.topology.names[index], values, np.where(rise > FORBIDDEN / 2, np.nan, rise), result)


def contour(result: Result, first: str, second: str, points: int = 16) -> Contour:
    """The 68% and 95% lines of the raw cost in two masses, found along rays from the minimum."""
    held = [_free_index(result, first), _free_index(result, second)]
    if result.covariance is None:
        raise FitError("ξ² has no probabilistic scale, so it has no contours; use the likelihood or chi2")
    if held[0] == held[1]:
        raise SettingsError("a contour needs two different masses")
    centre = np.array(result.masses)[held]
    variances, turn = np.linalg.eigh(result.covariance[np.ix_(held, held)])
    angles = np.linspace(0, 2 * np.pi, require_count(points, "points", 4), endpoint=False)
    rays = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ (turn * np.sqrt(np.maximum(variances, 0))).T
    radii, reached = np.array([0.0, 1.6, 3.0, 5.0]), []
    for ray in rays:
        depths = [0.0]
        for radius in radii[1:]:
            rise = _rise(result, held, np.maximum(centre + radius * ray, 0))
            depths.append(max(float(np.sqrt(np.clip(rise, 0, 100))), depths[-1] + 1e-9))
            if rise > max(CONTOUR_LEVELS.values()):
                break
        reached.append(np.interp(np.sqrt(list(CONTOUR_LEVELS.values())), depths, radii[: len(depths)]))
    lines = np.maximum(centre + np.array(reached).T[:, :, None] * rays, 0)
    closed = {level: np.concatenate([line, line[:1]]) for level, line in zip(CONTOUR_LEVELS, lines)}
    return Contour((result.topology.names[held[0]], result.topology.names[held[1]]), closed, result)
