"""The detector that makes simulated events likeliest at their true masses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.cost_interface import Setup
from coffea_massfit.model.parameters.distortion import coordinates_around
from coffea_massfit.model.parameters.space import Parameter, Parameters
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.records.columns import concatenate
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.detector import Detector
from coffea_massfit.studies.learning.dials import OF_LEPTONS, OF_MET, OF_RESPONSE, STEPS, turned
from coffea_massfit.studies.learning.scoring import Found, event_scores, scoring_fit
from coffea_massfit.studies.learning.simulation import MOST_EVENTS, Simulation
from coffea_massfit.studies.learning.trends import with_trends
from coffea_massfit.studies.learning.true_met import Regression, regress, with_true_met

_EFFECTIVE = ("met_response", "jet_scale")  # the nuisances that stand for the whole detector's error


class Learned(NamedTuple):
    """The ``detector`` with its errors.

    Each of the ``errors`` is one standard deviation in an independent direction, as a shift of nuisances.
    The ``trend_errors`` are their part for other spectra. ``without_masses`` is the detector as far as it is
    known without the true masses.
    """

    detector: Detector
    without_masses: Detector
    errors: tuple[dict[str, float], ...] = ()
    trend_errors: tuple[dict[str, float], ...] = ()


def _regression(points: Sequence[Simulation], recipe: Recipe) -> Regression | None:
    columns = concatenate([replace(point.columns, weight=point.weights) for point in points])
    known = with_true_met(columns)
    return regress(known, known.weight, recipe) if len(known) else None


def _met_lever(points: Sequence[Simulation]) -> float:
    """The error of a trend in the MET's response at twice the typical MET, over the error of the response."""
    met = np.concatenate([transverse(point.columns.met) for point in points]) + 1.0
    information = (
        np.concatenate([point.weights for point in points]) * np.minimum(met, 3 * np.median(met)) ** 2
    )
    return float(np.log(2) / np.sqrt(np.cov(np.log(met), aweights=information)))


def _effective_nuisances(costs: Sequence[Likelihood], points: Sequence[Simulation], found: Found) -> Array:
    """By (nuisance, dial), the ``_EFFECTIVE`` nuisances that would move the masses as one step of it does."""
    by_dial = np.split(found.scores, np.cumsum([len(cost.weights) for cost in costs])[:-1], axis=1)
    normal, projected = np.zeros((2, 2)), np.zeros((2, len(found.steps)))
    for cost, point, of_dials in zip(costs, points, by_dial):
        free = cost.with_nuisances(_EFFECTIVE)
        nuisances = [Parameter.nuisance(name, 1.0) for name in _EFFECTIVE]
        space = Parameters(
            coordinates_around(cost.decay.topology, point.masses), (*cost.decay.shapes, *nuisances)
        )

        def terms(at: Array, free: Likelihood = free, space: Parameters = space) -> Array:
            return free.per_event(space.values(at[None])[0])

        truth = space.point(point.masses)
        scores = event_scores(terms, truth, terms(truth), 5e-4)
        of_masses = scores[: space.n_mass_axes] * cost.weights
        inverse = np.linalg.pinv(of_masses @ scores[: space.n_mass_axes].T)
        by_nuisance = of_masses @ scores[-2:].T
        normal += by_nuisance.T @ inverse @ by_nuisance
        projected += by_nuisance.T @ inverse @ of_masses @ of_dials.T
    return np.asarray(np.linalg.solve(normal, projected))


def learn_detector(points: Sequence[Simulation], setup: Setup, *, with_errors: bool = True) -> Learned:
    """The detector, starting from that of ``setup``.

    The true MET gives the MET's response and errors, and the masses all the rest. Without it the masses give
    those too. Its errors take long, so they are found only ``with_errors``.
    """
    regression = _regression(points, setup.recipe)
    first = setup.recipe.detector if regression is None else regression.detector
    without_masses, (first, trend_error) = first, with_trends(points, setup, first)
    names = ["met_response", *OF_RESPONSE, *OF_LEPTONS, *(OF_MET if regression is None else ())]
    priors = np.ones(len(names))
    if regression is not None:
        priors[0] = regression.error / STEPS["met_response"]
    start = np.zeros(len(names))

    def detector(steps: Array) -> Detector:
        return turned(first, dict(zip(names, steps.tolist())))

    def likelihoods(steps: Array) -> list[Likelihood]:
        own = replace(setup, recipe=setup.recipe.replace(detector=detector(steps)))
        events = (
            with_errors_of(own.recipe.detector, p.columns.without_truth(), setup.recipe) for p in points
        )
        whole = (Likelihood.build(columns, p.weights, own) for columns, p in zip(events, points))
        return [cost.part(MOST_EVENTS // len(points)) for cost in whole]

    def terms(steps: Array) -> Array:
        trial = detector(steps)
        values = (setup.decay.completed(point.masses) for point in points)
        return np.concatenate([cost.with_detector(trial).per_event(at) for cost, at in zip(costs, values)])

    # The reference depends a little on the detector, so it is fitted again once that is roughly known.
    for iterations in (2, 3):
        costs = likelihoods(start)
        found = scoring_fit(
            terms, np.concatenate([cost.weights for cost in costs]), start, priors, iterations
        )
        start = found.steps
    learned = Learned(detector(found.steps), without_masses)
    if not with_errors:
        return learned
    # Other masses give harder or softer events, for which both responses are known less well.
    elsewhere = {
        "mean 0": (trend_error / STEPS["mean 0"]) ** 2,
        "met_response": _met_lever(points) ** 2 / np.linalg.inv(found.covariance)[0, 0],
    }
    trends = np.diag([elsewhere.get(name, 0.0) for name in names])
    response = _effective_nuisances([cost.with_detector(learned.detector) for cost in costs], points, found)

    def shifts(covariance: Array) -> tuple[dict[str, float], ...]:
        directions = np.linalg.cholesky(response @ covariance @ response.T + 1e-12 * np.eye(len(response))).T
        return tuple(dict(zip(_EFFECTIVE, shift.tolist())) for shift in directions)

    return learned._replace(errors=shifts(found.covariance + trends), trend_errors=shifts(trends))
