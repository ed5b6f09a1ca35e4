"""One description of an analysis: years, control regions, backgrounds from data, in Python and in a file."""

import json
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import SPS1A, detected, dileptons_from_z_bosons, flat_branches, heard, with_columns, write_tree

import coffea_massfit as mf
from coffea_massfit.cli import main
from coffea_massfit.settings.file import SettingsFile

OTHER = (900, 420, 300, 60)


@pytest.fixture(scope="module")
def signal():
    return detected(SPS1A, 300, 1)


@pytest.fixture(scope="module")
def alike():
    """A background that looks much like the signal."""
    return detected((540, 176.8, 96.1), 500, 2, hypothesis="three_body")


@pytest.fixture(scope="module")
def bosons():
    return dileptons_from_z_bosons(700, 1)


def regions(alike, bosons, factor, extra=None, **control):
    data = alike[: round(30 * factor)]
    return {
        "search": mf.Category(
            data + extra if extra else data,
            backgrounds=[mf.Background(alike[100:], "other", expected=30, free=True)],
        ),
        "control": mf.Category(
            bosons[: round(100 * factor)],
            backgrounds=[mf.Background(bosons[300:], "other", expected=100, free=True)],
            control=True,
            **control,
        ),
    }


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_control_region_fixes_the_factor_in_the_limit_and_in_the_fit_alike(signal, alike, bosons, factor):
    limit = mf.limit(regions(alike, bosons, factor), signal, SPS1A)
    assert limit.factors["other"].value == pytest.approx(factor, rel=0.03)
    result = mf.fit(regions(alike, bosons, factor), checks=False, built_in_backgrounds=False)
    assert result.categories["control"].yields["other"].value == pytest.approx(100 * factor, rel=0.06)
    assert result.yields["other"].value == pytest.approx(30 * limit.factors["other"].value, rel=0.1)
    assert set(result.yields) <= {"signal", "other", "incomplete chains"}
    assert f"The backgrounds expect {30 * factor:g}," in str(result)


def test_a_control_region_decides_whether_an_excess_is_significant(signal, alike, bosons):
    def fitted(n_control):
        events = regions(alike, bosons, 0.5, signal[:15])
        events["control"] = replace(events["control"], sample=bosons[:n_control])
        return mf.fit(events, checks=False, built_in_backgrounds=False)

    low, high = (mf.significance(fitted(count), 10) for count in (20, 120))
    assert low.statistic > high.statistic + 10
    assert low.toys.max() < low.statistic


def test_signal_in_a_control_region_is_not_taken_for_background(signal, alike, bosons):
    plain, leaking = (
        mf.fit(regions(alike, bosons, 0.5, signal[:40], leakage=share), checks=False) for share in (0, 0.5)
    )
    counts = [result.categories["control"].yields["other"].value for result in (plain, leaking)]
    assert counts[0] - counts[1] > 10


def test_order_names_and_a_split_background_change_nothing(signal, alike, bosons):
    def outcome(names, is_split):
        categories = {}
        for name, k in names.items():
            pool = bosons[200 + 250 * k :][:250]
            parts = {"a": pool[:125], "b": pool[125:]} if is_split else {"ZZ": pool}
            backgrounds = [
                mf.Background(part, key, expected=20 / len(parts), uncertainty={"theory": 0.3})
                for key, part in parts.items()
            ]
            data = bosons[20 * k :][:20] + detected(SPS1A, 20, 10 + k)
            categories[name] = mf.Category(data, backgrounds=backgrounds, luminosity=30 + 30 * k)
        limit = mf.limit(categories, dict.fromkeys(names, signal), SPS1A, sum_of_weights=900)
        return limit, mf.fit(categories, checks=False)

    limit, result = outcome({"x": 0, "y": 1}, False)
    for other_limit, other in (outcome({"2016/17": 1, "z": 0}, False), outcome({"x": 0, "y": 1}, True)):
        assert (other_limit.observed, other_limit.efficiency) == pytest.approx(
            (limit.observed, limit.efficiency), rel=0.03
        )
        assert (
            abs(np.subtract(other.masses, result.masses)) < 0.2 * np.sqrt(np.diag(result.covariance))
        ).all()


