"""Hooks across processes, the limits of a batch job, workers that lack a module, and URLs."""

import sys
import threading

import fsspec
import numpy as np
import pytest
from helpers import assert_same_events, flat_branches, write_tree
from iminuit import Minuit

import coffea_massfit as mf
from coffea_massfit import resources
from coffea_massfit.events.branch_map import jet_id_bits
from coffea_massfit.events.hooks import hook_digest
from coffea_massfit.kinematics.compiling import kernel


def test_a_hooks_digest_follows_its_helpers_values_but_not_the_order_of_a_set():
    notebook = {}
    exec(
        "LEAST = {0, 8}\ndef helper(e): return [e > x for x in LEAST]\ndef hook(e): return helper(e)",
        notebook,
    )
    before = hook_digest(notebook["hook"])
    notebook["LEAST"] = other_order = set([8, 0])  # noqa: C405
    assert list(other_order) == [8, 0]
    assert hook_digest(notebook["hook"]) == before
    notebook["LEAST"] = {0, 9}
    assert hook_digest(notebook["hook"]) != before


def test_a_hook_that_corrects_an_unused_met_is_told(realistic, tmp_path):
    def correct(events):
        events["MET", "pt"] = 1.1 * events.MET.pt
        return events

    branches = flat_branches(realistic)
    path = write_tree(
        tmp_path / "a.root", branches | {f"PuppiMET_{k}": branches[f"MET_{k}"] for k in ("pt", "phi")}
    )
    mf.select(path, hook=correct)
    with pytest.warns(mf.MassFitWarning, match="the fit uses PuppiMET_pt"):
        mf.select(path, mf.Selection(era="2022"), hook=correct)


def test_the_jet_id_follows_the_era():
    jets = {
        "eta": np.array([1.0, 2.5, 3.5]),
        "neHEF": np.array([0.95, 0.95, 0.5]),
        "neEmEF": np.array([0, 0, 0.5]),
    }
    jets |= {name: np.full(3, 0.02) for name in ("chHEF", "chEmEF", "muEF")}
    jets |= {name: np.full(3, 4) for name in ("chMultiplicity", "neMultiplicity")}
    found = [jet_id_bits(jets, era).tolist() for era in ("2016postVFP", "2018", "2023")]
    assert found == [[0, 6, 6], [0, 0, 6], [6, 6, 0]]


def test_the_limits_of_a_job(monkeypatch, tmp_path):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert resources.available_cores() == 1
    (tmp_path / "job" / "step").mkdir(parents=True)
    files = {
        "own": "0::/job/step",
        "job/step/memory.max": "max",
        "job/memory.max": "900",
        "job/memory.current": "500",
    }
    for name, text in {**files, "job/memory.stat": "anon 400\ninactive_file 100"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    assert resources.available_memory() == 500


def test_a_damaged_cache_is_compiled_again(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text("def twice(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    function = __import__("own").twice
    for pattern in ("*.nbc", "*.nbi", "none"):
        function.__qualname__ = "twice"
        assert kernel(function)(2) == 4
        assert list(tmp_path.rglob("*.nbc"))
        for cached in tmp_path.rglob(pattern):
            cached.write_bytes(b"")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_run_says_that_it_waits_and_names_what_a_worker_lacks(
    ntuple, selected, tmp_path, monkeypatch, capfd
):
    distributed = pytest.importorskip("distributed")
    from coffea.processor import DaskExecutor

    monkeypatch.setattr(resources, "_PATIENCE", 0.2)
    with (
        distributed.LocalCluster(
            n_workers=0, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        threading.Timer(1, cluster.scale, [1]).start()
        assert_same_events(
            mf.select(ntuple, executor=DaskExecutor(client=client, worker_affinity=True)), selected
        )
        assert "waiting for the first Dask worker" in capfd.readouterr().err
        (tmp_path / "only_here.py").write_text("def apply(events):\n    return events\n")
        monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
        with pytest.raises(mf.MassFitError, match=r"cannot import.*only_here"):
            mf.select(ntuple, hook="only_here:apply", scheduler=client)


def test_urls(ntuple, selected, result):
    fsspec.filesystem("memory").put_file(str(ntuple), "/store/run/a.root")
    for url in ("memory://store/run/*.root", "memory://store"):
        assert_same_events(mf.select(url), selected)
    selected.save("memory://out/sample.parquet")
    assert_same_events(mf.Sample.load("memory://out/sample.parquet"), selected)
    result.save("memory://out/result.json")
    assert mf.Result.load("memory://out/result.json").masses == result.masses
    for read in (mf.select, mf.Sample.load, mf.Result.load, mf.Calibration.load):
        with pytest.raises(mf.InputError, match="no such file"):
            read("memory://store/missing.root")


def test_a_fit_leaves_iminuits_print_level_alone(smeared):
    own = Minuit(lambda x: x * x, x=1)
    own.print_level = -1
    try:
        mf.fit(smeared[:10], checks=False)
        assert own.print_level == -1
    finally:
        own.print_level = 0
