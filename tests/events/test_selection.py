"""The cuts, the processor, and the user's own objects."""

import json
import runpy
import sys
from functools import partial

import awkward as ak
import numpy as np
import pytest
from coffea import processor
from coffea.analysis_tools import Weights
from coffea.nanoevents import NanoAODSchema
from helpers import ROOT, SPS1A, UNCUT, as_data, assert_same_events, flat_branches, write_tree

import coffea_massfit as mf

pytestmark = pytest.mark.filterwarnings("ignore:Missing cross-reference")


def run(files, instance, **options):
    runner = processor.Runner(
        processor.IterativeExecutor(status=False),
        schema=NanoAODSchema,
        metadata_cache={},
        **options,
    )
    return runner({"toy": [str(file) for file in files]}, instance, treename="Events")


def changed(branches, name, event, value):
    """With the first object of one event set to a value."""
    values = branches[name].tolist()
    values[event] = [value, *values[event][1:]] if isinstance(values[event], list) else value
    return {**branches, name: ak.values_astype(ak.Array(values), np.asarray(ak.ravel(branches[name])).dtype)}


@pytest.mark.parametrize(
    ("name", "events"), [("sps1a_reco", 1929), ("sps1a_inclusive", 1160), ("heavy_reco", 1827)]
)
def test_the_reference_counts(shared, name, events):
    assert len(mf.select(shared / f"{name}.root")) == events


def test_the_processor_under_runner(ntuple, selected):
    output, metrics = run([ntuple], mf.MassFitProcessor(), chunksize=70, savemetrics=True)
    output = output["toy"]
    assert_same_events(output["sample"], selected)
    assert list(output["cutflow"].values()) == sorted(output["cutflow"].values(), reverse=True)
    for name, per_event in {"m_ll": 2, "m_jll": 2, "m_jl": 4, "met": 1, "n_jets": 1}.items():
        assert output[name].sum(flow=True).value == pytest.approx(per_event * len(selected))
    assert not [column for column in metrics["columns"] if "ruth" in column or "pfRelIso03" in column]


def test_only_the_branches_of_active_cuts_are_needed(exact, tmp_path):
    kinematic = {
        k: v
        for k, v in flat_branches(exact).items()
        if k.endswith(("_pt", "_eta", "_phi", "_mass", "_charge"))
    }
    path = write_tree(tmp_path / "bare.root", kinematic)
    assert len(mf.select(path, UNCUT)) == 60
    with pytest.raises(mf.InputError, match=r"bare\.root.*selection\."):
        mf.select(path)


def test_candidates_are_all_ordered_pairs_of_leading_jets(ntuple):
    sample = mf.select(ntuple, mf.Selection(max_jets=3))
    jets = np.minimum(sample.column("n_jets"), 3)
    np.testing.assert_array_equal(sample.column("n_candidates"), jets * (jets - 1))
    assert (np.diff(np.hypot(*sample.column("p4")[:, :3, :2].T), axis=0) <= 0).all()


@pytest.mark.parametrize(
    ("branch", "value", "cut", "step"),
    [
        ("Electron_pt", 5, {"electron_pt": 10}, "e+e- mu+mu-"),
        ("Electron_cutBased", 1, {"electron_id": 2}, "e+e- mu+mu-"),
        ("Muon_eta", 9, {"muon_eta": 8}, "e+e- mu+mu-"),
        ("Muon_pfRelIso04_all", 0.3, {"muon_iso": 0.25}, "e+e- mu+mu-"),
        ("Jet_eta", -9, {"jet_eta": 8}, "at least 2 jets"),
        ("Jet_btagDeepFlavB", 0.3, {"era": "2018", "btag": "btagDeepFlavB"}, "b veto"),
        ("Jet_pt", np.nan, {}, "finite jets and MET"),
        ("MET_pt", np.inf, {}, "finite jets and MET"),
        ("genWeight", np.nan, {}, "finite jets and MET"),
        ("Muon_phi", np.nan, {}, "finite leptons"),
        ("Jet_pt", 0, {}, "at least 2 jets"),
    ],
)
def test_each_cut_removes_its_event(exact, tmp_path, branch, value, cut, step):
    branches, selection = flat_branches(exact), mf.Selection.uncut(**cut)
    before = mf.select(write_tree(tmp_path / "before.root", branches), selection)
    event = int(before.column("entry")[3])
    after = mf.select(write_tree(tmp_path / "after.root", changed(branches, branch, event, value)), selection)
    assert set(before.column("entry")) - set(after.column("entry")) == {event}
    assert next(name for name in before.cutflow if before.cutflow[name] != after.cutflow[name]) == step
    assert bool(after.cutflow.dropped) == (not cut)


