"""From the plan to the publication."""

import json
import re

import numpy as np
import pytest
from helpers import SPS1A, detected, dileptons_from_z_bosons
from matplotlib.figure import Figure

import coffea_massfit as mf
from coffea_massfit.cli import main
from coffea_massfit.report.names import Labels
from coffea_massfit.studies.ensembles import pseudo_experiments


@pytest.fixture(scope="module")
def scaled():
    return mf.fit(detected(SPS1A, 60, 1), uncertainties={"jet_scale": 0.03}, checks=False)


def test_counts_nuisances_and_constraints_are_drawn():
    bosons = mf.Background(dileptons_from_z_bosons(200, 1), "ZZ", expected=10, uncertainty=0.3)
    options = {
        "backgrounds": [bosons],
        "constraints": [mf.Edge("mll", 60, 2)],
        "uncertainties": {"muon_scale": 0.05},
    }
    drawn = pseudo_experiments(detected(SPS1A, 300, 1), SPS1A, 20, 0, options)
    jobs = [next(drawn) for _ in range(200)]
    categories = [category for events, _ in jobs for category in events.values()]
    others = np.array([len(bosons.sample) - len(category.backgrounds[0].sample) for category in categories])
    signal = [len(category.sample) for category in categories] - others
    edges = [own["constraints"][0].value for _, own in jobs]
    np.testing.assert_allclose([signal.mean(), others.mean(), np.mean(edges)], [20, 10, 77], rtol=0.07)
    np.testing.assert_allclose([signal.var(), others.var(), np.var(edges)], [20, 19, 4], rtol=0.3)


@pytest.mark.slow
def test_expect_gives_errors_that_shrink_and_ensembles_add_their_backgrounds():
    simulated = detected(SPS1A, 400, 1)
    few, many = (mf.expect(simulated, SPS1A, signal=n, n_samples=3, checks=False) for n in (15, 70))
    assert (many.median_error < 0.75 * few.median_error).all()
    assert "median error" in many._repr_html_()
    assert len(mf.plot.precision({10: few, 50: many}, ax=Figure().subplots()).lines) == 4
    bosons = mf.Background(dileptons_from_z_bosons(200, 1), "ZZ", expected=30)
    (result,) = mf.ensemble(simulated, SPS1A, n_samples=1, backgrounds=[bosons], checks=False).results
    assert result.n_events > 40


@pytest.mark.parametrize("name", ["Z", "Z-Y", "mll", "signal"])
def test_profiles_cross_one_at_about_an_error(scaled, name):
    scan = mf.profile(scaled, name, 7)
    assert abs(scan.rise[3]) < 0.1
    assert 0.6 < scan.rise[[2, 4]].mean() < 1.9
    assert name in scan._repr_html_()


def test_the_statistical_part_is_narrower(scaled):
    whole, part = (mf.profile(scaled, "Z-Y", 3, statistical=flag) for flag in (False, True))
    assert np.ptp(part.values) < 0.7 * np.ptp(whole.values)
    assert 6 < part.rise[::2].mean() < 15


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_hepdata_record_is_valid_and_its_errors_add_up(scaled, tmp_path):
    validation = pytest.importorskip("hepdata_validator.full_submission_validator")
    import yaml

    path = mf.export_hepdata(scaled, tmp_path / "record", names={"N": "null: [1]"})
    assert validation.FullSubmissionValidator().validate(directory=str(path.parent))
    table = yaml.safe_load((path.parent / "masses.yaml").read_text())
    first = table["dependent_variables"][0]["values"][0]
    up = np.linalg.norm([error["asymerror"]["plus"] for error in first["errors"]])
    assert first["value"] + up == pytest.approx(scaled.intervals.Z[1], abs=0.02)
    assert table["independent_variables"][0]["values"][-1]["value"] == "null: [1]"
    assert (path.parent / "distribution_of_mll.yaml").exists()


def test_names_replace_masses_but_not_bosons_code_or_the_users_text():
    text = 'Z and Y-X, the Z boson, Z+jets, jet_scale and hypothesis="no_parent".'
    assert Labels("SUSY").sentence(text, ["Z+jets"]) == (
        'squark and neutralino 2 − slepton, the Z boson, Z+jets, jet energy scale and hypothesis="no_parent".'
    )


@pytest.mark.slow
def test_planning_opens_no_data_and_marks_everything(ntuple, tmp_path):
    (tmp_path / "s.toml").write_text(
        '[run]\nfiles = ["missing.root"]\n[fit]\ncalibration_fits = 10\n'
        "uncertainties = { jet_scale = 0.02 }\n"
        '[report]\nnames = "SUSY"\nexperiment = "CMS"\nstatus = "$ draft"\nluminosity = 100\nenergy = 13.6\n'
        f'[[simulation]]\nfiles = ["{ntuple}"]\nmasses = {list(SPS1A)}\ncross_section = 0.0005\n'
    )
    common = ["-s", str(tmp_path / "s.toml"), "-o", str(tmp_path)]
    assert main(["expect", *common, "--samples", "1", "--luminosities", "100"]) == 0
    assert json.loads((tmp_path / "expected.json").read_text())[0]["median_error"][0] > 0
    assert (tmp_path / "precision.pdf").exists()
    assert main(["run", *common, "--expected"]) == 0
    page = re.sub(
        r"<(pre|code|style)>.*?</\1>|<[^>]*>", " ", (tmp_path / "report.html").read_text(), flags=re.DOTALL
    )
    assert all(
        text in page for text in ("Pseudo-experiment", "jet energy scale", "pull width", "For comparison")
    )
    assert not re.findall(r".{20}(?:\b[ZYXN]\b(?! boson)|jet_scale|blind).{20}", page)
    table = (tmp_path / "result.tex").read_text()
    assert ("pseudo-experiment" in table, "xi" in table) == (True, False)
    numbers = json.loads((tmp_path / "plots" / "mll.json").read_text())
    data = next(own for own in numbers["axes"][0]["series"] if own["label"] == "simulated data")
    assert (numbers["pseudo_experiment"], len(numbers["axes"])) == (True, 2)
    assert sum(data["y"]) == pytest.approx(2 * mf.Result.load(tmp_path / "result.json").n_events)
