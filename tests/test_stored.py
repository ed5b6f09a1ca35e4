"""The files in stored/ never change: every later release must open them whole."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from coffea.util import load
from helpers import SPS1A, assert_near, assert_same_events

import coffea_massfit as mf
from coffea_massfit.model.angles import SPINS
from coffea_massfit.settings.file import SettingsFile

STORED = Path(__file__).parent / "stored"


def assert_no_higher(found, stored, within):
    """A profile of an old result is the old one, unless today's refits find lower points on one side."""
    assert (found < stored + within).all()
    assert abs(found - stored)[::2].min() < within


def test_a_sample_and_a_calibration_of_version_1():
    sample = mf.Sample.load(STORED / "sample-v1.parquet")
    assert (len(sample), sample.cutflow["all events"], sample.selection.jet_pt) == (8, 8, None)
    assert mf.xi2(sample, SPS1A).max() < 1e-9
    calibration = mf.Calibration.load(STORED / "calibration-v1.json")
    assert (calibration.size, calibration.points[0].masses) == (25, SPS1A)
    assert mf.fit(sample, calibration=calibration).calibrated


def test_a_sample_and_a_calibration_of_version_2():
    sample = mf.Sample.load(STORED / "sample-v2.parquet")
    assert (len(sample), sample.cutflow["all events"], sample.selection.min_met) == (21, 40, 50)
    assert sample._history.sources[0].sum_of_weights == 40
    result = mf.fit(sample, calibration=STORED / "calibration-v2.json")
    assert list(result.breakdown) == ["statistical", "model", "calibration"]
    assert_near(result, SPS1A)


def test_a_sample_and_a_calibration_of_version_3():
    sample, calibration = (
        mf.Sample.load(STORED / "sample-v3.parquet"),
        mf.Calibration.load(STORED / "calibration-v3.json"),
    )
    assert (len(sample), sample._history.sources[0].cross_section) == (23, 0.01)
    assert np.isfinite(sample.column("true_met")).all()
    assert calibration.detector.met_response == pytest.approx(1.002, abs=1e-3)
    assert list(calibration.closure) == list("ZYXN")
    assert_near(mf.fit(sample, calibration=calibration, checks=False), SPS1A)


@pytest.mark.parametrize("name", [f"result-v{version}.json" for version in range(1, 5)])
def test_results(name):
    assert mf.Result.load(STORED / name).to_dict() == json.loads((STORED / name).read_text(encoding="utf-8"))


def test_settings_of_version_1():
    settings = SettingsFile.load(STORED / "settings-v1.toml")
    assert settings.selection.model_dump() == mf.Selection.uncut(max_jets=5, jet_pt=20).model_dump()
    assert settings.detector.model_dump() == mf.Detector.uniform(0.05, parent_width=0.02).model_dump()
    assert settings.topology.names == ("G", "Z", "Y", "X", "N")
    assert (settings.ntuple.tree, settings.ntuple.unit, settings.run.workers) == ("Delphes", "MeV", 2)
    assert (settings.fit.fixed, settings.report.names) == ({"N": 96.0}, "UED")


def test_settings_of_version_2():
    settings = SettingsFile.load(STORED / "settings-v2.toml")
    (background,), (point,) = settings.backgrounds, settings.simulation
    assert (settings.selection.btag, settings.selection.is_data) == ("btagUParTAK4B", True)
    assert (settings.topology.optional_step, settings.fit.uncertainties["met_soft"]) == ("jet", 0.1)
    assert (background.cross_section, background.luminosity, background.sum_of_weights) == (0.86, 138, 1e6)
    assert point.variations["JER"].files == (str(STORED / "up.root"), str(STORED / "down.root"))


def test_what_the_first_release_saved_through_coffea(tmp_path):
    saved = load(STORED / "outputs-v1.coffea")
    sample = saved["output"]["toy"]["sample"]
    assert len(sample) == len(saved["toy"].sample()) == saved["output"]["toy"]["cutflow"]["solvable"] == 12
    assert_near(mf.fit(sample, constraints=saved["constraints"], calibration=saved["calibration"]), SPS1A)
    assert pytest.approx(539.9, abs=0.05) == saved["results"][0].masses.Z
    for result in saved["results"]:
        result.save(tmp_path / "result.json")
        assert mf.Result.load(tmp_path / "result.json").masses == result.masses
        assert len(mf.reconstruct(result)) == 12
    assert np.isfinite(mf.profile(saved["results"][0], "N").rise).all()
    assert saved["ensemble"].rmse[0] == pytest.approx(8.8, abs=0.05)
    assert mf.plot.profile(saved["profile"]).lines


def test_what_the_second_release_saved_through_coffea():
    saved = load(STORED / "outputs-v2.coffea")
    sample, results = saved["sample"], saved["results"]
    assert_same_events(saved["output"]["toy"]["sample"], sample)
    assert len(saved["toy"].sample()) == 14
    assert [round(result.masses.Z, 2) for result in results] == [539.0, 540.84, 552.75, 474.74, 540.18]
    for result, rise in zip(results, saved["rises"]):
        assert len(mf.reconstruct(result)) == len(sample)
        # The likelihood has learned the thresholds since, which changes a rise by up to a fifth.
        within = 0.25 if result.method == "likelihood" else 1e-5
        np.testing.assert_allclose(mf.profile(result, "Y", 3).rise[::2], rise[::2], rtol=within)
    again = mf.fit(
        sample,
        constraints=saved["constraints"],
        backgrounds=[saved["background"]],
        calibration=saved["calibration"],
    )
    assert_near(again, results[1].masses)
    assert saved["ensemble"].rmse.shape == (4,)
    assert mf.plot.profile(saved["profile"]).lines
    assert mf.plot.contour(saved["contour"]).patches
    assert isinstance(saved["processor"], mf.MassFitProcessor)


