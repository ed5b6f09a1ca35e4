"""Calibrations of every size, each tried on other events."""

import numpy as np
from samples import SPECTRA, selected
from scoring import SCORES, WORKERS, covered, errors, fits, met_of, misses, parts, rmse, scores, share
from tables import heading, row, slashed

import coffea_massfit as mf

_TRIED_ON = {"sps1a": "A", "heavy": "B", "massless": "B", "A": "sps1a"}


def _calibrate(sample: mf.Sample, name: str, size: int = 25, n_samples: int = 40) -> mf.Calibration:
    return mf.calibrate(sample, SPECTRA[name].masses, size, n_samples=n_samples, workers=WORKERS)


def calibrations() -> None:
    heading(
        "Calibrations, tried on 16 samples of 25 events of another spectrum, and of their own",
        *("Simulated", "Events", "Tried on", "RMSE / uncalibrated", "Coverage (%)", "Valid"),
    )
    for name, other in _TRIED_ON.items():
        whole = selected(f"{name}.signal")
        targets = {other: selected(f"{other}.signal")[:400], name: whole[-400:]}
        sizes = (100, 200, 400, 700, len(whole) - 400)
        made = [_calibrate(whole[:size], name) for size in sizes]
        for target, events in targets.items():
            samples, truth = parts(events, 25, 16), SPECTRA[target].masses
            plain = rmse(fits(samples), truth)
            results = [fits(samples, calibration=calibration) for calibration in made]
            ratios = [(rmse(own, truth) / plain).max() for own in results]
            coverage = [100 * covered(own, truth).mean() for own in results]
            valid = share(result.valid for own in results for result in own)
            row(name, slashed(sizes, "d"), target, slashed(ratios, ".2f"), slashed(coverage, ".0f"), valid)


def unknown_cut() -> None:
    heading("A cut on m_eff that keeps a third of A", "Fit", *SCORES, "All of them − truth", "Error")
    whole, truth = selected("A.signal"), SPECTRA["A"].masses
    p4 = whole.column("p4")
    m_eff = met_of(whole) + np.hypot(p4[..., 0], p4[..., 1]).sum(axis=1)
    kept = whole[m_eff > np.quantile(m_eff, 2 / 3)]
    simulated, data = kept[::2], kept[1::2]
    for label, calibration in (
        ("uncalibrated", None),
        ("calibrated on the other half", _calibrate(simulated, "A", 25, 100)),
    ):
        large = mf.fit(data, calibration=calibration)
        figures = slashed(misses([large], truth)[0], "+.1f"), slashed(errors(large))
        row(label, *scores(fits(parts(data, 25, 20), calibration=calibration), truth), *figures)


TABLES = (calibrations, unknown_cut)
