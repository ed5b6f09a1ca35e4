"""A fitted objective as data and options, which is all that a pickled result holds of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from coffea_massfit.inference.setup.first_guess import guess_for
from coffea_massfit.inference.setup.methods import METHODS
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.limits import available_cores
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.cost_interface import Setup
from coffea_massfit.model.decays.angles import ISOTROPIC
from coffea_massfit.model.decays.spins import Spin, read_spin
from coffea_massfit.model.named_decays import decay_named
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.coordinates import ChainCoordinates
from coffea_massfit.model.parameters.distortion import Distortion
from coffea_massfit.model.parameters.space import Parameter, Parameters
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe

_SETUP_OPTIONS = ("cap", "summed", "backgrounds", "densities", "nuisances")


def describe_objective(model: Objective) -> dict[str, Any]:
    """The arguments of ``rebuild_objective``."""
    cost, setup, parameters, distortion = model.cost, model.cost.setup, model.parameters, model.distortion
    described: dict[str, Any] = {
        "method": cost.name,
        "events": (cost.columns, cost.weights, setup.recipe),
        "decay": (cost.decay.name, None if cost.decay.angles is ISOTROPIC else cost.decay.angles),
        "options": {name: getattr(setup, name) for name in _SETUP_OPTIONS},
        "masses": (parameters.fixed, parameters.coordinates.guess),
        "nuisances": [(own.name, own.sigma, own.is_measured) for own in parameters.nuisances],
        "held": parameters.held,
        "constraints": (model.constraints, model.constraint_scale),
    }
    if distortion is not None:
        described["distortion"] = vars(distortion) | {"coordinates": distortion.coordinates.guess}
    return described | {"learned": cost.stored(), "order": model.order}


def rebuild_objective(
    method: str,
    events: tuple[Columns, Array, Recipe],
    decay: tuple[str, Spin],
    options: Mapping[str, Any],
    masses: tuple[Mapping[str, float], Array | None],
    nuisances: Sequence[tuple[str, float, bool]],
    held: Mapping[str, float],
    constraints: tuple[tuple[Constraint, ...], float],
    distortion: Mapping[str, Any] | None = None,
    learned: Mapping[str, Any] | None = None,
    order: Array | None = None,
) -> Objective:
    """Today's objective for the same events and options."""
    (columns, weights, recipe), (fixed, guess) = events, masses
    own = decay_named(decay[0], recipe.topology, read_spin(decay[1]))
    cost = METHODS[method].build(columns, weights, Setup(recipe, own, available_cores(), **options))
    coordinates = own.coordinates(fixed, guess_for(cost) if guess is None else guess)
    others = (*own.shapes, *(Parameter.nuisance(*nuisance) for nuisance in nuisances))
    model = Objective(
        cost.restored(learned) if learned else cost,
        Parameters(coordinates, others, held),
        *constraints,
        order=order,
    )
    if distortion is not None:
        around = ChainCoordinates(recipe.topology, {}, distortion["coordinates"])
        model = model.changed(distortion=Distortion(**{**distortion, "coordinates": around}))
    return model
