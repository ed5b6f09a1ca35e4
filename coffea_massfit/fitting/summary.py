"""From the minima of an objective to a result."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from coffea_massfit.fitting.calibration import CalibrationPoint
from coffea_massfit.fitting.constraints import all_pulls
from coffea_massfit.fitting.derived import quantities
from coffea_massfit.fitting.goodness import goodness
from coffea_massfit.fitting.likelihood import Likelihood
from coffea_massfit.fitting.objective import Minimum, Objective
from coffea_massfit.fitting.problem import Problem
from coffea_massfit.fitting.result import Estimate, Result, Solution
from coffea_massfit.fitting.spectrum import by_chain, named
from coffea_massfit.fitting.uncertainty import Cloud
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.version import __version__

_COMPETING_COST = 4.0  # two standard deviations
_COMPETING_XI2 = 1.1
_DISTINCT = 0.03  # of a mass


def _estimates(
    objective: Objective, masses: Array, cloud: Cloud | None, correction: CalibrationPoint | None
) -> tuple[dict[str, Estimate], Array | None]:
    """Every quantity with its interval, and their covariance."""
    topology = objective.space.topology
    best = {name: float(value) for name, value in quantities(masses, topology).items()}
    if cloud is None:
        return {name: Estimate(value) for name, value in best.items()}, None
    points = objective.masses(cloud.points)
    values = quantities(np.where(np.isfinite(points), points, masses), topology)
    is_constrained = bool(objective.constraints or objective.space.fixed)
    estimates, stretches = {}, []
    for name, value in best.items():
        errors = abs(np.subtract(cloud.interval(values[name], value), value))
        corrected = errors
        if correction is not None and is_constrained:
            corrected = errors * max(correction.scale[name], 1)
        elif correction is not None:
            corrected = np.hypot(errors * correction.scale[name], correction.error[name] * value)
        estimates[name] = Estimate(value, max(value - float(corrected[0]), 0.0), value + float(corrected[1]))
        stretches.append(corrected.sum() / errors.sum() if errors.any() else 1.0)
    return estimates, cloud.covariance(np.stack(list(values.values()), axis=1) * stretches)


def _alternatives(
    objective: Objective, masses: Array, minima: list[Minimum], method: str, spread: Array
) -> list[Solution]:
    """Minima nearly as deep as the best, whose masses its intervals do not already span."""
    limit = minima[0].value * _COMPETING_XI2 if method == "xi2" else minima[0].value + _COMPETING_COST
    others = [(objective.masses(m.point), m.value) for m in minima[1:] if m.value < limit]
    apart = np.maximum(spread, _DISTINCT * masses.clip(np.median(masses)))
    return [
        Solution(named(objective.space.topology.names, m), cost)
        for m, cost in others
        if (abs(m - masses) > apart).any()
    ]


def summarise(
    problem: Problem,
    objective: Objective,
    minima: list[Minimum],
    masses: Array,
    cloud: Cloud | None,
    correction: CalibrationPoint | None,
    options: Mapping[str, Any],
) -> Result:
    """The result before its diagnosis. ``masses`` are those to report."""
    topology, cost, history = problem.topology, objective.cost, problem.sample._history
    names, chains = topology.names, by_chain(masses * objective.response, topology)
    estimates, covariance = _estimates(objective, masses, cloud, correction)
    own = None if covariance is None else covariance[: len(names), : len(names)]
    events = cost.events(chains)
    labels = [label for constraint in objective.constraints for label in constraint.labels()]
    labels = [label + f" ({k + 1})" * (labels.count(label) > 1) for k, label in enumerate(labels)]
    return Result(
        method=problem.method,
        topology=topology,
        n_events=len(problem.sample),
        masses=named(names, masses),
        intervals=None
        if cloud is None
        else named(names, (estimates[name][1:] for name in names), "Intervals"),
        cost=minima[0].value,
        valid=True,
        warnings=(),
        covariance=own,
        derived={name: estimate for name, estimate in estimates.items() if name not in names},
        derived_covariance=None if covariance is None else covariance[len(names) :, len(names) :],
        alternatives=tuple(
            _alternatives(
                objective,
                masses,
                minima,
                problem.method,
                0 * masses if own is None else np.sqrt(np.diag(own)),
            )
        ),
        goodness=None
        if problem.method == "xi2"
        else goodness(cost, chains, events.cost, events.combination, events.signal_probability),
        fractions=cost.fractions(chains) if isinstance(cost, Likelihood) else {},
        pulls=dict(zip(labels, all_pulls(objective.constraints, masses[None], topology)[0].tolist())),
        calibrated=correction is not None,
        fixed=tuple(objective.space.fixed),
        provenance={
            "version": __version__,
            "settings": problem.sample._recipe.model_dump(mode="json"),
            "options": dict(options),
            "cutflow": dict(history.cutflow),
            "dropped": history.cutflow.dropped,
            "inputs": [asdict(source) for source in history.sources],
            "skipped": list(history.skipped),
        },
        events=events,
        _objective=objective,
    )
