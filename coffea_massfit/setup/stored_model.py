"""A fitted objective as data and options, which is all that a pickled result holds of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.angles import ISOTROPIC, Spin, read_spin
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.costs import Cost, Setup
from coffea_massfit.model.decay import Decay
from coffea_massfit.model.fit_parameters import Distortion, Parameter, Parameters
from coffea_massfit.model.nuisances import NUISANCES
from coffea_massfit.model.objective import Objective, Placing, Summed
from coffea_massfit.model.rival_decays import decay_named
from coffea_massfit.resources import available_cores
from coffea_massfit.search.first_guess import guess_for
from coffea_massfit.setup.options import METHODS

_SETUP_OPTIONS = (
    "cap",
    "summed",
    "backgrounds",
    "densities",
    "nuisances",
    "prior_share",
    "controls",
    "has_built_in",
)


def _describe_category(cost: Cost, placing: Placing) -> dict[str, Any]:
    """One of the ``categories`` of ``rebuild_objective``."""
    distortion = placing.distortion
    return {
        "name": placing.name,
        "events": (cost.columns, cost.weights, cost.setup.recipe),
        "options": {name: getattr(cost.setup, name) for name in _SETUP_OPTIONS},
        "learned": cost.stored(),
        "distortion": distortion and vars(distortion) | {"coordinates": distortion.coordinates.guess},
    }


def describe_objective(model: Objective) -> dict[str, Any]:
    """The arguments of ``rebuild_objective``."""
    cost, parameters = model.cost, model.parameters
    return {
        "method": cost.kind.name,
        "categories": list(map(_describe_category, cost.parts, cost.placings)),
        "decay": (cost.decay.name, None if cost.decay.angles is ISOTROPIC else cost.decay.angles),
        "masses": (parameters.fixed, parameters.coordinates.guess),
        "nuisances": [(nuisance.name, nuisance.sigma) for nuisance in parameters.nuisances],
        "held": parameters.held,
        "constraints": (model.constraints, model.constraint_scale),
        "order": model.order,
        "reach": model.reach,
    }


def _placing(decay: Decay, name: str, distortion: Mapping[str, Any] | None) -> Placing:
    """A category's, from its description."""
    if distortion is None:
        return Placing(name)
    around = decay.coordinates({}, distortion["coordinates"])
    return Placing(name, Distortion(**{**distortion, "coordinates": around}))


def rebuild_objective(
    method: str,
    categories: Sequence[Mapping[str, Any]],
    decay: tuple[str, Spin],
    masses: tuple[Mapping[str, float], Array | None],
    nuisances: Sequence[tuple[str, float]],
    held: Mapping[str, float],
    constraints: tuple[tuple[Constraint, ...], float],
    order: Array | None = None,
    reach: Mapping[str, Mapping[str, float]] | None = None,
) -> Objective:
    """Today's objective for the same events and options."""
    kind, (fixed, guess) = METHODS[method], masses
    fitted = decay_named(decay[0], categories[0]["events"][2].topology, read_spin(decay[1]))
    setups = (Setup(one["events"][2], fitted, available_cores(), **one["options"]) for one in categories)
    parts = kind.together(
        [(one["events"][0], one["events"][1], setup) for one, setup in zip(categories, setups)]
    )
    parts = kind.restored(parts, [one["learned"] or {} for one in categories])
    cost = Summed(tuple(parts), tuple(_placing(fitted, one["name"], one["distortion"]) for one in categories))
    coordinates = fitted.coordinates(fixed, guess_for(cost) if guess is None else guess)
    others = (*fitted.shapes, *(Parameter.nuisance(*nuisance) for nuisance in nuisances))
    if reach is None:  # before format 5, only the nuisances without a label acted on an edge
        plain = {name: 1.0 for name, _ in nuisances if name in NUISANCES}
        reach = {one["name"]: plain for one in categories}
    return Objective(cost, Parameters(coordinates, others, held), *constraints, order=order, reach=reach)
