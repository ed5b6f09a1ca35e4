import pickle

import numpy as np
import pytest
from helpers import SPS1A, detected, dileptons_from_z_bosons, model_of, with_columns

import coffea_massfit as mf
from coffea_massfit.sample.accumulator import recipe_of
from coffea_massfit.search.minimisers import error_axes, first_axes, migrad, score_down
from coffea_massfit.search.starts import descend
from coffea_massfit.toys.pseudo_data import part_of


@pytest.mark.parametrize("constraints", [[], [mf.Edge("mll", 77.3, 0.05), mf.Mass("N", 100, 2)]])
@pytest.mark.parametrize("seed", [1, 2])
def test_scoring_ends_where_migrad_finds_nothing_lower(seed, constraints):
    model = model_of(detected(SPS1A, 40, seed), constraints=constraints)
    start = model.parameters.point(np.array([565.0, 190, 153, 104]))
    found = descend(model, start)
    axes = error_axes(model, found.point, error_axes(model, found.point, first_axes(model, 40)))
    assert found.converged
    assert found.value < model.value(start) - 1
    assert found.value < migrad(model, found.point, axes, 0.001).value + 0.02


def test_scoring_leaves_a_share_at_its_bound_and_fits_the_rest():
    model = model_of(detected(SPS1A, 60, 3), hypothesis="two_parents", fixed={"Zb": 300})
    found = score_down(model, model.parameters.point(np.array([570, 300, *SPS1A[1:], 0.7])), 0.01)
    z, *_, share = model.values(found.point)
    assert found.converged
    assert share == pytest.approx(0.98)
    assert z == pytest.approx(SPS1A[0], abs=30)


def test_a_shortlist_keeps_chi2_near_its_masses_and_never_lowers_it():
    masses = np.array([700, *SPS1A])
    sample = mf.generate(masses, 30, seed=1, topology=mf.Topology.preset("4+4"), smearing=0.03).sample()
    whole = model_of(sample, "chi2").cost.parts[0]
    short, trials = whole.near(masses), np.array([masses, masses + 2, [1100, 400, *SPS1A[1:]]])
    excess = short(trials) - whole(trials)
    assert len(short.candidates.D) == 5 * len(sample) < len(whole.candidates.D)
    assert excess[0] == pytest.approx(0, abs=1e-9)
    assert -1e-9 <= excess[1] < 1
    assert excess[2] > 1


@pytest.mark.parametrize("count", [1, 20, 70])
def test_a_pseudo_experiment_shares_no_event_with_its_background(count):
    background = mf.Background(detected(SPS1A, 60, 1), expected=10)
    recipe, rng = recipe_of(background.sample), np.random.default_rng(0)
    _, drawn, rest = part_of(background, np.ones(count), recipe, rng, may_repeat=True)
    assert len(drawn) == count
    assert len(rest) >= 30
    assert not np.isin(drawn.met[:, 0], rest.column("met")[:, 0]).any()


def test_samples_that_no_signal_helps_can_still_be_ranked():
    costs = [model_of(dileptons_from_z_bosons(20, seed, False)).cost.parts[0] for seed in (1, 2)]
    first, second = (
        cost.membership(np.array([900.0, 400, 300, 200])).gain_over_backgrounds() for cost in costs
    )
    assert -1 <= min(first, second) < max(first, second) < 0


def test_an_outnumbered_signal_gets_its_own_recoil_and_keeps_it_in_a_pickle():
    heavy, soft = detected((1400, 600, 380, 250), 25, 1), detected((200, 90, 70, 50), 90, 2)
    mixed = with_columns(soft, met=np.random.default_rng(0).permutation(soft.column("met")))
    result = mf.fit(heavy + mixed, start=(1400, 600, 380, 250), checks=False)
    model, values, _ = pickle.loads(pickle.dumps(result)).live()
    alone = model_of(heavy).cost.parts[0].category.signal.events.reference
    assert model.cost.parts[0].category.signal.events.reference.unseen_jet == pytest.approx(
        alone.unseen_jet, rel=0.4
    )
    assert model.at(values[None])[0] == pytest.approx(result.cost, abs=1e-3)
