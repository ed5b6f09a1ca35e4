"""Systematic uncertainties, each as the steps by which it would move the masses that a category gives.

The events never tighten one by their shapes, because the model's own small flaws would pull on it. Only
a constraint, a fixed mass or another category can, by measuring the same masses without it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.fit_parameters import Coordinates, Distortion, Parameter, Parameters
from coffea_massfit.model.objective import Objective
from coffea_massfit.sample.variations import independent
from coffea_massfit.search.minimisers import Minimum, error_axes, first_axes, hessian, penalty_slope
from coffea_massfit.search.starts import polished, precision_for
from coffea_massfit.setup.calibration import VariationShift
from coffea_massfit.setup.options import has_likelihood


def cost_axes(model: Objective, covariance: Array, point: Array) -> Array:
    """Steps of one error from ``point``, as columns, for this ``covariance`` of the parameters."""
    jacobian = in_values(model, point, 1e-3 * np.eye(len(point))) / 1e-3
    inverse = np.linalg.pinv(jacobian, 1e-8)
    variances, turn = np.linalg.eigh(inverse.T @ covariance @ inverse)
    return np.asarray(turn * np.sqrt(variances.clip(1e-12, 0.25)))


def principal_axes(model: Objective, point: Array, axes: Array) -> Array:
    """Steps of one standard deviation under the Hessian, as columns."""
    curvature, turn = np.linalg.eigh(0.5 * hessian(model, point, axes))
    return np.asarray(axes @ turn / np.sqrt(np.maximum(curvature, 0.04)) @ turn.T)


def settled_axes(model: Objective, point: Array) -> Array:
    """Rough steps of one standard deviation, as columns, from a faster objective."""
    axes = first_axes(model, model.signal_size(point))
    for stage in model.stiffening():
        axes = error_axes(stage.near(point), point, axes)
    return axes


def curvature_axes(model: Objective, point: Array) -> Array:
    """Steps of one standard deviation, as columns, where nothing is known of their size."""
    return principal_axes(model, point, error_axes(model.near(point), point, settled_axes(model, point)))


def probes(model: Objective, point: Array, axes: Array) -> Array:
    """The values one step along each of the ``axes`` from ``point``, and then one step back."""
    values = model.parameters.values(point + np.concatenate([axes.T, -axes.T]))
    return np.where(np.isfinite(values), values, model.values(point))


def pull_of(costs: Array) -> Array:
    """How many steps along each axis a term moves the minimum, from its ``costs`` at the ``probes``.

    The steps must be one standard deviation long. The probes run along the first axis.
    """
    ahead, behind = np.split(costs, 2)
    return np.asarray((behind - ahead) / 4)


def event_pulls(model: Objective, point: Array, axes: Array, weights: Array | None = None) -> Array:
    """``pull_of`` each event with its weight, or with these ``weights``, shaped (axes, events)."""
    terms = np.array([model.cost.per_event(row) for row in probes(model, point, axes)])
    return np.asarray(pull_of(terms) * (model.cost.weights if weights is None else weights))


def in_values(model: Objective, point: Array, steps: Array) -> Array:
    """Steps from ``point`` as changes of the parameters in GeV, shaped (steps, parameters)."""
    ahead, behind = (model.parameters.values(point + side * steps) for side in (0.1, -0.1))
    return np.asarray(np.nan_to_num(ahead - behind) / 0.2)


_CHANCE = 0.01  # that noise alone passes for a shift
_PROBE = 1e-3


def gev_per_step(coordinates: Coordinates, point: Array) -> Array:
    """The masses' derivatives at a ``point``, shaped (coordinates, masses)."""
    here, *moved = coordinates.masses(point + _PROBE * np.eye(len(point) + 1, len(point), -1))
    return np.asarray(np.nan_to_num(moved - here) / _PROBE)


def combined(
    shifts: Array, errors: Array, combine: str, to_gev: Array, effects: tuple[str, ...] = ()
) -> VariationShift:
    """``shifts[member, coordinate]`` have the statistical ``errors[member, mass]``, which are in GeV."""
    in_gev = shifts @ to_gev
    steps = independent(shifts, combine, in_gev)
    # The masses move nearly together, and are worth two trials.
    is_noise = (abs(in_gev) <= -ndtri(_CHANCE / (4 * len(shifts))) * errors).all() and errors.any()
    error = np.linalg.norm(errors, axis=0) / (1 if combine == "hessian" else np.sqrt(len(errors)))
    return VariationShift(
        steps=steps.tolist(),
        size=np.linalg.norm(steps @ to_gev, axis=0).tolist(),
        error=error.tolist(),
        is_noise=bool(is_noise),
        effects=effects,
    )


