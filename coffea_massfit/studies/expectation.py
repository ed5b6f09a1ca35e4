"""What an analysis can expect, before there are data."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.setup.building import distinct_events
from coffea_massfit.model.constraints import read_constraints
from coffea_massfit.model.parameters.nuisances import read_nuisances
from coffea_massfit.resources import Progress, require_count, run_jobs
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.records.provenance import PSEUDO_EXPERIMENT, History
from coffea_massfit.studies.ensembles import Ensemble, Job, decay_of, fit_one
from coffea_massfit.studies.pseudo_data import (
    drawn_rows,
    usable_backgrounds,
    with_backgrounds,
    with_nuisances,
)
from coffea_massfit.studies.subsamples import usable_weights


def pseudo_experiments(
    simulated: Sample, true_masses: Any, signal: float, seed: int, options: Mapping[str, Any]
) -> Iterator[Job]:
    """Endless samples, each with the options of its fit."""
    if not isinstance(signal, Real) or isinstance(signal, bool) or not 0 < signal < math.inf:
        raise SettingsError(f"signal is the positive number of events that you expect, not {signal!r}")
    options = {name: tuple(own) if isinstance(own, Iterator) else own for name, own in options.items()}
    pool, weights = usable_weights(distinct_events(simulated)[0], options.get("use_weights", True))
    decay, recipe = decay_of(pool, options), recipe_of(pool)
    truth, constraints = decay.read(true_masses, "true masses"), read_constraints(options.get("constraints"))
    backgrounds = usable_backgrounds(options.get("backgrounds"), recipe)
    widths = {own.name: own.sigma for own in read_nuisances(options.get("uncertainties"))}
    rng = np.random.default_rng(require_count(seed, "seed", 0))
    while True:
        events = columns_of(pool).take(drawn_rows(weights, int(rng.poisson(signal)), rng, "signal"))
        events = replace(events, weight=np.ones(len(events))).without_truth()
        sample, remaining = with_backgrounds(Sample(events, recipe), backgrounds, rng)
        if widths:
            sample = with_nuisances(sample, {name: math.exp(rng.normal(0, w)) for name, w in widths.items()})
        drawn = {
            "backgrounds": remaining,
            "constraints": [c.fluctuated(truth, decay, rng) for c in constraints],
        }
        yield Sample(columns_of(sample), recipe, History(warnings=(PSEUDO_EXPERIMENT,))), {**options, **drawn}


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
    jobs = [next(drawn) for _ in range(require_count(n_samples, "n_samples"))]
    outcomes = run_jobs(_fit_or_reason, jobs, workers, scheduler, progress)
    if not (results := tuple(own for own in outcomes if not isinstance(own, str))):
        raise FitError(f"no pseudo-experiment could be fitted: {outcomes[0]}")
    decay = decay_of(simulated, fit_options)
    truth = decay.read(true_masses, "true masses")[[decay.masses.index(name) for name in decay.reported]]
    return Ensemble(results, truth, np.ones(len(results), bool), None, len(outcomes) - len(results))
