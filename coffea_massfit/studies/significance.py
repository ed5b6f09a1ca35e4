"""The p-value of the backgrounds alone, from pseudo-experiments."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtri_exp

from coffea_massfit.errors import FitError, MassFitWarning, SettingsError
from coffea_massfit.inference.checks.evidence import against_backgrounds, without_signal
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.search.descent import quick_search
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.model.backgrounds.smooth import SmoothDileptons
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.costs.interface import Setup
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.likelihood.quadrature import USUAL
from coffea_massfit.model.objective import has_likelihood
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.resources import Progress, require_count, run_jobs
from coffea_massfit.sample.accumulator import Sample, cached, columns_of, recipe_of
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.positive_weights import with_positive_weights
from coffea_massfit.sample.records.columns import Columns, concatenate
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.studies.pseudo_data import drawn_rows
from coffea_massfit.toys.scrambling import crossed_pairs, scrambled, with_pair_masses

_SEARCHED_MASSES = 4
_LARGEST_CHI2 = 1300.0  # beyond it, the p-value underflows


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class Significance:
    """What ``significance`` returns.

    Attributes:
        p_value: The chance that the backgrounds alone look as much like a cascade, at any masses.
        sigma: The same as a one-sided number of standard deviations.
        statistic: q₀ of the events: −2 ln of the likelihood without a signal over that with the best one.
            If that has no events, it is a figure between −1 and 0 that says how nearly a signal would help.
        toys: q₀ of each pseudo-experiment.
        is_extrapolated: Whether none of those reaches ``statistic``. The p-value then comes from a shifted
            χ² distribution with their mean and variance.
    """

    p_value: float
    sigma: float
    statistic: float
    toys: Array
    is_extrapolated: bool

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values."""
        return vars(self) | {"toys": self.toys.tolist()}

    def __repr__(self) -> str:
        above = int((self.toys >= self.statistic).sum())
        return (
            f"The backgrounds alone have a p-value of {self.p_value:.2g}, which is {self.sigma:.1f}σ and "
            f"allows for the search over masses. {above} of {len(self.toys)} pseudo-experiments reach "
            f"q₀ = {self.statistic:.1f}"
            + (
                ", so this is extrapolated along a χ² tail with their mean and variance."
                if self.is_extrapolated
                else "."
            )
        )


class _Null(NamedTuple):
    """The fitted ``events``, and their ``chances[component, event]`` if there is no signal.

    The last component has nothing special about it. It could as well have made the ``crossed`` momenta, and
    its dileptons follow the ``smooth`` spectrum.
    """

    events: Columns
    weights: Array
    chances: Array
    crossed: Array
    smooth: SmoothDileptons
    is_leptonic: Array
    veto: tuple[float, float]


class _Search(NamedTuple):
    """What a fit was told."""

    setup: Setup
    fixed: Mapping[str, float]
    constraints: tuple[Constraint, ...]


def _statistic(search: _Search, columns: Columns, weights: Array) -> tuple[float, _Null]:
    """q₀ after a quick search over the masses, which is the same for all events; and the null fit."""
    model, values = quick_search(
        Likelihood.build(columns, weights, search.setup), search.fixed, search.constraints
    )
    cost = model.cost.with_quadrature(USUAL)
    members, events = cost.with_shapes_learned(values).membership(values), cost.signal.events
    rows, veto, chances = events.rows, events.reference.accepted.veto, without_signal(members)[1]
    crossed, pairs = crossed_pairs(columns, rows.is_leptonic, veto), columns.last_two(rows.is_leptonic)
    masses = np.hstack([invariant_mass(p4[pairs].sum(axis=-2)) for p4 in (columns.p4, crossed)])
    smooth = SmoothDileptons(masses.ravel(), np.repeat(chances[-1] * weights, masses.shape[1]))
    statistic = against_backgrounds(members, rows.by_event(smooth.pairs(events.factors)))
    return statistic, _Null(columns, weights, chances, crossed, smooth, rows.is_leptonic, veto)


def _own_events(
    null: _Null, component: Array, rows: Array, recipe: Recipe, rng: np.random.Generator
) -> Columns:
    """These ``rows``, scrambled. Those of the last ``component`` get other dileptons too."""
    events = replace(null.events.take(rows), weight=null.weights[rows])
    is_plain = component[rows] == len(null.chances) - 1
    is_crossed = is_plain & (rng.random(len(rows)) < 0.5)
    p4 = np.where(is_crossed[:, None, None], null.crossed[rows], events.p4)
    pairs = events.last_two(null.is_leptonic)
    masses = invariant_mass(p4[pairs].sum(axis=-2))
    masses = np.where(is_plain[:, None], null.smooth.blurred(masses, null.veto, rng), masses)
    p4[pairs] = with_pair_masses(p4[pairs], masses)
    return scrambled(events, p4, recipe, rng)


