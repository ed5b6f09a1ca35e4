"""Upper limits: beside pyhf, and their power, their coverage and their time."""

import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pyhf
from samples import SPECTRA, selected, through_delphes
from scipy.optimize import brentq
from scipy.stats import poisson
from scoring import WORKERS, fit_many, met_of
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.resources import Running
from coffea_massfit.sample.accumulator import columns_of, recipe_of

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from workspaces import counting, in_pyhf, limit_by_pyhf, random_workspace, workspace

EXPECTED, UNCERTAINTY = {"zz": 100, "ttz": 20}, 0.2


def _backgrounds() -> list[mf.Background]:
    return [
        mf.Background(selected(f"A.{name}"), name, expected=count, uncertainty=UNCERTAINTY)
        for name, count in EXPECTED.items()
    ]


def _signal(name: str) -> mf.Sample:
    """Herwig's events claim the backgrounds' settings, so that they can be joined."""
    if " " not in name:
        return selected(f"{name}.signal")
    return mf.Sample(columns_of(through_delphes(*name.split())), recipe_of(selected("A.zz")))


def _passes(sample: mf.Sample, least_met: float, window: float) -> Array:
    columns = columns_of(sample)
    masses = invariant_mass(columns.p4[columns.last_two()].sum(axis=2))
    return np.asarray((met_of(sample) > least_met) & (abs(masses - 91.19) > window).all(axis=1))


def best_cut(signal: mf.Sample, backgrounds: list[mf.Background]) -> float:
    """The least median CLs limit of a count after a cut on the MET and a Z boson veto, without any
    uncertainty.
    """
    found = []
    for least_met in range(0, 700, 20):
        for window in (5, 10, 15, 20):
            b = (
                sum(own.expected * _passes(own.sample, least_met, window).mean() for own in backgrounds)
                + 1e-9
            )
            median, kept = poisson.median(b), _passes(signal, least_met, window).mean() + 1e-9
            found.append(
                brentq(lambda s, n=median, b=b: poisson.cdf(n, s + b) / poisson.cdf(n, b) - 0.05, 0, 300)
                / kept
            )
    return min(found)


def limit_power() -> None:
    heading(
        "The median limit in events, among 100 ZZ and 20 ttZ",
        "Signal",
        "Likelihood ratio",
        "Best cut",
        "Time in checked fits",
    )
    for name in ("sps1a", "heavy", "sps1a CMS", "G HLLHC"):
        signal, masses, backgrounds = _signal(name), SPECTRA[name.split()[0]].masses, _backgrounds()
        data, times = backgrounds[0].sample[:100] + backgrounds[1].sample[:20], []
        for work in (partial(mf.fit, data), partial(mf.limit, data, signal, masses)):
            for _ in range(2):
                start, found = time.perf_counter(), work(backgrounds=backgrounds)
            times.append(time.perf_counter() - start)
        row(
            name,
            f"{found.expected[2]:.1f}",
            f"{best_cut(signal, backgrounds):.1f}",
            f"{times[1] / times[0]:.1f}",
        )


def _is_excluded(job: tuple[str, int, float, int]) -> bool:
    """Each experiment splits the simulation anew, since its statistical error is part of the model."""
    name, n_signal, factor, seed = job
    rng, masses = np.random.default_rng([seed, n_signal]), SPECTRA[name.split()[0]].masses
    pools = [
        (_signal(name), n_signal),
        *((selected(f"A.{kind}"), factor * count) for kind, count in EXPECTED.items()),
    ]
    shuffled = [pool[rng.permutation(len(pool))] for pool, _ in pools]
    parts = [pool[: rng.poisson(mean)] for pool, (_, mean) in zip(shuffled, pools)]
    signal, *others = (pool[len(part) :][:700] for pool, part in zip(shuffled, parts))
    backgrounds = [
        mf.Background(own, kind, expected=count, uncertainty=UNCERTAINTY)
        for own, (kind, count) in zip(others, EXPECTED.items())
    ]
    found = mf.limit(
        sum(parts[1:], parts[0]), signal, masses, backgrounds=backgrounds, n_toys=10_000, seed=seed
    )
    return found.observed < n_signal


def limit_on_events(count: int = 40) -> None:
    heading(f"True signals of 10 events that are excluded, of {count}", "Signal", "Backgrounds", "Excluded")
    for name, factor in (("sps1a", 1.0), ("G HLLHC", 0.6)):
        jobs = [(name, 10, factor, seed) for seed in range(count)]
        row(name, f"{factor:.0%} of the expected", sum(Running(WORKERS).map(_is_excluded, jobs, count)))


def limit_formulae() -> None:
    heading(
        "Limits over those of pyhf's formulae",
        "Events in the thinnest bin",
        "Workspaces",
        "Least",
        "Greatest",
    )
    for scale, count in ((30, 4), (100, 10), (400, 10)):
        spaces = [random_workspace(seed, scale, 1 + seed % 2, 2 + seed % 3) for seed in range(count)]
        ratios = [
            (found := mf.workspace_limit(space).observed) / limit_by_pyhf(space, found) for space in spaces
        ]
        row(f"about {scale}", count, f"{min(ratios):.3f}", f"{max(ratios):.3f}")


def _by_pyhf_toys(space: dict, strength: float, n_toys: int) -> tuple[float, float, float]:
    """CLs at this strength with its error, and the seconds for each toy."""
    model, data = in_pyhf(space)
    pyhf.set_backend("numpy", "scipy")  # its default, and its faster one
    np.random.seed(0)
    start = time.process_time()
    calculator = pyhf.infer.calculators.ToyCalculator(data, model, ntoys=n_toys, track_progress=False)
    observed = float(calculator.teststatistic(strength))
    with_signal, without = (
        float(toys.pvalue(observed - 1e-4)) for toys in calculator.distributions(strength)
    )
    error = ((1 - with_signal) / (with_signal + 1e-9) + (1 - without) / (without + 1e-9)) ** 0.5 / n_toys**0.5
    cls = with_signal / (without + 1e-9)
    return cls, cls * error, (time.process_time() - start) / (2 * n_toys)


