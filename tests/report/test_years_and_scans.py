"""Categories, variations and limits through the command."""

import json

import awkward as ak
import numpy as np
import pytest
from helpers import SPS1A, flat_branches, write_tree

import coffea_massfit as mf
from coffea_massfit.cli import main
from coffea_massfit.settings.file import SettingsFile

OTHER = (900, 420, 300, 60)


def branches(masses, n_events, seed):
    return flat_branches(mf.generate(masses, n_events, seed=seed, smearing=mf.Detector()))


def test_a_category_inherits_what_it_does_not_set(tmp_path):
    (tmp_path / "s.toml").write_text(
        """
        selection = { min_met = 100, btag_threshold = 0.3 }
        fit = { uncertainties = { jet_scale = 0.02, "met_soft:2018" = 0.1 } }
        backgrounds = [{ name = "ttZ", files = "ttz.root", cross_section = 0.3 }]
        [[categories]]
        name = 2017
        files = "a.root"
        luminosity = 41
        selection = { era = "2017" }
        uncertainties = { "jet_scale:2017" = 0.01 }
        [[categories]]
        name = "2018"
        calibration = "c.json"
        backgrounds = []
        """
    )
    first, second = SettingsFile.load(tmp_path / "s.toml").by_category().values()
    assert (first.selection.min_met, first.selection.btag_threshold, second.selection.btag_threshold) == (
        100,
        0.304,
        0.3,
    )
    assert (list(first.fit.uncertainties), list(second.fit.uncertainties)) == (
        ["jet_scale", "jet_scale:2017"],
        ["jet_scale", "met_soft:2018"],
    )
    assert (first.backgrounds[0].luminosity, second.backgrounds) == (41, ())
    assert (first.run.files, second.fit.calibration) == (
        (str(tmp_path / "a.root"),),
        str(tmp_path / "c.json"),
    )
    with pytest.raises(mf.SettingsError, match="count once in every category"):
        SettingsFile(
            backgrounds=[{"name": "b", "files": "b.root", "expected": 3}],
            categories=[{"name": "a"}, {"name": "b"}],
        )


@pytest.mark.slow
def test_two_years_from_a_fileset_to_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fileset = {}
    for seed, year in enumerate(("2017", "2018", "2018")):
        write_tree(f"{seed}.root", branches(SPS1A, 30, seed))
        fileset[f"run{seed}"] = {"files": [f"{seed}.root"], "metadata": {"year": year}}
    (tmp_path / "files.json").write_text(json.dumps(fileset))
    scales = ak.from_regular(ak.Array(np.random.default_rng(0).normal(1, 0.2, (350, 3))))
    write_tree("mc.root", branches(SPS1A, 350, 9) | {"LHEScaleWeight": scales})
    assert main(["init", "files.json"]) == 0
    text = (
        (tmp_path / "massfit.toml")
        .read_text()
        .replace("[fit]", "[fit]\ncalibration_fits = 10\nmethods = 'likelihood'")
    )
    simulation = f'[[simulation]]\nfiles = "mc.root"\nmasses = {list(SPS1A)}\n'
    simulation += 'variations.scales.weights = "LHEScaleWeight"'
    (tmp_path / "massfit.toml").write_text(f"{text}\n{simulation}\n")
    assert main(["run", "-s", "massfit.toml", "-o", "out", "--hepdata"]) == 0
    result = mf.Result.load("out/result.json")
    assert (list(result.categories), result.calibrated) == (["2017", "2018"], True)
    assert result.categories["2018"].n_events > 1.3 * result.categories["2017"].n_events
    assert result.breakdown["scales"].Y > 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.index("<img") < page.index("Contents") < page.index("scales in 2017")
    assert (tmp_path / "out" / "hepdata" / "variations.yaml").exists()
    assert main(["fit", "out", "-s", "massfit.toml", "-o", "out", "--no-report"]) == 0
    assert mf.Result.load("out/result.json").masses == result.masses


@pytest.mark.slow
def test_a_scan_of_a_grid_resumes_and_can_be_blind(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points = [(500, 90), (500, 150), (700, 90), (700, 150)]
    parts = [branches((z, n + 90, n + 45, n), 150, k) for k, (z, n) in enumerate(points)]
    flags = {f"GenModel_T6_{z}_{n}": np.repeat(np.arange(4) == k, 150) for k, (z, n) in enumerate(points)}
    write_tree("grid.root", {name: ak.concatenate([own[name] for own in parts]) for name in parts[0]} | flags)
    write_tree("other.root", branches(OTHER, 400, 8))
    (tmp_path / "s.toml").write_text(
        """
        run = { files = "data.root" }
        report = { luminosity = 10, title = "A grid of four" }
        limit = { along = "N", plane = ["Y", "Z"] }
        backgrounds = [{ name = "chain", files = "other.root", expected = 20, uncertainty = 0.2 }]
        [[simulation]]
        files = "grid.root"
        masses = ["m1", "m2 + 90", "m2 + 45", "m2"]
        cross_sections = { 500 = 0.005, 700 = 0.0002 }
        """
    )
    assert main(["limit", "-s", "s.toml", "-o", "out", "--expected"]) == 0
    assert {own["observed"] for own in json.loads((tmp_path / "out/limits.json").read_text())["points"]} == {
        None
    }
    write_tree("data.root", branches(OTHER, 25, 9))
    assert main(["limit", "-s", "s.toml", "-o", "out", "--workers", "2"]) == 0
    found = json.loads((tmp_path / "out/limits.json").read_text())["points"]
    assert [(own["masses"]["X"], own["signal_strength"] < 1) for own in found] == [
        (195, True),
        (135, True),
        (195, False),
        (135, False),
    ]
    for name in (
        "plots/limits.pdf",
        "plots/exclusion.pdf",
        "workspaces/500_180_135_90.json",
        "hepdata/efficiencies.yaml",
    ):
        assert (tmp_path / "out" / name).exists()
    assert "A grid of four" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    (tmp_path / "out/points/500_180_135_90.json").unlink()
    capsys.readouterr()
    assert main(["limit", "-s", "s.toml", "-o", "out"]) == 0
    assert "3 of 4 mass points are done already" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/limits.json").read_text())["points"] == found
