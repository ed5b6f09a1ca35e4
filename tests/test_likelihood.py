"""The ring likelihood: its twin, the normalisation of each factor, and what a fit makes of it."""

import numpy as np
import pytest
import twins
from helpers import SPECTRA, SPS1A, with_columns
from scipy import integrate, optimize

import coffea_massfit as mf
from coffea_massfit.inference.evidence import mixed_events
from coffea_massfit.kinematics import elementary, mixture, ring
from coffea_massfit.kinematics.fourvectors import boost_from_rest, invariant_mass, massless
from coffea_massfit.model.masses import by_chain

CHAINS = by_chain(np.array(SPS1A), mf.Topology())


def likelihood(sample):
    return Problem(sample, "likelihood", sample.topology).cost()


def test_elementary_functions():
    for x in np.linspace(0, 8, 30):
        assert elementary.exp_minus(x) == pytest.approx(np.exp(-x), rel=1e-7)
    for x in np.geomspace(0.2, 5, 30):
        assert elementary.log_ratio(x, 1.0) == pytest.approx(np.log(x), abs=1e-5)


@pytest.mark.parametrize("name", ["selected", "smeared"])
def test_the_kernel_equals_its_twin(name, request):
    cost = likelihood(request.getfixturevalue(name)[:12])
    expected = np.array(
        [twins.hypothesis_ratios(cost._events, cost._model, np.array(SPS1A), n) for n in range(12)]
    )
    np.testing.assert_allclose(cost._rows(CHAINS), expected, rtol=5e-3, atol=1e-4)


def test_the_fractions_minimise_their_twin():
    ratios, expected = np.random.default_rng(0).lognormal(0, 2, (8, 80)), (0.03, 0.02, 0.12, 0.04)
    cost, fractions = mixture.fit_fractions(ratios, np.ones(80), expected, 4.0)
    assert cost == pytest.approx(twins.mixture_cost(ratios, fractions, expected, 4.0))
    bounds = [(1e-4, 0.6), (1e-4, 0.3), (1e-4, 0.99), (1e-4, 0.99)]
    best = optimize.minimize(lambda f: twins.mixture_cost(ratios, f, expected, 4.0), expected, bounds=bounds)
    assert cost == pytest.approx(best.fun, abs=0.01)


@pytest.mark.parametrize("sigma", [0.01, 0.14])
def test_the_dilepton_factor_is_normalised(sigma):
    assert integrate.quad(ring.dilepton_density, 1e-9, 3, args=(1.0, sigma**2), points=[1])[
        0
    ] == pytest.approx(1, abs=1e-6)


@pytest.fixture(scope="module")
def jets_everywhere(selected):
    """Massless jets about one dilepton, and the volume in d³p/E that each stands for."""
    cost, rng = likelihood(selected[:100]), np.random.default_rng(0)
    leptons = cost._events.leptons[cost._events.m2[:, 0].argsort()[60], 0]
    energy, direction = np.exp(rng.uniform(np.log(3), np.log(3e4), 40_000)), rng.normal(size=(40_000, 4))
    direction = massless(direction) / massless(direction)[:, 3:]
    jets = boost_from_rest(energy[:, None] * direction, leptons.sum(axis=0))
    return cost, leptons, jets, energy**2 * 4 * np.pi * np.log(1e4) / len(jets)


def test_the_jet_factor_is_normalised(jets_everywhere):
    cost, leptons, jets, volume = jets_everywhere
    nodes, rows = np.zeros(ring.NODE_ROWS * ring.STRIDE), np.zeros(ring_factors.JET_ROWS * ring.STRIDE)
    masses, model = np.array(SPS1A), cost._model
    ring.place_nodes(
        masses,
        leptons,
        ring.ring_basis(*leptons),
        2 * twins.dot(*leptons),
        np.full(2, 0.02),
        1.0,
        model.turn,
        nodes,
    )
    density = [
        ring_factors.weigh_jet(masses, tuple(jet), 0.08, model.response, 0.01, 1.0, nodes, 64, rows)[0]
        for jet in jets
    ]
    assert density @ volume / (2 * np.pi) == pytest.approx(1, abs=0.04)


def test_the_unrelated_jet_density_is_normalised(jets_everywhere):
    cost, leptons, jets, volume = jets_everywhere
    events = cost._events
    # The probes ride along with no weight, so that only the real events shape the density.
    all_jets = np.concatenate([events.jets, np.repeat(jets[:, None], events.jets.shape[1], 1)])
    all_leptons = np.concatenate([events.leptons, np.broadcast_to(leptons, (len(jets), 2, 2, 4))])
    share = np.concatenate([events.jet_share, np.zeros(all_jets[100:].shape[:2])])
    m2 = 2 * twins.dot(all_leptons[:, :, 0], all_leptons[:, :, 1])
    density = ring_inputs.unrelated_jet_density(
        all_jets, share, all_leptons, m2, (np.arange(len(m2)) < 100) * 1.0
    )
    assert density[100:, 0, 0] @ volume / (2 * np.pi) == pytest.approx(1, abs=0.04)