def limit_toys() -> None:
    heading(
        "Our limit, in pyhf's own toys",
        "Workspace",
        "Parameters",
        "Limit",
        "pyhf's CLs there",
        "Ours is faster by",
    )
    spaces = {
        "one bin": (counting([1.0], [2.0], [3], rate=0.3), 1500),
        "two bins": (counting([0.2, 0.8], [9.0, 1.5], [11, 2], rate=0.2), 1500),
        "three bins": (counting([0.1, 0.3, 0.6], [20.0, 5.0, 1.0], [17, 6, 2], rate=0.5), 1500),
        "30 nuisances": (random_workspace(0, 3, 1, 30), 10),
    }
    for name, (space, n_toys) in spaces.items():
        mf.workspace_limit(space, n_toys=2000)
        start, found = time.process_time(), mf.workspace_limit(space)
        ours, (cls, error, per_toy) = (
            time.process_time() - start,
            _by_pyhf_toys(space, found.observed, n_toys),
        )
        shown = f"{cls:.3f} ± {error:.3f}" * (n_toys > 1000)
        # A scan in pyhf takes 2 × 2,000 toys at each of six strengths.
        row(
            name,
            in_pyhf(space)[0].config.npars,
            f"{found.observed:.2f}",
            shown,
            f"{24_000 * per_toy / ours:,.0f}",
        )


def _with_control(signal: list[float], background: list[float], counts: Array) -> dict:
    """A free background, and a last count from a control region that expects 60 events of it."""
    free, strength = ([{"name": name, "type": "normfactor", "data": None}] for name in ("factor", "mu"))
    search = [
        {"name": "signal", "data": signal, "modifiers": strength},
        {"name": "background", "data": background, "modifiers": free},
    ]
    control = [{"name": "background", "data": [60.0], "modifiers": free}]
    return workspace([search, control], [counts[:-1], counts[-1:]], 400)


def limit_coverage(count: int = 400) -> None:
    heading(f"True signals that are excluded, in % of {count}", "True background", "5 events", "15 events")
    signal, background = [0.1, 0.3, 0.6], [30.0, 8.0, 2.0]
    cases = {"as declared": 1.0, "two errors low": 1.2**-2, "two errors high": 1.2**2}
    for label, factor in (cases | {"half, with a control region": 0.5, "twice, with one": 2.0}).items():
        rng, shares = np.random.default_rng(0), []
        for strength in (5, 15):
            means = np.append(strength * np.array(signal) + factor * np.array(background), 60 * factor)
            spaces = (
                counting(signal, background, counts[:-1], rate=0.2)
                if label in cases
                else _with_control(signal, background, counts)
                for counts in rng.poisson(means, (count, len(means)))
            )
            shares.append(
                np.mean([mf.workspace_limit(space, n_toys=2000).observed < strength for space in spaces])
            )
        row(label, *(f"{100 * share:.1f}" for share in shares))


def limit_noise() -> None:
    heading("Seeds and sizes", "Workspace", "Largest change by a seed in %", "Memory in MB")
    spaces = {
        "0 seen of 8": counting([1.0], [8.0], [0], rate=0.1),
        "10 seen of 40": counting([1.0], [40.0], [10], rate=0.1),
    }
    spaces |= {f"{count} channels": random_workspace(0, 3, count, 5) for count in (3, 30)}
    for name, space in spaces.items():
        limits = np.array([mf.workspace_limit(space, seed=seed).observed for seed in range(5)])
        tracemalloc.start()
        mf.workspace_limit(space)
        row(
            name,
            f"{100 * abs(limits / limits.mean() - 1).max():.1f}",
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}",
        )
        tracemalloc.stop()


def masses_with_a_control_region(count: int = 100) -> None:
    heading(
        "Toys: 25 signal events over a three-body decay",
        "True factor",
        "Fitted factor",
        "Coverage in %",
        "Valid",
    )
    masses, toys = SPECTRA["E"].masses, {"smearing": mf.Detector(), "extra_jets": 0.5}
    signal = mf.generate(masses, 25 * count, seed=1, **toys).sample()
    other = mf.generate((700, 260, 150), 5000, seed=2, hypothesis="three_body", **toys).sample()
    for factor in (0.5, 2.0):
        rng, jobs = np.random.default_rng(0), []
        for k in range(count):
            seen, counted = (
                pool[rng.choice(len(pool), rng.poisson(factor * mean), replace=False)]
                for pool, mean in ((other[:1500], 10), (other[1500:4500], 100))
            )
            in_search, in_control = (
                [mf.Background(other[4500:], "other", expected=mean, free=True)] for mean in (10, 100)
            )
            regions = {
                "search": mf.Category(signal[25 * k : 25 * (k + 1)] + seen, backgrounds=in_search),
                "control": mf.Category(counted, backgrounds=in_control, control=True),
            }
            jobs.append((regions, {"checks": False}))
        results = fit_many(jobs)
        low, high = np.array([result.intervals for result in results]).T
        found = np.mean([result.categories["control"].yields["other"].value for result in results]) / 100
        covered = ((masses > low.T) & (masses < high.T)).mean(axis=0)
        row(factor, f"{found:.2f}", slashed(100 * covered, ".0f"), sum(result.valid for result in results))


TABLES = (
    limit_formulae,
    limit_toys,
    limit_coverage,
    limit_noise,
    masses_with_a_control_region,
    limit_power,
    limit_on_events,
)