def _drawn(background: Background, count: int, rng: np.random.Generator) -> tuple[Sample, Background]:
    """So many of its events, and the background without them.

    Data are not among the simulated events either, and so differ from the shape that those give.
    """
    pool = cached(background.sample, "positive", partial(with_positive_weights, background.sample))
    weights = pool.column("weight")
    distinct = drawn_rows(weights, max(min(count, int(effective_size(weights) / 2)), 1), rng, background.name)
    rest = np.delete(np.arange(len(pool)), distinct)
    rows = np.append(distinct, rng.choice(distinct, count - len(distinct)))
    with warnings.catch_warnings():  # the user has heard what there is to say of this simulation
        warnings.simplefilter("ignore", MassFitWarning)
        remaining = replace(background, sample=pool[rest]) if weights[rest].any() else background
    return Sample(columns_of(pool).take(rows), recipe_of(pool)), remaining


def _pseudo_experiment(search: _Search, null: _Null, seed: tuple[int, int]) -> float:
    """q₀ of as many events as the sample has. Each is a simulated background's, or its own, scrambled."""
    rng, recipe, backgrounds = (
        np.random.default_rng(seed),
        search.setup.recipe,
        list(search.setup.backgrounds),
    )
    component = (null.chances[:-1].cumsum(axis=0) < rng.random(len(null.weights))).sum(axis=0)
    rows = np.flatnonzero(component >= len(backgrounds))
    parts = [_own_events(null, component, rows, recipe, rng)] if len(rows) else []
    for k, background in enumerate(search.setup.backgrounds):
        if len(weights := null.weights[component == k]):
            drawn, backgrounds[k] = _drawn(background, len(weights), rng)
            measured = with_errors_of(recipe.detector, columns_of(drawn), recipe_of(drawn))
            parts.append(replace(measured, weight=weights))
    columns = concatenate(parts).without_truth()
    setup = replace(search.setup, backgrounds=tuple(backgrounds))
    return _statistic(search._replace(setup=setup), columns, columns.weight)[0]


def log_tail(statistic: float, toys: Array) -> float:
    """ln p of the ``statistic``, along a shifted χ² distribution with the mean and variance of the ``toys``.

    A search's largest likelihood ratio has the tail of a χ² (Gross and Vitells, arXiv:1005.1891). What every
    pseudo-experiment keeps of the events only shifts it. A few of them can scatter too little by chance, so
    it is never narrower than an unshifted one.
    """
    degrees = max(float(toys.var(ddof=1)) / 2, float(toys.mean()), _SEARCHED_MASSES)
    return float(stats.chi2.logsf(min(statistic - toys.mean() + degrees, _LARGEST_CHI2), degrees))


def _log_p_value(statistic: float, toys: Array) -> tuple[float, bool]:
    """ln p, and whether it is extrapolated. Counting is exact for any number of toys, so it comes first."""
    above = int((toys >= statistic).sum())
    counted = math.log((above + 1) / (len(toys) + 1))
    return (counted, False) if above else (min(log_tail(statistic, toys), counted), True)


def significance(
    result: Result,
    n_toys: int = 200,
    *,
    seed: int = 0,
    workers: int = 1,
    scheduler: Any = None,
    progress: Progress | bool | None = None,
) -> Significance:
    """The p-value of the backgrounds alone, built-in and declared, allowing for the search over masses.

    Each pseudo-experiment has as many events as the sample. Those of a simulated background are drawn from
    it, and left out of its shape. The others are the sample's own, with their leptons turned at random as a
    whole. Unless a built-in background explains an event, its leptons are also paired at random, whatever
    their flavour, and their masses are blurred. Each is searched for a cascade just as the sample is.

    Args:
        result: From ``fit``, by the likelihood.
        n_toys: The number of pseudo-experiments, at least 10.
        seed: The same one gives the same p-value.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        progress: True for a bar, or a function that is called as ``progress(done, total)`` after each fit.
    """
    if not isinstance(result, Result):
        raise SettingsError(f"significance needs the Result of a fit, not a {type(result).__name__}")
    model = result.live().model
    if not has_likelihood(model):
        raise FitError("only the likelihood knows the backgrounds; fit with that method")
    seeds = [(require_count(seed, "seed", 0), k) for k in range(require_count(n_toys, "n_toys", 10))]
    cost = model.cost
    search = _Search(replace(cost.setup, nuisances=(), threads=1), model.parameters.fixed, model.constraints)
    statistic, null = _statistic(search, cost.columns, cost.weights)
    work = partial(_pseudo_experiment, search, null)
    toys = np.array(run_jobs(work, seeds, workers, scheduler, progress))
    log_p, is_extrapolated = _log_p_value(statistic, toys)
    sigma = max(-float(ndtri_exp(log_p)), 0.0)
    return Significance(math.exp(log_p), sigma, statistic, toys, is_extrapolated)
