"""A calibration's closure is a test that can fail, and a calibration that fails hides nothing."""

import numpy as np
import pytest
from helpers import SPS1A, detected, flat_branches, with_columns, write_tree

import coffea_massfit as mf
from coffea_massfit.cli import main

pytestmark = pytest.mark.slow


def test_the_bias_scatters_as_its_error_says():
    found = [mf.calibrate(detected(SPS1A, 120, seed), SPS1A, 15, n_samples=10) for seed in range(8)]
    pulls = [calibration.closure["Y"].bias / calibration.closure["Y"].bias_error for calibration in found]
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.7


def test_a_simulation_whose_halves_differ_does_not_close():
    sample = detected(SPS1A, 400, 1)
    wrong = with_columns(
        sample, met=sample.column("met") * np.where(np.arange(len(sample)) < 200, 1, 1.3)[:, None]
    )
    closure = (calibration := mf.calibrate(wrong, SPS1A, n_samples=16)).closure["Y"]
    assert closure.bias > 3 * closure.bias_error
    assert calibration.flaws


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, (name, masses, size) in enumerate(
        [
            ("a", SPS1A, 60),
            ("b", SPS1A, 60),
            ("few", SPS1A, 20),
            ("other", (900, 420, 300, 60), 100),
            ("up", (920, 420, 300, 60), 100),
        ]
    ):
        write_tree(
            f"{name}.root", flat_branches(mf.generate(masses, size, seed=seed, smearing=mf.Detector()))
        )
    return tmp_path


def test_no_systematic_uncertainty_is_quoted_without_the_signals_part(files):
    (files / "s.toml").write_text(
        f"""
        run = {{ files = "a.root" }}
        fit = {{ methods = "likelihood", checks = false }}
        backgrounds = [{{ name = "b", files = "other.root", expected = 2, variations.JES = "up.root" }}]
        simulation = [{{ files = "few.root", masses = {list(SPS1A)}, variations = {{ JES = "b.root" }} }}]
        """
    )
    assert main(["run", "-s", "s.toml", "-o", "out", "--no-report"]) == 1
    result = mf.Result.load("out/result.json")
    assert "JES" not in result.breakdown
    assert "They leave out JES" in result.statement


def test_a_calibration_that_is_an_input_stays(files, capsys):
    mf.calibrate(detected(SPS1A, 80, 1), SPS1A, 15, n_samples=10).save(
        borrowed := files / "out/calibration-b.json"
    )
    before, simulation = borrowed.read_bytes(), f'{{ files = "few.root", masses = {list(SPS1A)} }}'
    (files / "s.toml").write_text(
        f"""
        categories = [
            {{ name = "a", files = "a.root", calibration = "out/calibration-b.json" }},
            {{ name = "b", files = "b.root", simulation = [{simulation}] }},
        ]
        """
    )
    assert main(["run", "-s", "s.toml", "-o", "out"]) == 1
    assert "this is an input" in capsys.readouterr().err
    assert borrowed.read_bytes() == before
