"""Sums of weights, cross-sections, grids, and what only some inputs have."""

import json
import warnings
from argparse import Namespace

import dask
import numpy as np
import pytest
import uproot
from coffea import processor
from coffea.dataset_tools import apply_to_fileset, preprocess
from coffea.nanoevents import NanoAODSchema
from helpers import write_tree

import coffea_massfit as mf
from coffea_massfit.analysis.inputs import Listener
from coffea_massfit.analysis.reading import Reader
from coffea_massfit.cli.template import init
from coffea_massfit.report.terminal import show_datasets
from coffea_massfit.sample.normalisation import datasets
from coffea_massfit.settings.file import SettingsFile

pytestmark = pytest.mark.filterwarnings("ignore:Missing cross-reference", "ignore::DeprecationWarning")


@pytest.fixture
def nano(realistic, tmp_path):
    """Writes the ``part``-th hundred of events with a weight of 3, further branches, and a Runs tree."""

    def write(name, part=0, more=None, **runs):
        branches = {
            key: values[100 * part : 100 * part + 100] for key, values in realistic.branches().items()
        }
        branches |= {"genWeight": np.full(100, 3.0), **(more or {})}
        path = write_tree(tmp_path / name, {k: v for k, v in branches.items() if v is not None})
        if runs:
            with uproot.update(path) as file:
                file.mktree("Runs", dict.fromkeys(runs, "f8")).extend(
                    {k: np.array([v], "f8") for k, v in runs.items()}
                )
        return str(path)

    return write


def total(sample):
    (dataset,) = datasets(sample._history.sources)
    return dataset.sum_of_weights


def by_runner(fileset, **options):
    runner = processor.Runner(
        processor.IterativeExecutor(status=False), schema=NanoAODSchema, metadata_cache={}, chunksize=40
    )
    return [
        own["sample"] for own in runner(fileset, mf.MassFitProcessor(**options), treename="Events").values()
    ]


def in_dask_mode(fileset, **options):
    given = {name: own | {"files": dict.fromkeys(own["files"], "Events")} for name, own in fileset.items()}
    steps, _ = preprocess(given, step_size=60, scheduler="sync")
    lazy = apply_to_fileset(mf.MassFitProcessor(**options), steps, schemaclass=NanoAODSchema)
    return [own[name]["sample"] for name, own in dask.compute(lazy, scheduler="sync")[0].items()]


def in_jobs(fileset, **options):
    return [
        mf.select({name: own | {"files": [file]}}, **options)
        for name, own in fileset.items()
        for file in own["files"]
    ]


class Printing(Listener):
    def show(self, datasets=(), sample=None):
        show_datasets(datasets)


def expected(files, settings=None, **entry):
    content = {"backgrounds": [{"name": "b", "files": files, "luminosity": 100, **entry}], **(settings or {})}
    return Reader(SettingsFile(**content), Printing()).backgrounds()[0].expected


@pytest.mark.parametrize(
    ("more", "runs", "weight", "right"),
    [
        ({}, {}, None, 300),
        ({}, {"genEventSumw": 2000, "genEventSumw2": 7}, None, 2000),
        ({}, {"genEventSumw_": 2000, "genEventSumw2_": 7}, None, 2000),
        ({"skimRescaleGenWeight": np.full(100, 10.0)}, {}, None, 3000),
        ({"genWeight": None}, {"genEventSumw": 9000, "genEventCount": 500}, None, 500),
        ({"genWeight": None}, {"genEventSumw": 9000}, None, None),
        ({"own": np.full(100, 0.5)}, {"genEventSumw": 300, "genEventCount": 100}, "own", 50),
        ({"own": np.full(100, 0.5)}, {"genEventSumw": 900, "genEventCount": 300}, "own", None),
    ],
)
def test_the_sum_is_that_of_the_weight_in_use_or_unknown(nano, more, runs, weight, right):
    sample = mf.select(nano("a.root", 0, more, **runs), ntuple=mf.Ntuple(weight=weight), chunksize=30)
    assert total(sample) == (right and pytest.approx(right))


@pytest.mark.parametrize("way", [by_runner, in_dask_mode, in_jobs])
def test_datasets_are_scaled_once_however_they_are_selected(nano, tmp_path, way):
    fileset = {
        "a": {
            "files": [nano(f"{k}.root", k, genEventSumw=1000) for k in (0, 1)],
            "metadata": {"xsec": "9.0"},
        },
        "b": {"files": [nano("2.root", 2)], "metadata": {"xsec": 1}},
    }
    first, *others = way(fileset)
    mf.merge(others).save(tmp_path / "others.parquet")
    merged = mf.merge([first, mf.Sample.load(tmp_path / "others.parquet")])
    np.testing.assert_allclose(np.unique(merged.column("weight").round(9)), [3 / 300, 3 * 9 / 2000])
    np.testing.assert_allclose((merged[:9] + merged[9:]).column("weight"), merged.column("weight"))
    with pytest.raises(mf.InputError, match="twice"):
        mf.merge([merged, *way({"b": fileset["b"]})])


