"""The linear solution, ξ² and χ² against their plain twins, and their symmetries."""

import numpy as np
import pytest
import twins
from helpers import SPECTRA, SPS1A, cost_of, with_columns

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import kernel
from coffea_massfit.kinematics.fourvectors import invariant_mass, minkowski
from coffea_massfit.kinematics.linear import met_columns
from coffea_massfit.model.fit_parameters import ChainCoordinates

WRONG = (570.0, 190.0, 150.0, 80.0)
OTHER = (600.0, 220.0, 160.0, 110.0)


def test_d_and_e_are_the_papers(selected):
    columns = selected[:20]._columns
    extra = met_columns(columns.p4, columns.owner, columns.slots)
    for n, event in enumerate(columns.owner):
        A, C = twins.linear_system(columns.p4[event, columns.slots[n, :, 1:]], columns.met[event])
        inverse = np.linalg.inv(A)
        np.testing.assert_allclose(columns.D[n], inverse @ twins.B, rtol=1e-7, atol=1e-11)
        np.testing.assert_allclose(columns.E[n], inverse @ C, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(extra[n], inverse[:, [3, 7]], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("combinations", "reduce"), [("best", min), ("sum", sum)])
@pytest.mark.parametrize("second", [(), WRONG, OTHER])
def test_xi2_equals_one_inversion_per_combination(selected, combinations, reduce, second):
    sample = selected[:40]
    expected = [reduce(values) for values in twins.xi2_table(sample._columns, (WRONG, second or WRONG))]
    np.testing.assert_allclose(mf.xi2(sample, WRONG + second, combinations=combinations), expected, rtol=1e-6)


def test_the_total_applies_weights_and_cap(selected):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(selected))
    cost = cost_of(with_columns(selected, weight=weights), "xi2", cap=3.0)
    expected = np.minimum(mf.xi2(selected, WRONG), 3.0) @ weights / weights.mean()
    assert cost(np.array([WRONG]))[0] == pytest.approx(expected)


def test_swapping_massive_particles_is_exact():
    topology, masses = mf.Topology(visible=[("photon", "zboson", "zboson")] * 2), (900, 600, 400, 100)
    sample = mf.generate(masses, 4, topology=topology, smearing=0.05).sample()
    np.testing.assert_allclose(
        mf.xi2(sample, masses), [min(v) for v in twins.xi2_table(sample._columns, [masses] * 2)], rtol=1e-6
    )


def test_a_fourth_step_adds_its_shell():
    sample = mf.generate((700, *SPS1A), 5, topology=mf.Topology.preset("4+3"), smearing=0.05).sample()
    expected = [min(values) for values in twins.xi2_table(sample._columns, ((690, *WRONG), WRONG))]
    np.testing.assert_allclose(mf.xi2(sample, (690, *WRONG)), expected, rtol=1e-6)


def test_a_short_chain_takes_the_better_root():
    sample = mf.generate((*SPS1A, 700, 500), 20, topology=mf.Topology.preset("3+2")).sample()
    columns, masses = sample._columns, (SPS1A, (720, 490, SPS1A[3]))
    found, equal = mf.xi2(sample, (*SPS1A, 720, 490)), 0
    for n in range(len(sample)):
        real = [
            twins.short_chain_xi2(*(columns.p4[n, s] for s in slots), columns.met[n], masses)
            for slots in twins.combinations(columns, n)
        ]
        best = min(value for value in real if value is not None)
        assert found[n] <= best * (1 + 1e-3)  # a complex root may do better still
        equal += found[n] == pytest.approx(best, rel=1e-3)
    assert equal >= 15


def test_a_short_chain_is_continuous_where_its_roots_turn_complex():
    sample = mf.generate((*SPS1A, 700, 500), 10, topology=mf.Topology.preset("3+2")).sample()

    def largest_jump(steps):
        roots = [mf.xi2(sample, (z, *SPS1A[1:], 700, 500)) ** 0.5 for z in np.linspace(400, 800, steps)]
        return abs(np.diff(roots, axis=0)).max()

    assert largest_jump(8000) < 0.4 * largest_jump(200)


@pytest.mark.parametrize(("preset", "masses"), [("3+3", SPS1A), ("4+4", (700, *SPS1A))])
@pytest.mark.parametrize("detector", [mf.Detector(), mf.Detector.uniform(0.05)])
def test_chi2_equals_numerical_error_propagation(preset, masses, detector):
    topology = mf.Topology.preset(preset)
    sample = mf.generate(masses, 3, topology=topology, smearing=detector, seed=4).sample()
    cost = cost_of(sample, "chi2")
    found = {**cost.candidates._asdict(), "met": cost.columns.met}
    expected = [
        min(twins.chi2(found, n, slots, [masses] * 2) for slots in twins.combinations(cost.columns, n))
        for n in range(3)
    ]
    np.testing.assert_allclose(cost.solver(np.array([masses], float))[0], expected, rtol=1e-4)


