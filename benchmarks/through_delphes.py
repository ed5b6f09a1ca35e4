"""Herwig's events in Delphes' stock detectors, of which the fit's defaults know nothing."""

import numpy as np
from samples import SPECTRA, UED, selected, through_delphes
from scoring import WORKERS, changed, covered, errors, fits, misses, parts, rmse, share
from simulation.delphes import CARDS
from tables import heading, row, slashed

import coffea_massfit as mf

SIMULATED, TRIED = "mid", ("E", "F")


def _calibration(card: str) -> mf.Calibration:
    truth = SPECTRA[SIMULATED].masses
    return mf.calibrate(through_delphes(SIMULATED, card), truth, n_samples=40, workers=WORKERS)


def delphes() -> None:
    calibrations = {card: _calibration(card) for card in CARDS}
    heading(f"Learned from {SIMULATED}", "Card", "Events", "MET response", "Jet scale", "Closes")
    for card, own in calibrations.items():
        learned = own.detector
        size = len(through_delphes(SIMULATED, card))
        row(card, size, f"{learned.met_response:.3f}", f"{learned.jet_scale:.3f}", not own.flaws)
    ways = {"uncalibrated": dict.fromkeys(CARDS), "calibrated": calibrations}
    heading("Whole files", "Spectrum", "Card", "Fit", "Events", "Fit − truth", "Error", "Valid")
    for card in CARDS:
        for label, way in ways.items():
            results = fits([through_delphes(name, card) for name in TRIED], calibration=way[card])
            for name, result in zip(TRIED, results):
                figures = slashed(misses([result], SPECTRA[name].masses)[0], "+.1f"), slashed(errors(result))
                row(name, card, label, result.n_events, *figures, result.valid)
    columns = "Events", "Fit", "Fits", *(f"RMSE of {name}" for name in TRIED), "Coverage (%)", "Valid"
    heading("Small samples of all cards", *columns)
    for size, label in ((25, "uncalibrated"), (25, "calibrated"), (100, "uncalibrated"), (100, "calibrated")):
        results = {name: list[mf.Result]() for name in TRIED}
        for card in CARDS:
            samples = [
                (name, part) for name in TRIED for part in parts(through_delphes(name, card), size, 40)
            ]
            fitted = fits([part for _, part in samples], calibration=ways[label][card])
            for (name, _), result in zip(samples, fitted):
                results[name].append(result)
        inside = np.concatenate([covered(own, SPECTRA[name].masses) for name, own in results.items()])
        misfits = (slashed(rmse(own, SPECTRA[name].masses), ".0f") for name, own in results.items())
        valid = share(result.valid for own in results.values() for result in own)
        row(size, label, len(inside), *misfits, slashed(100 * inside.mean(axis=0), ".0f"), valid)


def _noisy(sample: mf.Sample, noise: float) -> mf.Sample:
    met = np.random.default_rng(0).normal(sample.column("met"), noise)
    covariance = sample.column("met_covariance") + noise**2 * np.array([1, 0, 1])
    return changed(sample, met=met, met_covariance=covariance)


def declared_noise() -> None:
    heading("Y − truth under declared noise in the MET", "Events", "0 GeV", "30 GeV", "60 GeV")
    samples = {f"Pythia, {name}": selected(f"{name}.signal")[:600] for name in "ABC"}
    samples |= {f"Herwig, {name}": through_delphes(name)[:600] for name in (*TRIED, SIMULATED)}
    results = iter(fits(_noisy(sample, noise) for sample in samples.values() for noise in (0, 30, 60)))
    for label in samples:
        y, own = SPECTRA[label.split()[1]].chi2, [next(results) for _ in range(3)]
        row(label, *(f"{result.masses[1] - y:+.1f} ± {errors(result)[1]:.1f}" for result in own))


def compressed() -> None:
    heading("Jets near their threshold", "Events", "Selected", "True Z − Y", "Fitted", "Valid")
    cases = [("Herwig, extra dimensions", through_delphes("ued"), UED[0] - UED[1])]
    for step in (35, 50, 80):
        toy = mf.generate((420 + step, 420, 330, 200), 800, seed=step, smearing=mf.Detector(), extra_jets=0.5)
        cases.append(("toy", toy.sample()[:250], step))
    for (label, _, step), result in zip(cases, fits([case[1] for case in cases], checks=True)):
        value, low, high = result.derived["Z-Y"]
        row(label, result.n_events, f"{step:.1f}", f"{value:.1f} ± {(high - low) / 2:.1f}", result.valid)


TABLES = (delphes, declared_noise, compressed)
