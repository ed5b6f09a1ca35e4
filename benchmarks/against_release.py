"""This checkout's speed and accuracy beside an earlier commit: ``python benchmarks/against_release.py [WORK
...]``.

Both sides read the same events, and take turns in fresh processes. Run benchmarks/samples.py first.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from samples import SPECTRA, WRONG_DECAYS, path
from tables import heading, row, slashed

ROOT = Path(__file__).parents[1]
PREPARE = """
import sys, time, warnings, coffea_massfit as mf
warnings.simplefilter("ignore")
def parts(name, size, count, topology=None):
    sample = mf.select(name, topology=topology)
    return [sample[k * size : (k + 1) * size] for k in range(count)]
def timed(work, samples, is_warm=True):
    if is_warm:
        work(samples[0][:25])
    start = time.perf_counter()
    for sample in samples:
        work(sample)
    print((time.perf_counter() - start) / len(samples))
"""
A, B, FOUR_STEPS = (repr(str(path(name))) for name in ("A.signal", "B.signal", "A.4+4"))
WORKS = {
    "first": ("The first fit, from an empty kernel cache", f"timed(mf.fit, parts({A}, 25, 1), False)"),
    "25": ("A checked fit of 25 events", f"timed(mf.fit, parts({A}, 25, 10) + parts({B}, 25, 10))"),
    "1000": ("A checked fit of 1,000 events", f"timed(mf.fit, parts({A}, 1000, 1) + parts({B}, 1000, 1))"),
    "compare": ("`mf.compare`, 100 events", f"timed(mf.compare, parts({A}, 100, 1) + parts({B}, 100, 1))"),
    "chi2": (
        "χ², 100 events in 4+4",
        f"timed(lambda s: mf.fit(s, 'chi2'), parts({FOUR_STEPS}, 100, 2, mf.Topology.preset('4+4')))",
    ),
    "example": ("`make example`, after the install", None),
}


def _on(checkout: Path, cache: Path | str) -> dict[str, Any]:
    return {"cwd": checkout, "env": {**os.environ, "PYTHONPATH": checkout, "NUMBA_CACHE_DIR": cache}}


def seconds(work: str, checkout: Path, scratch: Path) -> float:
    """The first fit and the example start from an empty kernel cache. The others share one."""
    cache = tempfile.mkdtemp(dir=scratch) if work in ("first", "example") else scratch / checkout.name
    options = _on(checkout, cache)
    if (code := WORKS[work][1]) is not None:
        return float(subprocess.check_output([sys.executable, "-c", PREPARE + code], **options))
    command = ["run", "--settings", "example_analysis/settings.toml", "-o", tempfile.mkdtemp(dir=scratch)]
    start = time.perf_counter()
    subprocess.check_output([sys.executable, "-m", "coffea_massfit", *command], **options)
    return time.perf_counter() - start


ACCURACY = """
import json
told = []
for name, size, count, ntuple in json.loads(sys.argv[1]):
    sample = mf.select(name, ntuple=mf.Ntuple.delphes() if ntuple else None)
    results = [mf.fit(sample[k * size : (k + 1) * size]) for k in range(min(count, len(sample) // size))]
    told.append([[own.masses.Y, own.valid] for own in results])
print(json.dumps(told))
"""
TRUE_CASCADES = ("A.signal", "B.signal", "C.signal", "heavy.signal", "E.herwig.CMS", "F.herwig.ATLAS")


def accuracy(checkouts: Sequence[Path], scratch: Path) -> None:
    """Both sides fit the same samples, at the same time."""
    heading("Accuracy", "Samples", "Fits", "RMSE of Y (%), before / now", "Not valid, before / now")
    groups = {
        "True cascades, 25 events": [(name, 25, 30) for name in TRUE_CASCADES],
        "True cascades, 100 events": [(name, 100, 6) for name in TRUE_CASCADES],
        "Other decays, 60 events": [(f"{name}.{decay}", 60, 7) for decay, name in WRONG_DECAYS.items()],
    }
    for label, group in groups.items():
        asked = json.dumps([(str(path(name)), size, count, "herwig" in name) for name, size, count in group])
        command, figures = [sys.executable, "-c", PREPARE + ACCURACY, asked], []
        sides = [
            subprocess.Popen(command, stdout=subprocess.PIPE, **_on(own, scratch / own.name))
            for own in checkouts
        ]
        for side in sides:
            told = zip(group, json.loads(side.communicate()[0]))
            fits = [
                (y / SPECTRA[name.split(".")[0]].masses[1] - 1, ok)
                for (name, *_), own in told
                for y, ok in own
            ]
            misses, valid = np.array(fits).T
            figures.append((100 * np.sqrt(np.mean(misses**2)), (1 - valid).sum()))
        rmse, invalid = zip(*figures)
        row(
            label,
            len(fits),
            slashed(rmse, ".2f") if label.startswith("True") else "",
            slashed(invalid, ".0f"),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=", ".join([*WORKS, "accuracy"]))
    parser.add_argument("--commit", default="3f66342")
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    heading("Beside an earlier commit", "Work", arguments.commit, "Now", "Speed-up")
    with tempfile.TemporaryDirectory() as name:
        (earlier := Path(name) / "source" / "earlier").mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        for work in (own for own in arguments.works or WORKS if own != "accuracy"):
            turns = [
                [seconds(work, side, Path(name)) for side in (earlier, ROOT)] for _ in range(arguments.turns)
            ]
            before, now = map(min, zip(*turns))
            row(WORKS[work][0], f"{before:.3g} s", f"{now:.3g} s", f"{before / now:.2f}×")

        if "accuracy" in (arguments.works or ["accuracy"]):
            accuracy((earlier, ROOT), Path(name))
