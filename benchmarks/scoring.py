"""Many fits, and their figures. Every fit counts, valid or not."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tables import slashed

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.resources import Running, available_cores
from coffea_massfit.sample.accumulator import columns_of, recipe_of
from coffea_massfit.studies.ensembles import Job, fit_one

WORKERS = int(os.environ.get("MASSFIT_WORKERS", available_cores()))
SCORES = ("Fits", "RMSE", "Bias", "Coverage (%)", "Valid")


def parts(sample: mf.Sample, size: int, most: int) -> list[mf.Sample]:
    """Disjoint ones."""
    return [sample[k * size : (k + 1) * size] for k in range(min(len(sample) // size, most))]


def random_part(sample: mf.Sample, size: int, seed: int) -> mf.Sample:
    return sample[np.random.default_rng(seed).permutation(len(sample))[:size]]


def fit_many(jobs: Sequence[Job]) -> list[mf.Result]:
    return Running(WORKERS).map(fit_one, jobs, len(jobs))


def fits(samples: Iterable[mf.Sample], **options: Any) -> list[mf.Result]:
    return fit_many([(sample, {"checks": False, **options}) for sample in samples])


def changed(sample: mf.Sample, **columns: Array) -> mf.Sample:
    return mf.Sample(replace(columns_of(sample), **columns).solved(), recipe_of(sample))


def met_of(sample: mf.Sample) -> Array:
    return np.asarray(np.hypot(*sample.column("met").T))


def misses(results: Sequence[mf.Result], truth: Any) -> Array:
    return np.asarray(np.array([result.masses for result in results]) - truth)


def errors(result: mf.Result) -> Array:
    return np.sqrt(np.diag(np.asarray(result.covariance)))


def rmse(results: Sequence[mf.Result], truth: Any) -> Array:
    return np.asarray(np.sqrt((misses(results, truth) ** 2).mean(axis=0)))


def covered(results: Sequence[mf.Result], truth: Any) -> Array:
    low, high = np.moveaxis(np.array([result.intervals for result in results]), -1, 0)
    return np.asarray((low <= truth) & (truth <= high))


def share(flags: Iterable[Any]) -> str:
    return f"{np.mean(list(flags)):.0%}"


def scores(results: Sequence[mf.Result], truth: Any) -> tuple[Any, ...]:
    """In the order of ``SCORES``."""
    coverage = None if results[0].intervals is None else 100 * covered(results, truth).mean(axis=0)
    figures = slashed(rmse(results, truth), ".0f"), slashed(misses(results, truth).mean(axis=0), "+.0f")
    return len(results), *figures, slashed(coverage, ".0f"), share(result.valid for result in results)
