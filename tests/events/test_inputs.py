"""File formats, branch maps, lists of files, and bad files."""

import gc
import gzip
import json
import re

import awkward as ak
import numpy as np
import psutil
import pytest
import uproot
from helpers import SPS1A, UNCUT, assert_same_events, flat_branches, heard, write_tree

import coffea_massfit as mf
from coffea_massfit.cli import main
from coffea_massfit.events.inspecting import inspect_file
from coffea_massfit.settings.file import SettingsFile


def test_rntuple_and_parquet_give_the_same_as_a_ttree(realistic, selected, tmp_path):
    with uproot.recreate(tmp_path / "rntuple.root") as file:
        file["Events"] = flat_branches(realistic)
    ak.to_parquet(ak.Array(flat_branches(realistic)), tmp_path / "flat.parquet", row_group_size=90)
    ak.to_parquet(ak.Array(realistic.branches()), tmp_path / "nested.parquet")
    for name in ("rntuple.root", "flat.parquet", "nested.parquet"):
        assert_same_events(mf.select(tmp_path / name, chunksize=130), selected)


def test_the_met_is_the_one_that_matches_the_jets(realistic, selected, tmp_path):
    branches = {re.sub("^MET_", "PuppiMET_", name): v for name, v in flat_branches(realistic).items()}
    branches |= {"PFMET_pt": 2 * branches["PuppiMET_pt"], "PFMET_phi": branches["PuppiMET_phi"]}
    path = write_tree(tmp_path / "v15.root", branches)
    sample = mf.select(path)
    assert_same_events(sample, selected)
    assert set(sample.cutflow.used.values()) >= {"PuppiMET_pt", "Jet_btagDeepFlavB"}
    np.testing.assert_allclose(
        mf.select(path, ntuple=mf.Ntuple(met_collection="PFMET")).column("met"), 2 * sample.column("met")
    )


def test_a_dead_tagger_is_an_error_that_names_the_others(exact, tmp_path):
    branches = flat_branches(exact)
    branches |= {
        "Jet_btagDeepFlavB": 0 * branches["Jet_pt"] - 3000,
        "Jet_btagDeepB": 0 * branches["Jet_pt"] - 1,
        "Jet_btagCSVV2": 0 * branches["Jet_pt"],
    }
    path = write_tree(tmp_path / "2015.root", branches)
    with pytest.raises(mf.InputError, match=r"only placeholders.*one of: btagCSVV2, none"):
        mf.select(path)
    with pytest.warns(mf.MassFitWarning, match="none of its working points"):
        assert len(mf.select(path, mf.Selection.uncut(btag="btagCSVV2"))) == 60


@pytest.fixture
def atlas_like(exact, tmp_path):
    """MeV, Cartesian momenta, and both flavours in one collection."""
    electrons, muons = exact.collection("electron"), exact.collection("muon")
    leptons = ak.concatenate([electrons, muons], axis=1)
    branches = {
        "met_px": 1e3 * exact.met[:, 0],
        "met_py": 1e3 * exact.met[:, 1],
        "lep_charge": leptons.charge,
    }
    branches["lep_type"] = ak.concatenate([11 + 0 * electrons.charge, 13 + 0 * muons.charge], axis=1)
    for name, o in (("lep", leptons), ("jet", exact.collection("jet"))):
        parts = {"px": np.cos(o.phi), "py": np.sin(o.phi), "pz": np.sinh(o.eta), "E": np.cosh(o.eta)}
        branches |= {f"{name}_{key}": 1e3 * o.pt * part for key, part in parts.items()}
    return write_tree(tmp_path / "atlas.root", branches, tree="mini")


def test_init_maps_a_flat_ntuple_in_mev(atlas_like, tmp_path):
    assert main(["init", str(atlas_like), "-o", str(tmp_path / "s.toml")]) == 0
    settings = SettingsFile.load(tmp_path / "s.toml")
    assert (settings.ntuple.tree, settings.ntuple.unit) == ("mini", "MeV")
    sample = mf.select(settings.run.files, UNCUT, ntuple=settings.ntuple)
    assert len(sample) == 60
    assert mf.xi2(sample, SPS1A).max() < 1e-6
    with pytest.warns(mf.MassFitWarning, match="look like MeV"):
        mf.select(atlas_like, UNCUT, ntuple=settings.ntuple.replace(unit="GeV"))
    with pytest.warns(mf.MassFitWarning, match="muon_iso was not applied"):
        mf.select(atlas_like, mf.Selection.uncut(muon_iso=0.25), ntuple=settings.ntuple)
    assert main(["init", str(atlas_like), "-o", str(tmp_path / "s.toml")]) == 1


