"""First guesses for a narrow cost, from a smoother one on the same events."""

import numpy as np

from coffea_massfit.inference.search.descent import rough_minima
from coffea_massfit.inference.search.evolution import explore, island_bests, settle
from coffea_massfit.inference.search.minimisers import (
    Minimum,
    chain_coordinates,
    distinct,
    evolve,
    first_axes,
)
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import TOP_SCALE
from coffea_massfit.model.costs.chi2 import Chi2
from coffea_massfit.model.costs.interface import Setup
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.likelihood.quadrature import BLURRED
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.coordinates import ChainCoordinates
from coffea_massfit.model.parameters.space import Parameters
from coffea_massfit.sample.building.candidates import slot_layout
from coffea_massfit.settings.topology import Topology

_EVENTS_PER_MASS = 12


def _lowest_three_steps(topology: Topology) -> Topology:
    """The topology without any fourth step."""
    (a, b), (m, n) = topology.visible, topology.masses
    return Topology(visible=(a[-3:], b[-3:]), masses=(m[-4:], n[-4:]))


def _from_likelihood(model: Objective, lower: Topology) -> list[Array]:
    """Leaving out a fourth step makes the search quick. A line search then finds its parent."""
    space, part = chain_coordinates(model), model.cost.part(200)
    if slot_layout(part.setup.recipe) != slot_layout(
        part.setup.recipe.model_copy(update={"topology": lower})
    ):
        lower = space.topology
    setup = Setup(part.setup.recipe.model_copy(update={"topology": lower}), Cascade(lower))
    fixed = {name: mass for name, mass in space.fixed.items() if name in lower.names}
    guide = Objective(
        Likelihood.build(part.columns, part.weights, setup).with_quadrature(BLURRED),
        Parameters(ChainCoordinates(lower, fixed, space.guess)),
        model.constraints if lower == space.topology else (),
    )
    seeds, few = [], model.on_at_most(50).softened()
    rough = rough_minima(guide, thorough=lower != space.topology) if len(guide.parameters) else []
    for point in [minimum.point for minimum in rough] or [guide.parameters.centre]:
        known = dict(zip(lower.names, guide.values(point)))
        seed = model.parameters.point(
            np.array([known.get(name, 1.2 * max(known.values())) for name in space.names])
        )
        for axis in (axis for axis in space.place[:, TOP_SCALE] if axis >= 0):
            line = np.tile(seed, (120, 1))
            line[:, axis] = space.centre[axis] + np.linspace(-1.2, 1.2, len(line))
            seed = line[few(line).argmin()]
        seeds.append(seed)
    return seeds


def _along_the_valley(guide: Objective, minima: list[Minimum]) -> list[Minimum]:
    """Islands often end at the right mass differences and the wrong scale, so try others from there."""
    space, rng = guide.parameters, np.random.default_rng(0)
    minima = distinct(minima, space, 0.05)
    best = guide.values(minima[0].point)
    shifts = np.linspace(-0.9 * best.min(), 0.5 * np.median(best), 8)
    centres = np.array([space.point(best + shift) for shift in shifts])
    steps = rng.normal(size=(len(centres), 4 * len(space) + 4, len(space)))
    points, values = evolve(
        guide, centres[:, None] + steps * np.where(space.coordinates.is_ratio, 0.15, 0.1), 70
    )
    return distinct(minima + island_bests(points, values), space, 0.05)


def first_guesses(model: Objective) -> list[Array]:
    """From the likelihood where it applies, and otherwise from χ²."""
    cost = model.cost
    lower = _lowest_three_steps(cost.decay.topology)
    part = cost.part(_EVENTS_PER_MASS * len(model.parameters))
    chi2 = Chi2(part.columns, part.weights, Setup(cost.setup.recipe, cost.decay))
    guide = model.changed(cost=chi2, constraint_scale=1.0).softened()
    if lower.steps != (3, 3) or Likelihood.why_not_applicable(cost.decay.topology, cost.columns):
        seeds = [minimum.point for minimum in _along_the_valley(guide, explore(guide))[:2]]
    elif cost.is_probabilistic:
        return _from_likelihood(model, lower)
    else:
        seeds = _from_likelihood(guide, lower)
    return [settle(guide, seed, first_axes(guide) / 3).point for seed in seeds[:2]]
