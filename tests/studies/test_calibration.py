import json

import numpy as np
import pytest
from helpers import SPS1A, redeclared, with_columns

import coffea_massfit as mf

SOFT_JETS = mf.Detector(jet_response=mf.JetResponse(fractions=(0.8, 0.15, 0.05), means=(-0.1, -0.2, -0.4)))


def events(masses, n_events, seed):
    """Jets respond 9% lower than the default model, which the sample carries, expects."""
    sample = mf.generate(masses, n_events, seed=seed, smearing=SOFT_JETS, widths={"Z": 5}).sample()
    return redeclared(sample, detector=mf.Detector())


@pytest.fixture(scope="module")
def calibration():
    return mf.calibrate(events(SPS1A, 750, 1), SPS1A, size=25, n_samples=20)


@pytest.mark.slow
def test_the_response_is_measured_and_carries_over_to_nearby_masses(calibration):
    assert calibration.jet_response.means[0] == pytest.approx(-0.1, abs=0.02)
    heavier = 1.1 * np.array(SPS1A)
    found = mf.ensemble(events(heavier, 500, 2), heavier, calibration=calibration, checks=False)
    assert (abs(found.bias) < 3 * found.spread * np.sqrt(1 / 20 + 1 / 30)).all()
    assert not any("calibrat" in warning for warning in found.results[0].warnings)
    plain = mf.fit(events(heavier, 200, 2))
    assert plain.derived["Z-Y"].high < heavier[0] - heavier[1] - 5
    assert any("uncalibrated" in warning for warning in plain.warnings)


@pytest.mark.slow
def test_calibrated_intervals_cover_as_they_say():
    """With 120 fits, a true coverage of 68% scatters by 4 points."""
    calibration = mf.calibrate(events(SPS1A, 2000, 5), SPS1A, n_samples=80)
    found = mf.ensemble(events(SPS1A, 3200, 6), SPS1A, n_samples=120, checks=False, calibration=calibration)
    assert 0.6 <= found.coverage.mean() <= 0.8


def test_a_thinly_simulated_background_does_not_stop_a_calibration():
    thin = mf.Background(events((700, 400, 300, 100), 4, 7), "thin", expected=5)
    found = mf.calibrate(events(SPS1A, 120, 8), SPS1A, n_samples=10, backgrounds=[thin])
    assert abs(found.closure["Y"].bias) < 4 * found.closure["Y"].bias_error


def test_it_warns_far_from_its_points_and_size(calibration):
    warnings = " ".join(mf.fit(events((1400, 600, 380, 250), 60, 3), calibration=calibration).warnings)
    assert "calibrat" not in warnings
    unlearned = calibration.replace(learned=None)
    assert "far from every" in " ".join(
        mf.fit(events((1400, 600, 380, 250), 20, 3), calibration=unlearned).warnings
    )
    assert "samples of 25 events" in " ".join(mf.fit(events(SPS1A, 60, 3), calibration=calibration).warnings)
    with pytest.raises(mf.SettingsError, match="calibration is for the method likelihood"):
        mf.fit(events(SPS1A, 10, 3), "chi2", calibration=calibration)


def shifted(calibration, *shifts, scale=1.0):
    """With a point for each (masses, relative bias), as format 1 stored them."""
    point = calibration.points[0].replace(shift=None, scale=dict.fromkeys("ZYXN", scale))
    return calibration.replace(
        points=[point.replace(masses=m, bias=np.broadcast_to(b, 4).tolist()) for m, b in shifts]
    )


def test_the_nearest_points_set_the_correction(calibration):
    sample, points = events(SPS1A, 25, 4), ((SPS1A, 0.0), (tuple(1.3 * m for m in SPS1A), 0.0))
    raw = mf.fit(sample, calibration=shifted(calibration, *points), checks=False).masses
    for biases, expected in (((0.02, 0.0), 1.02), ((0.0, 0.02), 1.0)):
        biased = shifted(calibration, *((masses, bias) for (masses, _), bias in zip(points, biases)))
        assert (
            pytest.approx(expected, abs=0.004)
            == raw.Z / mf.fit(sample, calibration=biased, checks=False).masses.Z
        )


