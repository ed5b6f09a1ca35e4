"""Blind first guesses for a narrow cost, from a smoother one on the same events."""

import numpy as np

from coffea_massfit.fitting.chi2 import Chi2
from coffea_massfit.fitting.likelihood import BLURRED, Likelihood, why_not_applicable
from coffea_massfit.fitting.minimising import evolve, first_axes
from coffea_massfit.fitting.objective import SOFTNESS_STEPS, Minimum, Objective, distinct, some_events
from coffea_massfit.fitting.search_likelihood import rough_minima
from coffea_massfit.fitting.search_mismatch import explore, island_bests, settle
from coffea_massfit.fitting.space import Space
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import TOP_SCALE
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.topology import Topology

_EVENTS_PER_MASS = 12


def _lowest_three_steps(topology: Topology) -> Topology:
    (a, b), (m, n) = topology.visible, topology.masses
    return Topology(visible=(a[-3:], b[-3:]), masses=(m[-4:], n[-4:]))


def _from_likelihood(objective: Objective, recipe: Recipe, lower: Topology) -> list[Array]:
    """To the likelihood, a fourth step is just an extra jet. A line search then finds its parent."""
    space, cost = objective.space, objective.cost
    guide = Objective(
        Likelihood(
            *some_events(cost.columns, cost.weights, 200),
            recipe.model_copy(update={"topology": lower}),
            BLURRED,
            1,
        ),
        Space(lower, {name: mass for name, mass in space.fixed.items() if name in lower.names}, space.guess),
        objective.constraints if lower == space.topology else (),
    )
    seeds, few = [], objective.on_at_most(100).changed(softness=SOFTNESS_STEPS[0])
    rough = rough_minima(guide, thorough=lower != space.topology) if len(guide.space) else []
    for point in [minimum.point for minimum in rough] or [guide.space.centre]:
        known = dict(zip(lower.names, guide.masses(point)))
        seed = space.point(
            np.array([known.get(name, 1.2 * max(known.values())) for name in space.topology.names])
        )
        for axis in (axis for axis in space.place[:, TOP_SCALE] if axis >= 0):
            line = np.tile(seed, (120, 1))
            line[:, axis] = space.centre[axis] + np.linspace(-1.2, 1.2, len(line))
            seed = line[few(line).argmin()]
        seeds.append(seed)
    return seeds


def _along_the_valley(guide: Objective, minima: list[Minimum]) -> list[Minimum]:
    """Islands often end at the right mass differences and the wrong scale, so try others from there."""
    space, rng = guide.space, np.random.default_rng(0)
    minima = distinct(minima, space, 0.05)
    best = space.masses(minima[0].point)
    shifts = np.linspace(-0.9 * best.min(), 0.5 * np.median(best), 8)
    centres = np.array([space.point(best + shift) for shift in shifts])
    steps = rng.normal(size=(len(centres), 4 * len(space) + 4, len(space)))
    points, values = evolve(guide, centres[:, None] + steps * np.where(space.is_ratio, 0.15, 0.1), 70)
    return distinct(minima + island_bests(points, values), space, 0.05)


def first_guesses(objective: Objective, recipe: Recipe) -> list[Array]:
    """For χ², or for ξ² beyond two three-step chains."""
    space, cost = objective.space, objective.cost
    lower = _lowest_three_steps(space.topology)
    chi2 = Chi2(*some_events(cost.columns, cost.weights, _EVENTS_PER_MASS * len(space)), recipe, None, 1)
    guide = objective.changed(cost=chi2, constraint_scale=1.0, softness=SOFTNESS_STEPS[0])
    if why_not_applicable(lower, cost.columns):
        seeds = [minimum.point for minimum in _along_the_valley(guide, explore(guide))[:2]]
    else:
        seeds = _from_likelihood(objective if isinstance(cost, Chi2) else guide, recipe, lower)
        if isinstance(cost, Chi2):
            return seeds
    return [settle(guide, seed, first_axes(guide) / 3).point for seed in seeds[:2]]
