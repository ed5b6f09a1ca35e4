"""Two chains of two steps: top pairs, stops and sleptons."""

import pickle
import shutil
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
from helpers import ROOT, assert_near, assert_same_events, cost_of, dileptons_from_z_bosons
from ring_twins import passes

import coffea_massfit as mf
from coffea_massfit.cli import main
from coffea_massfit.kinematics import short_chain
from coffea_massfit.kinematics.event_ratios import CASCADE, CASCADE_WITHOUT_MET
from coffea_massfit.kinematics.fourvectors import invariant_mass

TOP, DILEPTONS = mf.Topology.preset("top"), mf.Topology.preset("2+2")
QUARK, STOPS, SLEPTONS = (172.5, 80.4, 0.0), (600.0, 350.0, 150.0), (450.0, 330.0, 200.0)
AS_TOP = {"spin": "top", "fixed": {"N": 0}}
EXAMPLE = ROOT / "example_analysis" / "top"


def toy(masses, n_events, topology=TOP, **options):
    return mf.generate(masses, n_events, topology=topology, smearing=mf.Detector(), **options)


@pytest.fixture(scope="module")
def tops():
    cuts = mf.Selection(electron_pt=20, muon_pt=20)
    return mf.select(EXAMPLE / "events.root", cuts, topology=TOP, ntuple=mf.Ntuple.delphes())


@pytest.fixture(scope="module")
def weighed(tops):
    return mf.fit(tops[:300], **AS_TOP)


def top_law(z, y=QUARK[0], x=QUARK[1]):
    longitudinal = y**2 / (y**2 + 2 * x**2)
    return 6 * z * (1 - z) * longitudinal + 3 * (1 - z) ** 2 * (1 - longitudinal)


def test_toys_follow_the_top_quarks_law():
    made = mf.generate(QUARK, 20_000, topology=TOP, spin="top", visible_masses={"bjet": 0})
    jet, lepton = made.objects[:2]
    z = invariant_mass(jet.p4 + lepton.p4) ** 2 / (QUARK[0] ** 2 - QUARK[1] ** 2)
    found = np.histogram(z, 10, (0, 1), density=True)[0]
    np.testing.assert_allclose(found, top_law(np.arange(0.05, 1, 0.1)), atol=0.05)


def test_the_two_gaussians_describe_a_taus_lepton():
    kept, (shares, means, widths) = np.array([0.2, 0.4, 0.6, 0.8]), np.array(short_chain.TAU_DECAY).T
    from scipy.special import ndtr

    below = ndtr((np.log(kept)[:, None] - means) / widths) @ shares
    np.testing.assert_allclose(below, (4 * kept - kept**4) / 3, atol=0.03)


@pytest.mark.parametrize("seed", range(6))
def test_the_pairs_density_and_its_blocks_beside_a_plain_integral(seed):
    rng = np.random.default_rng(seed)
    room, variance, (y, x, n) = rng.uniform(-0.2, 2.5), rng.uniform(0.05, 0.15) ** 2, QUARK
    response = np.column_stack([np.log([0.4, 0.35, 0.25]), [0.05, -0.06, -0.15], [0.02, 0.1, 0.4]])
    longitudinal = y**2 / (y**2 + 2 * x**2)
    law = 0.75 * np.array([1 + longitudinal, 2 - 2 * longitudinal, 1 - 3 * longitudinal, 0, 0])
    shape = short_chain.pair_shape_of(np.array([0, 0, y, x, n]), law, 20.0)
    trials = np.zeros(short_chain.TRIAL_ROWS * short_chain.TRIALS, np.float32)
    blocks = np.zeros((3, short_chain.BLOCK_COLUMNS))
    count = short_chain.try_response(room, response, variance, shape, (68.0, 30.0), (1.0, 0.0, 0.0), trials)
    short_chain.divide_trials(trials, count, 3, blocks)

    z = np.linspace(0, 1, 200_001)[1:-1]
    shift, widths = room + np.log(z), np.sqrt(variance + response[:, 2:] ** 2)
    smearing = (
        np.exp(response[:, :1] - 0.5 * ((shift + response[:, 1:2] - variance / 2) / widths) ** 2) / widths
    )
    density = smearing.sum(axis=0) / np.sqrt(2 * np.pi) * top_law(z)
    density *= passes((x**2 + z * (y**2 - x**2)) / (2 * y), 20) * passes(68 * np.exp(-shift), 30)
    shares = blocks[:, short_chain.DENSITY]
    assert shares.sum() == pytest.approx(density.mean(), rel=0.01)
    means = np.average(blocks[:, [short_chain.MOMENTS, short_chain.MOMENTS + 2]], axis=0, weights=shares)
    expected = [np.average(values, weights=density) for values in (shift, np.sqrt(1 / z - 1))]
    np.testing.assert_allclose(means, expected, rtol=0.01, atol=0.005)
    assert (np.diff(blocks[:, short_chain.MOMENTS]) > 0).all()