def test_constraints_refer_to_the_corrected_masses(calibration):
    biased = shifted(calibration, (SPS1A, 0.02))
    result = mf.fit(events(SPS1A, 25, 4), calibration=biased, constraints=[mf.Mass("N", 96.1, 0.01)])
    assert pytest.approx(96.1, abs=0.03) == result.masses.N


def test_a_large_correction_makes_the_result_invalid(calibration):
    result = mf.fit(events(SPS1A, 50, 4), calibration=shifted(calibration, (SPS1A, (0.25, 0, 0, 0))))
    assert not result.valid
    assert "calibration moves a mass" in result.warnings[0]


@pytest.mark.slow
def test_a_point_with_a_nearly_massless_n_does_no_harm():
    point, other = (1001, 500, 450, 1), (1001, 500, 450, 150)
    light, sample = mf.calibrate(events(point, 250, 1), point, n_samples=10), events(other, 50, 2)
    as_first_stored = shifted(light, (point, (0, 0, 0, 25.0)))
    for own in (light, as_first_stored):
        low, high = mf.fit(sample, calibration=own, checks=False).intervals.N
        assert low - (high - low) < 150 < high + (high - low)


@pytest.mark.parametrize("size", [25, 400, 401])
@pytest.mark.slow
def test_intervals_covariances_and_profiles_agree(calibration, size):
    wide = shifted(calibration, (SPS1A, 0.005), scale=1.5).replace(size=size)
    result, y_minus_x = (
        mf.fit(events(SPS1A, 401, 5)[:size], calibration=wide, checks=False),
        np.array([0, 1, -1, 0]),
    )
    assert (y_minus_x @ result.covariance @ y_minus_x) ** 0.5 == pytest.approx(
        np.ptp(result.derived["Y-X"][1:]) / 2, rel=0.3
    )
    assert np.ptp(result.intervals.Y) / 2 == pytest.approx(result.covariance[1, 1] ** 0.5, rel=0.25)
    assert 2.45 < np.sqrt(mf.profile(result, "Y", 3).rise[::2]).mean() < 3.6  # three errors away


def test_provenance_names_what_was_used(calibration):
    provenance = mf.fit(events(SPS1A, 25, 4), calibration=calibration, checks=False).provenance
    assert provenance["calibration"] == calibration.describe()
    assert provenance["settings"]["detector"]["jet_response"] == calibration.jet_response.model_dump(
        mode="json"
    )


def with_scaled_jets(sample, factor):
    return with_columns(
        sample, p4=sample.column("p4") * np.where(sample.column("flavour") == 0, factor, 1)[..., None]
    )


@pytest.mark.slow
def test_a_small_nlo_simulation_with_variations():
    nominal = events(SPS1A, 260, 6)
    nlo = with_columns(nominal, weight=np.where(np.arange(260) % 6 == 0, -1.0, 1.0))
    varied = {"JES": (with_scaled_jets(nlo, 1.04), with_scaled_jets(nlo, 0.96))}
    small = mf.calibrate(nlo, SPS1A, n_samples=10, variations=varied)
    assert small.jet_response == mf.JetResponse()
    result = mf.fit(events(SPS1A, 25, 4), calibration=small, checks=False)
    assert any("too few to measure the detector" in warning for warning in result.warnings)
    assert 6 < result.breakdown["JES"].Z < 18
    unvaried = small.replace(points=[small.points[0].replace(variations={})])
    alone = mf.fit(events(SPS1A, 25, 4), calibration=unvaried, checks=False).covariance[0, 0]
    assert (result.covariance[0, 0] - alone) ** 0.5 == pytest.approx(result.breakdown["JES"].Z, rel=0.3)
    with pytest.raises(mf.SettingsError, match="needs events"):
        mf.calibrate(nlo, SPS1A, variations={"JES": nlo[:0]})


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
    for content, cause in {**cases, json.dumps(json.loads(text) | {"format_version": 99}): "newer"}.items():
        path.write_text(content)
        with pytest.raises(mf.InputError, match=cause):
            mf.Calibration.load(path)


def test_too_little_simulation():
    with pytest.raises(mf.FitError, match="at least 100"):
        mf.calibrate(events(SPS1A, 60, 1), SPS1A)
