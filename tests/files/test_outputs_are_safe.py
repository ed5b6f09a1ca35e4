"""No output replaces what it must not, and finished work is kept."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from helpers import ROOT, SPS1A, flat_branches, write_tree

import coffea_massfit as mf
from coffea_massfit.cli import main
from coffea_massfit.files.writing import writing

QUICK = ["--method", "likelihood", "--no-checks", "--no-report"]
STORED = ROOT / "tests" / "stored"
hepdata_warnings = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def run(*words):
    return main(list(map(str, words)))


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    branches = flat_branches(mf.generate(SPS1A, 30, seed=1, smearing=mf.Detector()))
    kept = {name: values for name, values in branches.items() if "ruth" not in name}
    return write_tree(tmp_path_factory.mktemp("small") / "a.root", kept)


@pytest.fixture(scope="module")
def writers(result, selected, exact):
    return {
        "a.parquet": selected[:5].save,
        "a.json": result.save,
        "c.json": mf.Calibration.load(STORED / "calibration-v3.json").save,
        "a.root": exact.write,
        "e.root": lambda path: mf.export_events(result, path),
        "e.parquet": lambda path: mf.export_events(result, path),
    }


def test_only_an_empty_file_or_an_earlier_output_of_its_kind_is_replaced(writers, small, tmp_path):
    for name, write in writers.items():
        (path := tmp_path / name).touch()
        write(path)
        write(path)
    for name, write in writers.items():
        (link := tmp_path / f"link-{name}").symlink_to(target := tmp_path / "target")
        other = tmp_path / ("a.json" if name == "a.parquet" else "a.parquet")
        for content in (small.read_bytes(), b'{"my": "notes"}', other.read_bytes()):
            target.write_bytes(content)
            with pytest.raises(mf.InputError, match="would replace"):
                write(link)
            assert target.read_bytes() == content


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_outputs_of_earlier_releases_are_replaced(writers, version, tmp_path):
    for stored, name in {"sample": "a.parquet", "result": "a.json", "calibration": "c.json"}.items():
        path = shutil.copy(next(STORED.glob(f"{stored}-v{version}.*")), tmp_path / name)
        writers[name](path)


def test_a_link_is_written_through_and_a_device_is_not_replaced(result, tmp_path):
    (tmp_path / "link.json").symlink_to("real.json")
    result.save(tmp_path / "link.json")
    assert (tmp_path / "link.json").is_symlink()
    assert mf.Result.load(tmp_path / "real.json").masses == result.masses
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(mf.InputError, match="not a regular file"):
        result.save(tmp_path / "pipe")


def test_a_full_disk_or_an_interruption_leaves_the_old_files(writers, tmp_path):
    def interrupted():
        with writing(tmp_path / "a.json", "result") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    for name, write in writers.items():
        write(tmp_path / name)
    before, limits = (
        {path: path.read_bytes() for path in tmp_path.iterdir()},
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    outcomes = []
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        for name, write in writers.items():
            with pytest.raises(mf.InputError) as caught:
                write(tmp_path / name)
            outcomes.append("cannot be written" in str(caught.value))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert all(outcomes)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "name", ["events.root", "sample.parquet", "result.tex", "report.html", "plots/mll.pdf"]
)
def test_a_command_refuses_before_it_works(name, small, tmp_path, capsys):
    (tmp_path / "plots").mkdir()
    path = shutil.copy(small, tmp_path / name)
    assert run("run", small, "-o", tmp_path / "plots" / "..") == 1
    assert path.read_bytes() == small.read_bytes()
    assert "all events" not in capsys.readouterr().out


def test_no_command_replaces_its_input(selected, small, tmp_path, capsys):
    for k, name in enumerate("ab"):
        selected[10 * k : 10 * k + 10].save(tmp_path / f"{name}.parquet")
    os.link(tmp_path / "a.parquet", tmp_path / "sample.parquet")
    (tmp_path / "s.toml").write_text('[[backgrounds]]\nname = "b"\nfiles = ["."]')
    for words in (
        ["merge", tmp_path / "a.parquet", tmp_path / "b.parquet", "-o", tmp_path],
        ["run", small, "-s", tmp_path / "s.toml", "-o", tmp_path],
        ["init", small, "-o", small, "--force"],
        ["calibrate", small, "--masses", "540,177,143,96", "-o", small],
        ["select", small, "-o", small],
    ):
        assert run(*words) == 1
        assert "is an input" in capsys.readouterr().err


@hepdata_warnings
@pytest.mark.slow
def test_a_run_leaves_nothing_stale_of_an_earlier_release_and_keeps_the_users_files(small, tmp_path):
    folder = shutil.copytree(STORED / "folder-v3", tmp_path / "out")
    for name in ("plots/mine.pdf", "hepdata/extra.yaml"):
        (folder / name).write_text("mine")
    assert run("run", small, "-o", folder, *QUICK[:-1], "--fix", "N=96", "--hepdata") == 0
    assert not [*folder.rglob("profile_N.*"), *folder.rglob("scan_of_n.*")]
    assert run("ensemble", "--masses", "540,177,143,96", "--samples", 1, "--method", "xi2", "-o", folder) == 0
    assert run("run", small, "-o", folder, *QUICK) == 0
    assert [path.name for name in ("plots", "hepdata") for path in (folder / name).iterdir()] == [
        "mine.pdf",
        "extra.yaml",
    ]


@hepdata_warnings
@pytest.mark.slow
def test_a_loaded_result_replaces_a_longer_record(result, tmp_path):
    mf.export_hepdata(result, tmp_path)
    result.save(tmp_path / "result.json")
    mf.export_hepdata(mf.Result.load(tmp_path / "result.json"), tmp_path)
    assert {path.stem for path in tmp_path.glob("*.yaml")} == {
        "submission",
        "masses",
        "differences",
        "correlations",
    }
    assert "asymerror" in (tmp_path / "differences.yaml").read_text()


@pytest.mark.parametrize(
    "flags",
    [
        ["--method", "xi2", "--spin"],
        ["--method", "chi2", "--significance"],
        ["--significance", 3],
        ["--method", "xi2", "--hepdata"],
        ["--uncertainty", "jetscale=0.02"],
        ["--assume-spin", "SSSS"],
        ["--start", "1,2,3,4"],
        ["--hypothesis", "three_body", "--edge", "mjl_low=300+-3"],
    ],
)
def test_options_are_checked_before_any_file_is_read(flags, tmp_path, capsys):
    assert run("run", tmp_path / "missing.root", "-o", tmp_path / "out", *flags) == 1
    assert "missing.root" not in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_step_that_fails_costs_only_itself(small, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(mf, "measure_spin", lambda _: 1 / 0)
    assert run("run", small, "-o", tmp_path, *QUICK, "--spin", "--significance", 10) == 1
    stored, said = json.loads((tmp_path / "result.json").read_text()), capsys.readouterr().err
    assert ("masses" in stored, "spins" in stored, "significance" in stored) == (True, False, True)
    assert "spins failed: ZeroDivisionError" in said
    assert "the masses in" in said.partition("kept")[2]


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_job_that_is_ended_keeps_its_masses_and_leaves_no_worker(ending, selected, tmp_path):
    selected[:20].save(tmp_path / "sample.parquet")
    (tmp_path / "s.toml").write_text("[run]\nworkers = 2")
    words = ["fit", tmp_path, "-o", tmp_path, "-s", tmp_path / "s.toml", *QUICK, "--significance", "9999"]
    with subprocess.Popen(
        [sys.executable, "-m", "coffea_massfit", *words], stderr=subprocess.PIPE, text=True
    ) as job:
        next(line for line in job.stderr if "backgrounds alone" in line)
        time.sleep(3)
        children = psutil.Process(job.pid).children(recursive=True)
        job.send_signal(ending)
        said = job.communicate(timeout=60)[1]
    assert children
    assert all(own.status() == psutil.STATUS_ZOMBIE for own in psutil.wait_procs(children, timeout=5)[1])
    assert mf.Result.load(tmp_path / "result.json").n_events == 20
    assert ("kept the masses" in said, job.returncode) == (
        (True, 143) if ending == signal.SIGTERM else (False, -9)
    )
