"""One category's events, counted in bins of the likelihood ratio at the tested masses."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import InputError, SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.yields import SIGNAL_LIKE, signal_terms
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.angles import Spin
from coffea_massfit.model.background import Background, rebuilt, require_like, varied_members
from coffea_massfit.model.nuisances import nonzero, read_nuisances, shift_of
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.assembly import with_errors_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.variations import Member
from coffea_massfit.sample.weights import effective_size, some_rows
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.building import cost_inputs
from coffea_massfit.setup.categories import Category, described
from coffea_massfit.setup.options import Options
from coffea_massfit.toys.pseudo_data import drawable

NEEDS_BACKGROUNDS = (
    "needs backgrounds with their expected yields, such as "
    'backgrounds=[mf.Background(zz, "ZZ", expected=100, uncertainty=0.1)], or [[backgrounds]] in the settings'
)
NO_SIGNAL = "no event of the simulated signal passes the selection"
_REFERENCE_EVENTS, _EVENTS_AT_ONCE = 500, 5000
# A bin needs so many effective simulated background events, so much background, and this share of the signal.
_LEAST_SIMULATED, _LEAST_BACKGROUND, _LEAST_SIGNAL = 3.0, 0.05, 0.02
_GROWTH = 2.0  # a bin holds so many times the background of all above it


class Process(NamedTuple):
    """The signal or a background in one category, of which so many events are ``expected``.

    ``rates`` are the relative uncertainties of that yield by name. Each of its ``variations`` has its way to
    combine, and its members with their factors on the yield.
    """

    name: str
    sample: Sample
    expected: float
    rates: Mapping[str, float]
    variations: Mapping[str, tuple[str, Sequence[tuple[Member, float]]]]
    is_free: bool = False
    is_from_data: bool = False


class Change(NamedTuple):
    """What one uncertainty does to some counts: rows of ``shifts``.

    If it ``is_pair``, they are the up and the down side of one nuisance. Otherwise each is a symmetric
    nuisance, and they add in quadrature.
    """

    shifts: Array
    is_pair: bool = False


class Template(NamedTuple):
    """A process's ``counts`` by bin, their statistical ``variances``, and the typical ``weight`` of one
    event."""

    name: str
    counts: Array
    variances: Array
    weight: float
    rates: Mapping[str, float]
    changes: Mapping[str, Change]
    is_free: bool = False


class Channel(NamedTuple):
    """A category's templates, the signal's first if it has one, and its ``observed`` counts.

    The last bin is the most signal-like.
    """

    name: str
    templates: list[Template]
    observed: Array


def require_yields(backgrounds: Sequence[Any], what: str = "a limit") -> None:
    """Raises unless there are backgrounds, each of them events with an expected yield."""
    for background in backgrounds or [None]:
        if not isinstance(background, Background) or background.expected is None:
            culprit = f"; {getattr(background, 'name', background)!r} has none" * (background is not None)
            raise SettingsError(f"{what} {NEEDS_BACKGROUNDS}{culprit}")


@pickled_by_name
class Discriminant:
    """A score of how much each event looks like a signal with given masses, for your own statistics.

    It is ln of the event's density as signal over its density as one of the backgrounds, which is what
    ``limit`` bins. Only simulation shapes it, so it is one function for every sample. It can be pickled, and
    so be a part of your processor.

    Args:
        simulated: Signal events under the cuts of your data.
        true_masses: Those of the simulated signal, in GeV.
        backgrounds: Each a ``Background``. Several need their expected yields, which set their shares.
        detector: As for ``fit``.
        hypothesis: As for ``fit``.
        spin: As for ``fit``.
        use_weights: Whether to honour the signal's weights.

    Examples:
        >>> import coffea_massfit as mf
        >>> signal = mf.generate((540, 177, 143, 96), 100, smearing=0.05).sample()
        >>> other = mf.generate((900, 420, 300, 60), 100, seed=1, smearing=0.05).sample()
        >>> score = mf.Discriminant(signal, (540, 177, 143, 96), backgrounds=[mf.Background(other)])
        >>> bool(score(signal).mean() > 0 > score(other).mean())
        True
    """

    def __init__(
        self,
        simulated: Sample,
        true_masses: Any,
        *,
        backgrounds: Iterable[Background],
        detector: Detector | None = None,
        hypothesis: str = "cascade",
        spin: Spin = None,
        use_weights: bool = True,
    ) -> None:
        category = described(
            simulated, backgrounds=backgrounds, detector=detector, use_weights=use_weights
        ).categories[PLAIN]
        if len(category.backgrounds) != 1 or not isinstance(category.backgrounds[0], Background):
            require_yields(category.backgrounds, "a discriminant")
        if len(simulated) == 0:
            raise InputError(NO_SIGNAL)
        pool, weights = drawable(simulated, use_weights)
        shapes = [rebuilt(background, variations=None) for background in category.backgrounds]
        self._category = replace(
            category,
            sample=pool[some_rows(columns_of(pool), weights > 0, _REFERENCE_EVENTS)],
            backgrounds=shapes,
        )
        self._decay = hypothesis, spin
        self._masses = (
            Options(hypothesis=hypothesis, spin=spin)
            .decay(recipe_of(simulated))
            .read(true_masses, "true masses")
        )
        self._mark = uuid.uuid4().hex

    def __hash__(self) -> int:
        return hash(self._mark)

    def __eq__(self, other: object) -> bool:
        """Copies are equal, so that a worker builds the densities once for all its chunks."""
        return isinstance(other, Discriminant) and self._mark == other._mark

    @lru_cache(maxsize=2)  # noqa: B019
    def _built(self) -> tuple[Likelihood, Array]:
        options = Options("likelihood", self._decay[0], spin=self._decay[1])
        cost = Likelihood.build(*cost_inputs(self._category, options)[0])
        values = cost.decay.completed(self._masses)
        return Likelihood.learned([(cost, values)])[0], values

    def _of_columns(self, columns: Columns) -> Array:
        cost, values = self._built()
        found = cost.on(columns, np.ones(len(columns))).category.membership(values)
        signal = signal_terms(found.ratios, slice(None), tuple(found.mixture.start[:SIGNAL_LIKE]))[0]
        expected = np.array([background.expected or 1.0 for background in self._category.backgrounds])
        return np.asarray(
            np.log(signal / (expected @ found.backgrounds[: len(expected)] / expected.sum() + 1e-300))
        )

    def __call__(self, sample: Sample, shift: Mapping[str, float] | None = None) -> Array:
        """One number for each event, in the sample's order.

        Args:
            sample: Events under the cuts of the simulation.
            shift: By nuisance, the fraction by which to shift the detector first, such as
                ``{"jet_scale": 0.02}``.
        """
        recipe = self._built()[0].setup.recipe
        require_like(sample, recipe_of(self._category.sample), "the scored sample", is_loose=True)
        if len(sample) == 0:
            return np.zeros(0)
        columns = with_errors_of(recipe.detector, columns_of(sample).without_truth(), recipe_of(sample))
        columns, scores = replace(columns, entry=np.arange(len(columns))), np.full(len(columns), -np.inf)
        read_nuisances({name: abs(size) for name, size in (shift or {}).items()})
        columns = shift_of(shift).of_events(columns, recipe) if shift else columns
        for start in range(0, len(columns), _EVENTS_AT_ONCE):
            some = columns.take(np.arange(start, min(start + _EVENTS_AT_ONCE, len(columns))))
            scores[some.entry] = self._of_columns(some)
        return scores


Score = Callable[..., Array]


def _only_counted(sample: Sample, shift: Any = None) -> Array:
    """The ``Score`` of a region with a single bin."""
    return np.zeros(len(sample))


def _weights(sample: Sample, total: float, use_weights: bool) -> Array:
    """The weights of the events, which add up to ``total``."""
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
    return np.bincount(np.searchsorted(edges, scores, "right"), weights, len(edges) + 1).astype(float)


def _combined(shifts: Array, combine: str) -> Change:
    """One uncertainty from the ``shifts`` of a variation's members."""
    if len(shifts) == 2 and combine != "hessian":
        return Change(shifts, is_pair=True)
    if combine == "envelope":  # the signs are those of the first member that moves anything
        leading = shifts[abs(shifts).any(axis=1).argmax()]
        return Change((abs(shifts).max(axis=0) * np.where(leading < 0, -1, 1))[None])
    return Change(shifts / np.sqrt(len(shifts) if combine == "rms" else 1))


