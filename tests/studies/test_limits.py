"""Upper limits."""

import pickle
import sys

import numpy as np
import pytest
from helpers import SPS1A, detected, dileptons_from_z_bosons
from scipy.optimize import brentq
from scipy.stats import poisson

import coffea_massfit as mf
from coffea_massfit.studies.exclusion.cls import bounds_of, require_pyhf
from coffea_massfit.studies.exclusion.templates import Channel, Template
from coffea_massfit.studies.exclusion.workspace import workspace_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pyhf")


@pytest.fixture(scope="module")
def signal():
    return detected(SPS1A, 400, 1)


@pytest.fixture(scope="module")
def bosons():
    return mf.Background(dileptons_from_z_bosons(400, 1), "ZZ", expected=60, uncertainty=0.2)


@pytest.fixture(scope="module")
def data():
    return dileptons_from_z_bosons(60, 2)


def counting(observed, background, error=0.0):
    templates = [
        Template(name, np.array([count]), np.array([own]), 0.0, {})
        for name, count, own in (("signal", 1.0, 0.0), ("b", background, error))
    ]
    return workspace_of([Channel("", templates, np.array([observed]))], False)


@pytest.mark.parametrize(
    ("observed", "background"), [(0, 0.001), (0, 4.0), (1, 0.5), (3, 3.0), (9, 2.0), (5, 9.0)]
)
def test_toys_give_the_exact_limit_of_a_count(observed, background):
    def exact(count):
        return brentq(
            lambda s: poisson.cdf(count, s + background) / poisson.cdf(count, background) - 0.05, 0, 99
        )

    found = bounds_of(counting(observed, background), 40_000, 0)
    assert found.calculator == "toys"
    assert found.observed == pytest.approx(exact(observed), rel=0.03)
    assert found.expected[2] == pytest.approx(exact(poisson.median(background)), rel=0.03)
    assert found.p_value == pytest.approx(poisson.sf(observed - 1, background), abs=0.01)


def test_many_events_take_pyhfs_formulae_and_an_uncertainty_weakens_a_limit():
    sure, unsure = (bounds_of(counting(100, 100.0, error), 2000, 0) for error in (0.0, 10.0))
    assert sure.calculator == "asymptotic formulae"
    assert sure.observed == pytest.approx(20.9, rel=0.02)
    assert unsure.observed == pytest.approx(2**0.5 * sure.observed, rel=0.06)
    assert (
        bounds_of(counting(6, 6.0, 3.0), 20_000, 0).observed
        > 1.1 * bounds_of(counting(6, 6.0), 20_000, 0).observed
    )


@pytest.mark.parametrize("expected", [0.01, 60, 3000])
def test_no_event_gives_three_whatever_was_expected(signal, bosons, expected):
    found = mf.limit(signal[:0], signal, SPS1A, backgrounds=[mf.Background(bosons.sample, expected=expected)])
    assert 2.85 < found.observed < (3.2 if expected < 1000 else np.inf)
    assert list(found.expected) == sorted(found.expected)


def test_the_workspace_is_plain_and_its_bins_ignore_the_data(signal, bosons, data, tmp_path):
    weights = {"tilt": mf.Variation(np.random.default_rng(0).normal(1, 0.3, (20, len(signal))), "rms")}
    options = {"backgrounds": [bosons], "uncertainties": {"electron_scale": 0.02}, "variations": weights}
    found, blind = (
        mf.limit(
            data, signal, SPS1A, **options, blind=own, sum_of_weights=800, luminosity=10, cross_section=0.002
        )
        for own in (False, True)
    )
    assert (blind.observed, blind.workspace["channels"], blind.expected) == (
        None,
        found.workspace["channels"],
        found.expected,
    )
    model = require_pyhf().Workspace(found.workspace).model()
    assert {"signal_events", "normalisation_ZZ", "electron_scale", "tilt"} <= set(model.config.par_order)
    of_signal, of_bosons = (own["data"] for own in found.workspace["channels"][0]["samples"])
    assert (sum(of_signal), sum(of_bosons), min(of_bosons) > 0) == (pytest.approx(1), pytest.approx(60), True)
    assert found.expected[2] < 5
    assert (found.efficiency, found.predicted) == (
        pytest.approx(len(signal) / 800),
        pytest.approx(20 * len(signal) / 800),
    )
    assert found.signal_strength == pytest.approx(found.cross_section / 0.002)
    found.save(tmp_path / "limit.json")
    assert (
        mf.Limit.load(tmp_path / "limit.json").to_dict()
        == pickle.loads(pickle.dumps(found)).to_dict()
        == found.to_dict()
    )


def test_a_clear_signal_gets_a_weak_limit_and_a_note(signal, bosons):
    found = mf.limit(
        detected(SPS1A, 20, 7), signal, SPS1A, backgrounds=[mf.Background(bosons.sample, expected=2)]
    )
    assert 20 < found.observed < 35
    assert "mf.significance" in str(found)


def test_categories_share_the_signal_by_their_luminosities(signal, bosons, data):
    years = {
        "a": mf.Category(data[:30], backgrounds=[bosons]),
        "b": mf.Category(data[:0], backgrounds=[bosons]),
    }
    found = mf.limit(
        years, {"a": signal, "b": signal}, SPS1A, luminosity={"a": 30, "b": 10}, sum_of_weights=800
    )
    assert [sum(own["samples"][0]["data"]) for own in found.workspace["channels"]] == pytest.approx(
        [0.75, 0.25]
    )
    assert found.luminosity == 40


def test_what_is_missing_is_named(signal, bosons, data, monkeypatch):
    for backgrounds in ([], [mf.Background(bosons.sample, "ZZ")]):
        with pytest.raises(mf.SettingsError, match=r"mf.Background\(zz, .*expected="):
            mf.limit(data, signal, SPS1A, backgrounds=backgrounds)
    monkeypatch.setitem(sys.modules, "pyhf", None)
    with pytest.raises(mf.SettingsError, match="'limits' extra"):
        mf.limit(data, signal, SPS1A, backgrounds=[bosons])


def test_a_fit_without_a_cascade_leads_with_that(bosons, data):
    text = str(mf.fit(data, backgrounds=[bosons]))
    assert text.startswith(
        "No cascade is seen in these 60 events. The backgrounds expect 60, and give at least as many with "
        "p = 0."
    )
    assert "mf.limit" in text
    assert "GeV" not in text
