"""Sources of pseudo-data that draw from simulation."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from coffea_massfit.errors import FitError, MassFitWarning, SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.backgrounds.simulated import Background, read_backgrounds
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, cached, columns_of, recipe_of
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.positive_weights import with_positive_weights
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.toys.pseudo_data import Part, Source, named_stream

SIGNAL = "signal"
_MOST_DRAWN = 0.75  # of a background's simulation; the rest describes it to the fit


def drawable(sample: Sample, use_weights: bool = True) -> tuple[Sample, Array]:
    """The sample without negative weights, and the weights that its fits will see."""
    if not use_weights:
        return sample, np.ones(len(sample))
    sample = cached(sample, "positive", partial(with_positive_weights, sample))
    return sample, sample.column("weight")


def in_turn(columns: Columns, usable: Array, size: int) -> Source:
    """Disjoint samples of the ``usable`` events in file order, and after those of fresh shuffles."""
    rows = np.flatnonzero(usable)
    if (per_pass := len(rows) // require_count(size, "size")) == 0:
        raise FitError(f"samples of {size} events cannot be drawn from {len(rows)}")

    def draw(rng: np.random.Generator) -> Iterator[list[Part]]:
        for passes in count():
            order = rng.permutation(rows) if passes else rows
            yield from (
                [Part(SIGNAL, columns.take(own))] for own in order[: per_pass * size].reshape(-1, size)
            )

    return draw


def _distinct_rows(weights: Array, size: int, rng: np.random.Generator, what: str) -> Array:
    """So many, each with a chance that follows its weight."""
    if size > np.count_nonzero(weights):
        raise FitError(
            f"a pseudo-experiment needs {size} events of {what}, but it has only "
            f"{np.count_nonzero(weights)}; simulate more"
        )
    return np.sort(rng.choice(len(weights), size, replace=False, p=weights / weights.sum()))


def by_poisson(columns: Columns, weights: Array, mean: float) -> Source:
    """A Poisson number of the signal's events, which are drawn by their weights and then count once each."""
    if not isinstance(mean, Real) or isinstance(mean, bool) or not 0 < mean < math.inf:
        raise SettingsError(f"signal is the positive number of events that you expect, not {mean!r}")

    def draw(rng: np.random.Generator) -> Iterator[list[Part]]:
        while True:
            events = columns.take(_distinct_rows(weights, int(rng.poisson(mean)), rng, SIGNAL))
            yield [Part(SIGNAL, replace(events, weight=np.ones(len(events))))]

    return draw


def part_of(
    background: Background,
    weights: Array,
    recipe: Recipe,
    rng: np.random.Generator,
    *,
    may_repeat: bool = False,
) -> Part:
    """An event of the background for each of the ``weights``, with the errors of the ``recipe``'s detector.

    If it ``may_repeat`` events, it leaves at least half of the simulation.
    """
    (pool, chances), size = drawable(background.sample), len(weights)
    if size > _MOST_DRAWN * len(pool) and not may_repeat:
        raise FitError(
            f"a pseudo-experiment needs {size} events of the background {background.name!r}, which leaves "
            f"too few of its {len(pool)} to describe it; simulate more"
        )
    most = max(int(effective_size(chances) / 2), 1) if may_repeat else size
    distinct = _distinct_rows(chances, min(size, most), rng, background.name)
    rows, rest = (
        np.append(distinct, rng.choice(distinct, size - len(distinct))),
        np.delete(np.arange(len(pool)), distinct),
    )
    events = with_errors_of(recipe.detector, columns_of(pool).take(rows), recipe_of(pool))
    return Part(background.name, replace(events, weight=weights), pool[rest] if chances[rest].any() else None)


def usable_backgrounds(given: Any, recipe: Recipe) -> tuple[Any, ...]:
    """A user's backgrounds, with a warning for each one of which no events can be drawn."""
    simulated, densities = read_backgrounds(given, recipe)
    for name in [background.name for background in simulated if background.expected is None] + [
        density.name for density in densities
    ]:
        message = f"The background {name!r} has no expected yield, so pseudo-experiments hold none of it."
        warnings.warn(message, MassFitWarning, stacklevel=3)
    return (*simulated, *densities)


def drawn_yields(backgrounds: Iterable[Any], seed: int) -> Iterator[list[tuple[Background, float]]]:
    """For one experiment after another, each background that has a yield, drawn within its uncertainties."""
    counted = [
        background for background in backgrounds if isinstance(background, Background) and background.expected
    ]
    streams = {name: named_stream(seed, name) for background in counted for name in background.rates}

    def factor(size: float, quantile: float) -> float:
        return float(gammaincinv(size**-2, quantile if size > 0 else 1 - quantile) * size**2)

    while True:
        quantiles = {name: stream.random() for name, stream in streams.items()}
        factors = [
            math.prod(factor(size, quantiles[name]) for name, size in b.rates.items()) for b in counted
        ]
        yield [
            (background, (background.expected or 0.0) * product)
            for background, product in zip(counted, factors)
        ]


def as_expected(backgrounds: tuple[Any, ...], recipe: Recipe, seed: int, weight: float = 1.0) -> Source:
    """A Poisson number of each background's events, around a yield that is drawn within its uncertainties."""

    def draw(rng: np.random.Generator) -> Iterator[list[Part]]:
        for means in drawn_yields(backgrounds, seed):
            yield [
                part_of(background, np.full(rng.poisson(mean), weight), recipe, rng)
                for background, mean in means
            ]

    return draw
