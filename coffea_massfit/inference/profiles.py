"""The cost minimised over all masses but one or two."""

from dataclasses import dataclass

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.search.evolution import search_by_evolution
from coffea_massfit.inference.search.minimisers import Minimum, migrad
from coffea_massfit.inference.search.strategies import descend
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import FORBIDDEN, Objective, coarse, has_likelihood
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.resources import require_count
from coffea_massfit.settings.base import choose

CONTOUR_LEVELS = {0.68: 2.30, 0.95: 6.18}
_GAUSSIAN_EVENTS = 400
_NEAR = 0.7  # in errors


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Profile:
    """A scan of one mass, from ``profile``.

    Attributes:
        name: The mass.
        values: Where it was held, in GeV.
        rise: The cost above the result's, with the other masses refitted; NaN where they cannot be.
        result: The fit that was scanned.
    """

    name: str
    values: Array
    rise: Array
    result: Result


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Contour:
    """Lines of equal cost in two masses, from ``contour``.

    Attributes:
        names: The two masses.
        lines: Closed, shaped (points, 2) in GeV, by the probability that they hold for a Gaussian cost.
        result: The fit that was scanned.
    """

    names: tuple[str, str]
    lines: dict[float, Array]
    result: Result


def _free_index(result: Result, name: str) -> int:
    """The place of a mass among the result's; an error if it was fixed."""
    names = result.names
    if (name := choose("mass", name, names)) in result.fixed:
        raise SettingsError(f"{name} is fixed in this fit")
    return names.index(name)


def _root(matrix: Array) -> Array:
    """The symmetric square root of a covariance matrix."""
    variances, turn = np.linalg.eigh(matrix)
    return np.asarray(turn * np.sqrt(np.maximum(variances, 1e-18)) @ turn.T)


def _refitted(model: Objective, point: Array, axes: Array) -> Minimum:
    """One Newton step on the coarse objective, where a smooth valley is nearly straight; or else MIGRAD."""
    if has_likelihood(model):
        values = coarse(model)(point + np.concatenate([np.zeros((1, len(point))), axes.T, -axes.T]))
        above, below = (values[1:] - values[0]).reshape(2, -1)
        step = (below - above) / (2 * np.maximum(above + below, 1))
        if values.max() < FORBIDDEN and step @ step < _NEAR**2:
            point = point + axes @ step
            return Minimum(model.value(point), point)
    return migrad(model, point, axes, within=0.05)


def _rise(result: Result, held: list[int], masses: Array) -> float:
    """With the masses ``held`` at these values, starting from the straight valley of the covariance."""
    model, best, _ = result.live()
    parameters, least = model.parameters, model.at_masses(best)
    columns = [parameters.names.index(result.names[k]) for k in held]
    offsets = masses - best[columns]
    free = np.isin(parameters.names, [*result.fixed, *parameters.held], invert=True)
    covariance = np.outer(free, free) * 1.0 if result.covariance is None else result.covariance
    if result.posterior is not None and result.covariance is not None:
        covariance = result.posterior.cost_covariance
        # Undo what widens the intervals beyond the cost, which has its nuisances held.
        whole = _root(result.covariance[np.ix_(held, held)])
        offsets = _root(covariance[np.ix_(columns, columns)]) @ np.linalg.solve(whole, offsets)
    regression = covariance[:, columns] @ np.linalg.pinv(covariance[np.ix_(columns, columns)])
    start = best + regression @ offsets
    start[: parameters.n_masses] = start[: parameters.n_masses].clip(0)
    start[parameters.n_masses :] = [
        np.clip(v, o.low, o.high) for v, o in zip(start[parameters.n_masses :], parameters.others)
    ]
    straight = model.at_masses(start)
    if straight >= FORBIDDEN or (
        result.covariance is not None and model.cost.weights.sum() > _GAUSSIAN_EVENTS
    ):
        return straight - least  # a large sample's valley is straight
    model = model.changed(parameters=parameters.fixing({parameters.names[k]: start[k] for k in columns}))
    point = model.parameters.point(start)
    if len(point) == 0:
        return straight - least
    if result.covariance is None:
        is_quick = model.cost.seconds < 2e-5  # then search properly: ξ² has many dips
        found = search_by_evolution(model, [point], explores=True)[0] if is_quick else descend(model, point)
    else:  # the covariance at fixed ``held`` gives the minimiser its first steps
        variances, turn = np.linalg.eigh(covariance - regression @ covariance[columns])
        steps = (turn * np.sqrt(np.maximum(variances, 1e-12))).T[-len(point) :]
        axes = (
            np.nan_to_num(
                model.parameters.points(abs(start + 0.01 * steps)) - model.parameters.point(abs(start))
            ).T
            / 0.01
        )
        found = _refitted(model, point, axes + 1e-6 * np.eye(len(point)))
    return min(found.value, straight) - least


def profile(result: Result, name: str, points: int = 17) -> Profile:
    """Scan one mass over about three errors each way, refitting the others.

    The scan is as wide as the intervals: it has the calibration and the nuisances in it.

    Args:
        result: From ``fit``.
        name: The mass.
        points: How many values to try.
    """
    index = _free_index(result, name)
    value, low, high = result.estimates[result.names[index]]
    reach = 0.15 * float(np.median(result.masses))
    down, up = (
        (reach, reach)
        if low is None or high is None
        else 3 * np.maximum([value - low, high - value], (high - low) / 3)
    )
    steps = np.linspace(-1, 1, require_count(points, "points", 3))
    values = value + steps * np.where(steps < 0, min(down, value), up)
    rise = np.array([_rise(result, [index], np.array([mass])) for mass in values])
    return Profile(result.names[index], values, np.where(rise > FORBIDDEN / 2, np.nan, rise), result)


def contour(result: Result, first: str, second: str, points: int = 16) -> Contour:
    """Find the 68% and 95% lines in two masses, along rays from the minimum.

    Args:
        result: From ``fit``, by the likelihood or χ².
        first: The mass on the first axis.
        second: The mass on the second.
        points: The number of rays.
    """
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
    return Contour((result.names[held[0]], result.names[held[1]]), closed, result)
