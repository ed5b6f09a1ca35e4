"""Our costs in iminuit's own form, for users who build their own fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from iminuit.cost import Cost as MinuitCost

from coffea_massfit.fitting.objective import Objective
from coffea_massfit.fitting.problem import Problem, choose_method, fitted_topology
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.accumulator import Sample


class _CostFunction(MinuitCost):  # type: ignore[misc]
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        super().__init__(dict.fromkeys(objective.space.topology.names, (0.0, np.inf)), 0)

    def _value(self, masses: Array) -> float:
        return self._objective.at_masses(masses)

    def _grad(self, masses: Array) -> Array:
        raise NotImplementedError("this cost has no analytic gradient")

    def _has_grad(self) -> bool:
        return False

    def _ndata(self) -> float:
        return np.inf


def cost_function(
    sample: Sample,
    method: str | None = None,
    *,
    constraints: Iterable[Any] = (),
    identical: bool = True,
    tie: Iterable[str] = (),
    combinations: str = "best",
    cap: float | None = None,
    constraint_scale: float = 1.0,
    use_weights: bool = True,
) -> Any:
    """A cost as an iminuit cost function of the named masses, which adds to others with ``+``.

    It is −2 ln L, χ² or ξ², so its ``errordef`` is 1.
    """
    problem = Problem(
        sample,
        choose_method(method, sample.topology, sample),
        fitted_topology(sample, identical, tie),
        combinations,
        cap,
        use_weights,
    )
    return _CostFunction(problem.objective(constraints, {}).changed(constraint_scale=constraint_scale))
