"""Pseudo-experiments: many small fits scored against the true masses, and what an analysis can expect."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.fit import fit_in_study
from coffea_massfit.inference.results import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.constraints import read_constraints
from coffea_massfit.model.decay import Decay
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.progress import Progress
from coffea_massfit.records import Shown, Table
from coffea_massfit.resources import Running, require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.provenance import PSEUDO_EXPERIMENT, History
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.building import distinct_events
from coffea_massfit.setup.categories import CATEGORY_OPTIONS, Category, Events, described, first_fitted
from coffea_massfit.setup.options import METHODS, Options
from coffea_massfit.studies.truth import file_roles, is_correct, smear, toy_roles
from coffea_massfit.toys.pseudo_data import (
    Experiment,
    PartMaker,
    PseudoData,
    as_expected,
    by_poisson,
    constraints_of,
    drawable,
    drawn_yields,
    in_turn,
    usable_backgrounds,
)
from coffea_massfit.toys.toy import Toy


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Shown):
    """What ``ensemble`` and ``expect`` return. Every fit counts, valid or not, unless ``xi2_max`` cuts it.

    Attributes:
        results: One for each sample.
        true_masses: In GeV.
        passed: Per sample, whether it passes ``xi2_max``.
        correct: Per sample, the share of events with the true combination; None without truth.
        n_unfitted: The further samples that had too few events to fit. They count as not valid.
    """

    results: tuple[Result, ...]
    true_masses: Array
    passed: Array
    correct: Array | None
    n_unfitted: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the masses."""
        return self.results[0].names

    @property
    def masses(self) -> Array:
        """The fitted ones in GeV, shaped (samples, masses)."""
        return np.array([result.masses for result in self.results])

    def _mean(self, values: Array) -> Array:
        return np.asarray(values[self.passed].mean(axis=0) if self.passed.any() else values[0] * np.nan)

    @property
    def bias(self) -> Array:
        """The mean of fit − truth per mass, in GeV."""
        return self._mean(self.masses - self.true_masses)

    @property
    def spread(self) -> Array:
        """The standard deviation per mass, in GeV."""
        return np.sqrt(self._mean((self.masses - self._mean(self.masses)) ** 2))

    @property
    def rmse(self) -> Array:
        """The root-mean-square error per mass, in GeV."""
        return np.hypot(self.bias, self.spread)

    @property
    def coverage(self) -> Array | None:
        """The share of 68% intervals that hold the true mass."""
        if self.results[0].intervals is None:
            return None
        low, high = np.moveaxis(np.array([result.intervals for result in self.results]), -1, 0)
        return self._mean((low <= self.true_masses) & (self.true_masses <= high))

    @property
    def median_error(self) -> Array | None:
        """Per mass, the median half-width of the 68% intervals, in GeV."""
        if self.results[0].intervals is None:
            return None
        return np.asarray(
            np.median(np.ptp(np.array([result.intervals for result in self.results]), axis=-1), axis=0) / 2
        )

    @property
    def _size(self) -> int:
        return round(float(np.median([result.n_events for result in self.results])))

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
        """The share of valid fits."""
        return sum(result.valid for result in self.results) / (len(self.results) + self.n_unfitted)

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values."""

        def listed(values: Any) -> Any:
            return None if values is None or not np.isfinite(values).all() else np.asarray(values).tolist()

        figures = (
            "true_masses",
            "bias",
            "spread",
            "rmse",
            "median_error",
            "coverage",
            "f_cor",
            "f_xi",
            "f_valid",
            "masses",
        )
        first = self.results[0]
        described = {"method": first.method, "size": self._size, "names": self.names}
        return described | {name: listed(getattr(self, name)) for name in figures}

    def _summary(self) -> tuple[str, list[Table], list[str]]:
        columns = {
            "true": (self.true_masses, ".1f"),
            "bias": (self.bias, "+.1f"),
            "spread": (self.spread, ".1f"),
            "RMSE": (self.rmse, ".1f"),
            "median error": (self.median_error, ".1f"),
            "coverage": (self.coverage, ".0%"),
        }
        shown = {
            title: [format(v, form) for v in values]
            for title, (values, form) in columns.items()
            if values is not None
        }
        first, figures = self.results[0], [f"valid {self.f_valid:.0%}"]
        figures += [] if self.f_cor is None else [f"f_cor {self.f_cor:.0%}"]
        figures += [f"f_ξ {self.f_xi:.0%}"] * (first.intervals is None)
        start = (
            "without starting values"
            if first.provenance["options"]["start"] is None
            else "from a given start"
        )
        caption = f"{len(self.results)} {METHODS[first.method].symbol} fits of {self._size} events, {start}"
        rows = [list(row) for row in zip(self.names, *shown.values())]
        notes = [f"{self.n_unfitted} more samples had too few events to fit."] * bool(self.n_unfitted)
        return f"{caption}: {', '.join(figures)}", [(["GeV", *shown], rows)], notes


Job = tuple[Any, Mapping[str, Any]]


def decay_of(sample: Sample, fit_options: Mapping[str, Any]) -> Decay:
    return Options.among(fit_options).decay(recipe_of(sample))


def fit_one(job: Job) -> Result:
    return replace(fit_in_study(job[0], **job[1]), model=None)  # its arrays need not travel back


def reusable(options: Mapping[str, Any]) -> dict[str, Any]:
    """With tuples in the place of iterators, which only the first fit could read."""
    return {
        name: tuple(option) if isinstance(option, Iterator) else option for name, option in options.items()
    }


def experiments_around(
    signal: PartMaker,
    simulated: Sample,
    true_masses: Any,
    seed: int,
    options: Mapping[str, Any],
    *,
    weight: float = 1.0,
    stream: int = 0,
) -> Iterator[Experiment]:
    """Pseudo-experiments of this ``signal``, with the backgrounds, the uncertainties and the constraints of
    the fit's ``options``.

    A background's events get this ``weight``. Each category of one experiment has a ``stream`` of its own.
    """
    recipe, decay = recipe_of(simulated), decay_of(simulated, options)
    truth, backgrounds = (
        decay.read(true_masses, "true masses"),
        usable_backgrounds(options.get("backgrounds"), recipe),
    )
    constraints = [
        partial(constraint.fluctuated, truth, decay)
        for constraint in read_constraints(options.get("constraints"))
    ]
    sources = signal, as_expected(backgrounds, recipe, seed, weight)
    drawn = PseudoData(recipe, sources, backgrounds, options.get("uncertainties"), constraints, stream)
    return drawn.experiments(seed)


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
    progress: Progress | bool | None = None,
    **fit_options: Any,
) -> Ensemble:
    """Fit many small samples, and score them against the true masses.

    Each pseudo-experiment gets its own measurement of every constraint, drawn around the truth with
    the constraint's errors. A constraint that is a function stays as it is. Each of the ``backgrounds``
    with an expected yield adds a Poisson number of its events, and the detector is off within the
    ``uncertainties`` that you declare.

    Args:
        source: Simulated events. Negative weights are cancelled against similar events first.
        true_masses: In GeV. They reach no fit, except through the redrawn constraints.
        size: The number of signal events in each sample.
        n_samples: By default every disjoint sample. If you ask for more, the events are reshuffled.
        smearing: A relative error, to apply the paper's detector to parton-level events first.
        seed: For the smearing, the shuffles and the constraints.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        progress: By default a bar shows in a terminal or a notebook, and False silences it. A function is
            called as ``progress(done, total)`` after each fit.
        **fit_options: For ``fit``.

    Examples:
        >>> import coffea_massfit as mf
        >>> toy = mf.generate((540, 177, 143, 96), 50, seed=1)
        >>> bool(mf.ensemble(toy, (540, 177, 143, 96), method="xi2").rmse.max() < 0.1)
        True
    """
    sample = source.sample() if isinstance(source, Toy) else source
    decay = decay_of(sample, fit_options)
    truth, topology = decay.read(true_masses, "true masses"), decay.topology
    if smearing is not None:
        sample = smear(sample, smearing, seed=seed)
    sample, weights = drawable(sample, fit_options.get("use_weights", True))
    signal = in_turn(columns_of(sample), weights > 0, size)
    total = (
        int(np.count_nonzero(weights)) // size if n_samples is None else require_count(n_samples, "n_samples")
    )
    roles, entries = (
        toy_roles(source, sample) if isinstance(source, Toy) else file_roles(sample),
        list[Array](),
    )

    options = reusable(fit_options)

    def job(drawn: Experiment) -> Job:
        entries.append(drawn.parts[0].columns.entry)
        measured = {"backgrounds": drawn.backgrounds, "constraints": constraints_of({PLAIN: drawn})}
        return drawn.sample, options | measured

    drawn = experiments_around(signal, sample, true_masses, seed, options, weight=weights[weights > 0].mean())
    results = Running(workers, scheduler, progress).map(fit_one, map(job, drawn), total)
    truth = truth[[decay.masses.index(n) for n in decay.reported]]
    passed = np.array([result.cost <= (fit_options.get("xi2_max") or np.inf) for result in results])
    if roles is None:
        return Ensemble(tuple(results), truth, passed, None)
    combinations = [result.events.combination for result in results if result.events is not None]
    order = np.argsort(sample.column("entry"))
    rows = (order[np.searchsorted(sample.column("entry"), entry, sorter=order)] for entry in entries)
    correct = [
        is_correct(found[: len(row)], roles[row], topology).mean() for found, row in zip(combinations, rows)
    ]
    return Ensemble(tuple(results), truth, passed, np.array(correct))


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
        simulated, is_data=False, **{name: options[name] for name in CATEGORY_OPTIONS if name in options}
    )
    shared = reusable({name: value for name, value in options.items() if name not in CATEGORY_OPTIONS})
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
