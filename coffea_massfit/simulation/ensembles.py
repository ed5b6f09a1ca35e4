"""Pseudo-experiments: many small fits, scored against the true masses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.fitting import display
from coffea_massfit.fitting.estimate import fit
from coffea_massfit.fitting.problem import fitted_topology
from coffea_massfit.fitting.result import Result
from coffea_massfit.fitting.spectrum import read_masses
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.resources import parallel_map, require_count
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.simulation.smearing import smear
from coffea_massfit.simulation.toy_events import Toy
from coffea_massfit.simulation.truth import file_roles, is_correct, toy_roles

Progress = Callable[[int, int], None]


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Every fit counts in every figure, valid or not. Only an explicit ``xi2_max`` leaves some out."""

    results: tuple[Result, ...]
    true_masses: Array
    passed: Array
    correct: Array | None

    @property
    def names(self) -> tuple[str, ...]:
        return self.results[0].topology.names

    @property
    def masses(self) -> Array:
        """Shaped (samples, masses)."""
        return np.array([result.masses for result in self.results])

    def _mean(self, values: Array) -> Array:
        return np.asarray(values[self.passed].mean(axis=0) if self.passed.any() else values[0] * np.nan)

    @property
    def bias(self) -> Array:
        return self._mean(self.masses - self.true_masses)

    @property
    def spread(self) -> Array:
        return np.sqrt(self._mean((self.masses - self._mean(self.masses)) ** 2))

    @property
    def rmse(self) -> Array:
        return np.hypot(self.bias, self.spread)

    @property
    def coverage(self) -> Array | None:
        """The share of 68% intervals that hold the true mass."""
        if self.results[0].intervals is None:
            return None
        low, high = np.moveaxis(np.array([result.intervals for result in self.results]), -1, 0)
        return self._mean((low <= self.true_masses) & (self.true_masses <= high))

    @property
    def f_xi(self) -> float:
        """The share of samples that pass the ξ² cut."""
        return float(self.passed.mean())

    @property
    def f_cor(self) -> float | None:
        """The share of events whose best combination is the true one, if the truth is at hand."""
        return None if self.correct is None else float(self._mean(self.correct))

    @property
    def f_valid(self) -> float:
        return float(np.mean([result.valid for result in self.results]))

    def to_dict(self) -> dict[str, Any]:
        def listed(values: Any) -> Any:
            return None if values is None or not np.isfinite(values).all() else np.asarray(values).tolist()

        figures = ("true_masses", "bias", "spread", "rmse", "coverage", "f_cor", "f_xi", "f_valid", "masses")
        first = self.results[0]
        described = {"method": first.method, "size": first.n_events, "names": self.names}
        return described | {name: listed(getattr(self, name)) for name in figures}

    def __repr__(self) -> str:
        coverage = (
            [""] * len(self.names)
            if self.coverage is None
            else [f"  coverage {c:4.0%}" for c in self.coverage]
        )
        rows = [
            (name, f"true {true:7.1f}  bias {bias:+6.1f}  spread {spread:5.1f}  RMSE {rmse:5.1f}{covered}")
            for name, true, bias, spread, rmse, covered in zip(
                self.names, self.true_masses, self.bias, self.spread, self.rmse, coverage
            )
        ]
        first, f_cor = self.results[0], "unknown" if self.f_cor is None else f"{self.f_cor:.0%}"
        start = "blind" if first.provenance["options"]["start"] is None else "from a given start"
        caption = (
            f"{len(self.results)} {display.METHOD_NAMES[first.method]} fits of {first.n_events} events, "
            f"{start}"
        )
        return display.as_text(
            f"{caption}: f_cor {f_cor}, f_ξ {self.f_xi:.0%}, valid {self.f_valid:.0%}", rows, ()
        )


def draw_rows(n_events: int, size: int, n_samples: int | None, seed: int) -> Iterator[Array]:
    """Disjoint samples in file order; if more are asked for, disjoint ones of fresh shuffles."""
    per_pass = n_events // require_count(size, "size")
    if per_pass == 0:
        raise FitError(f"samples of {size} events cannot be drawn from {n_events}")
    order, rng = np.arange(n_events), np.random.default_rng(seed)
    for k in range(per_pass if n_samples is None else require_count(n_samples, "n_samples")):
        if k and k % per_pass == 0:
            order = rng.permutation(n_events)
        yield order[k % per_pass * size :][:size]


def _fit_one(options: Mapping[str, Any], sample: Sample) -> Result:
    return replace(fit(sample, **options), _objective=None)  # the cost's arrays need not travel back


def fit_many(
    samples: Sequence[Sample],
    options: Mapping[str, Any],
    workers: int,
    scheduler: Any,
    progress: Progress | None,
) -> list[Result]:
    results: list[Result] = []
    for result in parallel_map(
        partial(_fit_one, {"threads": 1, **options}), samples, workers=workers, scheduler=scheduler
    ):
        results.append(result)
        if progress is not None:
            progress(len(results), len(samples))
    return results


def ensemble(
    source: Sample | Toy,
    true_masses: Any,
    *,
    size: int = 25,
    n_samples: int | None = None,
    smearing: float | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: Any = None,
    progress: Progress | None = None,
    **fit_options: Any,
) -> Ensemble:
    """Fit samples of ``size`` events: by default every disjoint one. ``true_masses`` only score them.

    ``smearing`` applies the paper's model to parton-level events first. ``progress(done, total)``
    is called after each fit, and the other options go to ``fit``.
    """
    sample = source.sample() if isinstance(source, Toy) else source
    topology = fitted_topology(sample, fit_options.get("identical", True), fit_options.get("tie", ()))
    truth = read_masses(true_masses, topology, "true masses")
    if smearing is not None:
        sample = smear(sample, smearing, seed=seed)
    rows = list(draw_rows(len(sample), size, n_samples, seed))
    roles = toy_roles(source, sample) if isinstance(source, Toy) else file_roles(sample)
    results = fit_many([sample[r] for r in rows], fit_options, workers, scheduler, progress)
    passed = np.array([result.cost <= (fit_options.get("xi2_max") or np.inf) for result in results])
    if roles is None:
        return Ensemble(tuple(results), truth, passed, None)
    combinations = [result.events.combination for result in results if result.events is not None]
    correct = [is_correct(found, roles[r], topology).mean() for found, r in zip(combinations, rows)]
    return Ensemble(tuple(results), truth, passed, np.array(correct))
