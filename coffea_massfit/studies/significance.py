"""The p-value of the backgrounds alone, from pseudo-experiments."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtri_exp

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.results import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.background import Background
from coffea_massfit.model.background_shapes import SOFT_EVENTS, SmoothDileptons
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.costs import Setup
from coffea_massfit.model.objective import Placing, Summed
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.progress import Progress
from coffea_massfit.resources import Running, require_count
from coffea_massfit.sample.accumulator import columns_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.weights import canonical_order
from coffea_massfit.search.starts import basins
from coffea_massfit.setup.building import objective_of
from coffea_massfit.setup.options import has_likelihood
from coffea_massfit.text import printable
from coffea_massfit.toys.from_data import NoCascade, crossed_pairs
from coffea_massfit.toys.pseudo_data import PseudoData

LEAST_TOYS = 10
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
        counted = f"of {len(self.toys)} pseudo-experiments reach q₀ = {self.statistic:.1f}"
        if not self.is_extrapolated:
            return printable(
                f"The backgrounds alone have a p-value of {self.p_value:.2g}, which is {self.sigma:.1f}σ "
                f"and allows for the search over masses. {above} {counted}."
            )
        bound = 1 / (len(self.toys) + 1)
        return printable(
            f"The backgrounds alone have a p-value below {bound:.2g}, which is more than "
            f"{-ndtri_exp(math.log(bound)):.1f}σ and allows for the search over masses. 0 {counted}, and "
            f"the highest has {self.toys.max():.1f}. Only more of them can show a smaller one; p_value and "
            "sigma are extrapolated."
        )


class _Search(NamedTuple):
    """What a fit was told, with a setup for each category."""

    setups: Sequence[Setup]
    fixed: Mapping[str, float]
    constraints: tuple[Constraint, ...]


def _of_category(cost: Likelihood, values: Array) -> tuple[float, NoCascade]:
    """A category's q₀ at these ``values``, and its fit without a signal."""
    members, events, columns = cost.membership(values), cost.category.events, cost.columns
    rows, veto, components = events.rows, events.reference.accepted.veto, members.without_signal()
    alone = components.fit()
    chances = alone.sizes[:, None] * components.ratios / alone.total
    setup = cost.setup
    if setup.has_built_in:
        soft = members.names.index(SOFT_EVENTS)
        chances[-1] += chances[soft]  # they have no sharp feature to keep either
        chances[soft] = 0
    elif members.names:
        chances = np.vstack([chances, 0 * chances[0]])

    crossed, pairs = crossed_pairs(columns, rows.is_leptonic, veto), columns.last_two(rows.is_leptonic)
    masses = np.hstack([invariant_mass(p4[pairs].sum(axis=-2)) for p4 in (columns.p4, crossed)])
    smooth = SmoothDileptons(masses.ravel(), np.repeat(chances[-1] * cost.weights, masses.shape[1]))
    statistic = members.gain_over_backgrounds(
        *[rows.by_event(smooth.pairs(events.factors))] * setup.has_built_in
    )
    weighted = replace(columns, weight=cost.weights)
    # Where the backgrounds' yields are known from outside, an excess over them is evidence too.
    records = cost.described_backgrounds() if setup.controls or not setup.has_built_in else ()
    predictions = {record["name"]: record["prediction"] for record in records if record["prediction"]}
    return statistic, NoCascade(
        weighted,
        setup.recipe,
        setup.backgrounds,
        chances,
        crossed,
        smooth,
        rows.is_leptonic,
        veto,
        predictions,
    )


def _statistic(search: _Search, samples: Sequence[Columns]) -> tuple[float, Sequence[NoCascade]]:
    """q₀ after a quick search over the masses, which is the same for all events; and the null fits.

    The ``samples`` have the weights of a fit.
    """
    ordered = (columns.take(canonical_order(columns, columns.weight > 0)) for columns in samples)
    parts = tuple(
        Likelihood.together(
            [(columns, columns.weight, setup) for columns, setup in zip(ordered, search.setups)]
        )
    )
    model = objective_of(Summed(parts, (Placing(),) * len(parts)), search.fixed, search.constraints)
    values = model.values(basins(model)[0].point)
    learned = model.cost.at_level("comparable").learned(values, model.cost)
    gains, nulls = zip(*(_of_category(part, values) for part in learned.parts))
    return sum(gain for gain in gains if gain > 0) or max(gains), nulls


def _of_experiment(search: _Search, experiment: Sequence[tuple[Columns, list[Background]]]) -> float:
    """q₀ of a pseudo-experiment's events, beside what they have left of the simulated backgrounds."""
    setups = [replace(setup, backgrounds=tuple(left)) for setup, (_, left) in zip(search.setups, experiment)]
    return _statistic(search._replace(setups=setups), [columns for columns, _ in experiment])[0]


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

    Each pseudo-experiment has as many events as the sample; but with control regions, or without the built-in
    backgrounds, each declared one has a Poisson number around its predicted yield. Those of a simulated
    background are drawn from it, and left out of its shape. The others are the sample's own, with their
    leptons turned at random as a whole. Unless a built-in background explains an event, its leptons are also
    paired at random, whatever their flavour, and their masses are blurred. Each is searched for a cascade
    just as the sample is.

    Args:
        result: From ``fit``, by the likelihood.
        n_toys: The number of pseudo-experiments, at least 10.
        seed: The same one gives the same p-value.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        progress: By default a bar shows in a terminal or a notebook, and False silences it. A function is
            called as ``progress(done, total)`` after each fit.
    """
    if not isinstance(result, Result):
        raise SettingsError(f"significance needs the Result of a fit, not a {type(result).__name__}")
    model = result.live().model
    if not has_likelihood(model):
        raise FitError("only the likelihood knows the backgrounds; fit with that method")
    if result.topology.is_short:
        raise FitError(
            "the significance needs a step above Y, whose jets it scrambles, and two short chains have none; "
            "mf.limit gives the p-value of a simulated signal"
        )
    require_count(n_toys, "n_toys", LEAST_TOYS)
    setups = [replace(part.setup, nuisances=(), threads=1) for part in model.cost.parts]
    search = _Search(setups, model.parameters.fixed, model.constraints)
    statistic, nulls = _statistic(
        search, [replace(part.columns, weight=part.weights) for part in model.cost.parts]
    )
    drawn = [
        PseudoData(null.recipe, [null.draw], null.backgrounds, stream=k).experiments(seed)
        for k, null in enumerate(nulls)
    ]
    jobs = (
        [(columns_of(pseudo_data.sample), pseudo_data.backgrounds) for pseudo_data in experiment]
        for experiment in zip(*drawn)
    )
    toys = np.array(Running(workers, scheduler, progress).map(partial(_of_experiment, search), jobs, n_toys))
    log_p, is_extrapolated = _log_p_value(statistic, toys)
    sigma = max(-float(ndtri_exp(log_p)), 0.0)
    return Significance(math.exp(log_p), sigma, statistic, toys, is_extrapolated)
