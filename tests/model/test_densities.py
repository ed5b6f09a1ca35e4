"""The likelihood's kernels against their twins, and the normalisation of each factor."""

from dataclasses import replace

import numpy as np
import pytest
import ring_twins
from helpers import SPS1A, cost_of, detected, model_of
from scipy import integrate, optimize, stats

import coffea_massfit as mf
from coffea_massfit.kinematics import elementary, ring
from coffea_massfit.kinematics.angles import inverse_chance
from coffea_massfit.kinematics.event_ratios import CASCADE, CASCADE_WITHOUT_MET, FIRST_ALONE
from coffea_massfit.kinematics.fourvectors import boost_from_rest, massless
from coffea_massfit.kinematics.met import share_above
from coffea_massfit.kinematics.ring import BOSON, RING, SPHERE
from coffea_massfit.kinematics.yields import fit_mixtures
from coffea_massfit.model.angles import SPINS
from coffea_massfit.model.background_shapes import falling_density
from coffea_massfit.model.rival_decays import decay_named

AT_TRUTH = np.array([SPS1A])
VALUES = {
    "cascade": SPS1A,
    "three_body": (540, 176.8, 96.1),
    "z_boson": (540, 220, 96.1),
    "two_intermediates": (540, 176.8, 160, 143, 96.1, 0.4),
    "two_parents": (540, 450, 176.8, 143, 96.1, 0.3),
    "no_parent": (*SPS1A, 0.3),
}


def test_elementary_functions():
    for x in np.linspace(0, 8, 30):
        assert elementary.exp_minus(x) == pytest.approx(np.exp(-x), rel=1e-6)


def with_cuts(cost, **cuts):
    events = cost.category.signal.events
    reference = events.reference._replace(accepted=events.reference.accepted._replace(**cuts))
    return cost.of_category(cost.category.with_events(replace(events, reference=reference), cost.weights))


@pytest.mark.parametrize("has_thresholds", [False, True])
@pytest.mark.parametrize(("name", "cut"), [("selected", 0.0), ("smeared", 0.0), ("selected", 150.0)])
def test_the_kernel_equals_its_twin(name, cut, has_thresholds, request):
    """The twin's chance to pass a threshold is exact. The kernel's is right to 0.002 for each of six
    particles, which another test shows.
    """
    cost = cost_of(request.getfixturevalue(name)[:12])
    cost = with_cuts(cost, least_met=cut, **({} if has_thresholds else {"least_pt": np.zeros(3)}))
    signal, further = cost.category.signal, 6 * 0.002 * has_thresholds
    expected = np.array([ring_twins.case_ratios(signal, AT_TRUTH[0], n) for n in range(12)])
    found = signal.ratios(AT_TRUTH)[0]
    assert np.median(abs(found / (expected + 1e-30) - 1)) < 1e-3 + further / 2
    np.testing.assert_allclose(found, expected, rtol=0.03 + further, atol=1e-3)


@pytest.mark.parametrize("spin", ["SFSF", "FVFS", "SFVF"])
def test_the_kernel_equals_its_twin_with_spins_and_a_tail(selected, spin):
    detector = mf.Detector(met_model=mf.MetModel(tail=0.3))
    signal, shape = cost_of(selected[:5], spin=spin, detector=detector).category.signal, SPINS[spin].density
    cos_y, cos_x, phi = np.meshgrid(*[np.linspace(-0.95, 0.95, 20)] * 2, np.linspace(0.08, np.pi - 0.08, 20))
    mean = shape(cos_y, cos_x, phi, 1, SPS1A).mean()

    def angles(cos_y, cos_x, phi, charge):
        return (
            0.8 * shape(cos_y, cos_x, phi, charge, SPS1A) + 0.2 * shape(cos_y, cos_x, phi, -charge, SPS1A)
        ) / mean

    expected = [ring_twins.case_ratios(signal, AT_TRUTH[0], n, angles) for n in range(5)]
    np.testing.assert_allclose(signal.ratios(np.array([[*SPS1A, 0.8]]))[0], expected, rtol=0.04, atol=1e-3)


def test_the_chance_to_pass_a_threshold_is_that_of_the_production_prior():
    rng = np.random.default_rng(0)
    boost = np.sqrt(rng.random(200_000) ** (-2 / 3) - 1)  # γβ across the beam, for γ⁻⁵ per d³p/E
    direction = massless(rng.normal(size=(len(boost), 4)))
    x, y, _ = (direction[:, :3] / direction[:, 3:]).T
    pt = np.hypot(boost + np.hypot(1, boost) * x, y)
    for energy in (12, 25, 40, 100):
        assert 1 / inverse_chance(energy, 30) == pytest.approx((energy * pt > 30).mean(), abs=0.005)


