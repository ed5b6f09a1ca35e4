"""The tables of docs/performance.md: ``python benchmarks/speed.py [--only ratios|growth|memory]``.

Every figure is a ratio within this run.
"""

import argparse
import subprocess
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import awkward as ak
import baselines
import numpy as np
import uproot
from coffea import processor
from coffea.nanoevents import NanoAODSchema
from coffea.util import coffea_console
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.kinematics.linear import solve_candidates
from coffea_massfit.model.nuisances import NUISANCES
from coffea_massfit.sample.accumulator import columns_of
from coffea_massfit.sample.columns import concatenate
from coffea_massfit.search.searching import search
from coffea_massfit.setup.building import build_model
from coffea_massfit.setup.categories import described
from coffea_massfit.setup.options import Options
from coffea_massfit.webber.relative import HEIGHT, WIDTH, mixed_events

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


def compare(label, against, baseline, ours):
    times = (f"{t:.3g} s" if t >= 1 else f"{t * 1e3:.3g} ms" for t in (baseline, ours))
    row(label, against, *times, f"{float(f'{baseline / ours:.3g}'):g}×")


def in_child(work, prepare=""):
    """Seconds and peak GB."""
    seconds, peak = subprocess.check_output(
        [sys.executable, "-c", MEASURED.format(prepare=prepare, work=work)]
    ).split()
    return float(seconds), int(peak) * 1024 / 1e9


def xi2_rows():
    sample = mf.generate(MASSES, 2500, smearing=0.05).sample()
    columns, chains, model = (
        columns_of(sample),
        np.array(MASSES, float),
        build_model(described(sample[:25]).categories, Options("xi2")),
    )
    plain = baselines.NumpyXi2(columns, np.ones(len(sample)), model.cost.setup)
    np.testing.assert_allclose(mf.xi2(sample, MASSES), plain.per_event(chains), rtol=1e-5)
    times = best_times(
        lambda: plain.per_event(chains), lambda: mf.xi2(sample, MASSES), numbers=(20, 1000), repeat=15
    )
    compare("`mf.xi2`, 2,500 two-jet events", "numpy on a stored D and E", *times)
    times = best_times(
        lambda: baselines.solve(columns),
        lambda: solve_candidates(columns.p4, columns.met, columns.owner, columns.slots),
        numbers=(4, 100),
        repeat=15,
    )
    compare("D and E, 5,000 candidates", "batched `numpy.linalg.solve`", *times)

    on_numpy = model.changed(
        cost=model.cost.each(lambda own: baselines.NumpyXi2(own.columns, np.ones(25), own.setup))
    )
    times = best_times(lambda: search(on_numpy), lambda: mf.fit(sample[:25], "xi2"))
    compare("ξ² fit, 25 events", "the same search on numpy", *times)


def detected(masses, n_events, seed=0):
    return mf.generate(masses, n_events, seed=seed, smearing=mf.Detector(), extra_jets=1).sample()


def likelihood_row():
    import ring_twins

    cost, values = (
        build_model(described(detected(MASSES, 25)).categories, Options(threads=1)).cost.parts[0],
        np.array([MASSES], float),
    )
    times = best_times(
        lambda: [ring_twins.case_ratios(cost.category.signal, values[0], n) for n in range(25)],
        lambda: cost(values),
        numbers=(1, 200),
    )
    compare("The likelihood of 25 events", "its numpy twin", *times)


def relative_rows():
    import twins

    sample, masses = detected(MASSES, 25), np.array(MASSES, float)
    cost, trials = (
        build_model(described(sample).categories, Options("relative_xi2", threads=1)).cost.parts[0],
        masses + np.arange(100)[:, None],
    )
    mixed = mixed_events(cost.columns, cost.weights, sample.topology, cost.n_mixed)
    plain = baselines.NumpyXi2(concatenate([cost.columns, mixed]), None, cost.setup)
    shares = mixed.weight / mixed.weight.sum()

    def on_numpy():
        losses = twins.relative_losses(
            np.array([plain.per_event(own) for own in trials]), shares, HEIGHT, WIDTH
        )
        return (losses + cost.dileptons.losses(cost.decay.edge_squared(cost.decay.chains(trials)))).sum(
            axis=1
        )

    np.testing.assert_allclose([cost.per_event(own).sum() for own in trials], on_numpy(), atol=0.01)
    times = best_times(on_numpy, lambda: cost(trials), numbers=(1, 50))
    compare("The relative ξ² of 25 events, at 100 points", "its numpy twin, on a stored D and E", *times)
    for size, count in ((25, 10), (400, 1), (4000, 1)):
        samples = [detected(MASSES, size, seed) for seed in range(count)]
        fits = [partial(fit_each, samples, method) for method in ("likelihood", "relative_xi2")]
        compare(
            f"A checked fit of {size:,} events by it", "the likelihood", *best_times(*fits, repeat=2) / count
        )


