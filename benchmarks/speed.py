"""The tables of docs/performance.md: python benchmarks/speed.py [--prototype FOLDER --reco FILE]

Every figure is a ratio within this run. The likelihood rows need the ring prototype, which is
not part of the project, and a detector-level file for it to read.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import awkward as ak
import baselines
import numpy as np
import psutil
import uproot
from coffea import processor
from coffea.nanoevents import NanoAODSchema
from coffea.util import coffea_console
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.inference.search.blind import search
from coffea_massfit.kinematics.linear import solve_candidates
from coffea_massfit.model.masses import by_chain

MASSES = (540, 177, 143, 96)
# The peak is read in the child, after exec: ru_maxrss would carry over this process's.
MEASURED = """
import time, coffea_massfit as mf
{prepare}
start = time.perf_counter()
{work}
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def best_times(*works, numbers=None, repeat=3):
    """The works take turns, so that a slow spell of the machine meets them all."""
    timed = list(zip(works, numbers or [1] * len(works)))
    return np.min([[timeit.timeit(work, number=n) / n for work, n in timed] for _ in range(repeat)], axis=0)


def compare(label, baseline, ours, floor, aim):
    times = (f"{t:.3g} s" if t >= 1 else f"{t * 1e3:.3g} ms" for t in (baseline, ours))
    row(label, *times, f"{baseline / ours:.3g}×", floor, aim)


def in_child(work, prepare=""):
    """Seconds and peak GB."""
    seconds, peak = subprocess.check_output(
        [sys.executable, "-c", MEASURED.format(prepare=prepare, work=work)]
    ).split()
    return float(seconds), int(peak) * 1024 / 1e9


def xi2_rows():
    sample = mf.generate(MASSES, 2500, smearing=0.05).sample()
    columns, chains = sample._columns, by_chain(np.array(MASSES, float), sample.topology)
    options = sample.topology, False, None, 1
    plain = baselines.NumpyXi2(columns, np.ones(len(sample)), *options)
    np.testing.assert_allclose(mf.xi2(sample, MASSES), plain.per_event(chains), rtol=1e-5)
    times = best_times(
        lambda: plain.per_event(chains), lambda: mf.xi2(sample, MASSES), numbers=(20, 1000), repeat=15
    )
    compare("`mf.xi2`, 2,500 two-jet events", *times, "30×", "100×")
    times = best_times(
        lambda: baselines.solve(columns),
        lambda: solve_candidates(columns.p4, columns.met, columns.owner, columns.slots),
        numbers=(4, 100),
        repeat=15,
    )
    compare("D and E, 5,000 candidates", *times, "10×", "30×")

    problem = Problem(sample[:25], "xi2", sample.topology)
    objective = problem.objective((), {})
    on_numpy = objective.changed(cost=baselines.NumpyXi2(problem.sample._columns, np.ones(25), *options))
    times = best_times(lambda: search(on_numpy, problem.recipe, None), lambda: mf.fit(problem.sample, "xi2"))
    compare("Blind ξ² fit, 25 events", *times, "10×", "30×")


def likelihood_rows(prototype, reco):
    sys.path.insert(0, str(prototype))
    import events
    import ring

    theirs, ours = events.load(reco, None, 4), mf.select(reco)
    ring.fit(events.rows(theirs, slice(5)), ring.RECO)
    mf.fit(ours[:5])
    for size, fits in ((25, 12), (1000, 1)):
        times = [
            best_times(
                lambda p=part: ring.fit(events.rows(theirs, p), ring.RECO),
                lambda p=part: mf.fit(ours[p], threads=1),
                repeat=2,
            )
            for part in (slice(k * size, (k + 1) * size) for k in range(fits))
        ]
        label = f"Blind likelihood fit with intervals, {size:,} events, one core"
        compare(label, *np.mean(times, axis=0), "2×", "10×")


def write_mostly_background(path, n_blocks):
    """Blocks of 10⁵ events, in which all but 0.15% have lost their muons."""
    branches = mf.generate(MASSES, 100_000, smearing=mf.Detector(), extra_jets=2).branches()
    branches = {name: values for name, values in branches.items() if not name.startswith("Truth")}
    muons = branches["Muon"]
    branches["Muon"] = muons[ak.local_index(muons) < np.where(np.arange(100_000) % 650 == 0, 2, 1)]
    with uproot.recreate(path) as file:
        tree = file.mktree("Events", {name: values.type.content for name, values in branches.items()})
        for _ in range(n_blocks):
            tree.extend(branches)


