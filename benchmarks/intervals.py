"""How much of an interval is noise, and whether a calibration's closure scatters as it says."""

import numpy as np
from samples import SPECTRA, through_delphes
from scoring import WORKERS, changed, parts
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.inference.fit import locate
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.uncertainty.posterior import Posterior

_KNOWN = {"uncertainties": {"met_response": 0, "jet_scale": 0}, "checks": False}


def _widths(result: mf.Result) -> Array:
    return np.ptp(np.array(result.intervals), axis=1)


def _by_brute_force(sample: mf.Sample, result: mf.Result) -> Array:
    """The widths from 6,000 random draws of the exact cost, which share no code with the product's."""
    model, rng = locate(sample).model, np.random.default_rng(0)
    points = model.parameters.points(result.posterior.draws[:, :4])
    centre = result.posterior.weights @ points
    steps = 1.2 * np.linalg.cholesky(np.cov(points.T, aweights=result.posterior.weights))
    pulls = rng.normal(size=(6000, 4)) / np.sqrt(rng.chisquare(4, (6000, 1)) / 4)
    points, (low, high) = centre + pulls @ steps.T, model.parameters.bounds.T
    inside = ((points > low) & (points < high)).all(axis=1)
    logs = -0.5 * model(points[inside]) + 4 * np.log1p((pulls[inside] ** 2).sum(axis=1) / 4)
    weights, draws = np.exp(logs - logs.max()), model.parameters.values(points[inside])
    posterior = Posterior(result.names, draws, weights / weights.sum(), np.eye(4))
    return np.array([np.ptp(posterior.interval(mass, best)) for mass, best in zip(draws.T, result.masses)])


def interval_noise() -> None:
    heading("The RMS change of the intervals of 25 events, in %", "Between", "Samples", "Z / Y / X / N")
    samples = [part for name in "GJ" for part in parts(through_delphes(name), 25, 12)]
    as_toys = [
        mf.Sample(s._columns, s._recipe.replace(is_toy=True)) for s in samples
    ]  # statistical errors only
    halves = [{"a": sample[:12], "b": sample[12:]} for sample in samples]
    pairs = {
        "a MET that differs by 10⁻⁶": [
            [_widths(mf.fit(own, checks=False)) for own in (s, changed(s, met=s.column("met") * (1 + 1e-6)))]
            for s in samples
        ],
        "both orders of two categories": [
            [_widths(mf.fit(own, checks=False)) for own in (half, dict(reversed(half.items())))]
            for half in halves
        ],
        "the fit and 6,000 exact draws": [
            [_widths(result := mf.fit(sample, **_KNOWN)), _by_brute_force(sample, result)]
            for sample in as_toys
        ],
    }
    for label, widths in pairs.items():
        changes = [first / second - 1 for first, second in widths]
        row(label, len(changes), slashed(100 * np.sqrt(np.mean(np.square(changes), axis=0))))


def closure_pulls() -> None:
    heading("The closure's bias over its error", "Simulation", "Calibrations", "RMS", "Mean", "With a flaw")
    disjoint = [(part, name) for name in "GJK" for part in parts(through_delphes(name), 300, 4)]
    cases = {
        "Herwig": [(sample, SPECTRA[name].masses) for sample, name in disjoint],
        "Herwig, with the MET of one half 20% high": [
            (changed(s, met=s.column("met") * np.repeat([1, 1.2], 150)[:, None]), SPECTRA[name].masses)
            for s, name in disjoint[::2]
        ],
    }
    for label, simulations in cases.items():
        found = [mf.calibrate(*simulation, 15, n_samples=20, workers=WORKERS) for simulation in simulations]
        pulls = np.array([[own.bias / own.bias_error for own in one.closure.values()] for one in found])
        figures = slashed(np.sqrt((pulls**2).mean(axis=0))), slashed(pulls.mean(axis=0), "+.1f")
        row(label, len(found), *figures, sum(bool(one.flaws) for one in found))


TABLES = (interval_noise, closure_pulls)