def test_the_met_and_background_densities_are_normalised(selected):
    axis, recoil = np.sinh(np.linspace(-9, 9, 181)), likelihood(selected[:50])._events.recoil
    area = np.outer(*[np.cosh(np.linspace(-9, 9, 181)) * 0.1] * 2)
    for density in (
        lambda x, y: ring_factors.met_density(x, y, 400.0, 150.0, 900.0, 1.0),
        lambda x, y: ring_factors.recoil_density(x, y, 400.0, 150.0, 900.0, recoil),
    ):
        assert (np.vectorize(density)(axis[:, None], axis) * area).sum() == pytest.approx(1, abs=0.01)
    assert integrate.quad(ring_inputs.falling_density, 0, np.inf, args=(7.0,))[0] == pytest.approx(1)


def met_integrals(sample, recoil_stretch):
    """Each event's MET factor, integrated over the measured MET."""
    cost = likelihood(sample)
    events = cost._events._replace(recoil=cost._events.recoil * [1, recoil_stretch**2])
    step = 60 * np.sinh(np.linspace(-3.3, 3.3, 40))
    area = np.outer(np.gradient(step), np.gradient(step)).ravel()
    by_event = {k: v for k, v in events._asdict().items() if k not in ("recoil", "unseen_jet")}
    for n in range(len(sample)):
        one = events._replace(**{k: np.repeat(v[n : n + 1], len(area), 0) for k, v in by_event.items()})
        met = events.met[n] + np.stack(np.meshgrid(step, step), -1).reshape(-1, 2)
        recoil2 = ((met + events.leptons[n, ..., :2].sum((0, 1)) + events.jets[n, :, :2].sum(0)) ** 2).sum(1)
        recoil = sum(share * ring_inputs._peak(recoil2, variance) for share, variance in events.recoil)
        cost._events = one._replace(
            met=met,
            recoil_ratio=recoil[:, None, None] + 0 * one.recoil_ratio,
            met_covariance=one.met_covariance + np.array([200, 0, 200]),
        )
        rows = cost._rows(CHAINS)
        yield (rows[:, 0] / rows[:, 3]) @ area


def test_the_met_factor_is_normalised_over_the_measured_met(smeared):
    """Exactly under a flat recoil, and on average under a narrow one, which meets only a ring's moments."""
    np.testing.assert_allclose(list(met_integrals(smeared[:40], 100)), 1, atol=0.03)
    assert np.median(list(met_integrals(smeared[:40], 1))) == pytest.approx(1, abs=0.15)


def test_the_production_prior_does_not_choose_between_jets(selected):
    cost = likelihood(selected[:5])
    work = ring_likelihood._workspace(cost._events.jets.shape[1], cost._model.turn.shape[1])
    for n in range(5):
        ring_likelihood._evaluate(cost._events, cost._model, CHAINS[:, 1:].copy(), n, work)
        np.testing.assert_allclose(work.weights.sum(axis=-1), work.density, rtol=1e-9)


@pytest.mark.parametrize("masses", SPECTRA)
def test_a_blind_fit_finds_realistic_toys(masses):
    toy = mf.generate(masses, 100, seed=7, smearing=mf.Detector(), extra_jets=1.0)
    result = mf.fit(toy.sample())
    assert result.valid
    assert (abs(np.subtract(result.masses, masses)) < 3.5 * np.sqrt(np.diag(result.covariance))).all()
    assert np.ptp(result.intervals.Y) < 0.3 * masses[1]


def test_the_intervals_cover_and_the_fit_is_unbiased(smeared):
    found = mf.ensemble(mf.generate(SPS1A, 1000, seed=8, smearing=0.05, widths={"Z": 5}), SPS1A)
    assert ((found.coverage > 0.45) & (found.coverage < 0.92)).all()
    assert (abs(found.bias) < 3.5 * found.spread / np.sqrt(40)).all()
    assert (found.rmse < 14).all()
    assert found.f_cor > 0.4


def test_the_fit_scales_with_the_momenta_and_ignores_the_order(smeared):
    sample = smeared[:25]
    usual = np.array(mf.fit(sample).masses)
    tripled = with_columns(
        sample,
        p4=3 * sample.column("p4"),
        met=3 * sample.column("met"),
        met_covariance=9 * sample.column("met_covariance"),
    )
    np.testing.assert_allclose(mf.fit(tripled).masses, 3 * usual, rtol=2e-3)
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
    result = mf.fit(mf.Sample(mixed_events(smeared[:50]._columns), smeared._recipe)[:50], method)
    assert not result.valid
    assert "No cascade" in result.warnings[0]


def test_the_reconstruction_is_near_the_truth(exact):
    events = mf.fit(exact.sample()[:30]).events
    np.testing.assert_allclose(invariant_mass(events.invisible), SPS1A[3], rtol=0.01)
    error = np.linalg.norm(events.invisible - exact.invisible[:30], axis=-1) / exact.invisible[:30, :, 3]
    assert np.median(error) < 0.03


def test_threads_do_not_change_the_result(selected):
    one, three = (mf.cost_function(selected) for _ in range(2))
    one._objective.cost._threads, three._objective.cost._threads = 1, 3
    assert one(*SPS1A) == three(*SPS1A)
