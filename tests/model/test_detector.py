"""The MET's response and noise, and the thresholds."""

import numpy as np
import pytest
from helpers import SPS1A, assert_near, detected, model_of, redeclared, with_columns

import coffea_massfit as mf
from coffea_massfit.model.fit_parameters import Parameter, Parameters
from coffea_massfit.model.nuisances import Shift
from coffea_massfit.search.starts import descend


def near_truth(sample, masses=SPS1A, **options):
    return mf.fit(sample, start=masses, checks=False, **options)


@pytest.mark.slow
def test_declared_noise_does_not_move_the_masses():
    """The same noise with either sign, so that its own fluctuation cancels."""
    sample, noise = detected(SPS1A, 700, 1), np.random.default_rng(0).normal(0, 60, (700, 2))
    covariance = sample.column("met_covariance") + 60**2 * np.array([1, 0, 1])
    noisy = [
        with_columns(sample, met=sample.column("met") + side * noise, met_covariance=covariance)
        for side in (1, -1)
    ]
    moved = np.mean([near_truth(own).masses.Y for own in noisy]) - near_truth(sample).masses.Y
    assert abs(moved) < 0.022 * SPS1A[1]  # it is +4% if the noise comes before the recoil


@pytest.mark.parametrize("method", ["likelihood", "chi2", "xi2"])
def test_a_declared_response_is_divided_out(method):
    sample = mf.generate(SPS1A, 40, seed=1, smearing=mf.Detector(use_file_errors=False)).sample()
    p4 = sample.column("p4") * np.where(sample.column("flavour") == 0, 0.9, 1)[..., None]
    met = 0.8 * (sample.column("met") + (sample.column("p4") - p4)[..., :2].sum(axis=1))
    low = sample.detector.replace(jet_scale=0.9, met_response=0.72, met_soft=0.8 * 12)
    declared = near_truth(with_columns(sample, p4=p4, met=met), method=method, detector=low)
    np.testing.assert_allclose(declared.masses, near_truth(sample, method=method).masses, atol=0.5)


def test_a_jet_that_reads_low_moves_the_met_and_one_that_radiates_does_not():
    def met_along_jets(**changes):
        toy = mf.generate(SPS1A, 2000, smearing=mf.Detector(**changes))
        jets = (toy.objects[0].p4 + toy.objects[3].p4)[:, :2]
        return ((toy.met - toy.invisible.sum(axis=1)[:, :2]) * jets).sum() / (jets**2).sum()

    assert met_along_jets(jet_scale=0.9, met_response=0.9) == pytest.approx(1 / 0.9 - 1, abs=0.02)
    assert met_along_jets(jet_response=mf.JetResponse(means=(-0.1, -0.2, -0.4))) == pytest.approx(0, abs=0.02)


@pytest.mark.slow
def test_an_uncalibrated_result_says_what_the_met_response_would_do():
    sample = detected(SPS1A, 200, 2)
    result = near_truth(sample)
    moved = near_truth(with_columns(sample, met=1.05 * sample.column("met"))).masses.Y - result.masses.Y
    assert pytest.approx(moved, rel=0.3) == result.met_response_shift.Y
    widened = near_truth(sample, uncertainties={"met_response": 0.02})
    assert pytest.approx(0.4 * moved, rel=0.4) == widened.breakdown["met_response"].Y


@pytest.mark.parametrize("gap", [35, 50])
def test_jets_near_their_threshold(tmp_path, gap):
    masses = (300 + gap, 300, 235, 130)
    mf.generate(masses, 1200, seed=gap, smearing=mf.Detector()).write(tmp_path / "toy.root")
    sample = mf.select(tmp_path / "toy.root")[:300]
    value, low, high = near_truth(sample, masses).derived["Z-Y"]
    assert abs(value - gap) < high - low + 0.01 * gap
    unaware = near_truth(redeclared(sample, selection=mf.Selection(jet_pt=None)), masses)
    assert unaware.derived["Z-Y"].value > value + 0.5


@pytest.mark.slow
def test_an_edge_can_follow_the_lepton_scales():
    sample, scales = detected(SPS1A, 60, 3), {"electron_scale": 0.01, "muon_scale": 0.01}
    widths = [
        np.ptp(
            near_truth(
                sample, constraints=[mf.Edge("mll", 77, 0.05, follows_scales=follows)], uncertainties=scales
            ).derived["mll"][1:]
        )
        for follows in (False, True)
    ]
    assert widths == pytest.approx([2 * 0.05, 2 * 0.77 / 2**0.5], rel=0.3)


def test_no_fit_sees_the_true_met():
    sample = detected(SPS1A, 20, 4)
    assert np.median(abs(sample.column("true_met") - sample.column("met"))) < 30
    result = mf.fit(sample, checks=False)
    assert np.isnan(result.live().model.cost.columns.true_met).all()
    assert_near(result, SPS1A)


@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize("name", ["jet_scale", "electron_scale", "muon_scale", "met_response"])
def test_the_fit_undoes_the_shift_that_pseudo_data_get(name, follows):
    sample = mf.generate(SPS1A, 150, seed=1, smearing=mf.Detector(met_follows_objects=follows)).sample()
    shifted = mf.Sample(Shift(**{name: 0.04}).of_events(sample._columns, sample._recipe), sample._recipe)

    def masses(events, held):
        model = model_of(events)
        space = Parameters(model.parameters.coordinates, [Parameter.nuisance(name, 0.2)], {name: held})
        model = model.changed(cost=model.cost.each(lambda own: own.with_nuisances((name,))), parameters=space)
        return model.values(descend(model, model.parameters.point(np.array(SPS1A))).point)[:4]

    nominal = masses(sample, 0.0)
    moved, undone = (np.linalg.norm(masses(shifted, held) - nominal) for held in (0.0, 0.04))
    assert undone < 0.3 * moved