def test_a_luminosity_belongs_to_a_year(signal, bosons):
    def region(k, year, **more):
        background = mf.Background(
            bosons[300:], "ZZ", cross_section=1e-3, luminosity=more.pop("scaled"), sum_of_weights=2000
        )
        return mf.Category(bosons[10 * k :][:10], backgrounds=[background], year=year, **more)

    categories = {
        "low": region(0, 2017, scaled=40, luminosity=40),
        "high": region(1, 2017, scaled=40),
        "later": region(2, 2018, scaled=60),
    }
    options = {"sum_of_weights": 900, "uncertainties": {"luminosity": 0.016, "luminosity:2017": 0.02}}
    limit = mf.limit(categories, dict.fromkeys(categories, signal), SPS1A, luminosity={"2018": 60}, **options)
    assert (limit.luminosity, limit.efficiency) == pytest.approx((100, 1.4 * len(signal) / 900))
    rates = [
        [[m["name"] for m in sample["modifiers"] if m["type"] == "normsys"] for sample in channel["samples"]]
        for channel in limit.workspace["channels"]
    ]
    assert rates == [[["luminosity", "luminosity:2017"]] * 2] * 2 + [[["luminosity"]] * 2]
    for cause, stated in {
        "'later' needs a luminosity": {},
        "year '2018' has one luminosity": {"luminosity": {"2018": 50}},
        "no category and no year": {"luminosity": {"2019": 60}},
        "no cross_section in 'later'": {"luminosity": {"2018": 60}, "cross_section": {"2017": 1e-4}},
    }.items():
        with pytest.raises(mf.SettingsError, match=cause):
            mf.limit(categories, dict.fromkeys(categories, signal), SPS1A, **stated, **options)


def test_contradictory_regions_are_refused_by_name(alike, bosons):
    events = regions(alike, bosons, 1)
    fixed = replace(events["control"], backgrounds=[mf.Background(bosons[300:], "other", expected=100)])
    for cause, categories in {
        "'other' is free in 'search'": events | {"control": fixed},
        "control region needs backgrounds": events | {"control": replace(fixed, backgrounds=[])},
        "every category is a control region": {"control": fixed},
    }.items():
        with pytest.raises(mf.SettingsError, match=cause):
            mf.fit(categories)


def test_a_background_from_data_is_its_sum_of_weights(signal, bosons):
    loose = with_columns(bosons[:200], weight=np.full(200, 0.1))
    prompt = mf.Background(bosons[200:300], "prompt", expected=5, normalised_to=100)
    fakes = mf.Background(loose, "fakes", from_data=True, subtract=[prompt])
    assert fakes.expected == pytest.approx(15)
    result = mf.fit(signal[:30] + bosons[300:315], backgrounds=[fakes], checks=False)
    assert "weighted collision data describe the contribution of fakes" in result.statement
    limit = mf.limit(
        bosons[300:315],
        signal,
        SPS1A,
        backgrounds=[fakes],
        uncertainties={"luminosity": 0.03, "jet_scale": 0.1},
    )
    (sample,) = limit.workspace["channels"][0]["samples"][1:]
    found = {m["name"]: m["data"] for m in sample["modifiers"] if m["type"] in ("normsys", "histosys")}
    assert found == {"luminosity": pytest.approx({"hi": 1 / 1.01, "lo": 1.01})}
    assert "simulat" not in json.dumps(sample)


def test_arrays_are_read_as_stated_or_all_in_one_way(signal):
    sample = with_columns(signal, weight=np.full(len(signal), 1.2))
    pair = [np.full(len(sample), value) for value in (1.3, 0.7)]

    def factors(variation):
        return [
            row.mean()
            for row in mf.Background(sample, expected=1, variations={"v": variation}).members()["v"][1]
        ]

    assert factors(mf.Variation(pair, given="factors")) == pytest.approx([1.3, 0.7])
    assert factors(mf.Variation(pair, given="weights")) == pytest.approx([1.3 / 1.2, 0.7 / 1.2])
    (up, down), said = heard(lambda: factors(pair))
    assert (up / down, "State given=" in said) == (pytest.approx(1.3 / 0.7), True)


def weighted_file(path, runs=None, **weights):
    branches = flat_branches(mf.generate(SPS1A, 150, seed=1, smearing=mf.Detector()))
    write_tree(path, branches | {name: ak.Array([row] * 150) for name, row in weights.items()})
    if runs:
        with uproot.update(path) as file:
            tree = file.mktree("Runs", {"genEventSumw": "f8", "LHEScaleSumw": "var * float64"})
            tree.extend({"genEventSumw": np.array([150.0]), "LHEScaleSumw": ak.Array([runs])})
    return mf.select(path, ntuple=mf.Ntuple(varied_weights=list(weights)))


