"""Measuring the jet response, the bias and the interval scale on simulation with known masses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from iminuit import Minuit

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.fitting.calibration import Calibration, CalibrationPoint
from coffea_massfit.fitting.derived import quantities
from coffea_massfit.fitting.likelihood import Likelihood
from coffea_massfit.fitting.objective import some_events
from coffea_massfit.fitting.problem import Problem, choose_method, fitted_topology
from coffea_massfit.fitting.result import Result
from coffea_massfit.fitting.spectrum import by_chain, read_masses
from coffea_massfit.fitting.uncertainty import COVERAGE
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.settings.detector import JetResponse
from coffea_massfit.simulation.ensembles import Progress, draw_rows, fit_many

_LEAST_DISJOINT = 4
_RESPONSE_EVENTS = 1500
_RESPONSE_PRIOR = np.array(
    [1, 1, 0.1, 0.1, 0.2, 0.7, 0.7, 0.7]
)  # keeps the three Gaussians from trading places


def _measure_response(problems: list[Problem], truths: list[Array]) -> JetResponse:
    """The response that makes the simulated events likeliest at their true masses."""
    terms = []
    for problem, truth in zip(problems, truths):
        cost = problem.cost()
        assert isinstance(cost, Likelihood)
        terms.append(
            (
                cost.on(*some_events(cost.columns, cost.weights, _RESPONSE_EVENTS)),
                by_chain(truth, problem.topology),
            )
        )
    usual = problems[0].sample.detector.jet_response
    log_odds = np.log(np.add(usual.fractions, 1e-3))
    centre = np.concatenate(
        [log_odds[1:] - log_odds[0], usual.means, np.log(np.maximum(usual.widths, 0.003))]
    )

    def response(steps: Array) -> JetResponse:
        values = centre + _RESPONSE_PRIOR * steps.clip(-4, 4)
        odds = np.exp([0, *values[:2]])
        return JetResponse(
            fractions=(odds / odds.sum()).tolist(),
            means=values[2:5].tolist(),
            widths=np.exp(values[5:]).tolist(),
        )

    minuit = Minuit(
        lambda steps: sum(c.with_response(response(steps), at) for c, at in terms) + steps @ steps, 0 * centre
    )
    minuit.errors, minuit.strategy, minuit.tol = 0.1, 0, 50
    return response(np.array(minuit.migrad(ncall=500, iterate=1).values))


def _measure_point(results: list[Result], truth: Array, n_events: int, size: int) -> CalibrationPoint:
    topology, raw = results[0].topology, np.array([result.masses for result in results])
    independent = 1 / (size / n_events + 1 / len(results))

    def tamed(values: Array) -> Array:
        """A fit that ran away still counts, but no further out than four robust deviations."""
        middle = np.median(values, axis=0)
        reach = 4 * np.quantile(abs(values - middle), COVERAGE, axis=0)
        return np.asarray(values.clip(middle - reach, middle + reach))

    response = np.where(truth > 0, tamed(raw).mean(axis=0) / np.maximum(truth, 1e-9), 1.0).clip(0.1)
    fitted, error, scale = quantities(raw / response, topology), {}, {}
    for name, true in quantities(truth, topology).items():
        value, low, high = np.array([result.estimates[name] for result in results], float).T
        stretch = response[topology.names.index(name)] if name in topology.names else 1.0
        facing = np.where(fitted[name] < true, high - value, value - low) / stretch
        scale[name] = float(
            np.quantile(abs(fitted[name] - true) / np.maximum(facing, 1e-9), COVERAGE).clip(1e-3)
        )
        error[name] = float(tamed(fitted[name]).std() / np.sqrt(independent) / true) if true > 0 else 0.0
    return CalibrationPoint(
        masses=truth.tolist(), n_events=n_events, bias=(response - 1).tolist(), error=error, scale=scale
    )


def calibrate(
    simulated: Sample | Sequence[Sample],
    true_masses: Any,
    size: int = 25,
    *,
    method: str | None = None,
    n_samples: int = 200,
    identical: bool = True,
    tie: Sequence[str] = (),
    use_weights: bool = True,
    seed: int = 0,
    workers: int = 1,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Calibration:
    """Calibrate fits of ``size`` events on one simulated sample, or on a list with a list of masses.

    The jet response is measured once from all points. Then ``n_samples`` blind fits per point
    measure the bias that remains, and the factor that makes each interval cover 68%.
    """
    samples, masses = (
        ([simulated], [true_masses])
        if isinstance(simulated, Sample)
        else (list(simulated), list(true_masses))
    )
    if not samples or len(samples) != len(masses):
        raise SettingsError(
            f"each simulated sample needs its true masses; got {len(samples)} and {len(masses)}"
        )
    topology, method = (
        fitted_topology(samples[0], identical, tie),
        choose_method(method, samples[0].topology, samples[0]),
    )
    if method == "xi2":
        raise SettingsError("ξ² has no intervals to calibrate; use the likelihood or chi2")
    require_count(n_samples, "n_samples", 10)
    truths = [read_masses(values, topology, "true masses") for values in masses]
    for sample in samples:
        samples[0]._recipe.require_same(sample._recipe)
        if len(sample) < _LEAST_DISJOINT * require_count(size, "size"):
            raise FitError(
                f"calibrating for {size} events needs at least {_LEAST_DISJOINT * size} simulated ones, not "
                f"{len(sample)}"
            )

    problems = [Problem(sample, method, topology, use_weights=use_weights) for sample in samples]
    response = (
        _measure_response(problems, truths) if method == "likelihood" else samples[0].detector.jet_response
    )
    recipe = samples[0]._recipe
    measured = recipe.replace(detector=recipe.detector.replace(jet_response=response))
    drawn = [
        Sample(s._columns.take(rows), measured)
        for s in samples
        for rows in draw_rows(len(s), size, n_samples, seed)
    ]
    options = {"method": method, "identical": identical, "tie": tie, "use_weights": use_weights}
    results = fit_many(drawn, options, workers, scheduler, progress)
    points = [
        _measure_point(results[k * n_samples : (k + 1) * n_samples], truth, len(sample), size)
        for k, (sample, truth) in enumerate(zip(samples, truths))
    ]
    return Calibration(
        method=method,
        size=size,
        topology=topology,
        recipe=recipe,
        jet_response=response,
        points=tuple(points),
    )
