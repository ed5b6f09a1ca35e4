"""Several years or channels in one fit."""

import pickle

import numpy as np
import pytest
from helpers import (
    SPS1A,
    assert_near,
    delphes,
    detected,
    dileptons_from_z_bosons,
    redeclared,
    with_columns,
)
from matplotlib.figure import Figure

import coffea_massfit as mf
from coffea_massfit.model.nuisances import Shift


def errors(result):
    return np.sqrt(np.diag(result.covariance))


def split(sample, count):
    return {f"y{k}": sample[k::count] for k in range(count)}


@pytest.fixture(scope="module")
def events():
    return detected(SPS1A, 90, 1)


@pytest.fixture(scope="module")
def combined(events):
    return mf.fit(split(events, 3), uncertainties={"jet_scale": 0.02, "met_response:y1": 0.02})


def test_one_category_is_the_plain_fit(events):
    options = {"uncertainties": {"jet_scale": 0.02}, "checks": False}
    plain, named = mf.fit(events[:25], **options), mf.fit({2017: mf.Category(events[:25])}, **options)
    assert (named.masses, named.intervals, named.yields) == (plain.masses, plain.intervals, plain.yields)
    assert named.categories["2017"].masses == plain.masses
    assert plain.categories == {}


def test_a_split_sample_gives_the_whole():
    sample = delphes("E_ATLAS")[:240]  # enough for errors from the curvature, which have no noise of sampling
    sample = redeclared(sample, ntuple=mf.Ntuple())
    whole, parts = mf.fit(sample, checks=False), mf.fit(split(sample, 3), checks=False)
    assert (abs(np.subtract(whole.masses, parts.masses)) < 0.2 * errors(whole)).all()
    np.testing.assert_allclose(errors(parts), errors(whole), rtol=0.1)
    assert parts.yields["signal"].value == pytest.approx(
        sum(own.yields["signal"].value for own in parts.categories.values()), rel=1e-6
    )


def test_uncertainties_are_correlated_by_name(events):
    one = mf.fit(events, uncertainties={"met_response": 0.01}, checks=False).breakdown["met_response"].Y
    shared = {
        name: mf.Category(own, uncertainties={"met_response": 0.01}) for name, own in split(events, 3).items()
    }
    assert pytest.approx(one, rel=0.15) == mf.fit(shared, checks=False).breakdown["met_response"].Y
    apart = mf.fit(
        split(events, 3), uncertainties={f"met_response:y{k}": 0.01 for k in range(3)}, checks=False
    )
    together = np.linalg.norm([apart.breakdown[f"met_response:y{k}"].Y for k in range(3)])
    assert together == pytest.approx(one / np.sqrt(3), rel=0.2)


def test_a_year_with_an_uncertain_scale_is_calibrated_by_the_other():
    good, other = detected(SPS1A, 100, 2), detected(SPS1A, 100, 3)
    high = mf.Sample(Shift(jet_scale=0.08).of_events(other._columns, other._recipe), other._recipe)
    result = mf.fit({"a": good, "b": mf.Category(high, uncertainties={"jet_scale:b": 0.1})})
    value, low, up = result.parameters["jet_scale:b"]
    assert abs(value - 0.08) < 1.5 * (up - low) < 0.1
    assert errors(result)[0] < 1.1 * errors(mf.fit(good, checks=False))[0]
    assert result.checks["categories_agree"].verdict == "passed"
    assert_near(result, SPS1A)


def test_other_masses_in_one_category_fail():
    heavier = detected(1.2 * np.array(SPS1A), 40, 5)
    result = mf.fit({"light": detected(SPS1A, 40, 4), "heavy": heavier})
    assert (result.valid, result.checks["categories_agree"].verdict) == (False, "failed")
    assert result.categories["heavy"].masses.Z > 1.1 * result.categories["light"].masses.Z


def test_a_constraint_counts_once(events):
    edge = mf.Mass("N", 96.1, 2.0)
    whole, parts = (mf.fit(own, constraints=[edge], checks=False) for own in (events, split(events, 3)))
    assert errors(parts)[3] == pytest.approx(errors(whole)[3], rel=0.1)


