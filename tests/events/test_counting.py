"""Every event counts once, as what it is, and from its true place."""

import gzip
import json
import shutil

import awkward as ak
import numpy as np
import pytest
from helpers import SPS1A, UNCUT, as_data, assert_same_events, flat_branches, heard, write_tree

import coffea_massfit as mf
from coffea_massfit.cli import main


@pytest.fixture
def file(exact, tmp_path):
    exact.write(tmp_path / "in" / "a.root")
    return tmp_path / "in" / "a.root"


@pytest.mark.slow
def test_a_folder_is_read_or_named(file):
    folder = file.parent
    for seed, name in enumerate(("b.root.1", "deep/no_suffix", "failed/c.root"), 2):
        mf.generate(SPS1A, 10, seed=seed).write(folder / "made.root")
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / "made.root").rename(folder / name)
    (folder / "loop").symlink_to(folder)
    (folder / "link.root").symlink_to(file)
    shutil.copy(file, folder / "copy.root")
    assert main(["run", str(file), "-o", str(folder / "out"), "--method", "xi2", "--no-report"]) == 0
    sample, said = heard(lambda: mf.select(folder, UNCUT))
    assert len(sample) == 80
    assert all(name in said for name in ("failed/c.root", "copy.root", "more than once"))


def test_every_spelling_of_a_tree_and_a_fileset(file, tmp_path):
    name, whole = str(file), mf.select(file, UNCUT)
    described = {"toy": {"files": {name: {"object_path": "Events", "steps": [[0, 25], [25, 60]]}}}}
    (tmp_path / "set.json.gz").write_bytes(gzip.compress(json.dumps(described).encode()))
    forms = [f"{name}:Events", f"{name}:/Events;1", {name: "Events"}, {"toy": {name: "Events"}}, described]
    for files in (*forms, {"toy": {"files": [name], "treename": "Events"}}, tmp_path / "set.json.gz"):
        assert_same_events(mf.select(files, UNCUT), whole)


def test_parts_of_one_file_merge_unless_they_overlap(file):
    def part(*steps):
        return mf.select({"toy": {"files": {str(file): {"object_path": "Events", "steps": steps}}}}, UNCUT)

    joined = mf.merge([part([0, 10], [40, 60]), part([10, 40])])
    assert sorted(joined.column("entry")) == list(range(60))
    with pytest.raises(mf.InputError, match="twice"):
        mf.merge([part([0, 30]), part([20, 60])])


@pytest.mark.parametrize(
    ("run", "weight", "stated", "is_data"),
    [
        (1, None, None, False),
        (316000, None, None, True),
        (284500, 0.0, None, True),
        (284500, 0.3, None, False),
        (316000, 1.0, None, True),
        (316000, None, False, False),
        (1, 1.0, True, True),
    ],
)
def test_data_is_told_from_simulation(exact, tmp_path, run, weight, stated, is_data):
    branches = as_data(flat_branches(exact), run) | (
        {} if weight is None else {"genWeight": np.full(60, weight)}
    )
    sample, _ = heard(
        lambda: mf.select(write_tree(tmp_path / "a.root", branches), UNCUT.replace(is_data=stated))
    )
    assert set(sample.column("is_data")) == {is_data}
    assert set(sample.column("weight")) == {1.0 if is_data else weight or 1.0}


def test_data_and_simulation_are_not_pooled_in_silence(exact, file, tmp_path):
    with pytest.warns(mf.MassFitWarning, match="pools 60 events of collision data"):
        mf.select([file, write_tree(tmp_path / "data.root", as_data(flat_branches(exact)))], UNCUT)


def test_datasets_are_scaled_to_their_cross_sections(file, tmp_path):
    mf.generate(SPS1A, 20, seed=5).write(tmp_path / "b.root")
    paths = {1.0: file, 3.0: tmp_path / "b.root"}
    fileset = {str(xsec): {"files": [path], "metadata": {"xsec": xsec}} for xsec, path in paths.items()}
    weights = mf.select(fileset, UNCUT).column("weight")
    assert (weights[:60].sum(), weights[60:].sum()) == pytest.approx((1, 3))


def padded(branches, filler):
    return {
        name: ak.from_regular(ak.fill_none(ak.pad_none(values, 5, clip=True), filler))
        if name.startswith(("Jet_", "Muon_"))
        else values
        for name, values in branches.items()
    }


ODD_TYPES = {
    "padded with -999": lambda b: padded(b, -999),
    "padded with 0": lambda b: padded(b, 0),
    "a boolean id": lambda b: b | {"Electron_cutBased": b["Electron_cutBased"] > 0},
    "a boolean charge": lambda b: b | {"Muon_charge": b["Muon_charge"] > 0},
    "an unsigned charge": lambda b: b | {"Muon_charge": ak.values_astype(b["Muon_charge"], np.uint8)},
}


@pytest.mark.parametrize("kind", ODD_TYPES)
def test_placeholders_and_types_change_nothing(exact, file, tmp_path, kind):
    odd = mf.select(write_tree(tmp_path / "odd.root", ODD_TYPES[kind](flat_branches(exact))))
    np.testing.assert_allclose(odd.column("p4"), mf.select(file).column("p4"), rtol=1e-4, atol=1e-3)


def test_wrapped_event_numbers_and_bit_masks(exact, tmp_path):
    branches, numbers = flat_branches(exact), 2**31 + np.arange(60)
    ids = ak.values_astype(0 * branches["Jet_pt"] + np.tile([2, 4, 6], 20), np.int32)
    path = write_tree(tmp_path / "a.root", branches | {"event": numbers.astype(np.int32), "Jet_jetId": ids})
    np.testing.assert_array_equal(
        mf.select(path, UNCUT.replace(jet_id=2)).column("event"), np.delete(numbers, slice(1, None, 3))
    )


def test_a_cut_that_removes_everything_names_its_branch(exact, tmp_path):
    branches = flat_branches(exact)
    path = write_tree(tmp_path / "a.root", branches | {"Muon_tightId": branches["Muon_pt"] < 0})
    with pytest.warns(mf.MassFitWarning, match="Muon_tightId holds only False"):
        mf.select(path, mf.Selection(muon_id="tight"))


@pytest.mark.parametrize("hook", [None, lambda events: events.MET.pt > 0])
def test_a_skim_as_awkward_1_writes_it(exact, file, tmp_path, hook):
    """Nested and nullable records with 32-bit offsets, without awkward's own metadata."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    branches = {name: values for name, values in exact.branches().items() if "ruth" not in name}
    met = ak.zip({name[4:]: branches.pop(name) for name in list(branches) if name.startswith("MET_")})
    columns = {name: ak.to_list(values) for name, values in (branches | {"MET": met}).items()}
    columns["Jet"][3].insert(0, None)
    pq.write_table(pa.table(columns), tmp_path / "skim.parquet", row_group_size=25)
    skim = mf.select(tmp_path / "skim.parquet", UNCUT, hook=hook)
    np.testing.assert_allclose(skim.column("p4"), mf.select(file, UNCUT).column("p4"), rtol=1e-4, atol=1e-3)
