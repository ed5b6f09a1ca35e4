"""Executors, checkpoints and killed workers."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from coffea import processor
from helpers import SPS1A, assert_same_events, cost_of

import coffea_massfit as mf
from coffea_massfit import resources
from coffea_massfit.cli import main
from coffea_massfit.events import running

LOCAL = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.mark.parametrize(
    "options", [{"chunksize": 33}, {"chunksize": 90, "executor": processor.FuturesExecutor(workers=2)}]
)
@pytest.mark.slow
def test_the_sample_does_not_depend_on_how_it_was_run(ntuple, selected, options, capfd):
    sample = mf.select(ntuple, **options)
    assert_same_events(sample, selected)
    assert sample._history == selected._history
    assert capfd.readouterr().out == ""


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.slow
def test_a_dask_cluster_selects_and_fits(ntuple, selected, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, **LOCAL) as cluster:
        assert (
            main(
                [
                    "select",
                    str(ntuple),
                    "-o",
                    str(tmp_path),
                    "--scheduler",
                    cluster.scheduler_address,
                    "--chunksize",
                    "70",
                ]
            )
            == 0
        )
        remote = mf.ensemble(selected[:20], SPS1A, size=10, method="xi2", scheduler=cluster)
    assert_same_events(mf.Sample.load(tmp_path / "sample.parquet"), selected)
    np.testing.assert_array_equal(
        remote.masses, mf.ensemble(selected[:20], SPS1A, size=10, method="xi2").masses
    )


@pytest.mark.parametrize("method", ["xi2", "chi2", "likelihood"])
@pytest.mark.slow
def test_an_ensemble_does_not_depend_on_the_number_of_workers(selected, method):
    one, two = (mf.ensemble(selected[:60], SPS1A, size=10, method=method, workers=n).masses for n in (1, 2))
    np.testing.assert_array_equal(one, two)


@pytest.fixture
def processed(monkeypatch):
    """The first entries of the chunks that were really read."""
    starts, original = [], running.process_batches

    def recording(selector, chunk, work):
        starts.append(chunk.start)
        return original(selector, chunk, work)

    monkeypatch.setattr(running, "process_batches", recording)
    return starts


def test_checkpoints_are_reused_only_for_the_same_file_and_settings(tmp_path, processed):
    def chunks_read(**options):
        processed.clear()
        mf.select(tmp_path / "toy.root", chunksize=10, checkpoints=tmp_path / "chunks", **options)
        return len(processed)

    def cut(events, least):
        return least < events.MET.pt

    mf.generate(SPS1A, 30, seed=1).write(tmp_path / "toy.root")
    assert (chunks_read(), chunks_read()) == (3, 0)
    next((tmp_path / "chunks").iterdir()).write_bytes(b"damaged")
    assert chunks_read() == 1
    assert chunks_read(selection=mf.Selection(jet_pt=50)) == 3
    assert [chunks_read(hook=partial(cut, least=least)) for least in (10, 10, 20)] == [3, 0, 3]
    mf.generate(SPS1A, 30, seed=2).write(tmp_path / "toy.root")
    assert chunks_read() == 3


HOOK = """
import os, pathlib, time

def hook(events):
    trap = pathlib.Path(__file__).with_name("trap")
    if events.metadata["entrystart"] == 300 and trap.exists():
        # The other worker may still be on an earlier chunk, which would then not be finished work.
        while len(list(trap.parent.glob("out/.*.chunks/*.parquet"))) < 6:
            time.sleep(0.02)
        trap.with_name("reached").touch()
        os._exit(1) if trap.read_text() == "die" else time.sleep(60)
    return events
"""


@pytest.mark.parametrize("fate", ["die", "hang"])
@pytest.mark.slow
def test_a_killed_worker_or_ctrl_c_loses_no_finished_work(ntuple, selected, tmp_path, processed, fate):
    (tmp_path / "hook.py").write_text(HOOK)
    (tmp_path / "trap").write_text(fate)
    (tmp_path / "s.toml").write_text('[run]\nhook = "hook.py:hook"\nchunksize = 50')
    arguments = ["select", str(ntuple), "-s", str(tmp_path / "s.toml"), "-o", str(tmp_path / "out")]
    command = [sys.executable, "-m", "coffea_massfit", *arguments, "--workers", "2"]
    listening = partial(
        signal.signal, signal.SIGINT, signal.SIG_DFL
    )  # a background job starts out ignoring it
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=listening
    ) as job:
        while job.poll() is None and not (tmp_path / "reached").exists():
            time.sleep(0.05)
        if fate == "hang":
            os.killpg(job.pid, signal.SIGINT)
        message, *more = (
            own for own in job.communicate(timeout=50)[1].splitlines() if "compiling" not in own
        )
    assert not more, "\n".join([message, *more])
    assert job.returncode == {"die": 1, "hang": 130}[fate]
    assert {"die": "worker process died", "hang": "interrupted"}[fate] in message
    assert not (tmp_path / "out" / "sample.parquet").exists()

    (tmp_path / "trap").unlink()
    assert main(arguments) == 0
    assert 300 in processed
    assert len(processed) <= 2
    np.testing.assert_array_equal(mf.Sample.load(tmp_path / "out" / "sample.parquet").D, selected.D)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["sample.parquet"]


def test_limits_are_refused_before_any_file_is_opened():
    with pytest.raises(mf.SettingsError, match="max_jets"):
        mf.Selection(max_jets=30)
    with pytest.raises(mf.SettingsError, match="limit is 360"):
        mf.select("nowhere.root", mf.Selection(max_jets=8), topology=mf.Topology.preset("4+4"))
    with pytest.raises(mf.InputError, match="GB of memory"):
        resources.require_memory(10**15, "a huge sample")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_after_a_threaded_fit_still_works(selected, monkeypatch):
    cost, masses = cost_of(selected, threads=2), np.array([SPS1A] * 9)
    pools = []
    monkeypatch.setattr(
        resources, "ThreadPoolExecutor", lambda size: pools.append(size) or ThreadPoolExecutor(size)
    )
    expected = cost(masses)[0]
    assert pools
    if (child := os.fork()) == 0:
        os._exit(int(cost(masses)[0] != expected))
    assert os.waitpid(child, 0)[1] == 0


def die_once(events, marker):
    if events.metadata["entrystart"] == 200 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return events.MET.pt > 0


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.slow
def test_a_dask_worker_that_is_killed_changes_nothing(ntuple, selected, tmp_path):
    distributed = pytest.importorskip("distributed")
    hook = partial(die_once, marker=tmp_path / "killed")
    with distributed.LocalCluster(n_workers=1, **LOCAL) as cluster:
        sample = mf.select(ntuple, hook=hook, scheduler=cluster, chunksize=50)
    assert (tmp_path / "killed").exists()
    for name, array in selected._columns.arrays().items():
        np.testing.assert_array_equal(sample.column(name), array, err_msg=name)
    assert sample.cutflow["all events"] == selected.cutflow["all events"]