def test_the_yield_of_a_background(nano, tmp_path, capsys):
    files = [nano(f"{k}.root", k) for k in (0, 1)]
    kept = len(mf.select(files)) / 200
    fileset = tmp_path / "b.json"
    fileset.write_text(
        json.dumps({k: {"files": [f], "metadata": {"xsec": 5e-4}} for k, f in zip("xy", files)})
    )
    for k, file in enumerate(files):
        mf.select(file).save(tmp_path / f"job{k}.parquet")
    for given in (files, [str(fileset)], [str(tmp_path / "job*.parquet")]):
        assert expected(given, cross_section=0.001) == pytest.approx(100 * kept)
    assert expected([str(fileset)]) == pytest.approx(100 * kept)
    assert "sum of weights" in capsys.readouterr().out
    with pytest.raises(mf.SettingsError, match="xsec"):
        expected([str(fileset)], cross_section=0.002)
    emptied = write_tree(tmp_path / "emptied.root", {"genEventSumw": np.array([600.0])}, "Runs")
    with pytest.warns(mf.MassFitWarning, match="adds only its sum"):
        assert expected([*files, str(emptied)], cross_section=0.001) == pytest.approx(50 * kept)


def test_a_weight_that_the_hook_makes_needs_its_sum(nano, tmp_path):
    (tmp_path / "h.py").write_text("def apply(e):\n    e['own'] = 0.9 * e.genWeight\n    return e\n")
    file, settings = nano("a.root"), {"run": {"hook": f"{tmp_path}/h.py:apply"}, "ntuple": {"weight": "own"}}
    with pytest.raises(mf.SettingsError, match=r"the hook makes.*sum_of_weights"):
        expected([file], settings, cross_section=0.001)
    found = expected([file], settings, cross_section=0.001, sum_of_weights=300)
    assert found == pytest.approx(0.9 * len(mf.select(file)))


@pytest.mark.parametrize(
    "way", [by_runner, in_dask_mode, lambda fileset, **options: [mf.select(fileset, **options)]]
)
def test_one_point_of_a_grid(nano, way):
    is_first = np.arange(100) < 30
    flags = {"GenModel_T6_540_96": is_first, "GenModel_T6_900_1": ~is_first}
    files = [
        nano("0.root", 0, flags, genEventSumw_T6_540_96=500, genEventSumw_T6_900_1=70),
        nano("1.root", 1, flags),
    ]
    (sample,) = way({"grid": {"files": files}}, model="T6_540_96")
    assert (sample.cutflow["mass point"], total(sample)) == (60, pytest.approx(590))


def test_a_grid_is_listed_and_never_pooled_silently(nano, tmp_path, capsys):
    files = [nano(f"{k}.root", k, {f"GenModel_T6_{k}": np.ones(100, bool)}) for k in (0, 1)]
    with pytest.warns(mf.MassFitWarning, match="GenModel_T6_0 and GenModel_T6_1"):
        mf.select(files)
    assert total(mf.select(files, model="T6_1")) == 300
    with pytest.raises(mf.SettingsError, match="T6_"):
        mf.select(files, model="T6_7")
    init(
        Namespace(
            file=str(tmp_path / "*.root"), output=tmp_path / "s.toml", force=False, tree=None, topology=None
        )
    )
    assert "T6_0, T6_1" in capsys.readouterr().out


def test_one_selection_serves_data_and_fast_simulation(nano):
    options = {
        "selection": mf.Selection(triggers=["HLT_Mu"], filters=["Flag_good"]),
        "ntuple": mf.Ntuple(weight="own"),
    }
    flags = {"HLT_Mu": np.arange(100) < 50, "Flag_good": np.ones(100, bool)}
    data = nano("data.root", 0, {"genWeight": None, "run": np.full(100, 316000, "u4"), **flags})
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        real, fast = (
            mf.select(file, **options) for file in (data, nano("fast.root", 1, {"own": np.ones(100)}))
        )
    assert [real.cutflow["trigger"], fast.cutflow["trigger"], fast.cutflow["MET filters"]] == [50, 100, 100]
    assert all(name in " ".join(str(w.message) for w in seen) for name in ("no own", "HLT_Mu", "Flag_good"))
    with pytest.raises(mf.InputError, match=r"ntuple\.weight"):
        mf.select(nano("full.root", 2, flags), **options)