LAYOUTS = {
    "TreeMaker2/PreSelection": (
        1,
        dict(zip(("Jet", "Electron", "Muon"), ("Jets", "Electrons", "Muons"))),
        {
            "pt": ".fCoordinates.fPt",
            "eta": ".fCoordinates.fEta",
            "phi": ".fCoordinates.fPhi",
            "charge": "_charge",
        },
        {"MET_pt": "MET", "MET_phi": "METPhi", "event": "EvtNum"},
    ),
    "CollectionTree": (
        1000,
        {name: f"Analysis{name}sAuxDyn." for name in ("Jet", "Electron", "Muon")},
        {"pt": "pt", "eta": "eta", "phi": "phi", "charge": "charge"},
        {"MET_pt": "met_met", "MET_phi": "met_phi", "event": "EventInfoAuxDyn.eventNumber"},
    ),
}


@pytest.mark.parametrize("tree", LAYOUTS)
def test_init_finds_the_objects_of_treemaker_and_physlite(exact, tmp_path, tree):
    unit, prefixes, suffixes, others = LAYOUTS[tree]
    names = {
        f"{o}_{key}": start + end for o, start in prefixes.items() for key, end in suffixes.items()
    } | others
    branches = {
        names[name]: values * unit if name.endswith("_pt") else values
        for name, values in flat_branches(exact).items()
        if name in names
    }
    path = write_tree(tmp_path / "own.root", branches, tree)
    with pytest.raises(mf.InputError, match="massfit init"):
        mf.select(path, ntuple=mf.Ntuple(tree=tree))
    assert main(["init", str(path), "-o", str(tmp_path / "s.toml")]) == 0
    sample = mf.select(path, UNCUT, ntuple=SettingsFile.load(tmp_path / "s.toml").ntuple)
    assert len(sample) == 60
    assert mf.xi2(sample, SPS1A).max() < 1e-6


