"""Time this checkout beside an earlier commit: ``python benchmarks/against_release.py [WORK ...]``.

Both sides read the same events, and take turns in fresh processes. Run benchmarks/samples.py first.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from samples import path
from tables import heading, row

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


def seconds(work: str, checkout: Path, scratch: Path) -> float:
    """The first fit and the example start from an empty kernel cache. The others share one."""
    cache = tempfile.mkdtemp(dir=scratch) if work in ("first", "example") else scratch / checkout.name
    options = {"cwd": checkout, "env": {**os.environ, "PYTHONPATH": checkout, "NUMBA_CACHE_DIR": cache}}
    if (code := WORKS[work][1]) is not None:
        return float(subprocess.check_output([sys.executable, "-c", PREPARE + code], **options))
    command = ["run", "--settings", "example_analysis/settings.toml", "-o", tempfile.mkdtemp(dir=scratch)]
    start = time.perf_counter()
    subprocess.check_output([sys.executable, "-m", "coffea_massfit", *command], **options)
    return time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", metavar="WORK", help=", ".join(WORKS))
    parser.add_argument("--commit", default="3eadd32")
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    heading("Beside an earlier commit", "Work", arguments.commit, "Now", "Speed-up")
    with tempfile.TemporaryDirectory() as name:
        (earlier := Path(name) / "source" / "earlier").mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        for work in arguments.works or WORKS:
            turns = [
                [seconds(work, side, Path(name)) for side in (earlier, ROOT)] for _ in range(arguments.turns)
            ]
            before, now = map(min, zip(*turns))
            row(WORKS[work][0], f"{before:.3g} s", f"{now:.3g} s", f"{before / now:.2f}×")
