"""The cost minimised over everything but one quantity, or two masses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.results import Result
from coffea_massfit.inference.summary import reported_masses, source_errors
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.costs import Cost
from coffea_massfit.model.decay import Decay
from coffea_massfit.model.masses import named
from coffea_massfit.model.nuisances import Shift
from coffea_massfit.model.objective import FORBIDDEN, Objective
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.records import Estimate, Shown, Table
from coffea_massfit.resources import require_count
from coffea_massfit.sample.weights import weight_per_event
from coffea_massfit.search.minimisers import Minimum
from coffea_massfit.search.searching import refit
from coffea_massfit.search.starts import descend
from coffea_massfit.settings.base import choose
from coffea_massfit.setup.options import has_likelihood
from coffea_massfit.uncertainty.systematics import cost_axes

_EVENTS = 2000  # the shift hardly depends on which events measure it


def with_jet_scale_shift(
    result: Result, model: Objective, best: Minimum, uncertainty: float | None
) -> Result:
    """Half the change of each mass between jets scaled down and up, with the MET following if it does."""
    if uncertainty is None:
        return result
    model = model.on_at_most(_EVENTS)

    def shifted(cost: Cost, change: float) -> Cost:
        # The weight column carries the fit's weights through, in case an event turns singular.
        columns = replace(cost.columns, weight=cost.weights)
        columns = Shift(jet_scale=math.log1p(change)).of_events(columns, cost.setup.recipe)
        return cost.on(columns, columns.weight)

    def refit(change: float) -> Array:
        changed = model.changed(cost=model.cost.each(lambda cost: shifted(cost, change)))
        return reported_masses(model, model.values(descend(changed, best.point).point))

    shift = named(result.names, (refit(uncertainty) - refit(-uncertainty)) / 2)
    return replace(result, jet_scale_uncertainty=uncertainty, jet_scale_shift=shift)


CONTOUR_LEVELS = {0.68: 2.30, 0.95: 6.18}
_SMOOTHING, _HELD = 0.5, 0.03  # in errors: the width of a kernel, and how tightly a quantity is held


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class Profile(Shown):
    """A scan of one quantity, from ``profile``.

    Attributes:
        name: The mass, difference, edge or yield.
        values: Where it was held, in GeV or in events.
        rise: The cost above the result's, with the rest refitted; NaN where it cannot be.
        result: The fit that was scanned.
        statistical: Whether the nuisances were held.
    """

    name: str
    values: Array
    rise: Array
    result: Result
    statistical: bool = False

    @property
    def estimate(self) -> Estimate:
        """The result's own."""
        return {**self.result.yields, **self.result.estimates}[self.name]

    def _summary(self) -> tuple[str, list[Table], list[str]]:
        """The caption, the table and no warnings."""
        rows = [[f"{value:.2f}", f"{rise:.2f}"] for value, rise in zip(self.values, self.rise)]
        caption = f"Profile of {self.name}" + ", statistical part" * self.statistical
        return caption, [([self.name, "rise of the cost"], rows)], []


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


def _narrowed(result: Result, held: list[int], masses: Array) -> Array:
    """These masses, with whatever widens the intervals beyond the cost undone."""
    if result.posterior is None or result.covariance is None:
        return masses
    columns, best = (
        [result.posterior.names.index(result.names[k]) for k in held],
        np.array(result.masses)[held],
    )
    of_cost, whole = (
        result.posterior.cost_covariance[np.ix_(columns, columns)],
        result.covariance[np.ix_(held, held)],
    )
    return np.asarray(best + _root(of_cost) @ np.linalg.solve(_root(whole), masses - best))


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
    regression = covariance[:, columns] @ np.linalg.pinv(covariance[np.ix_(columns, columns)])
    start = best + regression @ offsets
    start[: parameters.n_masses] = start[: parameters.n_masses].clip(0)
    start[parameters.n_masses :] = [
        np.clip(v, o.low, o.high) for v, o in zip(start[parameters.n_masses :], parameters.others)
    ]
    straight = model.at_masses(start)
    if straight >= FORBIDDEN:
        return straight - least
    model = model.changed(parameters=parameters.fixing({parameters.names[k]: start[k] for k in columns}))
    point, axes = model.parameters.point(start), None
    if result.covariance is not None and len(point):  # the errors that are left at these masses
        variances, turn = np.linalg.eigh(covariance - regression @ covariance[columns])
        steps = (turn * np.sqrt(np.maximum(variances, 1e-12))).T[-len(point) :]
        moved = model.parameters.points(abs(start + 0.01 * steps)) - model.parameters.point(abs(start))
        axes = np.nan_to_num(moved).T / 0.01 + 1e-6 * np.eye(len(point))
    return min(refit(model, point, axes).value, straight) - least


