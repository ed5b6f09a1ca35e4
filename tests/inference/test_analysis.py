"""Cuts, backgrounds and systematic uncertainties."""

import numpy as np
import pytest
from helpers import SPS1A, UNCUT, assert_near, detected, dileptons_from_z_bosons, redeclared, with_columns

import coffea_massfit as mf
from coffea_massfit.kinematics.fourvectors import invariant_mass

OTHER = (900, 420, 300, 60)


def met_of(sample):
    return np.hypot(*sample.column("met").T)


@pytest.mark.parametrize("is_declared", [True, False])
@pytest.mark.slow
def test_a_hard_met_cut_does_not_bias_the_masses(is_declared):
    whole = detected(SPS1A, 1600, 1 + is_declared)
    sample = whole[met_of(whole) > 270]
    if is_declared:
        sample = redeclared(sample, selection=UNCUT.replace(min_met=270))
    result = mf.fit(sample, checks=False)
    assert len(sample) < 500
    assert abs(result.masses.Y - SPS1A[1]) < 6
    assert any("lower limit of about 270" in warning for warning in result.warnings) != is_declared


@pytest.mark.parametrize("seed", range(3))
def test_signal_above_a_very_hard_cut_is_not_taken_for_noise(seed):
    masses = (1200, 480, 390, 290)
    whole = detected(masses, 400, seed)
    cut = np.sort(met_of(whole))[-51]
    result = mf.fit(
        redeclared(whole[met_of(whole) > cut], selection=UNCUT.replace(min_met=cut)), checks=False
    )
    assert result.live().model.cost.is_plausible.sum() > 40
    assert result.goodness.significance > 8
    assert_near(result, masses)


def test_a_cut_that_was_declared_and_not_made_is_ignored():
    result = mf.fit(redeclared(detected(SPS1A, 40, 1), selection=UNCUT.replace(min_met=300)), checks=False)
    assert any("ignores that cut" in warning for warning in result.warnings)
    assert_near(result, SPS1A)


def test_a_z_veto_inside_the_triangle(tmp_path):
    masses = (827, 299, 222, 161)
    mf.generate(masses, 300, seed=1, smearing=mf.Detector()).write(tmp_path / "toy.root")
    result = mf.fit(mf.select(tmp_path / "toy.root", mf.Selection(z_veto=15)))
    assert result.valid
    assert result.checks["overall"].figure < 0.1
    assert_near(result, masses)


@pytest.mark.parametrize("masses", [SPS1A, (700, 250, 205, 158)], ids=["usual", "edge near 91"])
@pytest.mark.parametrize("seed", range(2))
def test_signal_is_found_among_z_bosons(masses, seed):
    background = dileptons_from_z_bosons(100, seed, has_met=False) + dileptons_from_z_bosons(20, 9 + seed)
    result = mf.fit(detected(masses, 30, seed) + background)
    assert result.valid
    assert result.yields["signal"].value == pytest.approx(30, abs=6)
    assert_near(result, masses)


@pytest.mark.parametrize("has_met", [False, True])
@pytest.mark.slow
def test_background_alone_is_not_valid(has_met):
    for seed in range(3):
        result = mf.fit(dileptons_from_z_bosons(40, seed, has_met))
        assert not result.valid
        assert not result.quotable


@pytest.fixture(scope="module")
def nlo():
    return with_columns(detected(OTHER, 300, 7), weight=np.where(np.arange(300) % 5 == 0, -2.0, 2.0))


def dilepton_masses(sample):
    return invariant_mass(sample.column("p4")[sample._columns.last_two()].sum(axis=-2))


def test_simulated_backgrounds_take_their_events(nlo):
    sample = detected(SPS1A, 40, 1) + detected(OTHER, 30, 2) + dileptons_from_z_bosons(20, 3)
    bosons = mf.Background(dileptons_from_z_bosons(300, 4), "ttZ", expected=20, uncertainty=0.1)
    result = mf.fit(sample, backgrounds=iter([mf.Background(nlo, "other chain"), bosons]), checks=False)
    assert_near(result, SPS1A)
    for name, true in {"signal": 40, "other chain": 30, "ttZ": 20}.items():
        assert result.yields[name].low - 2 < true < result.yields[name].high + 2
    assert np.ptp(result.yields["ttZ"][1:]) < 5 < 10 < np.ptp(result.yields["other chain"][1:])
    predicted = mf.predict(result)
    on_peak = [(abs(dilepton_masses(own) - 91.2) < 6).all(axis=1) for own in (sample, predicted)]
    assert predicted.column("weight")[on_peak[1]].sum() == pytest.approx(on_peak[0].sum(), rel=0.25)


