"""The simulation beside the detector that was learned from it, as the points of figures."""

from dataclasses import replace

import numpy as np

from coffea_massfit.inference.calibration.record import Curve
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import Y, Z
from coffea_massfit.kinematics.fourvectors import invariant_mass, minkowski, transverse
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.cost_interface import Setup
from coffea_massfit.sample.building.resolutions import model_resolution, with_errors_of
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.jet_response import draw_response
from coffea_massfit.settings.met_model import DEGREES, TAIL_DEGREES
from coffea_massfit.studies.learning.simulation import Simulation
from coffea_massfit.studies.learning.true_met import expected_met, with_true_met

_BINS = 6
_QUANTILES = 0.1587, 0.5, 0.8413
_DRAWS = 30  # of the learned detector, for each simulated value
_EDGE_WINDOW = np.linspace(0.9, 1.08, 13)


def _profiles(x: Array, simulated: Array, learned: Array, labels: tuple[str, str, str]) -> list[Curve]:
    """The median and the half-width of the central 68% in bins of ``x``. ``learned`` is by (draw, value)."""
    bins = np.array_split(np.argsort(x), _BINS)
    low, median, high = np.array([np.quantile(simulated[own], _QUANTILES) for own in bins]).T
    below, centre, above = np.array([np.quantile(learned[:, own], _QUANTILES) for own in bins]).T
    width = (high - low) / 2
    error = width / np.sqrt(len(x) / _BINS)
    parts = (labels[1], median, 1.25 * error, centre), (labels[2], width, error, (above - below) / 2)
    return [
        Curve(
            x_label=labels[0],
            y_label=label,
            x=tuple(float(np.median(x[own])) for own in bins),
            simulated=values.tolist(),
            error=errors.tolist(),
            learned=model.tolist(),
        )
        for label, values, errors, model in parts
    ]


def _of_met(columns: Columns, detector: Detector, rng: np.random.Generator) -> list[Curve]:
    size = np.maximum(transverse(columns.true_met), 1.0)
    along = columns.true_met / size[:, None]
    xx, xy, yy = columns.met_covariance.T
    sigma = np.sqrt(xx * along[:, 0] ** 2 + 2 * xy * along[:, 0] * along[:, 1] + yy * along[:, 1] ** 2)
    is_tail = rng.random((_DRAWS, len(size))) < detector.met_model.tail
    degrees = np.where(is_tail, TAIL_DEGREES, DEGREES)
    errors = sigma * rng.standard_t(degrees) * np.sqrt(DEGREES / degrees)
    learned = (expected_met(detector, columns) * along).sum(axis=1) + errors
    labels = "true MET [GeV]", "measured / true MET", "its relative spread"
    return _profiles(size, (columns.met * along).sum(axis=1) / size, learned / size, labels)


def _of_jets(cost: Likelihood, masses: Array, rng: np.random.Generator) -> list[Curve]:
    """A jet's quark follows from the mass of Z, in each event's best reconstruction."""
    detector, values = cost.setup.recipe.detector, cost.decay.completed(masses)
    fits, chains = cost.events(values), cost.decay.chains(values)
    rows, chain = np.nonzero(
        (fits.combination[:, :, 1] >= 0) & (np.asarray(fits.signal_probability) > 0.5)[:, None]
    )
    jet, near, far = (cost.columns.p4[rows, fits.combination[rows, chain, place]] for place in (1, 2, 3))
    if len(rows) < 10 * _BINS:
        return []
    gap = chains[chain, Z] ** 2 - chains[chain, Y] ** 2
    product = minkowski(jet, near + far + fits.invisible[rows, chain])
    ratio = (product + np.sqrt(product**2 + gap * invariant_mass(jet) ** 2)) / gap
    sigma = model_resolution(detector, "jet", transverse(jet), 0 * rows)
    learned = [draw_response(detector.jet_response, jet, rng) * rng.normal(1, sigma) for _ in range(_DRAWS)]
    labels = "quark pT [GeV]", "jet / quark", "spread of jet / quark"
    return _profiles(transverse(jet) / ratio, ratio, detector.jet_scale * np.array(learned), labels)


def _of_leptons(cost: Likelihood, masses: Array) -> Curve:
    """Their resolution shows in the fall of the dilepton mass at its edge."""
    rows, values = cost.category.events.rows, cost.decay.completed(masses)
    edges = float(cost.decay.edges(masses)["mll"]) * _EDGE_WINDOW
    weights = cost.weights[rows.owner] * rows.row_share
    counts = sum(
        np.histogram(np.sqrt(m2), edges, weights=weights)[0] for m2 in rows.m2[:, rows.is_leptonic].T
    )
    below = cost.category.signal.pair_distribution(values).shares_below(np.tile(edges[:, None] ** 2, 2))
    return Curve(
        x_label="dilepton mass [GeV]",
        y_label="pairs",
        x=((edges[1:] + edges[:-1]) / 2).tolist(),
        simulated=np.asarray(counts).tolist(),
        error=np.sqrt(counts).tolist(),
        learned=(weights.sum() * np.diff(below.sum(axis=0))).tolist(),
    )


def learned_curves(point: Simulation, setup: Setup, detector: Detector) -> dict[str, Curve]:
    """By name, for one simulated spectrum that was selected with the recipe of ``setup``."""
    rng, columns = np.random.default_rng(0), with_errors_of(detector, point.columns, setup.recipe)
    own = replace(setup, recipe=setup.recipe.replace(detector=detector))
    cost = Likelihood.build(columns.without_truth(), point.weights, own)
    curves = dict(zip(("jet_response", "jet_resolution"), _of_jets(cost, point.masses, rng)))
    if len(known := with_true_met(columns)) >= 10 * _BINS:
        curves |= zip(("met_response", "met_resolution"), _of_met(known, detector, rng))
    return curves | {"lepton_resolution": _of_leptons(cost, point.masses)}