def shifts(limit, process):
    (sample,) = (entry for entry in limit.workspace["channels"][0]["samples"] if entry["name"] == process)
    return [
        sum(m["data"]["hi_data"]) / sum(sample["data"]) - 1
        for m in sample["modifiers"]
        if m["type"] == "histosys"
    ]


def test_scale_and_pdf_weights_follow_nanoaod(tmp_path):
    scales, pdf = (
        [1.3, 1.2, 1.1, 1.1, 1.0, 0.9, 0.9, 0.8, 0.7],
        (0.9 * np.array([1, *[1.003] * 100, 0.96, 1.04])).tolist(),
    )
    sample = weighted_file(tmp_path / "a.root", scales, LHEScaleWeight=scales, LHEPdfWeight=pdf)
    eight = weighted_file(tmp_path / "b.root", LHEScaleWeight=scales[:4] + scales[5:])
    varied = {"scales": "LHEScaleWeight"}
    backgrounds = [
        mf.Background(sample, "nine", expected=5, variations=varied),
        mf.Background(eight, "eight", expected=5, variations=varied),
        mf.Background(sample, "pdf", expected=5, variations={"pdf": mf.Variation("LHEPdfWeight", "hessian")}),
    ]
    limit = mf.limit(sample[:0], sample, SPS1A, backgrounds=backgrounds, variations=varied, blind=True)
    found = [np.linalg.norm(shifts(limit, name)) for name in ("signal", "nine", "eight", "pdf")]
    assert found == pytest.approx([0, 0.3, 0.3, 0.05], abs=0.002)


def test_shifted_jets_change_a_backgrounds_yield_as_the_nuisance_does(tmp_path):
    branches = flat_branches(mf.generate((230, *SPS1A[1:]), 1500, seed=1, smearing=mf.Detector()))
    nominal, up, down = (
        mf.select(write_tree(tmp_path / f"{scale}.root", branches | {"Jet_pt": scale * branches["Jet_pt"]}))
        for scale in (1, 1.1, 0.9)
    )
    signal = mf.select(
        write_tree(tmp_path / "s.root", flat_branches(mf.generate(SPS1A, 150, smearing=mf.Detector())))
    )
    by_samples, by_nuisance = (
        shifts(
            mf.limit(
                signal[:0],
                signal,
                SPS1A,
                backgrounds=[mf.Background(nominal, "b", expected=9, variations=v)],
                uncertainties=u,
                blind=True,
            ),
            "b",
        )
        for v, u in (({"JES": (up, down)}, None), (None, {"jet_scale": 0.1}))
    )
    assert by_samples == pytest.approx([len(up) / len(nominal) - 1])
    assert by_nuisance == pytest.approx(by_samples, rel=0.3)


SEARCH = """
run.files = "data_{year}.root"
selection.era = "{year}"
fit.uncertainties = { luminosity = 0.02, "jet_scale:{year}" = 0.01 }
limit.toys = 2000
simulation = [{ files = "signal.json", masses = [540, 176.8, 143, 96.1], uncertainty = { theory = 0.1 } }]

[[backgrounds]]
name = "chain"
files = "chain.root"
cross_section = 0.001
free = true

[[backgrounds]]
name = "fakes"
files = "data_{year}.root"
categories = "SR"
from_data = true
hook = "cuts.py:loose"
weight = "fakeFactor"
subtract = [{ files = "chain.root", cross_section = 0.0002 }]

[[categories]]
name = "SR"
year = [2017, 2018]
luminosity = { 2017 = 40, 2018 = 60 }
hook = "cuts.py:high"

[[categories]]
name = "CR"
year = [2017, 2018]
control = true
hook = "cuts.py:low"
"""
CUTS = """
import awkward as ak
def low(events): return events.MET.pt < 200
def high(events): return events.MET.pt >= 200
def loose(events): return ak.with_field(events, 0.1 + 0 * events.MET.pt, "fakeFactor")
"""


