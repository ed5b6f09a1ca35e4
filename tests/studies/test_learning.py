"""Learning a detector, from toys and from Herwig events through Delphes."""

import numpy as np
import pytest
from helpers import SPS1A, assert_near, delphes, redeclared, with_columns
from matplotlib.figure import Figure

import coffea_massfit as mf

E, F = (761, 280, 215, 125), (1201, 500, 400, 270)


@pytest.fixture(scope="module")
def calibration():
    return mf.calibrate(delphes("E_ATLAS"), E, n_samples=12)


def test_a_detector_learned_on_one_spectrum_holds_on_another(calibration):
    assert 0.92 < calibration.detector.met_response < 0.975
    assert not calibration.flaws
    assert all(0.5 < own.pull_width < 1.7 for own in calibration.closure.values())
    sample = delphes("F_ATLAS")
    result, plain = mf.fit(sample, calibration=calibration), mf.fit(sample, checks=False, start=F)
    assert (result.valid, result.calibrated, result.met_response_shift) == (True, True, None)
    assert_near(result, F, slack=0)
    assert plain.masses.Y < result.masses.Y - 8
    assert 0.3 < result.breakdown["calibration"].Y / result.breakdown["statistical"].Y < 1.5
    assert mf.fit(sample[:40], calibration=calibration, hypothesis="two_parents").calibrated


def test_it_prints_and_draws(calibration):
    assert f"{calibration.detector.met_response:.3f}" in str(calibration)
    assert "pull width" in calibration._repr_html_()
    for name in ("met_response", "met_resolution", "jet_response", "lepton_resolution"):
        curve = calibration.curves[name]
        assert np.median(abs(np.subtract(curve.simulated, curve.learned)) / np.add(curve.error, 1e-9)) < 2.5
        assert mf.plot.calibration(calibration, name, ax=Figure().subplots()).get_xlabel() == curve.x_label
    assert len(mf.plot.calibration(calibration, ax=Figure().subplots()).get_yticklabels()) == 4


@pytest.mark.slow
def test_a_true_met_that_is_not_credible_is_named_and_the_masses_stand_in():
    low = mf.Detector(met_response=0.88, met_soft=30)
    toy = redeclared(
        mf.generate(SPS1A, 300, seed=1, smearing=low).sample(), detector=mf.Detector(use_file_errors=False)
    )
    with_truth = mf.calibrate(toy, SPS1A, size=10, n_samples=10)
    without = mf.calibrate(
        with_columns(toy, true_met=0.02 * toy.column("true_met")), SPS1A, size=10, n_samples=10
    )
    assert ["not credible" in " ".join(own.notes) for own in (with_truth, without)] == [False, True]
    assert with_truth.detector.met_response == pytest.approx(0.88, abs=0.025)
    assert without.detector.met_response == pytest.approx(0.88, abs=0.06)
    assert abs(with_truth.errors[0]["met_response"]) < abs(without.errors[0]["met_response"])


def test_a_calibration_with_wrong_masses_does_not_close():
    sample = mf.generate(SPS1A, 150, seed=2, smearing=mf.Detector()).sample()
    wrong = mf.calibrate(sample, 1.06 * np.array(SPS1A), n_samples=10)
    result = mf.fit(sample[:25], calibration=wrong, checks=False)
    assert not result.calibrated
    assert any("does not close" in warning and "dilepton edge" in warning for warning in result.warnings)
