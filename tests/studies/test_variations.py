"""What a calibration makes of its own bias, of what it is told, and of variations."""

import awkward as ak
import numpy as np
import pytest
from coffea.analysis_tools import Weights
from helpers import (
    SPS1A,
    UNCUT,
    delphes,
    detected,
    flat_branches,
    redeclared,
    shipped,
    with_columns,
    write_tree,
)

import coffea_massfit as mf
from coffea_massfit.model.nuisances import Shift
from coffea_massfit.sample.variations import members_of
from coffea_massfit.studies.ensembles import pseudo_experiments

C, E = (681, 260, 190, 90), (761, 280, 215, 125)


def shifted(sample, **sizes):
    return mf.Sample(Shift(**sizes).of_events(sample._columns, sample._recipe), sample._recipe)


@pytest.fixture(scope="module")
def nominal():
    return detected(SPS1A, 180, 1)  # too few to learn a detector from, which keeps this quick


@pytest.fixture(scope="module")
def tilt(nominal):
    """Weights that favour a high MET over the effective mass, which raises the masses."""
    p4, met = nominal.column("p4"), np.hypot(*nominal.column("met").T)
    share = met / (met + np.hypot(p4[..., 0], p4[..., 1]).sum(axis=1))
    return (share - share.mean()) / share.std() / 5


@pytest.fixture(scope="module")
def calibration(nominal, tilt):
    up, down = shifted(nominal, met_response=0.05), shifted(nominal, met_response=-0.05)
    members = [1 + size * tilt for size in (1, -1, 0.5, 0.0)]
    variations = {
        "pair": (up, down),
        "one side": up,
        "same way": (up, shifted(nominal, met_response=0.051)),
        "samples": mf.Variation([up, down, shifted(nominal, met_response=0.01)]),
        "noise": detected(SPS1A, 50, 2),
        "energy": shifted(nominal, jet_scale=0.03),
        "weights": mf.Variation(members[0]),
        "refitted": with_columns(nominal, weight=members[0]),
        **{name: mf.Variation(members, combine=name) for name in ("envelope", "rms", "hessian")},
    }
    return mf.calibrate(nominal, SPS1A, size=20, n_samples=10, variations=variations)


def test_each_form_of_a_variation_gives_its_shift(calibration):
    result = mf.fit(detected(SPS1A, 20, 3), calibration=calibration, checks=False)
    size = {name: errors.Y for name, errors in result.breakdown.items()}
    assert 0.02 < size["pair"] / result.masses.Y < 0.06
    for name in ("one side", "same way", "samples"):
        assert size[name] == pytest.approx(size["pair"], rel=0.25)
    assert size["envelope"] == pytest.approx(size["weights"], rel=0.01)
    assert size["hessian"] == pytest.approx(1.5 * size["weights"], rel=0.01)
    assert size["rms"] == pytest.approx(0.75 * size["weights"], rel=0.01)
    assert size["weights"] == pytest.approx(size["refitted"], rel=0.35)
    assert np.hypot.reduce(list(size.values())) == pytest.approx(result.covariance[1, 1] ** 0.5, rel=0.02)


def test_a_shift_has_its_error_and_noise_says_so(calibration):
    varied = calibration.points[0].varied
    assert varied["noise"].is_noise
    assert not varied["pair"].is_noise
    # A copy shares its events' luck, so its shift is known far better than another sample's.
    assert varied["one side"].error[1] < 0.3 * varied["noise"].error[1]
    assert any("variation noise may be only noise" in note for note in calibration.notes)
    assert "may be only noise" in str(calibration)


@pytest.mark.parametrize(("nuisance", "name"), [("jet_scale", "energy"), ("met_response", "pair")])
def test_an_effect_that_is_declared_twice_is_refused(calibration, nominal, nuisance, name):
    with pytest.raises(mf.SettingsError, match=f"{nuisance} and the variation '{name}' are the same effect"):
        mf.fit(nominal[:20], calibration=calibration, uncertainties={nuisance: 0.02})
    stored = calibration.points[0].replace(varied={}, variations={"JER": (0.0, 0.01, 0.0, 0.0)})
    with pytest.raises(mf.SettingsError, match="'JER' are the same effect"):
        mf.fit(
            nominal[:20],
            calibration=calibration.replace(points=[stored]),
            uncertainties={"jet_resolution": 0.1},
        )


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.ones(7), "one weight for each of the 180"),
        ("pdf", "kept no weights named 'pdf'"),
        (np.full(180, np.nan), "finite weight"),
        ({}, "neither a sample"),
    ],
)
def test_a_bad_variation_is_named(nominal, given, cause):
    with pytest.raises(mf.MassFitError, match=f"variation 'mine'.*{cause}"):
        mf.calibrate(nominal, SPS1A, variations={"mine": given})


