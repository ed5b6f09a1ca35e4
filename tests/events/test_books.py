"""Sums of weights, luminosities and objects are right, or the run says so."""

import os
import subprocess
import sys
import tracemalloc

import awkward as ak
import numpy as np
import pytest
import uproot
from coffea import processor
from coffea.nanoevents import NanoAODSchema
from helpers import SPS1A, UNCUT, assert_same_events, detected, flat_branches, heard, write_tree

import coffea_massfit as mf
from coffea_massfit import resources
from coffea_massfit.cli import main
from coffea_massfit.sample.accumulator import history_of
from coffea_massfit.sample.normalisation import datasets


@pytest.fixture(scope="module")
def branches(realistic):
    return flat_branches(realistic)


@pytest.mark.parametrize("name", ["SumWeights", "sum_of_weights"])
def test_a_sum_in_every_event_counts_once_for_all_files_and_chunks(branches, tmp_path, name):
    def dataset(*sums, **metadata):
        paths = [
            str(write_tree(tmp_path / f"{k}.root", branches | {name: np.full(400, total)}))
            for k, total in enumerate(sums)
        ]
        sample = mf.select({"a": {"files": paths, "metadata": metadata}}, chunksize=150)
        return datasets(history_of(sample).sources)[0]

    assert dataset(5e3, 5e3)[3:5] == (5e3, f"{name} in every event")
    assert dataset(5e3, sum_of_weights=7)[3:5] == (7, "the user")
    unknown = dataset(5e3, 6e3)
    assert unknown.sum_of_weights is None
    assert f"differ in the {name}" in unknown.origin


class Own(processor.ProcessorABC):
    def __init__(self, factor):
        self.factor = factor

    def process(self, events):
        events = events[events.MET.pt > 100]
        objects = {"jets": events.Jet, "electrons": events.Electron, "muons": events.Muon, "met": events.MET}
        return {
            "sample": mf.Sample.from_objects(**objects, events=events, weights=self.factor * events.genWeight)
        }

    def postprocess(self, output):
        return output


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("factor", [0.9, 0.01])
def test_datasets_from_a_users_processor_get_their_cross_sections_once(tmp_path, factor):
    fileset = {}
    for seed, (name, xsec) in enumerate({"a": 9.0, "b": 1.0}.items()):
        mf.generate(SPS1A, 50, seed=seed).write(path := tmp_path / f"{name}.root")
        fileset[name] = {"files": [str(path)], "treename": "Events", "metadata": {"xsec": xsec}}
    with uproot.update(path) as file:  # the second is a skim
        file.mktree("Runs", {"genEventSumw": "f8"}).extend({"genEventSumw": np.array([200.0])})
    runner = processor.Runner(
        processor.IterativeExecutor(status=False), schema=NanoAODSchema, metadata_cache={}, chunksize=20
    )
    sample = runner(fileset, Own(factor))["sample"]
    said = heard(lambda: mf.Background(sample))[1]
    if factor > 0.5:
        np.testing.assert_allclose(
            np.unique(sample.column("weight")), [factor / 200, factor * 9 / 50], rtol=1e-6
        )
    assert ("not genWeight times scale factors" in said) == (factor < 0.5)


def settings_with(tmp_path, ntuple, luminosity):
    mf.generate((900, 420, 300, 60), 100, smearing=mf.Detector()).write(tmp_path / "other.root")
    (tmp_path / "s.toml").write_text(
        '[fit]\nmethods = ["likelihood"]\nchecks = false\nmeasure_spin = true\n'
        f'[[backgrounds]]\nname = "b"\nfiles = ["other.root"]\ncross_section = 0.0002\n'
        f"luminosity = {luminosity}\n"
        f'[[simulation]]\nfiles = ["{ntuple}"]\nmasses = {list(SPS1A)}\ncross_section = 0.0005\n'
        "luminosity = 100\n"
    )
    return ["-s", str(tmp_path / "s.toml"), "-o", str(tmp_path / "out")]


@pytest.mark.parametrize("command", [["expect"], ["run", "--expected"]])
def test_a_plan_has_one_luminosity(ntuple, tmp_path, capsys, command):
    assert main([*command, *settings_with(tmp_path, ntuple, 1)]) == 1
    assert "100/fb for the signal, 1/fb for the background 'b'" in capsys.readouterr().err


def test_an_ensemble_uses_the_backgrounds_and_names_what_it_does_not_use(ntuple, tmp_path, capsys):
    words = ["ensemble", str(ntuple), "--masses", "540,177,143,96", "--samples", "1", "--size", "10"]
    assert main([*words, *settings_with(tmp_path, ntuple, 100)]) == 0
    printed = capsys.readouterr()
    assert "does not use fit.measure_spin, [[simulation]]" in printed.err
    assert int(printed.out.split(" fits of ")[1].split()[0]) > 15


