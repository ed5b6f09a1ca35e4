"""What the checks and the significance may claim."""

import re

import numpy as np
import pytest
from helpers import SPS1A, assert_near, detected, dileptons_from_z_bosons, shipped, with_columns

import coffea_massfit as mf
from coffea_massfit.sample.accumulator import columns_of
from coffea_massfit.webber.relative import mixed_events

OTHER = (900, 420, 300, 60)


@pytest.mark.parametrize("share", [0.2, 0.8])
def test_a_rarer_second_edge_is_found_on_either_side(share):
    options = {"hypothesis": "two_intermediates", "parameters": {"X_share": share}}
    check = mf.fit(detected((900, 400, 370, 260, 150), 100, 4, **options)).checks["one_edge"]
    assert check.verdict == "failed" if share > 0.5 else check.verdict in ("failed", "doubtful")
    assert check.p_value < 1e-3


@pytest.mark.slow
def test_more_events_give_more_evidence_and_a_doubt_says_what_would_move():
    sample = detected(
        (900, 680, 300, 220, 150), 450, 1, hypothesis="two_parents", parameters={"Z_share": 0.85}
    )
    few, many = (mf.fit(part) for part in (sample[:150], sample))
    check = many.checks["one_parent"]
    assert check.figure > 1.8 * few.checks["one_parent"].figure
    assert (check.verdict, many.valid, many.quotable) == ("doubtful", True, many.names)
    assert "It would move Z by" in check.sentence
    assert check.sentence in many.warnings
    assert "The data leave room for a second Z" in many.statement


def test_the_statement_names_only_what_was_fitted(result):
    assert result.checks["x_exists"].fitted == ("three_body",)
    assert "z_boson was not fitted" in result.checks["x_exists"].sentence
    assert "Z boson" not in result.statement
    assert "credible intervals" in result.statement
    assert "σ" not in " ".join([repr(result), *(check.sentence for check in result.checks.values())])


def test_a_declared_background_alone_is_not_valid():
    """These events are a true cascade, but the user has said that they are background."""
    events = detected(OTHER, 360, 5)
    result = mf.fit(events[:60], backgrounds=[mf.Background(events[60:])], checks=False)
    assert not result.valid
    assert "no evidence of a cascade" in result.statement


def test_yields_are_in_events_whatever_the_weights():
    sample = detected(SPS1A, 40, 1)
    for weights in (np.full(40, 0.1), np.linspace(300, 301, 40)):
        yields = mf.fit(with_columns(sample, weight=weights), checks=False).yields
        assert sum(estimate.value for estimate in yields.values()) == pytest.approx(40, abs=1)


def test_an_expected_yield_holds_and_warns_when_it_is_pulled():
    signal, bosons = detected(SPS1A, 25, 1), dileptons_from_z_bosons(400, 1)
    own = mf.Background(bosons[100:], "mine", expected=20, uncertainty=0.3)
    assert mf.fit(signal + bosons[:100], backgrounds=[own], checks=False).yields["mine"].value < 35
    absent = mf.Background(bosons[100:], "mine", expected=100, uncertainty=0.15)
    assert any(
        "errors from the expected 100" in text for text in mf.fit(signal, backgrounds=[absent]).warnings
    )


def test_a_signal_is_found_among_four_times_as_many_soft_events():
    """Like top pairs with leptons from b hadrons, they have soft dileptons without an edge."""
    masses, soft = (851, 300, 235, 130), detected((260, 140, 100, 60), 200, 1)
    p4, rng = soft.column("p4")[:100], np.random.default_rng(0)
    factors = rng.lognormal(0, 0.6, (*p4.shape[:2], 1))
    soft = with_columns(soft[:100], p4=factors * p4, met=soft.column("met")[100:])
    result = mf.fit(detected(masses, 25, 1) + soft, checks=False)
    assert result.valid
    assert_near(result, masses)


def test_chains_that_start_above_z_raise_a_doubt_and_radiation_does_not(result, tmp_path):
    toy = mf.generate((900, *SPS1A), 120, seed=1, topology=mf.Topology.preset("4+4"), smearing=mf.Detector())
    toy.write(tmp_path / "gluinos.root")
    found = mf.fit(mf.select(tmp_path / "gluinos.root"))
    assert found.checks["first_step"].verdict == "doubtful"
    assert any("two further hard jets" in warning for warning in found.warnings)
    assert f"share {found.checks['first_step'].figure:.2f}" in repr(found)
    assert "first_step" not in result.checks


@pytest.mark.slow
def test_a_gluino_that_decays_to_two_quarks_at_once_has_no_z_to_quote():
    """On real jets, a narrow Z could hide this by giving up half of them."""
    sample = shipped("C_no_parent")[:100]
    result = mf.fit(sample)
    assert result.checks["one_parent"].verdict == "failed"
    assert result.quotable == ("Y", "X", "N")
    ranked = mf.compare(sample, ["cascade", "no_parent"])
    assert ranked[0].hypothesis == "no_parent"


@pytest.mark.slow
def test_real_decays_through_a_z_boson_fail_their_check_and_are_a_cascade_of_their_own():
    sample = shipped("heavy_z_boson")
    assert mf.fit(sample).checks["x_exists"].verdict == "failed"
    own = mf.fit(sample, hypothesis="z_boson")
    assert own.valid
    assert_near(own, (1401, 600, 250))


@pytest.mark.parametrize("seed", range(3))
def test_a_three_body_decay_needs_no_gain_per_event_to_fail(seed):
    result = mf.fit(detected((800, 250, 170), 50, seed, hypothesis="three_body"))
    assert result.checks["x_exists"].verdict == "failed"


@pytest.fixture(scope="module")
def short_chain():
    return shipped("C_short_chain", mf.Selection(max_jets=5), topology=mf.Topology.preset("3+2"))[:100]


def test_mixed_events_take_no_jet_along_with_the_leptons(short_chain):
    columns = columns_of(short_chain)
    mixed = mixed_events(columns, columns.weight, short_chain.topology, 1)
    is_lepton = columns.charge != 0
    np.testing.assert_array_equal(mixed.p4[~is_lepton], columns.p4[~is_lepton])
    assert (mixed.p4[is_lepton] != columns.p4[is_lepton]).all()


@pytest.mark.slow
def test_a_hundred_real_events_with_a_short_chain_are_valid(short_chain):
    assert mf.fit(short_chain).valid


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(60, 60), (100, 30)])
def test_a_spectrum_that_shares_no_mass_does_not_pass_for_background(sizes):
    heavy, light = detected((1400, 600, 380, 250), sizes[0], 1), detected(SPS1A, sizes[1], 2)
    result = mf.fit(heavy + light)
    check = result.checks["one_cascade"]
    assert (check.verdict, result.valid) == ("doubtful", True)
    assert check.sentence in result.warnings
    assert "a second cascade" in result.statement
    other = float(re.search(r"near Z = (\d+)", check.sentence)[1])
    assert sorted([other, result.masses.Z]) == pytest.approx([540, 1400], rel=0.12)


@pytest.mark.slow
def test_top_pairs_are_no_second_cascade():
    result = mf.fit(shipped("C_pythia")[:25] + shipped("top_pairs")[:100])
    assert result.valid
    assert "one_cascade" not in result.checks
    assert_near(result, (681, 260, 190, 90))
