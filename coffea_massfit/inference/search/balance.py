"""Weighing a cost that has no probabilistic scale against constraints that have one."""

from dataclasses import replace

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.xi2 import UNIT
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.masses import by_chain

_CAP = 0.003  # in units of Y⁴: a residual of 4% of Y² in either chain
_LEAST_RESIDUAL = 0.01  # of Y², since exact events would make the scale zero


def balanced(model: Objective, point: Array, scale: float | None) -> Objective:
    """With a cap on each event and a ``scale`` of the constraints, from the events at ``point`` unless given.

    Uncapped, a few badly measured events outweigh any constraint. The scale is the ξ² that counts
    as one unit of χ²: its value per degree of freedom.
    """
    cost, parameters, cap = model.cost, model.parameters, model.cost.parts[0].setup.cap
    if cost.kind.is_probabilistic or not model.constraints or (cap and scale):
        return model.changed(constraint_scale=scale or 1.0)
    topology, values = cost.decay.topology, model.values(point)
    unit = float(by_chain(values, topology)[0, 2] ** 4 / UNIT)
    cost = cost.each(
        lambda cost: cost.build(cost.columns, cost.weights, replace(cost.setup, cap=cap or _CAP * unit))
    )
    freedom = (sum(topology.steps) - 4) * cost.weights.sum() - len(parameters)
    natural = max(float(cost(values[None])[0]) / max(freedom, 1), _LEAST_RESIDUAL**2 * unit)
    return model.changed(cost=cost, constraint_scale=scale or float(natural))
