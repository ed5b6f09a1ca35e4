"""Merging, slicing and storing."""

import copy
import json
import pickle

import numpy as np
import pyarrow.parquet as pq
import pytest
from helpers import SPS1A, assert_same_events

import coffea_massfit as mf
from coffea_massfit.cli import main


def test_merged_samples_add(selected):
    a, b = selected[100:125], selected[:30]
    np.testing.assert_array_equal(mf.xi2(a + b, SPS1A), np.concatenate([mf.xi2(a, SPS1A), mf.xi2(b, SPS1A)]))
    assert (len(a), len(b), len(a + b), len(sum([a, b, a]))) == (25, 30, 55, 80)
    assert (selected + selected).cutflow["all events"] == 800


def test_slices_masks_and_positions(selected):
    values = mf.xi2(selected, SPS1A)
    for which in (slice(5, 40, 3), slice(None, None, -1), values > 1, [7, 2, 2], -1, [], slice(0)):
        np.testing.assert_allclose(mf.xi2(selected[which], SPS1A), np.atleast_1d(values[which]), rtol=1e-9)


def test_ten_thousand_additions_neither_copy_nor_recurse(selected):
    part = selected[:1]
    total = sum([part] * 10_000)
    assert {id(piece.columns) for piece in total._pieces()} == {id(part._columns)}
    assert len(pickle.loads(pickle.dumps(copy.deepcopy(total))).column("event")) == 10_000


def test_different_settings_do_not_add(selected, ntuple):
    with pytest.raises(mf.InputError, match=r"selection\.jet_pt is 30\.0 in one and 40\.0"):
        selected + mf.select(ntuple, mf.Selection(jet_pt=40))


@pytest.mark.parametrize("rows", [slice(None), slice(0)])
def test_saving_and_loading(selected, tmp_path, rows):
    sample = selected if rows.stop is None else selected[rows]
    sample.save(tmp_path / "new" / "sample.parquet")
    loaded = mf.Sample.load(tmp_path / "new" / "sample.parquet")
    assert_same_events(loaded, sample)
    assert loaded._history == sample._history
    assert len(loaded + sample) == 2 * len(sample)


def test_damaged_and_newer_samples_are_refused(selected, tmp_path):
    path = tmp_path / "sample.parquet"
    selected.save(path)
    content, table = path.read_bytes(), pq.read_table(path)
    middle = len(content) // 2
    for damaged in (content[:middle], content[:middle] + bytes(8) + content[middle + 8 :], pickle.dumps(1)):
        path.write_bytes(damaged)
        with pytest.raises(mf.InputError, match="damaged"):
            mf.Sample.load(path)
    header = json.loads(table.schema.metadata[b"coffea_massfit"]) | {"format_version": 99}
    pq.write_table(table.replace_schema_metadata({"coffea_massfit": json.dumps(header)}), path)
    with pytest.raises(mf.InputError, match="version 99, newer"):
        mf.Sample.load(path)


def test_the_merge_command(tmp_path, capsys):
    def name(text):
        return str(tmp_path / text)

    for seed, job in enumerate("ab"):
        mf.generate(SPS1A, 20, seed=seed).write(name(f"{job}.root"))
        mf.select(name(f"{job}.root")).save(name(f"{job}.parquet"))
    mf.select(name("b.root"), mf.Selection(max_jets=3)).save(name("other.parquet"))
    assert main(["merge", name("a.parquet"), name("b.parquet"), "-o", name("ab.parquet")]) == 0
    assert_same_events(mf.Sample.load(name("ab.parquet")), mf.select([name("a.root"), name("b.root")]))
    for second, cause in (
        ("ab.parquet", "same input is there twice"),
        ("other.parquet", "different settings"),
    ):
        assert main(["merge", name("a.parquet"), name(second), "-o", name("bad.parquet")]) == 1
        assert cause in capsys.readouterr().err


def test_a_result_survives_json(result, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = mf.Result.load(tmp_path / "result.json")
    assert loaded.to_dict() == result.to_dict()
    assert (loaded.masses, loaded.intervals, repr(loaded)) == (result.masses, result.intervals, repr(result))