def processor_row(path):
    NanoAODSchema.warn_missing_crossrefs, coffea_console.quiet = False, True

    def run(instance):
        runner = processor.Runner(
            processor.IterativeExecutor(status=False), schema=NanoAODSchema, metadata_cache={}
        )
        return runner({"toy": [str(path)]}, instance, treename="Events")

    passing = len(run(mf.MassFitProcessor())["toy"]["sample"]) / 1e6
    baseline, ours, direct = best_times(
        lambda: run(baselines.LoadOnly()),
        lambda: run(mf.MassFitProcessor()),
        lambda: mf.select(path),
        repeat=5,
    )
    compare(f"Processor, 10⁶ events, {passing:.2%} pass", baseline, ours, "0.83×", "1×")
    compare("`mf.select` on the same", baseline, direct, "0.83×", "1×")


def ensemble_row():
    sample = mf.generate(MASSES, 5000, smearing=mf.Detector(), extra_jets=1).sample()
    mf.fit(sample[:25])
    psutil.cpu_times_percent()
    times = best_times(
        lambda: mf.ensemble(sample, MASSES), lambda: mf.ensemble(sample, MASSES, workers=2), repeat=2
    )
    compare("Ensemble of 200 fits, two cores", *times, "1.7×", "1.9×")
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0.0)
    print(f"\nDuring the ensembles, a hypervisor took {stolen:.1f}% of the cores' time.")


def growth_row(label, sizes, measured):
    base_time, base_memory = measured[0]
    for size, (seconds, memory) in zip(sizes, measured):
        per_item = seconds / size / (base_time / sizes[0])
        row(
            label,
            f"{size:,}",
            f"{seconds:.3g} s",
            f"{per_item:.2f}",
            f"{memory:.2f} GB",
            f"{memory / base_memory:.2f}",
        )


def growth(folder):
    heading("Growth", "Work", "Size", "Time", "Time per item, relative", "Peak memory", "Relative")
    write_mostly_background(folder / "1e7.root", 100)
    warm = f"mf.select({str(folder / '1e6.root')!r}, chunksize=100_000)"
    growth_row(
        "Selecting input events",
        [10**6, 10**7],
        [in_child(f"mf.select({str(folder / name)!r})", warm) for name in ("1e6.root", "1e7.root")],
    )
    chunks = (
        f"import pickle; part = mf.generate({MASSES}, 10).sample(); parts = "
        f"[pickle.loads(pickle.dumps(part)) for _ in range({{}})]"
    )
    growth_row(
        "Merging chunks", [10**3, 10**4], [in_child("sum(parts).D", chunks.format(n)) for n in (10**3, 10**4)]
    )

    sizes = [10**3, 10**4, 10**5]
    sample = mf.generate(MASSES, 102_000, smearing=mf.Detector(), extra_jets=6).sample()
    sample = sample[np.flatnonzero(sample.column("n_jets") >= 4)[: sizes[-1]]]
    for size in sizes:
        sample[:size].save(folder / f"{size}.parquet")
    for method in ("xi2", "likelihood"):
        prepare = (
            f"sample = mf.Sample.load({str(folder)!r} + '/{{}}.parquet'); mf.fit(sample[:25], {method!r})"
        )
        growth_row(
            f"Fitting four-jet events, {method}",
            sizes,
            [in_child(f"mf.fit(sample, {method!r})", prepare.format(size)) for size in sizes],
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prototype", type=Path)
    parser.add_argument("--reco", type=Path)
    parser.add_argument("--only", choices=["ratios", "growth"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_mostly_background(folder / "1e6.root", 10)
        if arguments.only != "growth":
            heading("Speed", "Work", "Baseline", "Ours", "Speed-up", "Floor", "Aim")
            xi2_rows()
            if arguments.prototype and arguments.reco:
                likelihood_rows(arguments.prototype, arguments.reco)
            processor_row(folder / "1e6.root")
            ensemble_row()
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "coffea_massfit", "--help"], check=True, capture_output=True
            )
            print(f"\n`massfit --help` took {time.perf_counter() - start:.2f} s.")
        if arguments.only != "ratios":
            growth(folder)


if __name__ == "__main__":
    main()