@pytest.fixture
def search(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sizes = {
        "data_2017": (OTHER, 44),
        "data_2018": (OTHER, 66),
        "chain": (OTHER, 400),
        "signal": (SPS1A, 300),
    }
    for seed, (name, (masses, size)) in enumerate(sizes.items()):
        write_tree(
            f"{name}.root", flat_branches(mf.generate(masses, size, seed=seed, smearing=mf.Detector()))
        )
    (tmp_path / "signal.json").write_text(
        json.dumps({"s": {"files": ["signal.root"], "metadata": {"xsec": 0.001}}})
    )
    (tmp_path / "cuts.py").write_text(CUTS)
    (tmp_path / "s.toml").write_text(SEARCH)
    return tmp_path


def test_years_stand_for_one_category_each(search):
    categories = SettingsFile.load("s.toml").by_category()
    assert list(categories) == ["SR 2017", "SR 2018", "CR 2017", "CR 2018"]
    control = categories["CR 2018"]
    assert (control.selection.era, control.run.files, list(control.fit.uncertainties)) == (
        "2018",
        ("data_2018.root",),
        ["luminosity", "jet_scale:2018"],
    )
    assert [(background.name, background.luminosity) for background in control.backgrounds] == [("chain", 60)]
    with pytest.raises(mf.SettingsError, match="states no year"):
        SettingsFile(categories=[{"name": "a", "files": "{year}.root"}])


@pytest.mark.slow
def test_python_and_a_file_give_one_limit_and_saved_work_is_reused_only_while_it_holds(search, capsys):
    (from_file,) = mf.Analysis.load("s.toml", folder="out").limits()
    categories, signals = {}, {}
    for region, cut in (("SR", "high"), ("CR", "low")):
        for year, luminosity in (("2017", 40), ("2018", 60)):

            def selected(name, year=year, cut=cut):
                return mf.select(name, mf.Selection(era=year), hook=f"cuts.py:{cut}")

            data, chain = selected(f"data_{year}.root"), selected("chain.root")
            backgrounds = [
                mf.Background(chain, "chain", cross_section=0.001, luminosity=luminosity, free=True)
            ]
            prompt = mf.Background(chain, cross_section=0.00002, luminosity=luminosity)
            loose = with_columns(data, weight=np.full(len(data), 0.1))
            backgrounds += [mf.Background(loose, "fakes", from_data=True, subtract=[prompt])] * (
                region == "SR"
            )
            categories[f"{region} {year}"] = mf.Category(
                data, backgrounds=backgrounds, year=year, control=region == "CR"
            )
            signals[f"{region} {year}"] = selected("signal.json")
    (in_memory,) = mf.Analysis(
        categories,
        [mf.Signal(signals, SPS1A, uncertainty={"theory": 0.1})],
        luminosity={"2017": 40, "2018": 60},
        uncertainties={"luminosity": 0.02, "jet_scale:2017": 0.01, "jet_scale:2018": 0.01},
        n_toys=2000,
    ).limits()
    for name in ("signal_strength", "efficiency", "luminosity"):
        assert getattr(in_memory, name) == pytest.approx(getattr(from_file, name), rel=0.03)
    assert main(["limit", "-s", "s.toml", "-o", "out"]) == 0
    assert "1 of 1 mass points are done already" in capsys.readouterr().out
    (search / "signal.json").write_text((search / "signal.json").read_text().replace("0.001", "0.0001"))
    (again,) = mf.Analysis.load("s.toml", folder="out").limits()
    assert again.signal_strength == pytest.approx(10 * from_file.signal_strength, rel=0.03)


@pytest.mark.slow
def test_an_analysis_plans_and_calibrates_by_itself(search):
    (search / "s.toml").write_text(
        "fit.calibration_fits = 10\nfit.checks = false\n"
        + SEARCH.replace('"chain.root", cross_section = 0.0002', '"chain.root", cross_section = 0.0001')
    )
    write_tree("signal.root", flat_branches(mf.generate(SPS1A, 500, seed=3, smearing=mf.Detector())))
    analysis = mf.Analysis.load("s.toml", folder="out")
    result = analysis.fit(blind=True)
    assert abs(result.masses.Y - SPS1A[1]) < 20  # and not at the masses of the larger, declared cascade
    assert (result.calibrated, len(list(search.glob("out/calibration-*.json")))) == (True, 2)
    assert result.categories["CR 2018"].yields["chain"].value > 0
    assert (abs(analysis.expect(n_samples=2).bias) < 0.1 * np.array(SPS1A)[0]).all()
