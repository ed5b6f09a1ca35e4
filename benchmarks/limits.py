"""Upper limits: their power, their coverage and their time."""

import time
from functools import partial

import numpy as np
from samples import SPECTRA, selected, through_delphes
from scipy.optimize import brentq
from scipy.stats import poisson
from scoring import WORKERS, met_of
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.resources import Running
from coffea_massfit.sample.accumulator import columns_of, recipe_of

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
    for name in ("sps1a", "heavy", "A", "C", "I", "sps1a CMS", "G HLLHC"):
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


def limit_coverage(count: int = 100) -> None:
    heading(f"True signals that are excluded, of {count}", "Signal", "Backgrounds", "3 events", "10", "30")
    for name, factor in (("sps1a", 1.0), ("G HLLHC", 0.8)):
        jobs = [(name, n_signal, factor, seed) for n_signal in (3, 10, 30) for seed in range(count)]
        found = np.reshape(Running(WORKERS).map(_is_excluded, jobs, len(jobs)), (3, -1))
        row(name, f"{factor:.0%} of the expected", *found.sum(axis=1))


TABLES = (limit_power, limit_coverage)