def test_collinear_leptons_are_counted_and_poison_nothing(exact, tmp_path):
    branches = flat_branches(exact)
    for name in ("Muon_eta", "Muon_phi"):
        branches = changed(branches, name, 0, branches[name][0, 1])
    branches["Electron_mass"] = branches["Electron_mass"] - 0.01  # as NanoAOD's rounding leaves it
    sample = mf.select(write_tree(tmp_path / "toy.root", branches), UNCUT, mf.Detector.uniform(0.02))
    assert (sample.cutflow["solvable"], sample.cutflow.dropped) == (
        59,
        {"singular or collinear candidates": 2},
    )
    assert sample.column("p4").dtype == np.float64
    np.testing.assert_allclose(mf.fit(sample[:25]).masses, SPS1A, atol=6)


def test_leptons_that_are_also_jets_are_cleaned_away(exact, tmp_path):
    branches = flat_branches(exact)
    clean = mf.select(write_tree(tmp_path / "clean.root", branches))
    for field in ("pt", "eta", "phi", "mass"):
        branches[f"Jet_{field}"] = ak.concatenate(
            [branches[f"Electron_{field}"], branches[f"Jet_{field}"]], axis=1
        )
    branches["Jet_btagDeepFlavB"] = 0 * branches["Jet_pt"]
    np.testing.assert_array_equal(mf.select(write_tree(tmp_path / "twice.root", branches)).D, clean.D)


def test_the_files_met_covariance_is_used_as_it_is(ntuple, selected, realistic):
    np.testing.assert_allclose(
        selected.column("met_covariance"), realistic.met_covariance[selected.column("entry")], rtol=1e-6
    )
    modelled = mf.select(ntuple, detector=mf.Detector(use_file_errors=False, met_soft=500))
    assert (modelled.column("met_covariance")[:, 0] > 500**2).all()


