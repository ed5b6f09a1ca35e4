"""Intervals that hold, however the events came in."""

import numpy as np
import pytest
from helpers import SPS1A, detected, redeclared, with_columns

import coffea_massfit as mf
from coffea_massfit.inference.fit import locate
from coffea_massfit.uncertainty.posterior import Posterior


def widths(result):
    return np.ptp(np.array(result.intervals), axis=1)


@pytest.fixture(scope="module")
def unknown():
    """Events of which nobody has said that they are toys."""
    return redeclared(detected(SPS1A, 60, 4), is_toy=False)


def test_an_uncalibrated_fit_allows_for_an_unknown_detector(unknown):
    result = mf.fit(unknown, checks=False)
    assert set(result.allowances) == {"met_response", "jet_scale", "quark shower"}
    assert any("A calibration on a large simulation would narrow" in said for said in result.warnings)
    delphes = mf.fit(redeclared(unknown, ntuple=mf.Ntuple.delphes()), checks=False)
    np.testing.assert_allclose(widths(delphes), widths(result))


def test_own_values_replace_the_defaults_and_toys_know_their_detector(unknown):
    default = mf.fit(unknown, checks=False)
    stated = mf.fit(unknown, checks=False, uncertainties={"met_response": 0, "jet_scale:2017": 0.01})
    assert list(stated.breakdown) == ["statistical", "jet_scale:2017", "quark shower"]
    assert (
        pytest.approx(default.breakdown["jet_scale"].Z / 3, rel=0.1) == stated.breakdown["jet_scale:2017"].Z
    )
    assert list(mf.fit(redeclared(unknown, is_toy=True), checks=False).breakdown) == ["statistical"]


@pytest.mark.parametrize("seed", range(3))
def test_an_interval_is_no_draw(seed):
    sample = detected((950, 380, 290, 170), 25, seed)
    nudged = with_columns(sample, met=sample.column("met") * (1 + 1e-6))
    halves = {"a": sample[:12], "b": sample[12:]}
    for pair in ((sample, nudged), (halves, dict(reversed(halves.items())))):
        np.testing.assert_allclose(*(widths(mf.fit(events, checks=False)) for events in pair), rtol=0.05)


@pytest.mark.parametrize("constraints", [(), [mf.Edge("mll", 77.0, 0.05)]])
def test_the_intervals_are_those_of_random_draws_of_the_exact_cost(constraints):
    sample, rng = detected(SPS1A, 25, 1), np.random.default_rng(0)
    result = mf.fit(sample, checks=False, constraints=constraints)
    model = locate(sample, constraints=constraints).model
    points = model.parameters.points(result.posterior.draws)
    steps = 1.3 * np.linalg.cholesky(np.cov(points.T, aweights=result.posterior.weights))
    pulls = rng.normal(size=(3000, 4)) / np.sqrt(rng.chisquare(4, (3000, 1)) / 4)
    points = result.posterior.weights @ points + pulls @ steps.T
    logs = -0.5 * model(points) + 4 * np.log1p((pulls**2).sum(axis=1) / 4)
    weights = np.exp(logs - logs.max()) * np.isclose(model.parameters.inside(points), points).all(axis=1)
    draws = np.nan_to_num(model.parameters.values(points))
    exact = Posterior(result.names, draws, weights / weights.sum(), np.eye(4))
    expected = [np.ptp(exact.interval(mass, best)) for mass, best in zip(draws.T, result.masses)]
    np.testing.assert_allclose(widths(result), expected, rtol=0.15)


def test_a_labelled_scale_moves_an_edge_as_the_plain_one_does(smeared):
    edge = mf.Edge("mll", 77.1, 0.05, follows_scales=True)
    plain, labelled, none = (
        np.ptp(
            mf.fit({"a": smeared[:60]}, constraints=[edge], uncertainties=sizes, checks=False).derived["mll"][
                1:
            ]
        )
        for sizes in ({"muon_scale": 0.02}, {"muon_scale:a": 0.02}, {})
    )
    assert labelled == pytest.approx(plain, rel=0.02)
    assert plain > 5 * none


def test_an_ensemble_draws_the_declared_nuisances(smeared):
    known, unsure = (
        mf.ensemble(smeared, SPS1A, size=25, method="likelihood", checks=False, uncertainties=sizes).spread[0]
        for sizes in ({}, {"jet_scale": 0.1})
    )
    assert unsure > 2 * known


def test_the_relative_xi2_takes_masses_that_are_all_fixed(smeared):
    assert tuple(
        mf.fit(smeared[:30], "relative_xi2", fixed=dict(zip("ZYXN", SPS1A))).masses
    ) == pytest.approx(SPS1A)


def test_events_that_scatter_less_than_declared_narrow_the_intervals_only_so_far():
    sample = mf.generate(SPS1A, 170, seed=1, smearing=0.02).sample()
    honest, wary = (
        mf.fit(sample, start=SPS1A, checks=False, detector=own) for own in (None, mf.Detector(met_soft=40))
    )
    from_curvature = wary.posterior.cost_covariance[1, 1] ** 0.5
    assert honest.covariance[1, 1] ** 0.5 < wary.covariance[1, 1] ** 0.5 < 0.95 * from_curvature
    assert wary.covariance[1, 1] ** 0.5 > 0.8 * from_curvature


def test_a_constraint_is_not_taken_for_events_that_do_not_scatter():
    sample = mf.generate(SPS1A, 170, seed=1, smearing=0.02).sample()
    result = mf.fit(sample, start=SPS1A, checks=False, constraints=[mf.Mass("N", 96, 0.1)])
    assert np.ptp(result.intervals.N) == pytest.approx(0.2, rel=0.1)
