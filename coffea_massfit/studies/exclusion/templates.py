"""One category's events, counted in bins of the likelihood ratio at the tested masses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coffea_massfit.inference.setup.building import cost_inputs
from coffea_massfit.inference.setup.categories import Category
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.kinematics.yields import SIGNAL_LIKE, signal_terms
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.model.parameters.nuisances import nonzero, shift_of
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.variations import Member, independent
from coffea_massfit.sample.weights import effective_size, some_rows
from coffea_massfit.toys.sources import drawable

_REFERENCE_EVENTS, _EVENTS_AT_ONCE = 500, 5000
# A bin needs so many effective simulated background events, so much background, and this share of the signal.
_LEAST_SIMULATED, _LEAST_BACKGROUND, _LEAST_SIGNAL = 3.0, 0.05, 0.02
_GROWTH = 2.0  # a bin holds so many times the background of all above it


class Process(NamedTuple):
    """A simulated signal or background, of which so many events are ``expected``, within an ``uncertainty``.

    Each of its ``variations`` has its way to combine, and its members with their factors on the yield.
    """

    name: str
    sample: Sample
    expected: float
    uncertainty: float
    variations: Mapping[str, tuple[str, Sequence[tuple[Member, float]]]]


class Template(NamedTuple):
    """A process's ``counts`` by bin, with their statistical ``errors``.

    ``changes`` are by uncertainty: rows of independent changes of the counts.
    """

    name: str
    counts: Array
    errors: Array
    uncertainty: float
    changes: dict[str, Array]


class Channel(NamedTuple):
    """A category's templates, the signal's first, and its ``observed`` counts. The last bin is the most
    signal-like.
    """

    name: str
    templates: list[Template]
    observed: Array


class Discriminant:
    """ln of an event's density as signal, over that as one of the expected backgrounds.

    Only simulation shapes it, so it is the same function for every sample.
    """

    def __init__(self, category: Category, signal: Sample, masses: Array, options: Options) -> None:
        pool, weights = drawable(signal, bool(category.use_weights))
        part = pool[some_rows(columns_of(pool), weights > 0, _REFERENCE_EVENTS)]
        own = replace(category, sample=part, detector=category.detector or category.sample.detector)
        cost = Likelihood.build(*cost_inputs(own, options)[0])
        self._values = cost.decay.completed(masses)
        (self._cost,), self._backgrounds = Likelihood.learned([(cost, self._values)]), category.backgrounds

    def _of_columns(self, columns: Columns) -> Array:
        found = self._cost.on(columns, np.ones(len(columns))).category.membership(self._values)
        signal = signal_terms(found.ratios, slice(None), tuple(found.mixture.start[:SIGNAL_LIKE]))[0]
        expected = np.array([background.expected for background in self._backgrounds])
        return np.asarray(
            np.log(signal / (expected @ found.backgrounds[: len(expected)] / expected.sum() + 1e-300))
        )

    def __call__(self, sample: Sample, shift: Mapping[str, float] | None = None) -> Array:
        """By event, for a detector that is off by this ``shift``."""
        recipe = self._cost.setup.recipe
        columns = with_errors_of(recipe.detector, columns_of(sample).without_truth(), recipe_of(sample))
        columns, scores = replace(columns, entry=np.arange(len(columns))), np.full(len(columns), -np.inf)
        columns = shift_of(shift).of_events(columns, recipe) if shift else columns
        for start in range(0, len(columns), _EVENTS_AT_ONCE):
            some = columns.take(np.arange(start, min(start + _EVENTS_AT_ONCE, len(columns))))
            scores[some.entry] = self._of_columns(some)
        return scores


def _weights(sample: Sample, total: float, use_weights: bool) -> Array:
    """Those of its events, which add up to ``total``."""
    weights = sample.column("weight") if use_weights else np.ones(len(sample))
    return np.asarray(weights * total / weights.sum())


def _edges(signal: tuple[Array, Array], background: tuple[Array, Array]) -> Array:
    """From the scores and the weights of each. A bin ends at a background event, so none is without one."""
    order = np.argsort(-background[0])
    (scores, weights), edges = (array[order] for array in background), list[float]()
    start, above, left = 0, 0.0, 1.0
    sums, squares = np.append(0, np.cumsum(weights)), np.append(0, np.cumsum(weights**2))
    for stop in range(1, len(scores)):
        count = sums[stop] - sums[start]
        if count < max(_LEAST_BACKGROUND, _GROWTH * above) or count**2 < (_LEAST_SIMULATED - 1e-6) * (
            squares[stop] - squares[start]
        ):
            continue
        below = signal[1] @ (signal[0] < scores[stop - 1]) / signal[1].sum()
        if sums[-1] - sums[stop] < count or effective_size(weights[stop:]) < _LEAST_SIMULATED:
            break
        if left - below >= _LEAST_SIGNAL and scores[stop] < scores[stop - 1]:
            edges.append(scores[stop - 1])
            start, above, left = stop, sums[stop], below
        if left < _LEAST_SIGNAL:
            break
    return np.array(edges[::-1])


def _counts(scores: Array, weights: Array, edges: Array) -> Array:
    return np.bincount(np.searchsorted(edges, scores, "right"), weights, len(edges) + 1)


def _met_loss(sample: Sample, weights: Array, shift: Mapping[str, float]) -> float:
    """The share of the events that this ``shift`` takes below the MET cut."""
    if (least := sample.selection.min_met) is None:
        return 0.0
    moved = shift_of(shift).of_events(replace(columns_of(sample), weight=weights), recipe_of(sample))
    return float(moved.weight @ (transverse(moved.met) < least) / weights.sum())


def _changes(
    process: Process, category: Category, discriminant: Discriminant, scores: Array, edges: Array
) -> Iterator[tuple[str, Array]]:
    """Each uncertainty's name, and the rows by which it changes the counts."""
    use_weights = bool(category.use_weights)
    weights = _weights(process.sample, process.expected, use_weights)
    nominal = _counts(scores, weights, edges)
    for name, size in nonzero(category.uncertainties).items():
        sides = {name: size}, {name: -size}
        up, down = (_counts(discriminant(process.sample, side), weights, edges) for side in sides)
        # The sample lacks the events that a shift would bring in, so as many come in as the other one takes
        # out.
        gain = _met_loss(process.sample, weights, sides[1]) - _met_loss(process.sample, weights, sides[0])
        yield name, ((up - down) / 2 + gain * nominal)[None]
    for name, (combine, members) in process.variations.items():
        varied = [
            _counts(discriminant(own), _weights(own, factor * process.expected, use_weights), edges)
            if isinstance(own, Sample)
            else _counts(scores, weights * own, edges)
            for own, factor in members
        ]
        yield name, independent(varied - nominal, combine, varied - nominal)


