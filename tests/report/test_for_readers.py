"""What a reader sees first, and that no statistic says more than it knows."""

import re
import sys
import time

import numpy as np
import pytest
from helpers import SPS1A, detected

import coffea_massfit as mf
from coffea_massfit import progress
from coffea_massfit.cli.parser import as_meant, build_parser
from coffea_massfit.sample.spectra import RARE_BIN, worst_bin


def test_the_report_answers_first_and_folds_the_rest(tmp_path):
    page = mf.write_report(mf.fit(detected(SPS1A, 30, 1)), tmp_path).read_text(encoding="utf-8")
    first, rest = page.partition("<body")[2].split("<nav", 1)
    assert (first.count("<table"), first.count("<img"), first.count("<details")) == (1, 1, 0)
    assert "Simulation" in first
    links = re.findall(r'href="#([^"]+)"', rest.partition("</nav>")[0])
    assert len(links) > 3
    assert all(f'id="{name}"' in rest for name in links)


def test_one_bin_of_33_where_16_are_expected_stands_out_and_chance_rarely_does():
    edges, expected = np.arange(9.0), np.array([4, 8, 12, 16, 20, 24, 28, 8.0])
    seen = np.where(expected == 16, 33, expected * 87 / 104)
    found = worst_bin(edges, seen, expected)
    assert (found.low, found.p_value < RARE_BIN) == (3, True)
    draws = np.random.default_rng(0).multinomial(120, expected / 120, 1000)
    assert np.mean([worst_bin(edges, counts, expected).p_value < RARE_BIN for counts in draws]) < 0.02


def test_a_bump_in_the_dilepton_mass_raises_a_doubt():
    sample = detected(SPS1A, 900, 1)
    pairs = sample.column("p4")[:, -2:].sum(axis=1)
    mass = np.sqrt(pairs[:, 3] ** 2 - (pairs[:, :3] ** 2).sum(axis=1))
    bump = 100 + np.flatnonzero((mass[100:] > 30) & (mass[100:] < 35))[:25]
    check = mf.fit(sample[:100] + sample[bump]).checks["overall"]
    assert check.verdict == "doubtful"
    assert "the bin from 30 to 35 GeV" in check.sentence


def test_a_p_value_is_printed_only_as_far_as_the_pseudo_experiments_reach():
    found = mf.significance(mf.fit(detected(SPS1A, 30, 1), checks=False), n_toys=10)
    assert found.p_value < 1e-4
    assert "below 0.091" in repr(found)
    assert not re.search(r"\de-\d", repr(found))


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        ("run a.root --spin SFSF", {"files": ["a.root"], "spin": "SFSF", "measure_spin": None}),
        ("run --spin SFSF a.root", {"files": ["a.root"], "spin": "SFSF", "measure_spin": None}),
        (
            "run --significance 30 --model T6 --edge N=9+-1",
            {"significance": 30, "model": "T6", "edge": ["N=9+-1"]},
        ),
        ("run --spin a.root", {"files": ["a.root"], "spin": None, "measure_spin": True}),
        ("run --significance a.root", {"files": ["a.root"], "significance": 200}),
        ("run --significance 30 a.root", {"files": ["a.root"], "significance": 30}),
        ("calibrate a --masses 4,3,2,1 --size 9 --samples 20", {"size": 9, "samples": 20}),
        ("calibrate a --true-masses 4,3,2,1 --events-per-fit 9 --fits 20", {"size": 9, "samples": 20}),
    ],
)
def test_flags_mean_what_they_seem_to(words, meant):
    assert meant.items() <= vars(build_parser().parse_args(as_meant(words.split()))).items()


def test_a_notebook_shows_progress_unless_it_is_silenced(monkeypatch, capsys):
    def shown(wanted):
        with progress.reporter(wanted, "Fitting") as update:
            time.sleep(0.2)
            update(1, 2)
        return capsys.readouterr().out

    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress.multiprocessing, "parent_process", lambda: None)
    monkeypatch.delenv(progress.QUIET, raising=False)
    assert "Fitting: 1 of 2" in shown(None)
    assert shown(False) == ""
    monkeypatch.setenv(progress.QUIET, "1")
    assert shown(None) == ""


def test_a_bump_shows_beside_a_simulated_background_too():
    """The fit can give such events to the background, whose simulation does not have them."""
    signal, other = detected(SPS1A, 100, 1), detected((700, 300, 260, 225), 1500, 2)
    pairs = other.column("p4")[:, -2:].sum(axis=1)
    bump = np.flatnonzero(abs(np.sqrt(pairs[:, 3] ** 2 - (pairs[:, :3] ** 2).sum(axis=1)) - 52.5) < 2.5)
    declared = [mf.Background(other[1000:], "other SUSY")]
    plain, bumped = (
        mf.fit(signal + events, backgrounds=declared, checks=False).goodness.p_value
        for events in (other[:100], other[:100] + other[bump[bump >= 100][:60]])
    )
    assert bumped < 0.02 < plain
