"""What a fit makes of the ring likelihood."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, SPECTRA, SPS1A, cost_of, with_columns

import coffea_massfit as mf
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.search.minimisers import FINAL
from coffea_massfit.webber.relative import mixed_events


@pytest.mark.parametrize("masses", SPECTRA)
def test_a_blind_fit_finds_realistic_toys(masses):
    toy = mf.generate(masses, 100, seed=7, smearing=mf.Detector(), extra_jets=1.0)
    result = mf.fit(toy.sample())
    assert result.valid
    assert (abs(np.subtract(result.masses, masses)) < 3.5 * np.sqrt(np.diag(result.covariance))).all()
    assert np.ptp(result.intervals.Y) < 0.3 * masses[1]


@pytest.mark.slow
def test_the_intervals_cover_and_the_fit_is_unbiased():
    """240 samples measure the pulls' width to 5% and their median to 0.08, so intervals that are a
    quarter too narrow fail.
    """
    pulls = []
    for seed, masses in enumerate(SPECTRA * 4):
        toy = mf.generate(
            masses, 500, seed=seed, smearing=mf.Detector(), extra_jets=1.0, widths={"Z": masses[0] / 100}
        )
        found = mf.ensemble(toy, masses, checks=False)
        low, high = np.moveaxis(np.array([result.intervals for result in found.results]), -1, 0)
        pulls += list(
            (found.masses - masses) / np.where(found.masses > masses, found.masses - low, high - found.masses)
        )
    assert 0.6 < (np.abs(pulls) < 1).mean() < 0.78
    assert 0.8 < np.quantile(np.abs(pulls), 0.68) < 1.2
    assert (abs(np.median(pulls, axis=0)) < 0.35).all()


def test_the_fit_scales_with_the_momenta_and_ignores_the_order(smeared):
    sample = smeared[:25]
    result = mf.fit(sample)
    usual = np.array(result.masses)
    tripled = with_columns(
        sample,
        p4=3 * sample.column("p4"),
        met=3 * sample.column("met"),
        met_covariance=9 * sample.column("met_covariance"),
    )
    # The minimiser stops within FINAL of the least cost, so that is how well two minima can agree.
    apart = np.array(mf.fit(tripled).masses) / 3 - usual
    assert apart @ np.linalg.solve(result.covariance, apart) < FINAL
    np.testing.assert_allclose(mf.fit(sample[::-1]).masses, usual, rtol=2e-3)


def test_background_events_get_low_signal_probabilities(smeared):
    background = mf.generate((900, 420, 300, 60), 30, seed=9, smearing=0.05).sample()
    result = mf.fit(smeared[:50] + background)
    probability = result.events.signal_probability
    assert probability[:50].mean() > 0.9 > 0.1 > probability[50:].mean()
    assert result.fractions["signal"] == pytest.approx(50 / 80, abs=0.08)
    np.testing.assert_allclose(result.masses, SPS1A, atol=20)


def test_lost_jets_are_recognised(smeared):
    sample = smeared[:60]
    p4 = sample.column("p4").copy()
    p4[:20, 1] = smeared.column("p4")[100:120, 1]
    result = mf.fit(
        mf.Sample(
            with_columns(sample, p4=p4)._columns,
            sample._recipe.replace(detector=mf.Detector.uniform(0.05, lost_jet=0.1)),
        )
    )
    assert result.fractions["lost_jet"] == pytest.approx(20 / 120, abs=0.08)
    assert (result.events.combination[:20, :, 1] < 0).sum() > 2 * (
        result.events.combination[20:, :, 1] < 0
    ).sum()


@pytest.mark.parametrize("method", ["likelihood", "chi2"])
def test_a_sample_without_a_cascade_is_flagged(smeared, method):
    result = mf.fit(
        mf.Sample(mixed_events(smeared[:50]._columns, np.ones(50), smeared.topology, 1), smeared._recipe)[
            :50
        ],
        method,
    )
    assert not result.valid
    assert "No cascade" in result.warnings[0]


@pytest.mark.slow
def test_the_reconstruction_is_near_the_truth(exact):
    events = mf.fit(exact.sample()[:30]).events
    np.testing.assert_allclose(invariant_mass(events.invisible), SPS1A[3], rtol=0.01)
    error = np.linalg.norm(events.invisible - exact.invisible[:30], axis=-1) / exact.invisible[:30, :, 3]
    assert np.median(error) < 0.03


def test_threads_do_not_change_the_result(selected):
    one, three = (cost_of(selected, threads=threads)(np.array([SPS1A])) for threads in (1, 3))
    assert one == three


@pytest.mark.slow
def test_a_declared_width_of_the_parent_is_never_overridden(exact):
    sample = exact.sample()[:30]
    wide, narrow = (
        mf.fit(sample, detector=sample.detector.replace(parent_width=width), checks=False)
        for width in (0.02, 0.002)
    )
    assert wide.provenance["settings"]["detector"]["parent_width"] == 0.02
    assert np.ptp(wide.intervals.Z) > 2 * np.ptp(narrow.intervals.Z)


def test_a_failed_integration_is_reported(smeared, monkeypatch):
    monkeypatch.setattr("coffea_massfit.uncertainty.posterior.importance_sample", lambda *_: None)
    assert any("fall back to a Gaussian" in warning for warning in mf.fit(smeared[:25]).warnings)


def test_pythia_events_give_their_masses():
    result, masses = mf.fit(mf.select(ROOT / "tests" / "data" / "C_pythia.root")), (681, 260, 190, 90)
    assert result.valid
    errors = np.array(result.breakdown["statistical"])
    assert 2 * errors[1] < 0.035 * masses[1]
    assert (abs(np.subtract(result.masses, masses)) < 3 * errors + 0.005 * masses[1]).all()


def test_another_jet_response_reaches_the_jets_of_a_two_step_chain():
    masses, low = (*SPS1A, 700, 500), mf.Detector(jet_response=mf.JetResponse(means=(-0.2, -0.3, -0.5)))
    sample = mf.generate(masses, 20, topology=mf.Topology.preset("3+2"), smearing=mf.Detector()).sample()
    changed = cost_of(sample).with_detector(low).category.signal.events.rows
    np.testing.assert_allclose(changed.m2, cost_of(sample, detector=low).category.signal.events.rows.m2)
    assert (changed.m2 / cost_of(sample).category.signal.events.rows.m2)[:, 1].min() > 1.3


def test_a_light_and_fast_dilepton_does_not_make_the_cost_jump():
    """Its ring is hundreds of TeV long. One such event's rounding can spoil the curvature of a whole fit."""
    sample = mf.select(Path(__file__).parents[2] / "example_analysis" / "data" / "simulation.root")
    lightest = np.argsort(invariant_mass(sample.column("p4")[:, -2:].sum(axis=1)))[:5]
    cost = cost_of(sample[np.union1d(lightest, np.arange(40))], detector=mf.Detector(muon=0.017))
    steps = np.outer(np.linspace(-1, 1, 60), [2.5, 2, 2.2, 2.1])
    terms = np.array([cost.per_event(masses) for masses in SPS1A + steps])
    assert abs(np.diff(terms, 2, axis=0)).max() < 0.2