def test_delphes(exact, tmp_path):
    nano, leaves = (
        flat_branches(exact),
        {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass", "charge": "Charge"},
    )
    branches = {
        f"{k.split('_')[0]}.{leaves[k.split('_')[1]]}": v
        for k, v in nano.items()
        if k.split("_")[-1] in leaves and "MET" not in k
    }
    branches |= {
        "MissingET.MET": ak.singletons(nano["MET_pt"]),
        "MissingET.Phi": ak.singletons(nano["MET_phi"]),
    }
    branches["Jet.BTag"] = ak.values_astype(nano["Jet_pt"] > 600, np.uint32)
    sample = mf.select(
        write_tree(tmp_path / "d.root", branches, "Delphes"),
        mf.Selection.uncut(btag="BTag"),
        ntuple=mf.Ntuple.delphes(),
    )
    assert 0 < len(sample) == ak.sum(ak.max(nano["Jet_pt"], axis=1) <= 600) < 60
    assert np.median(mf.xi2(sample, SPS1A)) < 1e-6


def test_no_input_is_left_for_the_garbage_collector_to_close(realistic, les_houches, tmp_path):
    realistic.write(tmp_path / "a.root")
    ak.to_parquet(ak.Array(flat_branches(realistic)), tmp_path / "a.parquet")
    (tmp_path / "a.lhe").write_bytes(les_houches)
    (tmp_path / "a.lhe.gz").write_bytes(gzip.compress(les_houches))
    gc.disable()
    try:
        for path in tmp_path.iterdir():
            mf.select(path)
            inspect_file(str(path))
            if "lhe" not in path.name:
                mf.select(path, hook=lambda events: events.MET.pt > 0)
        still_open = [file.path for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    finally:
        gc.enable()
    assert not still_open


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("inputs") / "my [ünï]: data"
    for seed, name in enumerate(("a.root", "b.ROOT")):
        mf.generate(SPS1A, 10, seed=seed).write(path / name)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_every_way_to_name_files(folder, encoding):
    (folder / "list.TXT").write_bytes('# mine\r\n\r\n a.root \r\n"b.ROOT"\r\n'.encode(encoding))
    (folder / "set.json").write_bytes(
        json.dumps({"x": ["a.root"], "y": {"files": {"b.ROOT": "Events"}}}).encode(encoding)
    )
    expected = mf.select([folder / "a.root", folder / "b.ROOT"], UNCUT)
    whole, said = heard(lambda: mf.select(folder, UNCUT))
    assert_same_events(whole, expected)
    assert "list.TXT, set.json" in said
    for files in (folder / "list.TXT", folder / "set.json", str(folder.parent / "*" / "?.*[tT]")):
        assert_same_events(mf.select(files, UNCUT), expected)


def test_files_keep_the_order_given_and_count_once(folder):
    with pytest.warns(mf.MassFitWarning, match="more than once"):
        sample = mf.select([folder / "b.ROOT", folder / "a.root", folder / "b.ROOT"], UNCUT)
    np.testing.assert_array_equal(sample.column("luminosity_block"), np.repeat([1, 0], 10))


def test_urls_pass_through_to_uproot(ntuple, selected):
    assert_same_events(mf.select(ntuple.as_uri()), selected)


@pytest.fixture
def bad_files(ntuple, tmp_path):
    content = ntuple.read_bytes()
    middle = content.index(b"Jet_pt", len(content) // 8) + 200
    damaged = {
        "truncated": content[: len(content) // 2],
        "text": b"hello",
        "empty": b"",
        "rotten": content[:middle] + bytes(500) + content[middle + 500 :],
    }
    for name, data in damaged.items():
        (tmp_path / f"{name}.root").write_bytes(data)
    with uproot.recreate(tmp_path / "treeless.root") as file:
        file["note"] = "no tree"
    write_tree(tmp_path / "branchless.root", {"x": np.arange(3)})
    causes = {
        "missing": "no such file",
        "truncated": "truncated",
        "text": "not a ROOT",
        "empty": "0 bytes",
        "rotten": "damaged",
    }
    return {
        tmp_path / f"{name}.root": cause
        for name, cause in {**causes, "treeless": "no tree", "branchless": "unknown branch"}.items()
    }


def test_a_bad_file_gives_one_message(bad_files, tmp_path, capfd):
    for path, cause in bad_files.items():
        assert main(["select", str(path), "-o", str(tmp_path / "out")]) == 1
        (line,) = (line for line in capfd.readouterr().err.splitlines() if "compiling" not in line)
        assert path.name in line
        assert cause in line


def test_bad_files_can_be_skipped_and_are_listed(bad_files, ntuple, selected):
    with pytest.warns(mf.MassFitWarning):
        sample = mf.select([*bad_files, ntuple], skip_bad_files=True, chunksize=150)
    assert_same_events(sample, selected)
    assert len(mf.fit(sample[:10], "xi2").provenance["skipped"]) == len(bad_files)
    with pytest.raises(mf.InputError, match="no input file could be read"):
        mf.select(list(bad_files), skip_bad_files=True)


def test_empty_files_are_fine(realistic, ntuple, selected, tmp_path):
    empty = write_tree(
        tmp_path / "empty.root", {name: values[:0] for name, values in flat_branches(realistic).items()}
    )
    assert_same_events(mf.select([empty, ntuple]), selected)
    assert set(mf.select(empty).cutflow.values()) == {0}


def test_every_public_file_gives_a_cutflow(shared, tmp_path, capsys):
    # The top pairs of 2011 keep a lepton's charge in the sign of its pT, so they need from_objects.
    for path in sorted(set((shared / "public").iterdir()) - {shared / "public/cms2011_ttbar.root"}):
        needs_settings = any(part in path.name for part in ("HZZ", "2015", "4lep"))
        assert main(["select", str(path), "-o", str(tmp_path / "out")]) == needs_settings
        if needs_settings:
            assert main(["init", str(path), "-o", str(tmp_path / "s.toml"), "--force"]) == 0
            assert main(["select", "-s", str(tmp_path / "s.toml"), "-o", str(tmp_path / "out")]) == 0
        assert "all events" in capsys.readouterr().out