def fit_each(samples, method):
    return [mf.fit(sample, method, threads=1) for sample in samples]


def options_table():
    heading("What options cost, on one core", "Fit", "Events", "Time", "Relative")
    backgrounds = [mf.Background(detected((900, 420, 300, n), 500, n), f"N = {n}") for n in (60, 200)]
    analysis = {"uncertainties": dict.fromkeys(NUISANCES, 0.02), "backgrounds": backgrounds}
    works = {
        "`checks=False`": lambda sample: mf.fit(sample, checks=False, threads=1),
        "every check": lambda sample: mf.fit(sample, threads=1),
        "six nuisances and two backgrounds": lambda sample: mf.fit(
            sample, checks=False, threads=1, **analysis
        ),
        "`mf.compare`": lambda sample: mf.compare(sample, threads=1),
    }
    for size, count in ((25, 8), (200, 2)):
        samples = [detected(MASSES, size, seed) for seed in range(count)]
        times = np.mean(
            [best_times(*(partial(w, s) for w in works.values()), repeat=2) for s in samples], axis=0
        )
        for label, seconds in zip(works, times):
            row(label, size, f"{seconds:.2g} s", f"{seconds / times[0]:.1f}")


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
    compare(f"Processor, 10⁶ events, {passing:.2%} pass", "only loading the branches", baseline, ours)
    compare("`mf.select` on the same", "the same", baseline, direct)


def ensemble_row():
    sample = mf.generate(MASSES, 5000, smearing=mf.Detector(), extra_jets=1).sample()
    mf.fit(sample[:25])
    times = best_times(
        lambda: mf.ensemble(sample, MASSES), lambda: mf.ensemble(sample, MASSES, workers=2), repeat=1
    )
    compare("Ensemble of 200 fits, two cores", "one core", *times)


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

    sizes = [10**3, 10**4]
    sample = mf.generate(MASSES, 12_000, smearing=mf.Detector(), extra_jets=6).sample()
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


def pseudo_experiments():
    """What is kept of each is its result.

    The events and the backgrounds are made one experiment at a time.
    """
    heading(
        "Pseudo-experiments", "Work", "Size", "Time", "Time per item, relative", "Peak memory", "Relative"
    )
    prepare = (
        "toys = lambda masses: mf.generate(masses, 1000, smearing=mf.Detector()).sample()\n"
        f"signal, other = toys({MASSES}), mf.Background(toys((900, 420, 300, 60)), expected=5)\n"
        "mf.fit(signal[:20], backgrounds=[other])"
    )
    work = f"mf.expect(signal, {MASSES}, signal=20, backgrounds=[other], n_samples={{}}, checks=False)"
    growth_row("`mf.expect`", [10, 1000], [in_child(work.format(count), prepare) for count in (10, 1000)])


def main():
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # the twins
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["ratios", "growth", "memory", "relative"])
    arguments = parser.parse_args()
    if arguments.only == "relative":
        heading("Speed", "Work", "Baseline", "Its time", "Ours", "Speed-up")
        relative_rows()
        return
    if arguments.only in (None, "memory"):
        pseudo_experiments()
    if arguments.only == "memory":
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_mostly_background(folder / "1e6.root", 10)
        if arguments.only != "growth":
            heading("Speed", "Work", "Baseline", "Its time", "Ours", "Speed-up")
            xi2_rows()
            likelihood_row()
            relative_rows()
            processor_row(folder / "1e6.root")
            ensemble_row()
            options_table()
        if arguments.only != "ratios":
            growth(folder)


if __name__ == "__main__":
    main()