@pytest.mark.parametrize(
    ("topology", "values", "spin"),
    [(TOP, (*QUARK, 0.2), "top"), (TOP, STOPS, None), (DILEPTONS, SLEPTONS, None)],
)
def test_the_mets_density_is_normalised(topology, values, spin):
    cost = cost_of(toy(values[:3], 40, topology, spin=spin).sample(), spin=spin)
    at, grid = np.array([values]), np.linspace(-3, 3, 61) * values[0]
    x, y = (axis.ravel() for axis in np.meshgrid(grid, grid))
    best = cost.category.signal.ratios(at)[0, :, CASCADE].argsort()[-10]
    copies = cost.columns.take(np.full(len(x), cost.rows.owner[best]))
    probe = cost.on(replace(copies, met=np.column_stack([x, y])), np.ones(len(x)))
    ratios = probe.category.signal.ratios(at)[0]
    density = (
        ratios[:, CASCADE] / (ratios[:, CASCADE_WITHOUT_MET] + 1e-30) * probe.category.events.met_densities[1]
    )
    row = best - cost.rows.starts[cost.rows.owner[best]]
    assert density[probe.rows.starts + row].sum() * (grid[1] - grid[0]) ** 2 == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("topology", "masses"), [(TOP, STOPS), (DILEPTONS, SLEPTONS)])
def test_all_three_masses_are_found_without_a_start(topology, masses):
    result = mf.fit(toy(masses, 500, topology, seed=1).sample(), checks=False)
    assert result.valid
    assert pytest.approx(masses[0], rel=0.07) == result.masses.Y
    assert_near(result, masses, slack=0)


def test_the_top_quark_and_the_w_boson_from_pythia(weighed):
    assert weighed.valid
    assert_near(weighed, QUARK, slack=0)
    assert max(np.ptp(weighed.intervals, axis=1)) < 14
    assert list(weighed.derived) == ["Y-X", "X-N", "mbl"]
    assert "rival decays" in weighed.checks["other_decays"].sentence
    assert "jet-lepton" in weighed.statement


def test_the_wrong_angular_law_is_named():
    result = mf.fit(toy(QUARK, 600, spin="top").sample(), fixed={"N": 0})
    assert 'spin="top"' in result.checks["decay_angles"].sentence


def objects(charges, tags):
    def momenta(count, **fields):
        place = np.arange(count)
        return ak.Array(
            [
                [
                    {"pt": 90.0 - 9 * k, "eta": 0.3 * k, "phi": count + 1.3 * k, "mass": 0.0}
                    | {name: values[k] for name, values in fields.items()}
                    for k in place
                ]
            ]
        )

    leptons = momenta(len(charges), charge=charges)
    return {
        "jets": momenta(len(tags), btagDeepFlavB=tags)[:, ::-1],
        "electrons": ak.with_field(leptons[:, :1], -1.0, "eta"),
        "muons": ak.with_field(leptons[:, 1:], 2.0, "eta"),
        "met": ak.zip({"px": [30.0], "py": [5.0]}),
    }


