"""What an analysis can expect, before there are data."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.inference.setup.building import distinct_events
from coffea_massfit.resources import Progress, Running, require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.records.provenance import PSEUDO_EXPERIMENT, History
from coffea_massfit.studies.ensembles import Ensemble, Job, decay_of, fit_one, jobs_around
from coffea_massfit.toys.sources import by_poisson, drawable


def pseudo_experiments(
    simulated: Sample, true_masses: Any, signal: float, seed: int, options: Mapping[str, Any]
) -> Iterator[Job]:
    """Endless samples, each with the options of its fit."""
    pool, weights = drawable(distinct_events(simulated)[0], options.get("use_weights", True))
    source, marked = by_poisson(columns_of(pool), weights, signal), History(warnings=(PSEUDO_EXPERIMENT,))
    jobs = jobs_around(source, pool, true_masses, seed, options, uncertainties=options.get("uncertainties"))
    return ((Sample(columns_of(sample), recipe_of(sample), marked), own) for sample, own in jobs)


def _fit_or_reason(job: Job) -> Any:
    """A count can come out too small to fit."""
    try:
        return fit_one(job)
    except FitError as error:
        return str(error)


def expect(
    simulated: Sample,
    true_masses: Any,
    *,
    signal: float,
    backgrounds: Iterable[Any] = (),
    n_samples: int = 100,
    seed: int = 0,
    workers: int = 1,
    scheduler: Any = None,
    progress: Progress | bool | None = None,
    **fit_options: Any,
) -> Ensemble:
    """Fit pseudo-experiments as the real analysis would, to see what it can expect.

    Each has Poisson numbers of signal and background events, which are drawn by their weights. Its nuisances,
    expected yields and constraints are drawn within their errors. A background is described to the fit by
    those of its events that were not drawn. The pseudo-experiments share events, so simulate many times more
    than one of them holds.

    Args:
        simulated: Signal events under the cuts of your data.
        true_masses: Theirs, in GeV. They reach no fit, except through the redrawn constraints.
        signal: The mean number of selected signal events.
        backgrounds: As for ``fit``. Events are drawn from each ``Background`` that has an ``expected`` yield.
        n_samples: The number of pseudo-experiments.
        seed: The same one gives the same pseudo-experiments.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        progress: True for a bar, or a function that is called as ``progress(done, total)`` after each fit.
        **fit_options: For ``fit``.
    """
    drawn = pseudo_experiments(
        simulated, true_masses, signal, seed, {**fit_options, "backgrounds": backgrounds}
    )
    outcomes = Running(workers, scheduler, progress).map(
        _fit_or_reason, drawn, require_count(n_samples, "n_samples")
    )
    if not (results := tuple(own for own in outcomes if not isinstance(own, str))):
        raise FitError(f"no pseudo-experiment could be fitted: {outcomes[0]}")
    decay = decay_of(simulated, fit_options)
    truth = decay.read(true_masses, "true masses")[[decay.masses.index(name) for name in decay.reported]]
    return Ensemble(results, truth, np.ones(len(results), bool), None, len(outcomes) - len(results))