def channel(name: str, category: Category, signal: Process, masses: Array, options: Options) -> Channel:
    """The binning follows from the simulation alone."""
    discriminant, use_weights = (
        Discriminant(category, signal.sample, masses, options),
        bool(category.use_weights),
    )
    processes = [signal, *map(_of_background, category.backgrounds)]
    scored = [
        (discriminant(process.sample), _weights(process.sample, process.expected, use_weights))
        for process in processes
    ]
    of_backgrounds, weights = map(np.concatenate, zip(*scored[1:]))
    edges, templates = _edges(scored[0], (of_backgrounds, weights)), []
    for process, (scores, weights) in zip(processes, scored):
        counts, squares = (_counts(scores, weights**power, edges) for power in (1, 2))
        # A bin without a simulated event could well have had one.
        errors = np.where(squares > 0, np.sqrt(squares), weights @ weights / abs(weights).sum())
        changes = dict(_changes(process, category, discriminant, scores, edges))
        templates.append(Template(process.name, counts.clip(0), errors, process.uncertainty, changes))
    observed = _counts(discriminant(category.sample), np.ones(len(category.sample)), edges)
    return Channel(name, templates, observed)


def _of_background(background: Background) -> Process:
    varied = {
        name: (combine, [(member, 1.0) for member in members])
        for name, (combine, members) in background.members().items()
    }
    return Process(
        background.name, background.sample, background.expected or 0.0, background.uncertainty, varied
    )