def test_a_background_of_one_name_shares_its_normalisation(events):
    simulated = dileptons_from_z_bosons(300, 1)

    def fitted(first, second):
        busy = redeclared(dileptons_from_z_bosons(20, 2), detector=events.detector)
        years = {
            "busy": mf.Category(
                events[:20] + busy,
                backgrounds=[mf.Background(simulated, first, expected=60, uncertainty=0.5)],
            ),
            "calm": mf.Category(
                events[20:40], backgrounds=[mf.Background(simulated, second, expected=1, uncertainty=0.5)]
            ),
        }
        return mf.fit(years, checks=False).model.cost.parts[1].category.mixture.backgrounds[0]

    assert fitted("ZZ:1", "ZZ:2").factor == 1
    shared = fitted("ZZ", "ZZ")
    assert shared.factor < 0.7
    assert shared.uncertainty < 0.4


@pytest.mark.parametrize("method", ["xi2", "chi2", "relative_xi2"])
def test_every_method_takes_categories_with_their_own_selections(method):
    first, second = (mf.generate(SPS1A, 15, seed=seed, smearing=0.01) for seed in (1, 2))
    result = mf.fit({"a": first.sample(), "b": second.sample(mf.Selection.uncut(max_jets=2))}, method)
    np.testing.assert_allclose(result.masses, SPS1A, rtol=0.08)
    assert result.checks["categories_agree"].passed
    assert mf.reconstruct(result).category.tolist() == [0] * 15 + [1] * 15


def test_categories_may_have_different_numbers_of_backgrounds(events):
    bosons = redeclared(dileptons_from_z_bosons(10, 2), detector=events.detector)
    declared = [mf.Background(dileptons_from_z_bosons(200, 1), "ZZ", expected=10, uncertainty=0.2)]
    result = mf.fit(
        {"with": mf.Category(events[:25] + bosons, backgrounds=declared), "without": events[25:50]}
    )
    assert_near(result, SPS1A)
    assert ["ZZ" in category.yields for category in result.categories.values()] == [True, False]
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_empty_and_tiny_categories_do_no_harm(events):
    result = mf.fit({"none": events[:0], "one": events[:1], "most": events[1:30]})
    assert result.valid
    assert [(own.n_events, own.masses is None) for own in result.categories.values()] == [
        (0, True),
        (1, True),
        (29, False),
    ]
    assert any("none" in warning and "No event" in warning for warning in result.warnings)
    assert "one (not valid alone)" in str(result)


def test_an_event_in_two_categories_is_refused_with_both_names(events, tmp_path):
    with pytest.raises(mf.InputError, match="'early' and 'late' share 5 events"):
        mf.fit({"early": events[:30], "late": events[25:60]})
    corrected = with_columns(events[25:60], met=1.02 * events[25:60].column("met"))
    with pytest.raises(mf.InputError, match="share 5 events"):
        mf.fit({"early": events[:30], "late": corrected})
    with pytest.raises(mf.InputError, match=r"the category 'b': .*missing\.json"):
        mf.fit({"a": events[:9], "b": mf.Category(events[9:], calibration=tmp_path / "missing.json")})


def test_it_is_saved_loaded_and_pickled(combined, tmp_path):
    combined.save(tmp_path / "result.json")
    loaded, again = mf.Result.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(combined))
    assert loaded.to_dict() == again.to_dict() == combined.to_dict()
    assert loaded.categories["y1"] == combined.categories["y1"]
    np.testing.assert_allclose(mf.profile(again, "Y", 3).rise, mf.profile(combined, "Y", 3).rise, atol=1e-2)
    assert "y0, y1 and y2" in loaded.statement


@pytest.mark.slow
def test_everything_takes_a_combined_result(combined, events, tmp_path):
    assert combined.checks["categories_agree"].p_value > 0.01
    assert mf.significance(combined, 10).is_extrapolated
    assert len(mf.measure_spin(combined).ranking) == 7
    assert mf.profile(combined, "signal", 3).rise[[0, 2]].min() > 4
    assert {
        name: round(own.column("weight").sum()) for name, own in mf.predict(combined, 300).items()
    } == dict.fromkeys(combined.categories, 30)
    assert len(mf.plot.categories(combined, "Y", ax=Figure().subplots()).get_yticklabels()) == 4
    assert "met_response:y1" in mf.write_report(combined, tmp_path).read_text().replace(
        "MET response", "met_response"
    )
    assert (mf.export_hepdata(combined, tmp_path / "record").parent / "categories.yaml").exists()
    assert mf.compare(split(events[:40], 2), ["cascade", "three_body"])[0].hypothesis == "cascade"
    plan = mf.expect(split(events, 2), SPS1A, signal={"y0": 8, "y1": 16}, n_samples=4, checks=False)
    assert sum(own.categories["y1"].n_events - own.categories["y0"].n_events for own in plan.results) > 0