def test_a_pickle_names_no_module_that_could_move_and_holds_no_model():
    saved, named = load(STORED / "outputs-v2.coffea"), set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    again = Watching(io.BytesIO(pickle.dumps(saved))).load()
    assert {name for name in named if "massfit" in name} == {"coffea_massfit.pickling.restore"}
    for before, after in zip(saved["results"], again["results"]):
        assert after.to_dict() == before.to_dict()
        np.testing.assert_allclose(mf.profile(after, "Y", 3).rise, mf.profile(before, "Y", 3).rise, atol=1e-3)


def test_what_the_third_release_saved_through_coffea():
    saved = load(STORED / "outputs-v3.coffea")
    assert [round(result.masses.Z, 2) for result in saved["results"]] == [
        514.1,
        514.1,
        511.08,
        477.93,
        509.19,
        719.72,
        697.11,
    ]
    for result, rise in zip(saved["results"], saved["rises"], strict=True):
        assert len(mf.reconstruct(result)) == result.n_events
        assert_no_higher(mf.profile(result, "Y", 3).rise, rise, 0.5)
    assert len(saved["output"]["toy"]["sample"]) == saved["results"][0].n_events == 18
    assert saved["spins"].best in SPINS
    assert 0 < saved["significance"].p_value < 1
    assert saved["expected"].rmse.shape == (4,)
    assert len(saved["toy"].sample()) > 0


def test_settings_of_version_3():
    settings = SettingsFile.load(STORED / "settings-v3.toml")
    (point,) = settings.simulation
    assert (settings.run.model, point.model, point.cross_section) == ("T6_540_96", "T6_540_96", 0.01)
    assert (settings.detector.met_model.stochastic, settings.detector.jet_response.offset) == (0.4, 2)
    assert (settings.fit.spin, settings.fit.significance, settings.report.hepdata) == ("SFSF", 50, True)


def test_the_files_of_version_4():
    sample = mf.Sample.load(STORED / "sample-v4.parquet")
    assert (len(sample), sample.column("varied_weights").dtype.names) == (12, ("pileupUp", "pileupDown"))
    result = mf.fit(sample, calibration=STORED / "calibration-v4.json", checks=False)
    assert list(result.breakdown) == ["statistical", "scales", "calibration"]
    assert list(mf.Result.load(STORED / "result-v4.json").categories) == ["2017", "2018"]
    limit = mf.Limit.load(STORED / "limit-v4.json")
    assert json.loads(json.dumps(limit.to_dict())) == json.loads((STORED / "limit-v4.json").read_bytes())


def test_a_result_and_a_limit_with_categories_of_version_4():
    for name in ("result-categories-v4.json", "result-no-cascade-v4.json"):
        assert mf.Result.load(STORED / name).to_dict() == json.loads((STORED / name).read_bytes())
    assert repr(mf.Result.load(STORED / "result-no-cascade-v4.json")).startswith("No cascade is seen")
    limit = mf.Limit.load(path := STORED / "limit-categories-v4.json")
    assert json.loads(json.dumps(limit.to_dict())) == json.loads(path.read_bytes())
    assert "2018, 2" in repr(limit)


def test_a_scan_of_version_4():
    found = [mf.Limit.load(path) for path in sorted((STORED / "scan-v4" / "points").glob("*.json"))]
    assert [round(limit.signal_strength, 2) for limit in found] == [1.17, 4.48]
    assert mf.plot.limits(found).lines


def test_settings_of_version_4():
    years = SettingsFile.load(STORED / "settings-v4.toml").by_category()
    assert [year.backgrounds[0].luminosity for year in years.values()] == [41, 60]
    assert years["2017"].fit.uncertainties == {"jet_scale": 0.02, "muon_scale:2017": 0.01}


def test_what_the_fourth_release_saved_through_coffea():
    saved = load(STORED / "outputs-v4.coffea")
    assert [round(result.masses.Z, 2) for result in saved["results"]] == [535.96, 926.89, 483.63, 883.75]
    for result, rise in zip(saved["results"], saved["rises"], strict=True):
        assert len(mf.reconstruct(result)) == result.n_events
        assert_no_higher(np.nan_to_num(mf.profile(result, "Y", 3).rise), np.nan_to_num(rise), 0.5)
    assert repr(saved["results"][3]).startswith("No cascade is seen")
    assert saved["limit"].observed == pytest.approx(37.9, abs=0.05)
    assert "2018, 2" in repr(saved["limit"])
    assert saved["variation"].combine == "hessian"
    again = mf.fit(saved["categories"], checks=False)
    assert again.n_events == len(saved["output"]["toy"]["sample"])
    assert_near(again, SPS1A)