def with_softer_muons(sample, seed):
    """As if neutrinos took part of each muon's momentum."""
    p4 = sample.column("p4")
    kept = np.random.default_rng(seed).uniform(0.3, 1, p4.shape[:2])
    lost = np.where(sample.column("flavour") == 13, 1 - kept, 0)[..., None] * p4
    return with_columns(sample, p4=p4 - lost, met=sample.column("met") + lost[..., :2].sum(axis=1))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_a_background_learns_the_softer_dileptons_of_taus(seed):
    signal, taus = detected(SPS1A, 200, seed), with_softer_muons(detected(SPS1A, 800, 10 + seed), seed)
    result = mf.fit(signal + taus[:200], backgrounds=[mf.Background(taus[200:])], checks=False)
    without = mf.fit(signal + taus[:200], checks=False).yields["signal"].value
    value, low, _ = result.yields["signal"]
    assert abs(value - 200) < 2.5 * (value - low) < 60
    assert without > 290

    (cost,) = result.live().model.cost.parts
    shape, is_signal = cost.category.mixture.backgrounds[0].shape, result.live().model.order < 200
    assert shape.softer(cost.category.signal.events)[is_signal].mean() == pytest.approx(
        1, abs=0.15
    )  # normalised on the signal
    signal, learned = cost.category.signal, cost.category.mixture.backgrounds[0]
    cases = signal.ratios(result.best_values[None])[0]
    with_them, without = (
        np.log(own.ratios(signal.events) + (own.like_signal(signal.events) * cases).sum(axis=1))[
            ~is_signal
        ].sum()
        for own in (learned, learned.for_other_decay())
    )
    assert with_them > without + 5


def test_impossible_backgrounds(nlo):
    sample = detected(SPS1A, 10, 1)
    longer = detected((700, *SPS1A), 10, 1, topology=mf.Topology.preset("4+3"))
    cases = {
        "is empty": lambda: [mf.Background(nlo[:0])],
        "add up to -": lambda: [mf.Background(with_columns(nlo, weight=-nlo.column("weight")))],
        "another topology": lambda: [mf.Background(longer)],
        "selection.jet_pt": lambda: [mf.Background(redeclared(nlo, selection=UNCUT.replace(jet_pt=50)))],
        "two backgrounds are named": lambda: [mf.Background(nlo)] * 2,
        "no expected yield": lambda: [mf.Background(nlo, uncertainty=0.1)],
        "another name": lambda: [mf.Background(nlo, "signal")],
        "is a Background": lambda: [nlo],
    }
    for message, backgrounds in cases.items():
        with pytest.raises(mf.MassFitError, match=message):
            mf.fit(sample, backgrounds=backgrounds())
    with pytest.raises(mf.SettingsError, match="did you mean 'jet_scale'"):
        mf.fit(sample, uncertainties={"jetscale": 0.02})


@pytest.mark.slow
def test_scale_uncertainties_cover_scales_that_are_off():
    sizes, rng, pulls = (
        {"jet_scale": 0.04, "electron_scale": 0.01, "muon_scale": 0.01},
        np.random.default_rng(1),
        [],
    )
    truth = {"Z-Y": SPS1A[0] - SPS1A[1], "mll": mf.endpoints(SPS1A)["mll"]}
    for seed in range(8):
        sample = detected(SPS1A, 80, seed)
        kinds = [sample.column("flavour") == code for code in (0, 11, 13)]
        moved = np.select(kinds, rng.normal(0, list(sizes.values())))[..., None] * sample.column("p4")
        off = with_columns(
            sample, p4=sample.column("p4") + moved, met=sample.column("met") - moved.sum(1)[:, :2]
        )
        result = mf.fit(off, uncertainties=sizes, checks=False)
        pulls += [(result.derived[k].value - v) / np.ptp(result.derived[k][1:]) * 2 for k, v in truth.items()]
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4
    plain = mf.fit(off, checks=False, jet_scale_uncertainty=0.04)
    np.testing.assert_allclose(result.breakdown["statistical"], np.sqrt(np.diag(plain.covariance)), rtol=0.3)
    assert pytest.approx(plain.jet_scale_shift.Z, rel=0.35) == result.breakdown["jet_scale"].Z
    assert result.breakdown["jet_scale"].Z > 7 > result.breakdown["muon_scale"].Z
    assert result.parameters["jet_scale"] == pytest.approx((0, -0.04, 0.04), abs=0.003)  # as it was given


@pytest.mark.slow
def test_a_resolution_that_is_off_stays_as_declared_and_the_masses_are_covered():
    worse = mf.generate(SPS1A, 150, seed=1, smearing=mf.Detector(met_soft=40)).sample()
    stated = worse.column("met_covariance") - (40**2 - 12**2) * np.array([1, 0, 1])
    sample = redeclared(with_columns(worse, met_covariance=stated), detector=mf.Detector())
    result = mf.fit(sample, uncertainties={"met_soft": 1.0, "jet_resolution": 0.1}, checks=False)
    assert result.parameters["met_soft"] == pytest.approx((0, -1, 1), abs=0.01)
    assert result.breakdown["met_soft"].Y > 0
    assert_near(result, SPS1A, slack=0)