@pytest.mark.parametrize(
    ("charges", "tags", "candidates"),
    [
        ((1, -1), (0.9, 0.9), 2),
        ((-1, 1), (0.9, 0.9, 0.1), 2),
        ((1, -1), (0.1, 0.9, 0.1), 4),
        ((1, -1), (0.9, 0.9, 0.9), 6),
        ((1, -1), (0.1, 0.1), 0),
        ((1, -1), (0.9,), 0),
        ((1, 1), (0.9, 0.9), 0),
        ((1, -1, 1), (0.9, 0.9), 0),
    ],
)
def test_two_opposite_leptons_and_two_jets_with_a_tag(charges, tags, candidates):
    given = objects(charges, tags)
    sample = mf.Sample.from_objects(**given, topology=TOP)
    assert len(sample.column("slots")) == candidates
    tagged = {"bjet": given["jets"][given["jets"].btagDeepFlavB > 0.5]}
    np.testing.assert_array_equal(
        sample.column("p4"), mf.Sample.from_objects(**given, others=tagged, topology=TOP).column("p4")
    )
    if candidates:
        assert (sample.column("charge")[0, sample.column("slots")[:, :, 3]] == [1, -1]).all()


def test_the_z_boson_veto_spares_pairs_of_two_flavours(tmp_path):
    toy(QUARK, 1500, spin="top").write(tmp_path / "toy.root")
    sample = mf.select(tmp_path / "toy.root", mf.Selection(z_veto=15), topology=TOP)
    leptons, flavours = (sample.column(name)[sample.column("flavour") != 0] for name in ("p4", "flavour"))
    is_near = abs(invariant_mass(leptons[::2] + leptons[1::2]) - 91.19) < 15
    assert set(flavours[::2][is_near] == flavours[1::2][is_near]) == {False}


def test_an_undeclared_threshold_is_found(tops, weighed):
    silent = mf.Sample(tops._columns, tops._recipe.replace(selection=mf.Selection()))
    result = mf.fit(silent[:300], checks=False, **AS_TOP)
    assert any("muon_pt = 20" in warning for warning in result.warnings)
    np.testing.assert_allclose(result.masses, weighed.masses, atol=0.3)


@pytest.mark.parametrize("method", ["xi2", "chi2", "relative_xi2"])
def test_the_methods_with_d_and_e_say_why_not(tops, method):
    with pytest.raises(mf.FitError, match="two equations too few"):
        mf.fit(tops[:30], method)


def test_what_has_no_meaning_is_refused(tops, weighed):
    for attempt in (
        lambda: mf.significance(weighed),
        lambda: mf.measure_spin(weighed),
        lambda: mf.compare(tops[:30]),
        lambda: mf.fit(tops[:30], spin="SFSF"),
        lambda: mf.fit(tops[:30], constraints=[mf.Edge("mjll", 150, 1)]),
        lambda: mf.generate((540, 177, 143, 96), 5, spin="top"),
        lambda: mf.generate(SLEPTONS, 5, topology=DILEPTONS, spin="top"),
        lambda: mf.Topology(visible=(("lepton", "bjet"),) * 2),
        lambda: mf.plot.angle(weighed, "phi"),
        lambda: tops.D,
    ):
        with pytest.raises(mf.MassFitError):
            attempt()


