"""How the jets' scale varies with pT and η.

The likelihood describes a jet by its invariants alone. A trend in the laboratory's pT or η would gain in it
by standing in for the production, which it leaves out. The MET's density given all that is visible has no
such gap, so the trends are fitted to that alone, with the true MET where there is one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASCADE, CASCADE_WITHOUT_MET
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.likelihood.diagnostics import lost_jet_shares
from coffea_massfit.likelihood.mixture import FIRST_SHARES
from coffea_massfit.model.cost_interface import Setup
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.met_model import MetModel
from coffea_massfit.studies.learning.dials import STEPS, TRENDS, turned
from coffea_massfit.studies.learning.scoring import scoring_fit
from coffea_massfit.studies.learning.simulation import MOST_EVENTS, Simulation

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
        columns, own = _with_true_met(with_errors_of(detector, point.columns, setup.recipe), detector)
        selection = (
            setup.recipe.selection.replace(min_met=None) if own is not detector else setup.recipe.selection
        )
        recipe = setup.recipe.replace(detector=own, selection=selection)
        whole = Likelihood.build(columns.without_truth(), point.weights, replace(setup, recipe=recipe))
        costs.append(whole.part(MOST_EVENTS // len(points)))
    lost, unrelated = lost_jet_shares(detector.lost_jet), FIRST_SHARES["unrelated_met"]

    def of_met(cost: Likelihood, masses: Array, steps: Array) -> Array:
        trial = cost.with_detector(turned(cost.setup.recipe.detector, dict(zip(_NAMES, steps.tolist()))))
        ratios = trial.category.membership(setup.decay.completed(masses)).ratios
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