@pytest.mark.parametrize("most_lost", [0.99, 0.15])
def test_the_yields_minimise_their_twin(most_lost):
    rng, start, prior = np.random.default_rng(0), np.array([0.03, 0.02, 0.12, 0.04, 40, 20, 20]), (9.0, 0.6)
    ratios, backgrounds = rng.lognormal(0, 2, (10, 80)), rng.lognormal(1, 2, (2, 80))
    parts = (
        np.arange(80),
        np.ones(80),
        backgrounds,
        np.zeros((0, 80, 10)),
        np.array([prior, (0, 0)]),
        start,
        np.zeros(len(start), bool),
        300,
        most_lost,
    )
    (cost,), (state,), *_ = fit_mixtures(ratios.T[None].copy(), parts)

    def twin(values):
        return ring_twins.mixture_cost(ratios, backgrounds, values, start, prior)

    assert cost == pytest.approx(twin(state))
    assert (state[2] == most_lost) == (most_lost < 0.5)
    bounds = [(1e-4, 0.6), (1e-4, 0.3), (1e-4, most_lost), (1e-4, 0.99), *[(1e-3, 100)] * 3]
    assert cost == pytest.approx(optimize.minimize(twin, start, bounds=bounds).fun, abs=0.01)


@pytest.mark.parametrize(("form", "sigma"), [(RING, 0.01), (RING, 0.14), (SPHERE, 0.02), (BOSON, 0.02)])
def test_the_dilepton_factor_is_normalised(form, sigma):
    y, x, n = 400.0, 250.0, 100.0

    def density(m2):
        radius = ring.radial_moments(np.log(ring.edge_squared(form, y, x, n) / m2), sigma**2)[2]
        return ring.pair_density(form, y, x, n, m2, sigma**2, radius)

    grid = np.linspace(0.1, 450, 3000) ** 2
    assert integrate.trapezoid([density(m2) for m2 in grid], grid) == pytest.approx(1, abs=0.02)


def test_the_reference_pair_density_is_normalised_outside_a_veto():
    parts = [
        integrate.quad(falling_density, *ends, args=(7.0, (3.0, 9.0)))[0] for ends in ((0, 3), (9, np.inf))
    ]
    assert sum(parts) == pytest.approx(1)


def copies(cost, row, count):
    return cost.columns.take(np.full(count, row))


def with_jets_everywhere(cost, row, slot, frame, count=20_000):
    """Copies of one event whose jet in ``slot`` is anywhere, and the volume in d³p/E that each stands for."""
    columns, rng = copies(cost, row, count), np.random.default_rng(0)
    energy, direction = (
        np.exp(rng.uniform(np.log(5), np.log(5e3), count)),
        massless(rng.normal(size=(count, 4))),
    )
    at_rest = columns.p4[0, [*frame, *columns.slots[0, 0, 2:]]].sum(axis=0)
    columns.p4[:, slot] = boost_from_rest(energy[:, None] * direction / direction[:, 3:], at_rest)
    return columns, energy**2 * 2 * np.log(1e3) / count


@pytest.mark.parametrize("hypothesis", VALUES)
def test_the_jet_factor_of_every_decay_is_normalised(smeared, hypothesis):
    cost = cost_of(smeared[:60]).with_decay(decay_named(hypothesis, mf.Topology()))
    columns, volume = with_jets_everywhere(cost, cost.category.signal.arrays["m2"][:, 0].argsort()[30], 0, [])
    probe = cost.on(columns, np.ones(len(columns)))
    probe.category.signal.arrays["jet_share"][:, :, 0] = (
        np.arange(probe.category.signal.arrays["jets"].shape[1]) == 0
    )
    reference = probe.category.signal.arrays["unrelated_jet"][:, 0, 0, 0]
    found, lost = probe.category.signal.ratios(np.array([VALUES[hypothesis]]))[
        0, :, FIRST_ALONE : FIRST_ALONE + 2
    ].T
    assert (found / lost * reference) @ volume == pytest.approx(1, abs=0.05)
    assert reference @ volume == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_met_cut_leaves_the_jet_factor_nearly_normalised(ntuple):
    cost = cost_of(mf.select(ntuple, mf.Selection(min_met=200))[:100])
    totals = []
    rows = np.argsort(cost.columns.event)
    for row in rows[cost.category.signal.ratios(AT_TRUTH)[0, rows, CASCADE] > 1][:8]:
        columns, volume = with_jets_everywhere(cost, row, 0, [], 8000)
        probe = cost.on(columns, np.ones(len(columns)))
        probe.category.signal.arrays["assignment_share"][:] = (
            0  # the first chain has that jet or none, and the second none
        )
        probe.category.signal.arrays["assignment_share"][:, [0, -1], -1] = 1
        _, found, lost = probe.category.signal.ratios(AT_TRUTH)[0, :, CASCADE_WITHOUT_MET:][:, :3].T
        totals.append((2 * found / lost * probe.category.signal.arrays["unrelated_jet"][:, 0, 0, 0]) @ volume)
    assert (np.quantile(abs(np.subtract(totals, 1)), [0.5, 1]) < [0.12, 0.25]).all(), totals