def _of_draws(result: Result, names: list[str]) -> Callable[[Array], float]:
    """−2 ln of the posterior's density in these quantities, over its peak.

    A rugged cost's own profile would hop from one chance dip to the next.
    """
    from scipy.stats import gaussian_kde

    assert result.posterior is not None
    weights, drawn = (
        result.posterior.weights,
        result.live().model.cost.decay.quantities(result.posterior.draws),
    )
    draws = np.array([drawn[name] for name in names])
    if not np.ptp(draws, axis=1).all():
        raise SettingsError(f"{names[0]} is fixed in this fit")
    mean = (draws @ weights)[:, None]
    density = gaussian_kde(mean + (draws - mean) / math.hypot(1, _SMOOTHING), _SMOOTHING, weights)
    peak = density.logpdf(np.hstack([mean, draws[:, np.argsort(weights)[-200:]]])).max()
    return lambda values: max(2 * float(peak - density.logpdf(values)[0]), 0.0)


def _rugged_scan(result: Result, name: str, statistical: bool) -> Callable[[float], float]:
    """The rise of ``_of_draws`` in one quantity, narrowed to its ``statistical`` part or not."""
    of_draws, parts, value = (
        _of_draws(result, [name]),
        source_errors(result, name),
        result.estimates[name].value,
    )
    kept = parts["statistical"] / math.hypot(*parts.values()) if statistical else 1.0
    return lambda at: of_draws(np.array([value + (at - value) / kept]))


def _mass_scan(result: Result, name: str) -> tuple[Callable[[float], float], float]:
    """The rise of the cost with a mass held at a value, and its error under that cost; 0 if it has none."""
    index, posterior = _free_index(result, name), result.posterior
    variance = np.diag(posterior.cost_covariance)[posterior.names.index(name)] if posterior else 0.0
    return lambda mass: _rise(result, [index], np.array([mass])), math.sqrt(variance)


@dataclass(frozen=True)
class _Held(Constraint):
    """Holds a difference or an edge at a ``value``, to a small ``error`` in GeV."""

    name: str
    value: float
    error: float

    def pulls(self, masses: Array, decay: Decay, softness: float = 0.0) -> Array:
        return np.asarray((decay.quantities(masses)[self.name] - self.value) / self.error)[:, None]

    def labels(self) -> list[str]:
        return [self.name]


def _derived_scan(result: Result, name: str) -> tuple[Callable[[float], float], float]:
    """The rise of the cost with a difference or an edge held at a value, and its error under that cost."""
    model, best, _ = result.live()
    if result.posterior is None:
        raise FitError("ξ² has no probabilistic scale; scan a mass, or use relative_xi2 or the likelihood")
    centre = model.parameters.point(best)
    axes = cost_axes(model, result.posterior.cost_covariance, centre)

    def quantity(points: Array) -> Array:
        """The quantity's value in GeV at each point."""
        return model.cost.decay.quantities(model.parameters.values(points))[name]

    slopes = (quantity(centre + 0.01 * axes.T) - quantity(centre[None])) / 0.01
    if not (error := float(np.linalg.norm(slopes))) > 1e-6:
        raise SettingsError(f"{name} is fixed in this fit")
    along, least = axes @ slopes / error**2, model.value(centre)

    def rise(value: float) -> float:
        point = centre
        for _ in range(12):  # along the straight valley, until it has the value
            point = point + np.nan_to_num(value - quantity(point[None])) * along
        held = model.changed(constraints=(*model.constraints, _Held(name, value, _HELD * error)))
        return min(refit(held, point, axes).value, held.value(point)) - least

    return rise, error


def _yield_scan(result: Result, name: str) -> Callable[[float], float]:
    """The rise of −2 ln L with one yield held at a number of events, and the others refitted."""
    model, best, _ = result.live()
    assert has_likelihood(model)  # no other has yields
    scans = []
    for part, apparent in model.cost.at(best):
        members, unit = part.membership(apparent), weight_per_event(part.weights)
        if name in members.terms:
            scans.append((members.components(), list(members.terms).index(name), unit))
    fitted = [components.fit() for components, _, _ in scans]
    sizes = np.array([yields.sizes[place] / unit for yields, (_, place, unit) in zip(fitted, scans)]) + 1e-9

    def rise(value: float) -> float:
        """The categories keep their shares of the yield."""
        held = zip(scans, value * sizes / sizes.sum())
        return sum(
            components.fit({place: size * unit}).cost for (components, place, unit), size in held
        ) - sum(yields.cost for yields in fitted)

    return rise