def test_a_sample_keeps_varied_weights_through_its_cuts_and_its_file(tmp_path):
    toy = mf.generate(SPS1A, 60, seed=1, smearing=mf.Detector())
    scales = 1 + np.arange(60)[:, None] / 100 * [-1, 0, 1]
    path = write_tree(
        tmp_path / "a.root", flat_branches(toy) | {"LHEScaleWeight": ak.from_regular(ak.Array(scales))}
    )
    sample = mf.select(path, ntuple=mf.Ntuple(varied_weights="LHEScaleWeight"), chunksize=7)
    sample.save(tmp_path / "a.parquet")
    for own in (sample, mf.Sample.load(tmp_path / "a.parquet")):
        np.testing.assert_allclose(
            own.column("varied_weights")["LHEScaleWeight[2]"], scales[own.column("entry"), 2], rtol=1e-6
        )
    assert 0 < len(sample) < 60

    weights = Weights(60)
    weights.add("pileup", np.full(60, 2.0), 2 * scales[:, 2], 2 * scales[:, 0])
    objects = {f"{kind}s": toy.collection(kind) for kind in ("jet", "electron", "muon")}
    own = mf.Sample.from_objects(
        **objects,
        met=ak.zip({"px": toy.met[:, 0], "py": toy.met[:, 1]}),
        weights=weights,
        mask=np.arange(60) % 2 == 0,
        selection=UNCUT,
    )
    _, (up, down) = mf.Background(own, variations={"pu": "pileup"}).members()["pu"]
    np.testing.assert_allclose([up, down], scales[::2, [2, 0]].T, rtol=1e-6)


@pytest.mark.parametrize("weights", [np.ones(180), np.where(np.arange(180) % 9, 1.0, -1.0)])
def test_a_backgrounds_varied_weights_follow_its_events_into_pseudo_experiments(nominal, weights):
    def factors(sample):
        return (np.hypot(*sample.column("met").T) / 150) ** 0.2

    sample = with_columns(nominal, weight=weights)
    background = mf.Background(sample, expected=20, variations={"tilt": mf.Variation(factors(sample))})
    drawn, _ = next(pseudo_experiments(detected(C, 60, 2), C, 10, 0, {"backgrounds": [background]}))
    ((left,),) = (category.backgrounds for category in drawn.values())
    assert len(left.sample) < len(sample)
    np.testing.assert_allclose(left.members()["tilt"][1], [factors(left.sample)], rtol=1e-6)


def test_under_negative_weights_factors_and_varied_weights_mean_the_same(nominal, tilt):
    sample = with_columns(nominal, weight=np.where(np.arange(180) % 9, 1.0, -1.0))
    for given in (np.exp(tilt), np.exp(tilt) * sample.column("weight")):
        np.testing.assert_allclose(members_of("tilt", mf.Variation(given), sample), [np.exp(tilt)])


def test_another_shape_of_a_background_moves_the_masses():
    """It holds one of the signal's chains, so its shape matters; the same shape again moves nothing."""
    like, other = (
        detected((*SPS1A, *masses), 300, seed)
        for seed, masses in ((1, (700, 300, 200, 50)), (2, (560, 190, 150, 100)))
    )
    like, other = (redeclared(own, topology=mf.Topology()) for own in (like, other))
    background = mf.Background(like[30:], expected=30, variations={"same": like[30:], "other": other})
    result = mf.fit(detected(SPS1A, 30, 3) + like[:30], backgrounds=[background], checks=False)
    assert result.breakdown["same"].Y < 0.01 < 0.2 < result.breakdown["other"].Y
    assert result.provenance["variations"]["other of background"]["error"][1] > 0


@pytest.mark.slow
def test_it_closes_on_its_own_events_and_no_flaw_of_the_model_pulls_a_nuisance():
    sample = delphes("E_ATLAS")
    calibration = mf.calibrate(with_columns(sample, true_met=np.nan * sample.column("met")), E, n_samples=10)
    result = mf.fit(sample, calibration=calibration, uncertainties={"met_response": 0.02}, checks=False)
    assert (abs(np.subtract(result.masses, E)) < 0.2 * np.array(result.breakdown["statistical"])).all()
    assert pytest.approx(result.breakdown["statistical"].Y, rel=0.25) == result.breakdown["calibration"].Y
    assert result.parameters["met_response"] == pytest.approx((0, -0.02, 0.02), abs=1e-3)
    high = mf.fit(shifted(sample, met_response=0.02), calibration=calibration, checks=False)
    assert pytest.approx(high.masses.Y - result.masses.Y, rel=0.25) == result.breakdown["met_response"].Y

    declared = mf.fit(
        redeclared(sample[:30], detector=mf.Detector(met_response=0.8)), calibration=calibration, checks=False
    )
    assert not declared.valid
    assert "met_response is declared as 0.800" in declared.warnings[0]


@pytest.mark.slow
def test_a_mistyped_true_mass_is_named():
    calibration = mf.calibrate(shipped("C_pythia")[:300], (740, *C[1:]), n_samples=10)
    assert "the true Z is stated as 740 GeV, and its events give 6" in calibration.flaws[0]
