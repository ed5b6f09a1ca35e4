"""The detector that makes simulated events likeliest at their true masses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coffea_massfit.calibration.dials import (
    OF_LEPTONS,
    OF_MET,
    OF_RESPONSE,
    STEPS,
    TRENDS,
    Found,
    event_scores,
    scoring_fit,
    turned,
)
from coffea_massfit.calibration.simulation import MOST_EVENTS, Simulation
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASCADE, CASCADE_WITHOUT_MET
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.kinematics.met import share_above
from coffea_massfit.likelihood.cost import Likelihood, lost_jet_shares
from coffea_massfit.likelihood.mixture import FIRST_SHARES
from coffea_massfit.model.costs import Setup
from coffea_massfit.model.fit_parameters import Parameter, Parameters, coordinates_around
from coffea_massfit.sample.assembly import exempt_momentum, with_errors_of, with_response
from coffea_massfit.sample.columns import Columns, concatenate
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.settings.detector import Detector, MetModel, met_gain, round_peak
from coffea_massfit.settings.topology import Topology

_LEAST_EVENTS = 100
_LEAST_SLOPE, _MOST_SLOPE = 0.6, 1.4


class Regression(NamedTuple):
    """The ``detector`` that it suggests, and the relative ``error`` of its MET response."""

    detector: Detector
    error: float


def why_not_credible(columns: Columns) -> str | None:
    """What is wrong with the true MET of these events, all of which have one."""
    true, measured = transverse(columns.true_met), transverse(columns.met)
    miss = transverse(columns.met - columns.true_met)
    if not _LEAST_SLOPE < np.median(true) / np.median(measured) < _MOST_SLOPE:
        return (
            f"its median is {np.median(true):.0f} GeV, and the measured one's {np.median(measured):.0f} GeV"
        )
    if np.median(miss) > 0.8 * np.median(measured):
        return "it does not point where the measured MET does"
    return None


def with_true_met(columns: Columns) -> Columns:
    """The events that have one."""
    return columns.take(np.flatnonzero(np.isfinite(columns.true_met).all(axis=1)))


def expected_met(detector: Detector, columns: Columns, topology: Topology) -> Array:
    """The measured MET that the true one and the leptons suggest, shaped (events, 2), in GeV.

    The hadrons balance those two, and the detector reads ``jet_scale`` of them. The measured jets cannot
    stand for the hadrons here, since the MET shares their errors.
    """
    leptons = (columns.p4[..., :2] * (columns.flavour != 0)[..., None]).sum(axis=1)
    lacking = detector.met_follows_objects * (1 - detector.jet_scale)
    exempt = exempt_momentum(columns.p4, columns.flavour, topology)
    return with_response(
        columns.true_met - lacking * (columns.true_met + leptons), met_gain(detector), exempt
    )


def _costs(detector: Detector, columns: Columns, recipe: Recipe) -> Array:
    """Each event's −2 ln of the density of its measured MET. The mixture's unrelated MET takes outliers."""
    xx, xy, yy = with_errors_of(detector, columns, recipe).met_covariance.T + np.array([[1e-2], [0], [1e-2]])
    expected = expected_met(detector, columns, recipe.topology)
    x, y = (columns.met - expected).T
    determinant = xx * yy - xy**2
    distance2 = (x * x * yy - 2 * x * y * xy + y * y * xx) / determinant
    density = round_peak(distance2, 1.0, detector.met_model.tail) / np.sqrt(determinant)
    if cut := recipe.selection.min_met:
        density /= share_above(expected[:, 0], expected[:, 1], xx, xy, yy, cut) + 1e-3
    outlier = round_peak(transverse(columns.met) ** 2, float(np.median(transverse(columns.met))) ** 2, 0.0)
    unrelated = FIRST_SHARES["unrelated_met"]
    return np.asarray(-2 * np.log((1 - unrelated) * density + unrelated * outlier))


def regress(columns: Columns, weights: Array, recipe: Recipe) -> Regression | None:
    """The detector under which the measured MET is likeliest, given the true one; None for too few events."""
    if effective_size(weights) < _LEAST_EVENTS:
        return None
    # For short chains the response is already that of the hadrons, so the jets' scale would repeat it.
    names = [
        "met_response",
        *OF_MET,
        *["jet_scale"] * (recipe.detector.met_follows_objects and not recipe.topology.is_short),
    ]

    def costs(steps: Array) -> Array:
        return _costs(turned(recipe.detector, dict(zip(names, steps))), columns, recipe)

    found = scoring_fit(costs, weights, np.zeros(len(names)), np.ones(len(names)), iterations=15)
    error = STEPS["met_response"] * np.sqrt(found.covariance[0, 0])
    return Regression(turned(recipe.detector, dict(zip(names, found.steps))), float(error))


# How the jets' scale varies with pT and η. The likelihood describes a jet by its invariants alone. A trend in
# the laboratory's pT or η would gain in it by standing in for the production, which it leaves out. The MET's
# density given all that is visible has no such gap, so the trends are fitted to that alone, with the true MET
# where there is one.


_NAMES = ("mean 0", "width 0", *TRENDS)
_TRUE_NOISE = 3.0  # GeV: below what the rings' nodes resolve
_LEAST_CHI2 = 4.0  # a trend that the events show at two errors is kept


def _with_true_met(columns: Columns, detector: Detector) -> tuple[Columns, Detector]:
    """The events as a detector would see them whose MET is the true one."""
    if not np.isfinite(columns.true_met).all():
        return columns, detector
    covariance = np.tile([_TRUE_NOISE**2, 0.0, _TRUE_NOISE**2], (len(columns), 1))
    perfect = detector.replace(
        met_response=1.0, met_follows_objects=False, met_model=MetModel(), use_file_errors=True
    )
    return replace(columns, met=columns.true_met, met_covariance=covariance), perfect


def with_trends(points: Sequence[Simulation], setup: Setup, detector: Detector) -> tuple[Detector, float]:
    """The ``detector`` with the trends that the events show, which were selected with ``setup``'s recipe.

    The relative error follows that the trends give the scale of jets with twice the events' typical pT.
    """
    costs = []
    for point in points:
        columns, perfect = _with_true_met(with_errors_of(detector, point.columns, setup.recipe), detector)
        selection = (
            setup.recipe.selection.replace(min_met=None)
            if perfect is not detector
            else setup.recipe.selection
        )
        recipe = setup.recipe.replace(detector=perfect, selection=selection)
        whole = Likelihood.build(columns.without_truth(), point.weights, replace(setup, recipe=recipe))
        costs.append(whole.part(MOST_EVENTS // len(points)))
    lost, unrelated = lost_jet_shares(detector.lost_jet), FIRST_SHARES["unrelated_met"]

    def of_met(cost: Likelihood, masses: Array, steps: Array) -> Array:
        trial = cost.with_detector(turned(cost.setup.recipe.detector, dict(zip(_NAMES, steps.tolist()))))
        ratios = trial.membership(setup.decay.completed(masses)).ratios
        given_visible = lost @ ratios[CASCADE:][:3] / (lost @ ratios[CASCADE_WITHOUT_MET:][:3] + 1e-6)
        return np.asarray(-2 * np.log((1 - unrelated) * given_visible + unrelated))

    def terms(steps: Array) -> Array:
        return np.concatenate([of_met(cost, point.masses, steps) for cost, point in zip(costs, points)])

    weights = np.concatenate([cost.weights for cost in costs])
    found = scoring_fit(terms, weights, np.zeros(len(_NAMES)), np.ones(len(_NAMES)), iterations=2)
    steps = dict(zip(_NAMES, found.steps.tolist()))
    eta = _NAMES.index("eta_slope")
    steps["eta_slope"] *= bool(found.steps[eta] ** 2 > _LEAST_CHI2 * found.covariance[eta, eta])
    pt = np.median(np.concatenate([transverse(point.columns.p4[:, 0]) for point in points]))
    lever = np.array(
        [{"slope": np.log(2), "offset": -0.5 / pt}.get(name, 0.0) * STEPS[name] for name in _NAMES]
    )
    error = float(np.sqrt(lever @ found.covariance @ lever))
    return turned(detector, {name: steps[name] for name in TRENDS}), error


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
    return np.asarray(np.linalg.lstsq(normal, projected, rcond=1e-12)[0])


def learn_detector(points: Sequence[Simulation], setup: Setup, *, with_errors: bool = True) -> Learned:
    """The detector, starting from that of ``setup``.

    The true MET gives the MET's response and errors, and the masses all the rest. Without it the masses give
    those too. Its errors take long, so they are found only ``with_errors``.
    """
    regression = _regression(points, setup.recipe)
    first = setup.recipe.detector if regression is None else regression.detector
    topology, without_masses = setup.recipe.topology, first
    first, trend_error = (first, 0.0) if topology.is_short else with_trends(points, setup, first)
    names = ["met_response", *OF_RESPONSE, *OF_LEPTONS, *(OF_MET if regression is None else ())]
    if topology.is_short:  # so few constraints cannot tell the shapes of the responses from the masses
        names = ["met_response", *(["mean 0"] if topology.has_single_leptons else OF_LEPTONS)]
    priors = np.ones(len(names))
    if regression is not None:
        priors[0] = regression.error / STEPS["met_response"]
    start = np.zeros(len(names))

    def detector(steps: Array) -> Detector:
        return turned(first, dict(zip(names, steps.tolist())), of_b_jets=topology.takes_one_tag)

    def likelihoods(steps: Array) -> list[Likelihood]:
        trial_setup = replace(setup, recipe=setup.recipe.replace(detector=detector(steps)))
        events = (
            with_errors_of(trial_setup.recipe.detector, p.columns.without_truth(), setup.recipe)
            for p in points
        )
        whole = (Likelihood.build(columns, p.weights, trial_setup) for columns, p in zip(events, points))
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