def test_events_without_the_chains_are_not_valid(tops):
    columns = tops[:300]._columns
    leptons = np.where((columns.flavour != 0)[..., None], np.roll(columns.p4, 1, axis=0), columns.p4)
    for changes in ({"p4": leptons}, {"met": np.roll(columns.met, 1, axis=0)}):
        assert not mf.fit(
            mf.Sample(replace(columns, **changes).solved(), tops._recipe), checks=False, **AS_TOP
        ).valid
    bosons = dileptons_from_z_bosons(200, 1)._columns
    electrons, muons = (
        ak.from_regular(
            ak.zip(
                dict(zip(("px", "py", "pz", "energy"), np.moveaxis(bosons.p4[:, k : k + 2], -1, 0)))
                | {"charge": bosons.charge[:, k : k + 2]}
            )
        )
        for k in (4, 6)
    )
    met = ak.zip({"px": bosons.met[:, 0].copy(), "py": bosons.met[:, 1].copy()})
    assert not mf.fit(
        mf.Sample.from_objects(electrons=electrons, muons=muons, met=met, topology=DILEPTONS)
    ).valid


@pytest.mark.filterwarnings("ignore::coffea_massfit.MassFitWarning")
def test_categories_a_background_an_edge_and_saving(tops, tmp_path):
    tops[:160].save(tmp_path / "sample.parquet")
    assert_same_events(tops[:160], sample := mf.Sample.load(tmp_path / "sample.parquet"))
    other = mf.Background(tops[400:600], "single top", expected=4, uncertainty=0.2)
    categories = {"a": mf.Category(sample[:80], backgrounds=[other]), "b": sample[80:]}
    edge = mf.Edge("mbl", 152.6, 0.5)
    result = mf.fit(categories, constraints=[edge], uncertainties={"jet_scale": 0.01}, **AS_TOP)
    assert result.derived["mbl"].value == pytest.approx(152.6, abs=1)
    assert result.yields["single top"].value == pytest.approx(4, abs=2)
    assert result.checks["categories_agree"].passed
    result.save(tmp_path / "result.json")
    assert mf.Result.load(tmp_path / "result.json").masses == result.masses
    assert mf.predict(pickle.loads(pickle.dumps(result)), 100)["b"].column("weight").sum() == pytest.approx(
        80, abs=3
    )


def test_a_limit_on_stops_over_top_pairs():
    signal, background = toy(STOPS, 300).sample(), toy(QUARK, 700, spin="top").sample()
    backgrounds = [mf.Background(background[100:], "top pairs", expected=100, uncertainty=0.1)]
    assert mf.limit(background[:100], signal, STOPS, backgrounds=backgrounds).observed < 8
    assert (
        mf.limit(background[:100] + signal[:20], signal[20:], STOPS, backgrounds=backgrounds).p_value < 1e-3
    )


@pytest.mark.slow
def test_a_report_has_the_top_quarks_names_and_plots(weighed, tmp_path):
    page = mf.write_report(weighed, tmp_path).read_text(encoding="utf-8")
    assert "jet-lepton edge" in page
    assert "dilepton" not in page
    assert {"mbl.pdf", "met.pdf", "cos_theta_X.pdf"} <= {path.name for path in (tmp_path / "plots").iterdir()}
    assert r"$\nu$" in mf.to_latex(weighed)
    assert mf.reconstruct(weighed).chain1.fields[:4] == ["N", "far", "X", "near"]


@pytest.mark.slow
def test_init_and_run_on_dileptons_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy(SLEPTONS, 500, DILEPTONS).write("toy.root")
    assert main(["init", "toy.root", "--topology", "2+2"]) == 0
    assert main(["run", "--settings", "massfit.toml", "--output", "out", "--hepdata"]) == 0
    assert pytest.approx(450, rel=0.07) == mf.Result.load("out/result.json").masses.Y


@pytest.mark.slow
def test_the_tutorials_command_calibrates_at_another_mass(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path / "top", ignore=shutil.ignore_patterns("output"))
    assert (
        main(
            ["run", "-s", str(tmp_path / "top" / "settings.toml"), "-o", str(tmp_path / "out"), "--no-report"]
        )
        == 0
    )
    result = mf.Result.load(tmp_path / "out" / "result.json")
    assert result.valid
    assert result.calibrated
    assert_near(result, QUARK, slack=0)
