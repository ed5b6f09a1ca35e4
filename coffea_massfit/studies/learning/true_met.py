"""The MET's response and errors, from a simulation that knows the true MET. It needs no mass."""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.kinematics.met_integral import share_above
from coffea_massfit.likelihood.mixture import FIRST_SHARES
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.settings.detector import Detector, met_gain
from coffea_massfit.settings.met_model import round_peak
from coffea_massfit.studies.learning.dials import OF_MET, STEPS, turned
from coffea_massfit.studies.learning.scoring import scoring_fit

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


def expected_met(detector: Detector, columns: Columns) -> Array:
    """The measured MET that the true one and the leptons suggest, shaped (events, 2), in GeV.

    The hadrons balance those two, and the detector reads ``jet_scale`` of them. The measured jets cannot
    stand for the hadrons here, since the MET shares their errors.
    """
    leptons = (columns.p4[..., :2] * (columns.flavour != 0)[..., None]).sum(axis=1)
    lacking = detector.met_follows_objects * (1 - detector.jet_scale)
    return np.asarray(met_gain(detector) * (columns.true_met - lacking * (columns.true_met + leptons)))


def _costs(detector: Detector, columns: Columns, recipe: Recipe) -> Array:
    """Each event's −2 ln of the density of its measured MET. The mixture's unrelated MET takes outliers."""
    xx, xy, yy = with_errors_of(detector, columns, recipe).met_covariance.T + np.array([[1e-2], [0], [1e-2]])
    expected = expected_met(detector, columns)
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
    names = ["met_response", *OF_MET, *["jet_scale"] * recipe.detector.met_follows_objects]

    def costs(steps: Array) -> Array:
        return _costs(turned(recipe.detector, dict(zip(names, steps))), columns, recipe)

    found = scoring_fit(costs, weights, np.zeros(len(names)), np.ones(len(names)), iterations=15)
    error = STEPS["met_response"] * np.sqrt(found.covariance[0, 0])
    return Regression(turned(recipe.detector, dict(zip(names, found.steps))), float(error))
