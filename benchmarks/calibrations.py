"""A calibration under a cut that the likelihood does not know."""

import numpy as np
from samples import SPECTRA, selected
from scoring import SCORES, WORKERS, errors, fits, met_of, misses, parts, scores
from tables import heading, row, slashed

import coffea_massfit as mf


def _calibrate(sample: mf.Sample, name: str, size: int = 25, n_samples: int = 40) -> mf.Calibration:
    return mf.calibrate(sample, SPECTRA[name].masses, size, n_samples=n_samples, workers=WORKERS)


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


TABLES = (unknown_cut,)