@pytest.mark.parametrize("masses", SPECTRA)
def test_exact_events_give_zero_and_the_true_invisible_momenta(masses):
    toy = mf.generate(masses, 50, seed=5, extra_jets=0.3)
    sample = toy.sample(mf.Selection.uncut(max_jets=6))
    assert mf.xi2(sample, masses).max() < 1e-9
    events = mf.fit(sample, "xi2", fixed=dict(zip("ZYXN", masses))).events
    np.testing.assert_allclose(events.invisible, toy.invisible, atol=1e-3)


def test_xi2_is_invariant_under_rotations_about_and_boosts_along_the_beam(selected):
    turn, rapidity, matrix = 0.7, 0.9, np.zeros((4, 4))
    matrix[:2, :2] = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    matrix[2:, 2:] = [[np.cosh(rapidity), np.sinh(rapidity)], [np.sinh(rapidity), np.cosh(rapidity)]]
    moved = with_columns(
        selected, p4=selected.column("p4") @ matrix, met=selected.column("met") @ matrix[:2, :2]
    )
    np.testing.assert_allclose(mf.xi2(moved, WRONG), mf.xi2(selected, WRONG), rtol=1e-6)


def test_the_three_jet_mass_treatments():
    toy = mf.generate(SPS1A, 10, visible_masses={"jet": 40})
    kept, momentum, energy = (
        toy.sample(mf.Selection.uncut(jet_mass=treatment)).column("p4")[:, :2]
        for treatment in ("keep", "rescale_momentum", "rescale_energy")
    )
    np.testing.assert_allclose(invariant_mass(kept), 40)
    np.testing.assert_allclose([minkowski(momentum, momentum), minkowski(energy, energy)], 0, atol=1e-7)
    np.testing.assert_allclose(momentum[..., 3], kept[..., 3])
    np.testing.assert_allclose(energy[..., :3], kept[..., :3])


@pytest.mark.parametrize(
    ("masses", "expected"),
    [
        ((537.2, 176.8, 143.0, 96.1), (76.99, 425.79, 298.30, 375.65, 200.60)),
        ((826.3, 299.1, 221.9, 161.0), (138.01, 649.15, 436.67, 530.07, 325.76)),
        ((600, 500, 200, 150), (303.11, 429.27, 182.97, 303.97, 262.18)),
        ((600, 500, 450, 100), (212.50, 386.94, 144.57, 323.37, 181.58)),
        ((600, 400, 250, 120), (273.93, 480.00, 294.92, 392.33, 301.63)),
    ],
)
def test_endpoints_match_the_table_and_bound_toy_events(masses, expected):
    np.testing.assert_allclose(list(mf.endpoints(masses).values()), expected, atol=0.006)
    jet, near, far = (o.p4 for o in mf.generate(masses, 100_000).objects[:3])
    ll, jll, jl = (
        invariant_mass(near + far),
        invariant_mass(jet + near + far),
        [invariant_mass(jet + near), invariant_mass(jet + far)],
    )
    reached = (
        ll.max(),
        jll.max(),
        np.min(jl, 0).max(),
        np.max(jl, 0).max(),
        jll[ll > expected[0] / 2**0.5].min(),
    )
    np.testing.assert_allclose(reached, expected, rtol=0.025)


def test_coordinates_equal_their_twin():
    space = ChainCoordinates(mf.Topology(), {}, np.full((2, 5), 5.0))
    point = np.array([4.3, 1.1, 0.8, 6.0])
    np.testing.assert_allclose(space.masses(point[None])[0], twins.masses_from_coordinates(*point))


@pytest.mark.parametrize("subset", range(15))
def test_coordinates_round_trip_with_any_masses_fixed(subset):
    space = ChainCoordinates(
        mf.Topology(),
        {name: m for k, (name, m) in enumerate(zip("ZYXN", SPS1A)) if subset >> k & 1},
        np.full((2, 5), 5.0),
    )
    assert len(space) == 4 - subset.bit_count()
    np.testing.assert_allclose(space.masses(space.points(np.array([SPS1A])))[0], SPS1A)


def test_a_kernel_reads_and_writes_arrays_and_records_as_numpy_does():
    def shuffle(records, table, places, out):
        for k in range(len(places)):
            out[places[k], k % 2] = records[0].cube[1, places[k], -1] + table[-1, places[k]] + table[k][0]
            records[0].row[np.uint64(k)] = places[k]

    rng, places = np.random.default_rng(0), np.array([0, -1, 2])
    kind = np.dtype([("flag", np.int64), ("cube", np.float32, (2, 4, 3)), ("row", np.float64, 3)], align=True)
    cube, table, found = rng.random((2, 4, 3)), rng.random((3, 4)), []
    for function in (shuffle, kernel(shuffle)):
        records, out = np.rec.array([(0, cube, np.zeros(3))], kind), np.zeros((4, 2))
        function(records, table, places, out)
        found.append(np.append(out, records.row))
    assert np.count_nonzero(found[0]) == 5
    np.testing.assert_allclose(*found)