def profile(result: Result, name: str, points: int = 17, *, statistical: bool = False) -> Profile:
    """Scan one quantity over about three errors each way, refitting the rest.

    The scan is the likelihood itself. Its width can differ from the interval's, which follows the events' own
    scatter. The nuisances enter through their linear effect on the quantity. A
    yield is scanned at the best masses. For the relative ξ², it is −2 ln of the posterior's density instead.

    Args:
        result: From ``fit``.
        name: A mass, a difference such as ``"Y-X"``, the edge ``"mll"``, or a yield such as ``"signal"``.
        points: How many values to try.
        statistical: Whether to hold the nuisances, which leaves the statistical part alone.
    """
    estimates = {**result.yields, **result.estimates}
    name = choose("mass, difference, edge or yield", name, estimates)
    (value, low, high), error = estimates[name], 0.0
    if name in result.estimates and result.live().model.cost.kind.is_rugged:
        rise = _rugged_scan(result, name, statistical)
    elif name in result.names:
        rise, error = _mass_scan(result, name)
    elif name in result.derived:
        rise, error = _derived_scan(result, name)
    else:
        rise = _yield_scan(result, name)
    sources = source_errors(result, name) if error and result.posterior else {}
    further = math.hypot(
        *(size for source, size in sources.items() if result.posterior and source in result.posterior.impacts)
    )
    reach = np.full(2, 0.15 * float(np.median(result.masses)))
    if low is not None and high is not None:
        reach = 3 * np.maximum([value - low, high - value], (high - low) / 3)
    if statistical and further:
        reach, further = reach * error / math.hypot(error, further), 0.0
    steps = np.linspace(-1, 1, require_count(points, "points", 3))
    offsets = steps * np.where(steps < 0, min(reach[0], value), reach[1])
    # The nuisances take their share of each offset, and pay their Gaussian prior for it.
    share = further**2 / (error**2 + further**2) if further else 0.0
    rises = np.array([rise(value + (1 - share) * offset) for offset in offsets])
    rises += (share * offsets / (further or 1.0)) ** 2
    return Profile(name, value + offsets, np.where(rises > FORBIDDEN / 2, np.nan, rises), result, statistical)


def contour(result: Result, first: str, second: str, points: int = 16) -> Contour:
    """Find the 68% and 95% lines in two masses, along rays from the minimum.

    Args:
        result: From ``fit``, by any method but the plain ξ².
        first: The mass on the first axis.
        second: The mass on the second.
        points: The number of rays.
    """
    held = [_free_index(result, first), _free_index(result, second)]
    if result.covariance is None:
        raise FitError(
            "ξ² has no probabilistic scale, so it has no contours; use relative_xi2 or the likelihood"
        )
    if held[0] == held[1]:
        raise SettingsError("a contour needs two different masses")
    centre = np.array(result.masses)[held]
    variances, turn = np.linalg.eigh(result.covariance[np.ix_(held, held)])
    angles = np.linspace(0, 2 * np.pi, require_count(points, "points", 4), endpoint=False)
    rays = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ (turn * np.sqrt(np.maximum(variances, 0))).T
    rise_at = (
        _of_draws(result, [result.names[k] for k in held])
        if result.live().model.cost.kind.is_rugged
        else lambda masses: _rise(result, held, _narrowed(result, held, masses))
    )
    radii, reached = np.array([0.0, 1.6, 3.0, 5.0]), []
    for ray in rays:
        depths = [0.0]
        for radius in radii[1:]:
            rise = rise_at(np.maximum(centre + radius * ray, 0))
            depths.append(max(float(np.sqrt(np.clip(rise, 0, 100))), depths[-1] + 1e-9))
            if rise > max(CONTOUR_LEVELS.values()):
                break
        reached.append(np.interp(np.sqrt(list(CONTOUR_LEVELS.values())), depths, radii[: len(depths)]))
    lines = np.maximum(centre + np.array(reached).T[:, :, None] * rays, 0)
    closed = {level: np.concatenate([line, line[:1]]) for level, line in zip(CONTOUR_LEVELS, lines)}
    return Contour((result.names[held[0]], result.names[held[1]]), closed, result)
