from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SPS1A, cost_of, detected, dileptons_from_z_bosons, shipped, with_columns

import coffea_massfit as mf
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.likelihood.backgrounds import SoftEvents, pairing_odds, softness
from coffea_massfit.likelihood.pairings import pairings
from coffea_massfit.model.background_shapes import SmoothDileptons, accepted_density
from coffea_massfit.sample.accumulator import columns_of, recipe_of
from coffea_massfit.toys.from_data import crossed_pairs, scrambled, with_pair_masses

VETO = (81.0**2, 101.0**2)


def test_blurred_dileptons_lose_their_edge_and_follow_the_smooth_spectrum():
    rng = np.random.default_rng(0)
    masses = 150 * rng.random(20_000) ** 0.5
    smooth = SmoothDileptons(masses, np.ones(len(masses)))
    blurred = smooth.blurred(masses, (0, 0), rng)
    assert np.log(blurred).mean() == pytest.approx(np.log(masses).mean(), abs=0.01)
    assert np.log(blurred).std() == pytest.approx(np.log(masses).std(), abs=0.01)
    assert (blurred > 150).mean() > 0.1
    grid = np.linspace(1, 100, 2000) ** 2
    below = accepted_density(smooth, grid, (0, 0)) @ np.gradient(grid)
    assert below == pytest.approx((blurred < 100).mean(), abs=0.015)
    assert not (abs(smooth.blurred(masses[abs(masses - 91) > 10], VETO, rng) - 91) < 10).any()


def test_scrambled_events_keep_their_balance_and_get_the_new_dilepton_masses():
    sample, rng = detected(SPS1A, 40, 1), np.random.default_rng(0)
    columns = columns_of(sample)
    p4, pairs = columns.p4.copy(), columns.last_two()
    masses = 1.1 * invariant_mass(p4[pairs].sum(axis=-2))
    p4[pairs] = with_pair_masses(p4[pairs], masses)
    toy = scrambled(columns, p4, recipe_of(sample), rng)
    is_turned = abs(toy.p4 - columns.p4).max(axis=(1, 2)) > 1
    assert is_turned.mean() > 0.9
    np.testing.assert_allclose(toy.p4[..., :3].sum(axis=1), columns.p4[..., :3].sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(invariant_mass(toy.p4[pairs].sum(axis=-2))[is_turned], masses[is_turned], 1e-6)
    np.testing.assert_array_equal(toy.met, columns.met)


def pair_masses(columns, p4):
    return invariant_mass(p4[columns.last_two()].sum(axis=-2))


def test_crossed_pairs_are_the_opposite_flavour_ones_and_obey_the_veto():
    columns, both = columns_of(detected(SPS1A, 200, 1)), np.array([True, True])
    electron, positron, muon, antimuon = (
        columns.p4[(columns.flavour == flavour) & (columns.charge == charge)]
        for flavour in (11, 13)
        for charge in (-1, 1)
    )
    expected = np.stack([invariant_mass(electron + antimuon), invariant_mass(muon + positron)], axis=1)
    np.testing.assert_allclose(pair_masses(columns, crossed_pairs(columns, both, (0, 0))), expected)
    is_vetoed = (abs(expected - 91) < 10).any(axis=1, keepdims=True)
    assert 10 < is_vetoed.sum() < 100
    np.testing.assert_allclose(
        pair_masses(columns, crossed_pairs(columns, both, VETO)),
        np.where(is_vetoed, pair_masses(columns, columns.p4), expected),
    )
    np.testing.assert_array_equal(crossed_pairs(columns, np.array([True, False]), (0, 0)), columns.p4)


@pytest.mark.parametrize(("name", "low", "high"), [("top_pairs", 0.37, 0.63), ("C_pythia", 0.7, 1.0)])
def test_top_pairs_favour_neither_pairing_and_a_cascade_does(name, low, high):
    columns = columns_of(shipped(name))
    crossed = crossed_pairs(columns, np.array([True, True]), (0, 0))
    own, other = (pair_masses(columns, p4).prod(axis=1) for p4 in (columns.p4, crossed))
    assert low < (own < other).mean() < high


@pytest.mark.parametrize("masses", [SPS1A, (1400, 600, 380, 250)])
def test_top_pairs_are_soft_beside_a_cascade_and_its_own_events_are_not(masses):
    signal = mf.generate(masses, 100, seed=1, smearing=mf.Detector(), extra_jets=0.5).sample()
    energy = (masses[0] ** 2 - masses[1] ** 2) / (2 * masses[0])
    of_signal, of_top_pairs = (softness(cost_of(own).rows, energy) for own in (signal, shipped("top_pairs")))
    assert np.median(of_signal) == 1
    assert np.median(of_top_pairs) > 30


def test_soft_events_leave_z_bosons_their_own_yield():
    result = mf.fit(detected(SPS1A, 30, 1) + dileptons_from_z_bosons(60, 2, has_met=False), checks=False)
    assert result.yields["two Z bosons"].value == pytest.approx(60, abs=6)


@pytest.mark.parametrize("least_met", [0.0, 120.0])
def test_the_soft_events_met_is_normalised_above_its_cut(least_met):
    met2 = least_met**2 + np.geomspace(1e-2, 1e9, 20_000)
    rows = SimpleNamespace(met=np.c_[met2**0.5, 0 * met2])
    density = SoftEvents(None, 90.0**2).met_density(rows, least_met)
    shares = np.cumsum(np.pi * density * np.gradient(met2))
    assert shares[-1] == pytest.approx(1, abs=0.002)
    assert np.interp(least_met**2 + 90.0**2, met2, shares) == pytest.approx(0.5, abs=0.002)


def test_the_odds_of_both_pairings_average_to_one():
    sample = detected(SPS1A, 100, 1)
    crossed = with_columns(sample, p4=crossed_pairs(columns_of(sample), np.array([True, True]), (0, 0)))
    own, other = (
        pairing_odds(pairings(columns_of(events), recipe_of(events))) for events in (sample, crossed)
    )
    np.testing.assert_allclose(own + other, 2)
    assert own.mean() > 1.2