def test_triggers_filters_and_the_luminosity_mask(exact, tmp_path):
    index, branches = np.arange(60), flat_branches(exact)
    branches |= {
        "HLT_A": index % 2 == 0,
        "HLT_B": index % 3 == 0,
        "Flag_good": index < 50,
        "luminosityBlock": index // 10,
    }
    (tmp_path / "golden.json").write_text(
        json.dumps({"7": [[1, 2], [4, 5]], "2": [[0, 9]]}), encoding="utf-8-sig"
    )
    selection = mf.Selection.uncut(
        triggers=["A", "HLT_B"], filters="good", lumi_mask=tmp_path / "golden.json"
    )
    flags = ((index % 2 == 0) | (index % 3 == 0)) & (index < 50)
    with pytest.warns(mf.MassFitWarning, match="luminosity mask"):
        simulation = mf.select(write_tree(tmp_path / "mc.root", branches), selection)
    np.testing.assert_array_equal(simulation.column("entry"), index[flags])
    data = mf.select(write_tree(tmp_path / "data.root", as_data(branches)), selection)
    np.testing.assert_array_equal(data.column("entry"), index[flags & np.isin(index // 10, [1, 2, 4, 5])])
    with pytest.raises(mf.InputError, match="HLT_C"):
        mf.select(tmp_path / "data.root", mf.Selection(triggers=["C"]))


def test_duplicates_across_datasets_are_removed_in_data_only(exact, tmp_path):
    def fileset(branches):
        halves = {"a": slice(0, 40), "b": slice(20, 60)}
        return {
            name: [write_tree(tmp_path / f"{name}.root", {k: v[rows] for k, v in branches.items()})]
            for name, rows in halves.items()
        }

    branches = flat_branches(exact)
    assert len(mf.select(fileset(branches), UNCUT)) == 80
    files = fileset(as_data(branches))
    assert len(mf.select(files, UNCUT.replace(remove_duplicates=False))) == 80
    for sample in (mf.select(files, UNCUT), mf.merge(mf.select(paths, UNCUT) for paths in files.values())):
        np.testing.assert_array_equal(sample.column("event"), np.arange(1, 61))
        assert (sample.cutflow["solvable"], sample.cutflow["not a duplicate"]) == (80, 60)


def scale_jets(events, factor):
    events["Jet", "pt"] = events.Jet.pt * factor
    return events[events.event % 2 == 0]


def test_a_hook_corrects_and_cuts(ntuple):
    plain, hook = mf.select(ntuple, UNCUT)[1::2], partial(scale_jets, factor=2)
    for hooked in (
        mf.select(ntuple, UNCUT, hook=hook),
        run([ntuple], mf.MassFitProcessor(UNCUT, hook=hook))["toy"]["sample"],
    ):
        np.testing.assert_array_equal(hooked.column("entry"), plain.column("entry"))
        np.testing.assert_allclose(hooked.column("p4")[:, :4, :3], 2 * plain.column("p4")[:, :4, :3])
    assert len(mf.select(ntuple, UNCUT, hook=lambda events: events.event < 11)) == 10
    with pytest.raises(mf.SettingsError, match="the hook failed with AttributeError"):
        mf.select(ntuple, hook=lambda events: events.Nothing)


def test_from_objects_in_an_existing_analysis_gives_the_same_sample(ntuple, selected):
    analysis = runpy.run_path(ROOT / "processors" / "existing_analysis.py")["FourLeptonAnalysis"]()
    runner = processor.Runner(
        processor.IterativeExecutor(status=False), schema=NanoAODSchema, metadata_cache={}, chunksize=150
    )
    chunks = list(runner.preprocess({"toy": [str(ntuple)]}, treename="Events"))
    sample = runner.run(chunks[::-1], analysis)["out"]["toy"]["sample"]
    for name in ("event", "entry", "index", "D", "E", "resolution", "met_covariance"):
        np.testing.assert_array_equal(sample.column(name), selected.column(name))


def test_the_minimal_processor_runs(exact, tmp_path, monkeypatch, capsys):
    exact.write(tmp_path / "toy.root")
    monkeypatch.setattr(sys, "argv", ["minimal.py", str(tmp_path / "toy.root")])
    runpy.run_path(ROOT / "processors" / "minimal.py", run_name="__main__")
    assert "likelihood fit to" in capsys.readouterr().out


def test_from_objects_names_what_is_wrong(exact):
    objects = {name + "s": exact.collection(name) for name in ("jet", "electron", "muon")}
    met = ak.zip(
        {"MET": np.hypot(*exact.met.T), "Phi": np.arctan2(*exact.met.T[::-1]), "Eta": np.full(60, 2.0)}
    )
    np.testing.assert_allclose(
        mf.Sample.from_objects(**objects, met=met).column("met"), exact.met
    )  # Delphes' names
    with pytest.raises(mf.InputError, match="one mask"):
        mf.Sample.from_objects(**objects, met=met[:10])
    with pytest.raises(mf.InputError, match="charge"):
        mf.Sample.from_objects(**{**objects, "muons": objects["muons"][["pt", "eta", "phi"]]}, met=met)
    assert len(mf.Sample.from_objects(**{k: v[:0] for k, v in objects.items()}, met=met[:0])) == 0


def test_a_missing_value_shifts_nothing_and_a_missing_momentum_is_counted(exact):
    objects = {name + "s": exact.collection(name) for name in ("jet", "electron", "muon")}
    met, jets = ak.zip({"px": exact.met[:, 0], "py": exact.met[:, 1]}), objects["jets"]
    extra = ak.concatenate([jets[:, :1], jets], axis=1)
    extra = ak.mask(extra, ak.local_index(extra) > 0)
    jets["pt"] = ak.mask(jets.pt, jets.pt != jets.pt[0, 0])
    weights = Weights(60)
    weights.add("scale", np.full(60, 2.0))
    sample = mf.Sample.from_objects(**objects | {"jets": extra}, met=met, weights=weights)
    np.testing.assert_array_equal(sample.D[2:], (lacking := mf.Sample.from_objects(**objects, met=met)).D)
    assert lacking.cutflow["finite momenta"] == 59
    assert set(sample.column("weight")) == {2.0}


def in_dask_mode(instance, ntuple):
    pytest.importorskip("dask_awkward")
    import dask
    from coffea.dataset_tools import apply_to_fileset

    steps = {"object_path": "Events", "steps": [[0, 150], [150, 400]], "num_entries": 400, "uuid": "toy"}
    lazy = apply_to_fileset(instance, {"toy": {"files": {str(ntuple): steps}}}, schemaclass=NanoAODSchema)
    return dask.compute(lazy, scheduler="sync")[0]["toy"]["toy"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["processor", "hook", "from_objects"])
def test_dask_mode_gives_the_same_sample(ntuple, kind):
    instance = mf.MassFitProcessor(hook=partial(scale_jets, factor=1.1) if kind == "hook" else None)
    if kind == "from_objects":
        instance = runpy.run_path(ROOT / "processors" / "existing_analysis.py")["FourLeptonAnalysis"]()
    lazy, eager = in_dask_mode(instance, ntuple)["sample"], run([ntuple], instance)["toy"]["sample"]
    for name in eager._columns.arrays().keys() - {"entry", "index"}:
        if name != "dataset":  # from_objects cannot know it in dask mode
            np.testing.assert_array_equal(lazy.column(name), eager.column(name), err_msg=name)
    assert dict(lazy.cutflow) == dict(eager.cutflow)
    assert set(lazy.column("entry")) == {-1}
