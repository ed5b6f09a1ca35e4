import json

import numpy as np
import pytest
from helpers import SPS1A

import coffea_massfit as mf

SOFT_JETS = mf.Detector(jet_response=mf.JetResponse(fractions=(0.8, 0.15, 0.05), means=(-0.1, -0.2, -0.4)))


def events(masses, n_events, seed):
    """Jets respond 9% lower than the default model, which the sample carries, expects."""
    sample = mf.generate(masses, n_events, seed=seed, smearing=SOFT_JETS, widths={"Z": 5}).sample()
    return mf.Sample(sample._columns, sample._recipe.replace(detector=mf.Detector()))


@pytest.fixture(scope="module")
def calibration():
    return mf.calibrate(events(SPS1A, 750, 1), SPS1A, size=25, n_samples=30)


def test_the_response_is_measured_and_carries_over_to_nearby_masses(calibration):
    assert calibration.jet_response.means[0] == pytest.approx(-0.1, abs=0.02)
    heavier = 1.1 * np.array(SPS1A)
    found = mf.ensemble(events(heavier, 500, 2), heavier, calibration=calibration)
    assert (abs(found.bias) < 3 * found.spread * np.sqrt(1 / 20 + 1 / 30)).all()
    assert (found.coverage > 0.4).all()
    assert not any("calibrat" in warning for warning in found.results[0].warnings)
    plain = mf.fit(events(heavier, 200, 2))
    assert plain.derived["Z-Y"].high < heavier[0] - heavier[1] - 5
    assert any("uncalibrated" in warning for warning in plain.warnings)


def test_it_warns_far_from_its_points_and_size(calibration):
    warnings = " ".join(mf.fit(events((1400, 600, 380, 250), 60, 3), calibration=calibration).warnings)
    assert "far from every point" in warnings
    assert "samples of 25 events" in warnings
    with pytest.raises(mf.SettingsError, match="calibration is for the method likelihood"):
        mf.fit(events(SPS1A, 10, 3), "chi2", calibration=calibration)


def test_several_points_are_interpolated(calibration):
    near = calibration.points[0].replace(bias=(0.0,) * 4)
    far = near.replace(masses=tuple(2 * m for m in SPS1A), bias=(0.1,) * 4)
    both = calibration.replace(points=(near, far))
    assert [both._at(factor * np.array(SPS1A)).bias[0] for factor in (1, 2**0.5, 2)] == pytest.approx(
        [0, 0.05, 0.1], abs=1e-3
    )


def test_constraints_refer_to_the_corrected_masses(calibration):
    biased = calibration.replace(points=(calibration.points[0].replace(bias=(0.05,) * 4),))
    result = mf.fit(events(SPS1A, 25, 4), calibration=biased, constraints=[mf.Mass("N", 96.1, 0.01)])
    assert pytest.approx(96.1, abs=0.03) == result.masses.N


def test_storing(calibration, tmp_path):
    path = tmp_path / "calibration.json"
    calibration.save(path)
    assert mf.Calibration.load(path).model_dump() == calibration.model_dump()
    text = path.read_text()
    cases = {
        text[:200]: "damaged",
        text.replace('"size": 25', '"size": 26'): "checksum",
        "[]": "not a coffea-massfit",
    }
    for content, cause in {**cases, json.dumps(json.loads(text) | {"format_version": 2}): "newer"}.items():
        path.write_text(content)
        with pytest.raises(mf.InputError, match=cause):
            mf.Calibration.load(path)


def test_too_little_simulation():
    with pytest.raises(mf.FitError, match="at least 100"):
        mf.calibrate(events(SPS1A, 60, 1), SPS1A)