@pytest.mark.parametrize(
    ("code", "invisible", "is_right"), [(1012, (), True), (511, (), False), (511, [511], True)]
)
def test_invisible_particles_with_codes_of_their_own(les_houches, tmp_path, code, invisible, is_right):
    (tmp_path / "a.lhe").write_bytes(les_houches)
    (tmp_path / "b.lhe").write_bytes(les_houches.replace(b"\n1000022 ", f"\n{code} ".encode()))
    usual = mf.select(tmp_path / "a.lhe", UNCUT)
    sample, said = heard(lambda: mf.select(tmp_path / "b.lhe", UNCUT, ntuple=mf.Ntuple(invisible=invisible)))
    assert np.array_equal(sample.column("met"), usual.column("met")) == is_right
    assert (f"code {code}" in said) != is_right


def test_a_cut_that_is_undefined_for_some_events_drops_them(ntuple):
    def passes(events):
        return ak.firsts(events.Jet[events.Jet.pt > 300]).pt > 350

    by_events = mf.select(ntuple, hook=lambda events: events[passes(events)])
    assert_same_events(by_events, mf.select(ntuple, hook=passes))
    assert 0 < len(by_events) < 150


def slip(events):
    events.Muon["pt"] = 1.05 * events.Muon.pt
    return events


def only_the_first_chunk(events):
    events["Muon", "pt"] = (1 + 0.05 * (events.metadata["entrystart"] == 0)) * events.Muon.pt
    return events


@pytest.mark.parametrize("hook", [slip, only_the_first_chunk, lambda events: events[events.MET.pt > 0]])
def test_only_a_hook_that_neither_cuts_nor_changes_anything_is_told(ntuple, hook):
    assert ("changes nothing" in heard(lambda: mf.select(ntuple, hook=hook, chunksize=200))[1]) == (
        hook is slip
    )


@pytest.mark.parametrize("kinds", [("jets", "electrons", "muons", "met"), ("met",), ()])
def test_objects_in_mev_are_named(realistic, kinds):
    stored = realistic.branches()
    objects = {"jets": stored["Jet"], "electrons": stored["Electron"], "muons": stored["Muon"]}
    objects["met"] = ak.zip({"pt": stored["MET_pt"], "phi": stored["MET_phi"]})
    objects |= {kind: ak.with_field(objects[kind], 1000 * objects[kind].pt, "pt") for kind in kinds}
    assert sum("MeV" in note for note in history_of(mf.Sample.from_objects(**objects)).warnings) == len(kinds)


def test_the_jet_id_of_version_12_is_repaired(branches, selected, tmp_path):
    like = ak.ones_like(branches["Jet_pt"])
    stored = {f"Jet_{name}": 0.1 * like for name in ("neHEF", "neEmEF", "chEmEF")}
    stored |= {
        "Jet_muEF": 0.9 * like,
        "Jet_jetId": ak.values_astype(6 * like, np.int32),
        "Jet_btagPNetB": 0 * like,
    }
    for more, kept in (({}, [len(selected), 0]), ({"Jet_puId": like}, [len(selected)] * 2)):
        path = write_tree(tmp_path / "a.root", branches | stored | more)
        assert [
            len(heard(lambda bits=bits, path=path: mf.select(path, mf.Selection(jet_id=bits)))[0])
            for bits in (2, 6)
        ] == kept


def test_the_sign_of_an_slha_mass_is_no_constraint():
    assert mf.Mass("N", -2, 5).value == -2
    with pytest.raises(mf.SettingsError, match=r"only a phase, so give 96"):
        mf.Mass("N", -96, 5)


def test_cgroup_version_1_counts_the_cache_of_a_jobs_steps(monkeypatch, tmp_path):
    (job := tmp_path / "memory" / "job").mkdir(parents=True)
    (tmp_path / "own").write_text("4:memory:/job")
    for name, text in {
        "limit_in_bytes": 900,
        "usage_in_bytes": 800,
        "stat": "inactive_file 0\ntotal_inactive_file 600",
    }.items():
        (job / f"memory.{name}").write_text(str(text))
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    assert resources.available_memory() == 700


def printed_by(code, **environment):
    return subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment, text=True)


@pytest.mark.slow
def test_each_kind_of_processor_has_cache_files_of_its_own():
    code = "from coffea_massfit.kinematics.endpoints import unfold; print(unfold.__qualname__)"
    assert printed_by(code) != printed_by(code, NUMBA_CPU_NAME="generic")


@pytest.mark.slow
def test_the_kernels_give_the_same_as_plain_python():
    code = (
        f"import coffea_massfit as mf; masses = {SPS1A}\nsample = mf.generate(masses, 3, "
        "smearing=mf.Detector()).sample()\nfrom coffea_massfit.setup.building import "
        "build_model, Options\nfrom coffea_massfit.setup.categories import "
        "described\nmodels = [build_model(described(sample).categories, Options(name)) for name in "
        "('xi2', 'chi2', 'likelihood')]\nprint(*(model.at_masses(masses) for model in models))"
    )
    plain, compiled = (np.array(printed_by(code, NUMBA_DISABLE_JIT=flag).split(), float) for flag in "10")
    np.testing.assert_allclose(plain, compiled, rtol=1e-4)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_pseudo_experiments():
    signal, background = (
        detected(SPS1A, 100, 1),
        mf.Background(detected((900, 420, 300, 60), 1000, 2), expected=3),
    )

    def peak(count):
        tracemalloc.start()
        mf.expect(signal, SPS1A, signal=12, backgrounds=[background], n_samples=count, checks=False)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(12) < 1.5 * peak(3)