def noise_note(name: str, shift: VariationShift, masses: tuple[str, ...]) -> str:
    """The warning for a variation that ``is_noise``."""
    k = int(np.argmax(shift.size))
    return (
        f"The variation {name} may be only noise: it moves {masses[k]} by {shift.size[k]:.1f} GeV, with a "
        f"statistical error of {shift.error[k]:.1f} GeV. It is included as it is. Simulate more events, or "
        "vary the same ones."
    )


_TINY = 1e-5  # a step for the derivatives of what is smooth
_NO_MOVE = 0.01  # of a standard deviation


class Systematic(NamedTuple):
    """``steps[component, coordinate]`` are how far one standard deviation moves the fit of one ``category``.

    The components are independent, and those of one ``name`` are the same in every category. One that has a
    ``sigma`` is a parameter of the result, of that width. ``source`` is its row in the breakdown. A nuisance
    shifts the category's detector by ``reach`` times its value.
    """

    name: str
    source: str
    category: int
    steps: Array
    sigma: float | None = None
    reach: float = 0.0


class Spread(NamedTuple):
    """``steps`` are independent ones, in the model's coordinates followed by its nuisances.

    ``impacts`` are by source: each component's covariance with those. ``tension`` is the χ² of the
    components.
    """

    steps: Array
    impacts: dict[str, Array]
    tension: float = 0.0


class Leverage:
    """How the categories pull on the masses at a ``point`` of the ``model``, without its constraints.

    It works in the coordinates of all masses, fixed ones too.
    """

    def __init__(self, model: Objective, point: Array) -> None:
        self.values, space = model.values(point), model.parameters
        self.masses, self.coordinates = self.values[: space.n_masses], space.coordinates.fixing({})
        shapes = dict(zip(space.names[space.n_masses :], self.values[space.n_masses :]))
        self.model = Objective(model.cost, Parameters(self.coordinates, space.others, shapes))
        self.point = self.model.parameters.point(self.values)
        self.has_fixed_mass = bool(space.fixed)
        # Events that alone have set the masses do not pull on them.
        self._is_at_rest = len(model.cost.parts) == 1 and not model.penalties and not space.fixed
        self._responses: dict[tuple[int, str], Array] = {}

    @cached_property
    def axes(self) -> Array:
        """Steps of one statistical error, as columns."""
        return error_axes(self.model.near(self.point), self.point, settled_axes(self.model, self.point))

    @cached_property
    def probes(self) -> Array:
        """The values one step along each axis, and then one step back."""
        return probes(self.model, self.point, self.axes)

    @cached_property
    def _pulls(self) -> list[Array]:
        """By category, the pulls of its events, shaped (events, axes)."""
        return self.model.cost.split(event_pulls(self.model, self.point, self.axes).T)

    @property
    def pulls(self) -> Array:
        """By (category, axis), how many errors it would move the masses."""
        if self._is_at_rest:
            return np.zeros((1, len(self.point)))
        return np.array([pull.sum(axis=0) for pull in self._pulls])

    @property
    def shares(self) -> Array:
        """By (category, axis), its share of the information."""
        if len(self.model.cost.parts) == 1:
            return np.ones((1, len(self.point)))
        information = np.array([(pull**2).sum(axis=0) for pull in self._pulls]) + 1e-9
        return np.asarray(information / information.sum(axis=0))

    def response(self, k: int, effect: str) -> Array:
        """The pull of category ``k`` per unit of a nuisance's ``effect``. A wider interval does not add to
        it.
        """
        if (k, effect) not in self._responses:
            assert has_likelihood(self.model)
            cost, placing = self.model.near(self.point).cost.parts[k], self.model.cost.placings[k]
            stretch = placing.distortion.stretch if placing.distortion else 1.0
            change = cost.shifted(placing.apparent(self.probes), {effect: 1.0})
            self._responses[k, effect] = pull_of(change) / stretch
        return self._responses[k, effect]

    def steps(self, pulls: Array, shares: Array) -> Array:
        """The move of a fit to categories that have these ``shares``, if they have rows of these
        ``pulls``.
        """
        return np.asarray(np.atleast_2d(pulls / shares) @ self.axes.T)


def _components(systematics: Sequence[Systematic], n_categories: int) -> tuple[Array, list[Systematic]]:
    """Their steps by (component, category, coordinate), and for each component one that it belongs to.

    The first components of those that are parameters come first.
    """
    stacked: dict[str, Array] = {}
    for systematic in systematics:
        if systematic.name not in stacked:
            count = max(len(other.steps) for other in systematics if other.name == systematic.name)
            stacked[systematic.name] = np.zeros((count, n_categories, systematic.steps.shape[1]))
        stacked[systematic.name][: len(systematic.steps), systematic.category] += systematic.steps
    first = {systematic.name: systematic for systematic in systematics[::-1]}
    found = [
        (steps, first[name] if k == 0 else first[name]._replace(sigma=None))
        for name, rows in stacked.items()
        for k, steps in enumerate(rows)
    ]
    found.sort(key=lambda pair: pair[1].sigma is None)
    return np.array([steps for steps, _ in found]), [term for _, term in found]


