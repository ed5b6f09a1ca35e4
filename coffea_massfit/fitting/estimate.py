"""The fit, from top to bottom."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.files import PathLike
from coffea_massfit.fitting.calibration import Calibration, CalibrationPoint
from coffea_massfit.fitting.diagnosis import Finding, diagnose
from coffea_massfit.fitting.objective import Minimum, Objective, distinct
from coffea_massfit.fitting.problem import Problem, choose_method, fitted_topology, positive, read_fixed
from coffea_massfit.fitting.result import Result
from coffea_massfit.fitting.search_mismatch import paper_simplex
from coffea_massfit.fitting.searching import descend, natural_constraint_scale, search
from coffea_massfit.fitting.spectrum import named, read_masses
from coffea_massfit.fitting.summary import summarise
from coffea_massfit.fitting.systematics import jet_scale_shift
from coffea_massfit.fitting.uncertainty import Cloud, uncertainty_cloud
from coffea_massfit.sample.accumulator import Sample

_STARTED = (
    "The fit began at the given start and found the nearest minimum only. Leave out start for a blind search."
)


def _calibrated(
    objective: Objective, minima: list[Minimum], calibration: Calibration
) -> tuple[Objective, list[Minimum], CalibrationPoint]:
    """Tell the objective how the estimator's masses differ from true ones, to which constraints refer."""
    correction = calibration._at(objective.masses(minima[0].point))
    response, space = 1 + np.array(correction.bias), objective.space
    fixed = {name: mass * response[space.topology.names.index(name)] for name, mass in space.fixed.items()}
    objective = objective.changed(response=response, space=space.with_values(fixed))
    if objective.constraints or fixed:
        minima = distinct([descend(objective, minimum.point) for minimum in minima], space, 0.04)
    return objective, minima, correction


def _with_uncertainty(
    objective: Objective, minima: list[Minimum], is_blind: bool
) -> tuple[list[Minimum], Cloud]:
    cloud = uncertainty_cloud(objective, minima)
    if (
        is_blind and cloud.lowest.value < minima[0].value - 0.05
    ):  # the sampling met a basin that the search missed
        minima = distinct([descend(objective, cloud.lowest.point), *minima], objective.space, 0.04)
        cloud = uncertainty_cloud(objective, minima)
    return minima, cloud


def fit(
    sample: Sample,
    method: str | None = None,
    *,
    constraints: Iterable[Any] = (),
    calibration: Calibration | PathLike | None = None,
    fixed: Mapping[str, float] | None = None,
    identical: bool = True,
    tie: Iterable[str] = (),
    start: Any = None,
    combinations: str = "best",
    cap: float | None = None,
    xi2_max: float | None = None,
    constraint_scale: float | None = None,
    jet_scale_uncertainty: float | None = None,
    use_weights: bool = True,
    threads: int | None = None,
) -> Result:
    """Find the masses, with no starting values. docs/api.md describes every option.

    ``method`` is ``"likelihood"``, ``"chi2"`` or ``"xi2"``. The default is the likelihood, or χ²
    for a topology that the likelihood does not cover.

    >>> import coffea_massfit as mf
    >>> sample = mf.generate((540, 177, 143, 96), 25, seed=1).sample()
    >>> [round(mass) for mass in mf.fit(sample, method="xi2").masses]
    [540, 177, 143, 96]
    """
    if not isinstance(sample, Sample):
        raise SettingsError(f"fit needs a Sample, not a {type(sample).__name__}; select or load one first")
    method, topology = choose_method(method, sample.topology, sample), fitted_topology(sample, identical, tie)
    for name, value in {"xi2_max": xi2_max, "constraint_scale": constraint_scale}.items():
        positive(value, name)
        if value is not None and method != "xi2":
            raise SettingsError(f"{name} applies to the method xi2 only")
    if jet_scale_uncertainty is not None and not 0 < jet_scale_uncertainty < 0.5:
        raise SettingsError(
            f"jet_scale_uncertainty is a fraction such as 0.02, not {jet_scale_uncertainty!r}"
        )
    if calibration is not None and not isinstance(calibration, Calibration):
        calibration = Calibration.load(calibration)
    if calibration is not None and (calibration.method, calibration.topology) != (method, topology):
        raise SettingsError(
            f"the calibration is for the method {calibration.method} and the masses "
            f"{', '.join(calibration.topology.names)}; this fit is of {method} and "
            f"{', '.join(topology.names)}"
        )
    fixed = read_fixed(fixed, topology)
    start = None if start is None else read_masses(start, topology, "start")
    response = None if calibration is None else calibration.jet_response
    problem = Problem(sample, method, topology, combinations, cap, use_weights, threads, response)

    objective = problem.objective(constraints, fixed)
    if method == "xi2" and objective.constraints:
        constraint_scale = constraint_scale or natural_constraint_scale(objective, problem.recipe)
        objective = objective.changed(constraint_scale=constraint_scale)
    if method == "xi2" and start is not None and len(objective.space):
        minima = [paper_simplex(objective, start)]
    else:
        objective, minima = search(objective, problem.recipe, start)
    correction, cloud = None, None
    if calibration is not None:
        objective, minima, correction = _calibrated(objective, minima, calibration)
    if method != "xi2":
        minima, cloud = _with_uncertainty(objective, minima, is_blind=start is None)
    masses = objective.masses(minima[0].point)
    masses[[topology.names.index(name) for name in fixed]] = list(fixed.values())

    options = {
        "combinations": combinations,
        "cap": cap,
        "xi2_max": xi2_max,
        "constraint_scale": constraint_scale,
    }
    options |= {"use_weights": use_weights, "start": None if start is None else start.tolist()}
    result = summarise(problem, objective, minima, masses, cloud, correction, options)
    findings = list(diagnose(result, objective, minima[0], xi2_max))
    notes = [
        *sample._history.warnings,
        *(f"Skipped {reason}" for reason in sample.skipped),
        *[_STARTED] * (start is not None),
    ]
    if calibration is not None:
        notes += calibration._warnings(
            masses, len(sample), sample._recipe, bool(objective.constraints or fixed)
        )
    findings = sorted([*findings, *map(Finding, notes)], key=lambda finding: not finding.is_fatal)
    result = replace(
        result,
        valid=not any(f.is_fatal for f in findings),
        warnings=tuple(dict.fromkeys(f.message for f in findings)),
    )
    if jet_scale_uncertainty is None:
        return result
    shift = jet_scale_shift(objective, minima[0], problem.recipe, jet_scale_uncertainty)
    return replace(
        result, jet_scale_uncertainty=jet_scale_uncertainty, jet_scale_shift=named(topology.names, shift)
    )
