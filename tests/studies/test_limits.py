"""Upper limits on samples. tests/studies/test_workspaces.py has their statistics."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pyhf
import pytest
from helpers import SPS1A, detected, dileptons_from_z_bosons, with_columns
from matplotlib.path import Path

import coffea_massfit as mf

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def signal():
    return detected(SPS1A, 400, 1)


@pytest.fixture(scope="module")
def bosons():
    return mf.Background(dileptons_from_z_bosons(400, 1), "ZZ", expected=60, uncertainty=0.2)


@pytest.fixture(scope="module")
def data():
    return dileptons_from_z_bosons(60, 2)


@pytest.mark.parametrize("expected", [0.01, 60, 3000])
def test_no_event_gives_three_whatever_was_expected(signal, bosons, expected):
    found = mf.limit(signal[:0], signal, SPS1A, backgrounds=[mf.Background(bosons.sample, expected=expected)])
    assert 2.85 < found.observed < 3.2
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
    assert (blind.observed, blind.goodness, blind.workspace["channels"]) == (
        None,
        None,
        found.workspace["channels"],
    )
    assert blind.expected == pytest.approx(found.expected, rel=0.05)
    assert mf.workspace_limit(json.loads(json.dumps(found.workspace))).observed == found.observed
    model = pyhf.Workspace(found.workspace).model()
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


def test_what_is_missing_is_named(signal, bosons, data):
    for backgrounds in ([], [mf.Background(bosons.sample, "ZZ")]):
        with pytest.raises(mf.SettingsError, match=r"mf.Background\(zz, .*expected="):
            mf.limit(data, signal, SPS1A, backgrounds=backgrounds)
    with pytest.raises(mf.SettingsError, match="fraction"):
        mf.limit(data, signal, SPS1A, backgrounds=[bosons], signal_uncertainty=10)
    with pytest.raises(mf.InputError, match="no event of the simulated signal"):
        mf.limit(data, signal[:0], SPS1A, backgrounds=[bosons])


def test_a_fit_without_a_cascade_leads_with_that(bosons, data):
    text = str(mf.fit(data, backgrounds=[bosons]))
    assert text.startswith(
        "No cascade is seen in these 60 events. The backgrounds expect 60, and give at least as many with "
        "p = 0."
    )
    assert "mf.limit" in text
    assert "GeV" not in text


def modifiers(limit, process, kind):
    (sample,) = (entry for entry in limit.workspace["channels"][0]["samples"] if entry["name"] == process)
    return np.array(sample["data"]), {m["name"]: m["data"] for m in sample["modifiers"] if m["type"] == kind}


def test_a_pair_is_one_nuisance_as_given_and_no_name_replaces_another(signal, bosons):
    ones, rng = np.ones(len(bosons.sample)), np.random.default_rng(0)
    variations = {
        "pdf": mf.Variation(list(rng.normal(1, 0.3, (6, len(ones)))), "hessian"),
        "pdf[2]": (1.2 * ones, 0.9 * ones),
        "a/b": 1.1 * ones,
        "signal_events": 1.05 * ones,
    }
    limit = mf.limit(
        signal[:0], signal, SPS1A, backgrounds=[replace(bosons, variations=variations)], blind=True
    )
    nominal, shapes = modifiers(limit, "ZZ", "histosys")
    assert [sum(shapes["pdf[2]"][side]) / 60 for side in ("hi_data", "lo_data")] == pytest.approx([1.2, 0.9])
    assert sum(shapes["signal_events"]["hi_data"]) == pytest.approx(1.05 * nominal.sum())
    assert {"a_b", "pdf[2]_", "signal_events_"} <= set(
        pyhf.Workspace(limit.workspace).model().config.par_order
    )


def test_a_heavy_background_without_an_event_in_a_bin_can_still_have_some_there(signal, bosons):
    """Its 30 simulated events each stand for two."""
    coarse = mf.Background(dileptons_from_z_bosons(30, 3), "coarse", expected=60)
    data = dileptons_from_z_bosons(120, 2) + signal[:4]
    found, sure = (
        mf.limit(data, signal[4:], SPS1A, backgrounds=b)
        for b in ([bosons, coarse], [replace(bosons, expected=120)])
    )
    assert sure.p_value < 0.01 < found.p_value


def test_a_negative_bin_is_named_and_keeps_the_total(signal, bosons):
    mixed = dileptons_from_z_bosons(200, 5) + detected(SPS1A, 20, 5)
    fakes = mf.Background(
        with_columns(mixed, weight=np.where(np.arange(len(mixed)) < 200, 1.0, -1.0)), "fakes", expected=18
    )
    chain = mf.Background(detected(SPS1A, 200, 6), "chain", expected=6)
    limit = mf.limit(signal[:0], signal, SPS1A, backgrounds=[chain, fakes], blind=True)
    assert "fakes is negative" in limit.notes[0]
    assert limit.histograms["events"]["fakes", sum].value == pytest.approx(18)


def test_a_bad_fit_leads_every_output_with_its_likely_cause(signal, bosons, data, tmp_path):
    limit = mf.limit(data, signal, SPS1A, backgrounds=[replace(bosons, expected=60_000)])
    assert str(limit).startswith("The backgrounds alone do not describe the data (p <")
    page = mf.write_report(limit, tmp_path).read_text()
    assert page.index("1/pb") < page.index("<table")
    assert "bad fit" in mf.to_latex(limit)


def test_one_limit_has_a_report_a_table_and_a_record(signal, bosons, data, tmp_path):
    limit = mf.limit(data, signal, SPS1A, backgrounds=[bosons], luminosity=138, sum_of_weights=800)
    for _ in range(2):  # each replaces its own earlier files
        page = mf.write_report(replace(limit, is_simulation=True), tmp_path).read_text()
        record = mf.export_hepdata(replace(limit, is_simulation=True), tmp_path / "record").read_text()
    assert page.index("The observed limit is") < page.index("before the fit")
    assert {path.stem for path in (tmp_path / "plots").glob("*.pdf")} == {
        "limits",
        "fitted_bins",
        "nuisances",
        "impacts",
    }
    assert "type: HistFactory" in record
    assert "simulation" in record
    assert "138" in (tmp_path / "record/limits_of_selected_events.yaml").read_text()
    assert json.loads(next((tmp_path / "record").glob("workspace*.json")).read_text()) == limit.workspace
    assert limit.histograms["events"]["data", sum].value == len(data)


def test_a_plane_shows_what_was_tested(signal, bosons, data):
    one = mf.limit(data, signal, SPS1A, backgrounds=[bosons], cross_section_uncertainty=0.2)

    def at(z, n, step=50, strength=0.3):
        return replace(
            one, masses=type(one.masses)(z, n + 100, n + step, n), predicted=one.observed / strength
        )

    def is_hatched(ax, place):
        regions = [region for region in ax.collections if any(getattr(region, "hatches", ()))]
        outlines = [ring for region in regions for path in region.get_paths() for ring in path.to_polygons()]
        return sum(Path(ring).contains_point(place) for ring in outlines) % 2 == 1

    corners = [(z, n) for z in (700, 900) for n in (100, 300)]
    grid = [at(*corner) for corner in corners] + [at(*corner, 10, 3.0) for corner in corners]
    with pytest.raises(mf.SettingsError, match="700 / 200 / 150 / 100 and 700 / 200 / 110 / 100"):
        mf.plot.exclusion(grid, "Z", "N")
    assert [
        is_hatched(mf.plot.exclusion(grid, "Z", "N", at={"X-N": step}), (790, 180)) for step in (50, 10)
    ] == [True, False]
    unseen = replace(at(800, 200), observed=None, expected=(), workspace={})
    ax = mf.plot.exclusion([*grid[:4], unseen], "Z", "N")
    assert not is_hatched(ax, (800, 200))
    assert {"no selected events", "± theory"} <= {line.get_label() for line in ax.lines}


def test_the_discriminant_is_what_the_limit_bins(signal, bosons, data):
    score = mf.Discriminant(signal, SPS1A, backgrounds=[bosons])
    copy = pickle.loads(pickle.dumps(score))
    np.testing.assert_allclose(copy(data[10:20]), score(data)[10:20], rtol=1e-4)
    assert np.quantile(score(detected(SPS1A, 100, 9)), 0.2) > score(data).max()
    assert score(data[:0]).shape == (0,)