def _newton_step(model: Objective, point: Array, leverage: Leverage, steps: Array) -> tuple[Array, Array]:
    """The best components, and the curvature of half the cost in the masses' coordinates and the components.

    The ``model`` has its nuisances free, and they are the first components.
    """
    space, count = model.parameters, model.parameters.n_mass_axes
    moved = space.values(point + _TINY * np.eye(count + 1, len(point), -1))[:, : space.n_masses]
    here, *there = leverage.coordinates.points(moved)
    by_point = np.reshape(there - here if count else [], (count, len(here))) / _TINY
    # By (unknown, category, axis), in statistical errors.
    levers = np.concatenate([np.repeat(by_point[:, None], steps.shape[1], axis=1), steps])
    levers = levers @ np.linalg.inv(leverage.axes).T
    curvature = np.einsum("ica,ca,jca->ij", levers, leverage.shares, levers)
    slope = -np.einsum("ica,ca->i", levers, leverage.pulls)

    named = count + np.arange(len(space.nuisances))
    others = np.arange(count + len(named), len(slope))
    curvature[others, others] += 1
    if model.penalties:
        places = [*range(count), *range(len(point) - len(named), len(point))]
        units = np.append(np.ones(count), [nuisance.sigma for nuisance in space.nuisances])
        gradient, bend = penalty_slope(model, point, np.full(len(point), _TINY))
        slope[: len(places)] += gradient[places] * units / 2
        curvature[: len(places), : len(places)] += bend[np.ix_(places, places)] * np.outer(units, units) / 2
    return -np.linalg.solve(curvature, slope)[count:], curvature


def _displaced(model: Objective, leverage: Leverage, offsets: Array, held: Mapping[str, float]) -> Objective:
    """With each category's apparent masses moved by its row of ``offsets``, and the nuisances ``held``."""
    plain = Distortion(leverage.coordinates, 0 * leverage.point, leverage.point)
    before = [placing.distortion or plain for placing in model.cost.placings]
    after = [
        replace(distortion, shift=distortion.shift + offset) for distortion, offset in zip(before, offsets)
    ]
    return model.changed(cost=model.cost.distorted(after), parameters=model.parameters.holding(held))


def with_systematics(
    model: Objective, minima: list[Minimum], leverage: Leverage, systematics: Sequence[Systematic]
) -> tuple[Objective, list[Minimum], Spread]:
    """The model with its nuisances held at their best values, its minima, and how they spread the masses.

    Over so short a way the cost is a parabola, so one Newton step fits all components.
    """
    steps, components = _components(systematics, len(model.cost.parts))
    space, count = model.parameters, model.parameters.n_mass_axes
    nuisances = [
        Parameter.nuisance(component.name, component.sigma) for component in components if component.sigma
    ]
    reach = defaultdict[str, dict[str, float]](dict)
    for systematic in (systematic for systematic in systematics if systematic.reach):
        reach[model.cost.placings[systematic.category].name][systematic.name] = systematic.reach
    parameters = Parameters(space.coordinates, (*space.others, *nuisances), space.held)
    free = model.changed(parameters=parameters, reach=dict(reach))
    best, curvature = _newton_step(
        free, np.append(minima[0].point, np.zeros(len(nuisances))), leverage, steps
    )

    held = space.held | {
        nuisance.name: float(nuisance.sigma * size) for nuisance, size in zip(nuisances, best)
    }
    if abs(best).max() > _NO_MOVE:
        model = _displaced(free, leverage, np.tensordot(best, steps, 1), held)
        minima = polished(model, [minimum.point for minimum in minima[:3]], precision_for(model))
    else:
        model = free.changed(parameters=free.parameters.holding(dict.fromkeys(held, 0.0) | space.held))

    # By component, how far the coordinates and the nuisances follow it.
    slopes = np.zeros((len(best), len(free.parameters)))
    slopes[:, :count] = -np.linalg.solve(curvature[:count, :count], curvature[:count, count:]).T
    for k, parameter in enumerate(nuisances):
        slopes[k, len(space) + k] = parameter.sigma
    covariance = np.linalg.inv(curvature)[count:, count:]
    _, sizes, directions = np.linalg.svd(np.linalg.cholesky(covariance).T @ slopes, full_matrices=False)
    impacts, sources = covariance @ slopes, np.array([component.source for component in components])
    by_source = {systematic.source: impacts[sources == systematic.source] for systematic in systematics}
    return model, minima, Spread(sizes[:, None] * directions, by_source, float(best @ best))
