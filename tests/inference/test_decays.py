"""Other decays: the checks that notice them, their fits, and events drawn from a fit."""

import numpy as np
import pytest
from helpers import SPS1A, UNCUT, assert_near, detected, redeclared, with_columns
from scipy import stats

import coffea_massfit as mf
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.model.rival_decays import decay_named

WRONG = {
    "three_body": ((800, 250, 170), "x_exists", ()),
    "z_boson": ((800, 300, 120), "x_exists", ()),
    "two_intermediates": ((900, 400, 370, 260, 150), "one_edge", ()),
    "two_parents": ((900, 680, 300, 220, 150), "one_parent", ("Y", "X", "N")),
    "no_parent": ((300, 220, 150), "one_parent", ("Y", "X", "N")),
}


@pytest.mark.parametrize("hypothesis", WRONG)
@pytest.mark.slow
def test_a_wrong_decay_fails_its_check_and_is_fitted_by_its_hypothesis(hypothesis):
    masses, check, survivors = WRONG[hypothesis]
    sample = detected(masses, 80, 1, hypothesis=hypothesis)
    result = mf.fit(sample)
    assert not result.valid
    assert not result.checks[check].passed
    assert f'hypothesis="{hypothesis}"' in result.warnings[0]
    assert result.quotable == survivors
    own = mf.fit(sample, hypothesis=hypothesis)
    assert own.valid
    assert_near(own, masses)


@pytest.mark.parametrize("seed", range(3))
def test_a_true_cascade_with_a_small_splitting_passes(seed):
    sample = detected(SPS1A, 40, seed) + detected((547, *SPS1A[1:]), 40, seed + 9)
    result = mf.fit(sample)
    assert {check.verdict for check in result.checks.values()} == {"passed"}
    assert result.quotable == result.names


def test_a_small_sample_says_what_it_assumes(smeared):
    result = mf.fit(smeared[:15])
    assert result.checks["one_parent"].verdict == "assumed"
    assert any("It is assumed that there is one narrow Z" in warning for warning in result.warnings)
    assert list(mf.fit(smeared[:15], checks=False).checks) == ["cascade"]


@pytest.mark.slow
def test_a_met_that_belongs_to_other_events_fails_the_overall_check(smeared):
    result = mf.fit(with_columns(smeared[:80], met=smeared.column("met")[80:160]))
    assert "the MET does not fit" in result.checks["overall"].sentence
    assert not result.valid


@pytest.mark.parametrize(("hypothesis", "masses"), [("cascade", SPS1A), ("three_body", (800, 250, 170))])
@pytest.mark.slow
def test_the_true_hypothesis_ranks_first(hypothesis, masses):
    edge = mf.Edge("mll", 78, 5)
    ranked = mf.compare(detected(masses, 40, 2, hypothesis=hypothesis), constraints=[edge])
    assert (ranked[0].hypothesis, ranked[0].distance, len(ranked)) == (hypothesis, 0, 6)
    # Two edges close together can mimic a three-body spectrum in so few events.
    assert (
        {hypothesis}
        <= {result.hypothesis for result in ranked if result.valid}
        <= {hypothesis, "two_intermediates"}
    )
    assert [result.hypothesis for result in ranked if not result.pulls] == ["z_boson"]


@pytest.mark.slow
def test_an_ensemble_of_another_decay():
    masses = WRONG["three_body"][0]
    toy = mf.generate(masses, 75, hypothesis="three_body", smearing=0.03)
    found = mf.ensemble(toy, masses, hypothesis="three_body", constraints=[mf.Edge("mll", 80, 1)])
    assert found.names == ("Z", "Y", "N")
    assert (found.rmse < 30).all()


def test_impossible_hypotheses(smeared):
    with pytest.raises(mf.SettingsError, match="did you mean 'three_body'"):
        mf.fit(smeared, hypothesis="threebody")
    with pytest.raises(mf.SettingsError, match="likelihood only"):
        mf.fit(smeared, "xi2", hypothesis="three_body")
    with pytest.raises(mf.FitError, match="only the likelihood"):
        mf.predict(mf.fit(smeared[:10], "xi2"))


@pytest.mark.slow
def test_predicted_events_look_like_the_data_and_pass_its_cut():
    def observables(sample):
        p4 = sample.column("p4")
        pair = p4[:, 4] + p4[:, 5]
        return np.hypot(*sample.column("met").T), invariant_mass(pair), invariant_mass(pair + p4[:, 0])

    whole = detected(SPS1A, 500, 3)
    data = redeclared(whole[observables(whole)[0] > 150], selection=UNCUT.replace(min_met=150))
    predicted = mf.predict(mf.fit(data, checks=False), 1000)
    assert observables(predicted)[0].min() > 150
    wrong = mf.predict(mf.fit(data, fixed={"Z": 640, "Y": 190, "X": 143, "N": 96}, checks=False), 1000)
    for seen, drawn in zip(observables(data), observables(predicted)):
        assert stats.ks_2samp(seen, drawn).pvalue > 0.005
    assert stats.ks_2samp(observables(data)[1], observables(wrong)[1]).pvalue < 0.001


def test_mirrored_intermediates_have_the_same_edges():
    decay, values = decay_named("two_intermediates", mf.Topology()), np.array([851, 300, 280, 235, 130, 0.6])
    edges = sorted(decay.edges(values).values())
    mirrors = decay.mirrors(values)
    assert len(mirrors) == 3
    for mirror in mirrors:
        assert sorted(decay.edges(mirror).values()) == pytest.approx(edges)
        assert abs(mirror - values).max() > 50
