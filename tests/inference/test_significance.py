"""The p-value of the backgrounds alone."""

import pickle

import numpy as np
import pytest
from helpers import delphes, detected, dileptons_from_z_bosons, shipped
from scipy import stats

import coffea_massfit as mf
from coffea_massfit.model.angles import ISOTROPIC
from coffea_massfit.studies.significance import log_tail


@pytest.mark.slow
@pytest.mark.parametrize("name", ["E_ATLAS", "F_ATLAS"])
@pytest.mark.parametrize("first", [0, 25])
def test_25_events_from_herwig_are_a_discovery(name, first):
    found = mf.significance(mf.fit(delphes(name)[first : first + 25], checks=False), 30)
    assert found.is_extrapolated
    assert found.sigma > 5
    assert "extrapolated" in repr(found)


@pytest.mark.slow
def test_backgrounds_alone_are_not_significant():
    top_pairs = shipped("top_pairs")
    samples = [top_pairs[k : k + 25] for k in range(0, 100, 25)]
    samples += [dileptons_from_z_bosons(25, seed) for seed in range(2)]
    found = [mf.significance(mf.fit(own, checks=False), 12, progress=lambda *_: None) for own in samples]
    # Pseudo-experiments that look more like a signal than the backgrounds do would hide a real one.
    assert np.mean([(own.toys > own.statistic).mean() for own in found]) < 0.85
    assert max(own.sigma for own in found) < 3
    assert stats.combine_pvalues([own.p_value for own in found]).pvalue > 0.01


@pytest.mark.slow
def test_workers_make_the_same_pseudo_experiments_for_another_decay():
    result = mf.fit(detected((800, 250, 170), 12, 1, hypothesis="three_body"), hypothesis="three_body")
    alone, shared = (mf.significance(result, 10, workers=workers) for workers in (1, 2))
    np.testing.assert_allclose(shared.toys, alone.toys)


def test_a_worker_recognises_isotropic_decays():
    assert pickle.loads(pickle.dumps(ISOTROPIC)) is ISOTROPIC


@pytest.mark.parametrize("shift", [0, -4])
def test_the_extrapolation_finds_the_tail_of_a_shifted_chi_square(shift):
    toys = shift + np.random.default_rng(0).chisquare(12, 20_000)
    assert log_tail(60 + shift, toys) == pytest.approx(stats.chi2.logsf(60, 12), rel=0.03)


def test_toys_that_hardly_scatter_make_no_discovery():
    assert log_tail(30, np.linspace(19, 21, 10)) == pytest.approx(stats.chi2.logsf(30, 20))