def _changes(
    process: Process, category: Category, score: Score, scores: Array, edges: Array
) -> Iterator[tuple[str, Change]]:
    """Each uncertainty's name, and how it changes the counts."""
    use_weights, columns = bool(category.use_weights) or process.is_from_data, columns_of(process.sample)
    weights = _weights(process.sample, process.expected, use_weights)
    nominal = _counts(scores, weights, edges)
    for name, size in nonzero(None if process.is_from_data else category.uncertainties).items():
        sides = {name: size}, {name: -size}
        lost = [shift_of(side).rejects(columns, recipe_of(process.sample)) for side in sides]
        # The sample lacks the events that a shift would bring in. They are like those that the other takes
        # out.
        up, down = (
            _counts(score(process.sample, side), weights * ~gone, edges)
            + _counts(scores, weights * gained, edges)
            for side, gone, gained in zip(sides, lost, lost[::-1])
        )
        yield name, Change(((up - down) / 2)[None])
    for name, (combine, members) in process.variations.items():
        varied = [
            _counts(score(member), _weights(member, factor * process.expected, use_weights), edges)
            if isinstance(member, Sample)
            else _counts(scores, weights * member, edges)
            for member, factor in members
        ]
        yield name, _combined(varied - nominal, combine)


def channel(name: str, category: Category, signal: Process | None, masses: Any, options: Options) -> Channel:
    """A category's counts, in bins that follow from simulation alone. Without a signal, it has one."""
    processes = [
        Process(b.name, b.sample, b.expected, b.rates, varied_members(b), b.free, b.from_data)
        for b in category.backgrounds
    ]
    score: Score = _only_counted
    if signal is not None and not category.control:
        score = Discriminant(
            signal.sample,
            masses,
            backgrounds=category.backgrounds,
            detector=category.detector or category.sample.detector,
            hypothesis=options.hypothesis,
            spin=options.spin,
            use_weights=bool(category.use_weights),
        )
    processes = processes if signal is None else [signal, *processes]
    scored = [
        (
            score(process.sample),
            _weights(process.sample, process.expected, bool(category.use_weights) or process.is_from_data),
        )
        for process in processes
    ]
    edges, templates = np.zeros(0), []
    if score is not _only_counted:
        of_backgrounds, weights = map(np.concatenate, zip(*scored[1:]))
        edges = _edges(scored[0], (of_backgrounds, weights))
    for process, (scores, weights) in zip(processes, scored):
        counts, variances = (_counts(scores, weights**power, edges) for power in (1, 2))
        changes, typical = (
            dict(_changes(process, category, score, scores, edges)),
            weights @ weights / abs(weights).sum(),
        )
        templates.append(
            Template(process.name, counts, variances, typical, process.rates, changes, process.is_free)
        )
    return Channel(name, templates, _counts(score(category.sample), np.ones(len(category.sample)), edges))