def test_the_fourth_step_is_normalised():
    masses, topology = (700, *SPS1A), mf.Topology.preset("4+4")
    cost = cost_of(mf.generate(masses, 40, seed=1, topology=topology, smearing=0.05).sample())
    _, jet = cost.events(np.array(masses)).combination[0, 0, :2]
    upper = (jet + 1) % 4
    columns, volume = with_jets_everywhere(cost, 0, upper, [jet])
    probe = cost.on(columns, np.ones(len(columns)))
    probe.category.signal.arrays["jet_share"][:] = 0
    probe.category.signal.arrays["jet_share"][:, 0, 0, jet] = probe.category.signal.arrays["jet_share"][
        :, 0, 1, upper
    ] = 1
    four = probe.category.signal.ratios(np.array([masses]))[0, :, FIRST_ALONE]
    three = cost.with_decay(decay_named("cascade", mf.Topology()))
    lower = three.decay.chains(AT_TRUTH)
    factor = four / probe.category.signal.ratios(AT_TRUTH, lower)[0, :, FIRST_ALONE]
    seen = (1 - cost.category.signal.model["lost_jet"][0]) ** 2 / 1.02
    assert (
        (factor - 1 + seen) / seen * probe.category.signal.arrays["unrelated_jet"][:, 0, 1, upper]
    ) @ volume == pytest.approx(1, abs=0.08)


def met_integrals(cost, values, rows, cut):
    """Each event's MET factor with 0, 1 and 2 lost jets, summed over a polar grid of the accepted MET."""
    bounds = cut + 100 * np.sinh(np.linspace(0, 4, 61))
    radius, angle = np.meshgrid((bounds[1:] + bounds[:-1]) / 2, np.linspace(0, 2 * np.pi, 96, endpoint=False))
    met = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1).reshape(-1, 2)
    area = np.tile(np.pi * np.diff(bounds**2) / 96, 96)
    for row in rows:
        probe = cost.on(replace(copies(cost, row, len(met)), met=met), np.ones(len(met)))
        reference = probe.category.signal.events.met_densities[1]
        probe.category.signal.arrays["unrelated_met"][:] = reference[:, None, None]
        ratios = probe.category.signal.ratios(np.array([values]))[0].T
        yield (ratios[CASCADE:][:3] / ratios[CASCADE_WITHOUT_MET:][:3] * reference) @ area


@pytest.mark.parametrize(("hypothesis", "cut"), [("cascade", None), ("cascade", 150), ("three_body", None)])
@pytest.mark.slow
def test_the_met_factor_is_normalised_in_every_event(ntuple, hypothesis, cut):
    sample = mf.select(ntuple, mf.Selection(min_met=cut))[:100]
    cost = cost_of(sample).with_decay(decay_named(hypothesis, mf.Topology()))
    rows = np.flatnonzero(cost.category.signal.ratios(np.array([VALUES[hypothesis]]))[0, :, CASCADE] > 1)[:10]
    misses = np.array(list(met_integrals(cost, VALUES[hypothesis], rows, cut or 0))) - 1
    assert (abs(misses[:, 0]) < 0.03).mean() >= 0.8, misses
    assert np.median(abs(misses[:, 1:])) < 0.03, misses
    # The normalisation merges neighbouring nodes. A three-body decay's cover a sphere and not a ring, so the
    # same number of patches is twice as coarse.
    assert abs(misses).max() < (0.12 if hypothesis == "three_body" else 0.06), misses


@pytest.mark.parametrize("mean", [(0, 0), (60, 0), (150, 90), (400, 0)])
def test_the_share_above_a_cut(mean):
    shape = np.array([[2500.0, 600.0], [600.0, 1600.0]])
    radius = np.hypot(*stats.multivariate_t(mean, shape, 7, seed=0).rvs(50_000).T)
    for cut in (50, 150, 250):
        assert share_above(*mean, 2500.0, 600.0, 1600.0, cut) == pytest.approx(
            (radius > cut).mean(), abs=0.07
        )


@pytest.mark.parametrize("level", ["rough", "comparable"])
def test_coarse_nodes_invent_no_density_at_absurd_masses(level):
    """Or the checks, which use few nodes, would prefer a Z boson from a far too heavy Y."""
    cost = cost_of(detected((800, 300, 120), 40, 1, hypothesis="z_boson"))
    cost = cost.at_level(level).with_decay(decay_named("z_boson", mf.Topology()))
    true, absurd = cost(np.array([[800.0, 300, 120], [4973, 4928, 4202]]))
    assert true < absurd - 20


@pytest.mark.parametrize("steps", ["3+3", "3+2"])
def test_no_masses_within_the_bounds_fit_far_better_than_the_true_ones(steps):
    """A density that loses its normalisation in some corner would draw the search there."""
    masses = (600, 500, 450, 100, 800, 300)[: 4 if steps == "3+3" else 6]
    toy = mf.generate(masses, 30, seed=4, topology=mf.Topology.preset(steps), smearing=0.05)
    model = model_of(toy.sample())
    low, high = model.parameters.bounds.T
    points = low + (high - low) * np.random.default_rng(0).beta(0.3, 0.3, (1500, len(low)))
    points[:, 0] = model.parameters.centre[0]  # elsewhere the dilepton edge alone rules them out
    assert model(points).min() > model.at_masses(masses) - 10
