"""The recipes of docs/extending.md, run as they stand there."""

import re

import numpy as np
import pytest
from helpers import ROOT, assert_near

import coffea_massfit as mf


@pytest.fixture(scope="module")
def page():
    names = {}
    text = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)), names)
    return names


def test_a_jet_response_of_ones_own(page, tmp_path):
    result, events = page["with_response"], page["lossy_events"]
    plain = mf.fit(events, detector=mf.Detector(), checks=False)
    assert_near(result, page["masses"])
    assert plain.derived["Z-Y"].high < 363 - 8 < result.derived["Z-Y"].value
    assert result.provenance["options"]["own_models"] == ["LosesTwentyGeV"]
    with pytest.raises(mf.SettingsError, match="LosesTwentyGeV is code"):
        events.save(tmp_path / "sample.parquet")


def test_a_noise_of_ones_own(page):
    result, events = page["with_noise"], page["noisy_events"]
    assert_near(result, page["masses"], slack=0.03)
    told = mf.fit(events, detector=page["noisy"].replace(use_file_errors=False), checks=False)
    plain = mf.fit(events, detector=mf.Detector(use_file_errors=False), checks=False)
    assert told.cost == pytest.approx(result.cost, abs=2)
    assert told.cost < plain.cost - 20


def test_an_angular_distribution_of_ones_own(page):
    result = page["with_angles"]
    plain = mf.fit(page["angled_events"], checks=False)
    assert_near(result, page["masses"])
    assert result.cost < plain.cost - 300  # 0.43 per chain from θ_X alone is 345
    assert result.goodness.p_value > 0.01 > 1e-10 > plain.goodness.p_value
    assert np.nanmean(np.asarray(mf.reconstruct(result).chain1.cos_theta_Y)) == pytest.approx(
        0.8 / 3, abs=0.13
    )


def test_a_background_of_ones_own(page):
    result = page["with_background"]
    assert_near(result, page["masses"])
    assert result.yields["resonance"].value == pytest.approx(40, abs=3)
    assert result.yields["signal"].value == pytest.approx(60, abs=4)


def test_angles_that_the_kernels_cannot_hold_are_refused():
    class Cubic(mf.AngularDistribution):
        def density(self, cos_y, cos_x, phi, charge, masses):
            return 1 + cos_y**3

    with pytest.raises(mf.SettingsError, match="second degree"):
        mf.generate((540, 177, 143, 96), 5, spin=Cubic())
