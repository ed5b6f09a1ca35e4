"""Stand-ins for the data. Every study draws its experiments here, and only chooses their sources."""

import math
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from coffea_massfit.errors import FitError, MassFitWarning, SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.background import Background, read_backgrounds, rebuilt
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.nuisances import nonzero, read_nuisances, scales_by_category, shift_of
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, cached, columns_of, recipe_of
from coffea_massfit.sample.assembly import with_errors_of
from coffea_massfit.sample.columns import Columns, concatenate
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.weights import effective_size, with_positive_weights


class Part(NamedTuple):
    """One component's events in one experiment. ``rest`` is what they have left of a simulated background."""

    name: str
    columns: Columns
    rest: Sample | None = None


PartMaker = Callable[[np.random.Generator], Iterator[Sequence[Part]]]
"""It yields its parts of one experiment after another."""


def named_stream(seed: int, name: str) -> np.random.Generator:
    """The random stream of an uncertainty, which is the same in every category that has this name."""
    return np.random.default_rng([seed, 0, zlib.crc32(name.encode(errors="replace"))])


class Experiment(NamedTuple):
    """The ``parts``, the ``sample`` that they make, and the backgrounds and constraints for its fit.

    Data are not among the simulated events, so no background holds an event of the sample. Its detector is
    off by the ``nuisances``, which only ``constraints_of`` applies to the constraints.
    """

    parts: list[Part]
    sample: Sample
    backgrounds: list[Any]
    constraints: list[Constraint]
    nuisances: Mapping[str, float]


@dataclass(frozen=True)
class PseudoData:
    """Experiments with events from the ``sources``, as selected with the ``recipe``.

    Each is measured by a detector that is off within the ``uncertainties``, and measures its own constraints.
    The categories of one experiment each have a ``stream`` of their own.
    """

    recipe: Recipe
    sources: Sequence[PartMaker]
    backgrounds: Sequence[Any] = ()
    uncertainties: Mapping[str, float] | None = None
    constraints: Sequence[Callable[[np.random.Generator], Constraint]] = field(default=())
    stream: int = 0

    def _measured(self, part: Part, sizes: Mapping[str, float]) -> Part:
        if not sizes:
            return part
        kept = part.columns.take(np.flatnonzero(~shift_of(sizes).rejects(part.columns, self.recipe)))
        return part._replace(columns=shift_of(sizes).of_events(kept, self.recipe))

    def _without_drawn(self, parts: list[Part]) -> list[Any]:
        rests = {part.name: part.rest for part in parts if part.rest is not None}
        return [
            rebuilt(background, sample=rests[background.name])
            if isinstance(background, Background) and background.name in rests
            else background
            for background in self.backgrounds
        ]

    def experiments(self, seed: int) -> Iterator[Experiment]:
        """One at a time, for as long as the sources last. The same ``seed`` gives the same ones."""
        # With a stream each, one more source or uncertainty leaves the others' draws as they were.
        root = np.random.default_rng([require_count(seed, "seed", 0), self.stream])
        _, of_constraints, *streams = root.spawn(2 + len(self.sources))
        nuisances = [
            (name, size, named_stream(seed, name))
            for name, size in nonzero(read_nuisances(self.uncertainties)).items()
        ]
        for drawn in zip(*(source(rng) for source, rng in zip(self.sources, streams))):
            sizes = {name: rng.normal(0, size) for name, size, rng in nuisances}
            parts = [self._measured(part, sizes) for parts in drawn for part in parts]
            yield Experiment(
                parts,
                Sample(concatenate([part.columns for part in parts]).without_truth(), self.recipe),
                self._without_drawn(parts),
                [measure(of_constraints) for measure in self.constraints],
                sizes,
            )


def constraints_of(categories: Mapping[str, Experiment]) -> list[Constraint]:
    """The constraints of one experiment, which its categories' own detectors have measured."""
    scales = scales_by_category(
        {name: drawn.nuisances for name, drawn in categories.items()},
        {name: max(len(drawn.sample), 1) for name, drawn in categories.items()},
    )
    return [constraint.read_by(scales) for constraint in next(iter(categories.values())).constraints]


SIGNAL = "signal"
_MOST_DRAWN = 0.75  # of a background's simulation; the rest describes it to the fit


def drawable(sample: Sample, use_weights: bool = True) -> tuple[Sample, Array]:
    """The sample without negative weights, and the weights that its fits will see."""
    if not use_weights:
        return sample, np.ones(len(sample))
    sample = cached(sample, "positive", partial(with_positive_weights, sample))
    return sample, sample.column("weight")


def in_turn(columns: Columns, usable: Array, size: int) -> PartMaker:
    """Disjoint samples of the ``usable`` events in file order, and after those of fresh shuffles."""
    rows = np.flatnonzero(usable)
    if (per_pass := len(rows) // require_count(size, "size")) == 0:
        raise FitError(f"samples of {size} events cannot be drawn from {len(rows)}")

    def draw(rng: np.random.Generator) -> Iterator[list[Part]]:
        for passes in count():
            order = rng.permutation(rows) if passes else rows
            yield from (
                [Part(SIGNAL, columns.take(chosen))] for chosen in order[: per_pass * size].reshape(-1, size)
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


def by_poisson(columns: Columns, weights: Array, mean: float) -> PartMaker:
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
            f"the background {background.name!r} has too few selected events ({len(pool)}) to give {size} to "
            "a pseudo-experiment, and still be described by the rest; simulate more"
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


def as_expected(
    backgrounds: tuple[Any, ...], recipe: Recipe, seed: int, weight: float = 1.0, *, may_repeat: bool = False
) -> PartMaker:
    """A Poisson number of each background's events, around a yield that is drawn within its uncertainties."""

    def draw(rng: np.random.Generator) -> Iterator[list[Part]]:
        for means in drawn_yields(backgrounds, seed):
            yield [
                part_of(background, np.full(rng.poisson(mean), weight), recipe, rng, may_repeat=may_repeat)
                for background, mean in means
            ]

    return draw
