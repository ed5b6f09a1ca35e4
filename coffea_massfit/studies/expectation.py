"""What an analysis can expect, before there are data."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.setup.building import distinct_events
from coffea_massfit.inference.setup.categories import OWN_OPTIONS, Category, Events, described, first_fitted
from coffea_massfit.progress import Progress
from coffea_massfit.resources import Running, require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import PSEUDO_EXPERIMENT, History
from coffea_massfit.studies.ensembles import Ensemble, Job, decay_of, experiments_around, fit_one, reusable
from coffea_massfit.toys.pseudo_data import Experiment, constraints_of
from coffea_massfit.toys.sources import by_poisson, drawable, drawn_yields


def _of_category(
    category: Category, true_masses: Any, signal: float, seed: int, stream: int, options: Mapping[str, Any]
) -> Iterator[Experiment]:
    """Endless draws of it."""
    pool, weights = drawable(distinct_events(category.sample)[0], bool(category.use_weights))
    options = {**options, "backgrounds": category.backgrounds, "uncertainties": category.uncertainties}
    source = by_poisson(columns_of(pool), weights, signal)
    return experiments_around(source, pool, true_masses, seed, options, stream=stream)


def _as_data(category: Category, columns: Columns, backgrounds: Any, run: int) -> Category:
    """The category with the events of a pseudo-experiment, which say that they are one.

    Years may draw from one simulation, so each category has a ``run`` number of its own.
    """
    numbered = replace(
        columns, run=np.full(len(columns), run, np.uint32), is_data=np.zeros(len(columns), bool)
    )
    sample = Sample(numbered, recipe_of(category.sample), History(warnings=(PSEUDO_EXPERIMENT,)))
    return replace(category, sample=sample, backgrounds=backgrounds)


def _counted(category: Category, signal: float, seed: int, run: int) -> Iterator[Category]:
    """Endless draws of a control region. Only their number matters, so one event stands for all."""
    rng, backgrounds = np.random.default_rng([seed, run]), category.backgrounds
    pool = columns_of(backgrounds[0].sample if backgrounds else category.sample).without_truth()
    for means in drawn_yields(backgrounds, seed):
        size = rng.poisson(sum(mean for _, mean in means) + signal) * bool(len(pool))
        events = replace(
            pool.take(np.zeros(size, int)), event=np.arange(size, dtype=np.uint64), weight=np.ones(size)
        )
        yield _as_data(category, events, backgrounds, run)


def pseudo_experiments(
    simulated: Events,
    true_masses: Any,
    signal: float | Mapping[str, float],
    seed: int,
    options: Mapping[str, Any],
) -> Iterator[Job]:
    """Endless categories by name, each time with the other options of its fit."""
    description = described(
        simulated, is_data=False, **{name: options[name] for name in OWN_OPTIONS if name in options}
    )
    shared = reusable({name: value for name, value in options.items() if name not in OWN_OPTIONS})
    regions, runs = description.signal_regions, {name: k for k, name in enumerate(description.categories, 1)}
    means = (
        {str(name): mean for name, mean in signal.items()}
        if isinstance(signal, Mapping)
        else {next(iter(regions)): signal}
    )
    if not regions.keys() <= means.keys() <= runs.keys():
        raise SettingsError(
            f"signal needs the number of events that you expect in each of {', '.join(regions)}, by name"
        )
    streams = [
        _of_category(category, true_masses, means[name], seed, k, shared)
        for k, (name, category) in enumerate(regions.items())
    ]
    total, controls = sum(means[name] for name in regions), {}
    for name, category in description.control_regions.items():
        leakage = means[name] / total if name in means else category.leakage
        controls[name] = _counted(replace(category, leakage=leakage), leakage * total, seed, runs[name])

    def job(experiments: Sequence[Experiment]) -> Job:
        drawn = dict(zip(regions, experiments))
        events = {
            name: next(controls[name])
            if category.control
            else _as_data(category, columns_of(drawn[name].sample), drawn[name].backgrounds, runs[name])
            for name, category in description.categories.items()
        }
        return events, shared | {"constraints": constraints_of(drawn)}

    return map(job, zip(*streams))


def _fit_or_reason(job: Job) -> Any:
    """A count can come out too small to fit."""
    try:
        return fit_one(job)
    except FitError as error:
        return str(error)


def expect(
    simulated: Events,
    true_masses: Any,
    *,
    signal: float | Mapping[str, float],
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
        simulated: Signal events under the cuts of your data; or categories of them, as for ``fit``.
        true_masses: Theirs, in GeV. They reach no fit, except through the redrawn constraints.
        signal: The mean number of selected signal events; for categories, one for each by name. A control
            region needs none, and its sample may be empty.
        backgrounds: As for ``fit``. Events are drawn from each ``Background`` that has an ``expected`` yield.
        n_samples: The number of pseudo-experiments.
        seed: The same one gives the same pseudo-experiments.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        progress: By default a bar shows in a terminal or a notebook, and False silences it. A function is
            called as ``progress(done, total)`` after each fit.
        **fit_options: For ``fit``.
    """
    drawn = pseudo_experiments(
        simulated, true_masses, signal, seed, {**fit_options, "backgrounds": backgrounds}
    )
    outcomes = Running(workers, scheduler, progress).map(
        _fit_or_reason, drawn, require_count(n_samples, "n_samples")
    )
    if not (results := tuple(outcome for outcome in outcomes if not isinstance(outcome, str))):
        raise FitError(f"no pseudo-experiment could be fitted: {outcomes[0]}")
    decay = decay_of(first_fitted(simulated), fit_options)
    truth = decay.read(true_masses, "true masses")[[decay.masses.index(name) for name in decay.reported]]
    return Ensemble(results, truth, np.ones(len(results), bool), None, len(outcomes) - len(results))
