"""What every cost offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import kolmogorov

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decay import Decay, Level
from coffea_massfit.model.pair_mass import PairDistribution
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.spectra import WorstBin, round_edges, worst_bin
from coffea_massfit.sample.weights import effective_size, some_rows
from coffea_massfit.settings.topology import Topology

_SECONDS_WORTH_THREADS = 1e-3


@pickled_by_name
@dataclass(frozen=True, eq=False)
class EventFits:
    """Each event at the fitted masses, in the sample's order.

    Attributes:
        cost: The event's term, unweighted.
        combination: By (event, chain), the slots of the sample's ``p4`` in decay order, as
            (upper jet, jet, near, far), with −1 for a lost or absent particle.
        invisible: By (event, chain), the invisible particle's (px, py, pz, E) in GeV.
        signal_probability: That the event holds both chains and their MET; for the likelihood only.
    """

    cost: Array
    combination: Array
    invisible: Array
    signal_probability: Array | None = None


def reordered(events: EventFits, rows: Array) -> EventFits:
    """The fits of these ``rows``."""
    return EventFits(**{name: column[rows] for name, column in vars(events).items() if column is not None})


class BackgroundPairs(NamedTuple):
    """Dilepton masses in GeV with their weights: those ``seen`` as this background, and ``simulated``."""

    seen: tuple[Array, Array]
    simulated: tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Misfit:
    """How far the events depart from the model.

    For each category, ``dileptons`` holds the model's distribution, the sample's m² by (row, chain), and each
    row's weight as signal. ``lost_jets`` and ``unrelated_met`` are the shares of chains and of events that
    misfit. ``backgrounds`` are the simulated ones, and ``others`` the masses and weights of what is left.
    """

    dileptons: tuple[tuple[PairDistribution, Array, Array], ...]
    lost_jets: float = 0.0
    unrelated_met: float = 0.0
    backgrounds: tuple[BackgroundPairs, ...] = ()
    others: tuple[tuple[Array, Array], ...] = ()

    @classmethod
    def pooled(cls, parts: Sequence["Misfit"]) -> "Misfit":
        """The misfit of several categories together."""
        dileptons = tuple(dilepton for part in parts for dilepton in part.dileptons)
        sizes = [weights.sum() + 1e-100 for _, _, weights in dileptons]
        shares = [(part.lost_jets, part.unrelated_met) for part in parts]
        lost, unrelated = np.average(shares, axis=0, weights=sizes).tolist()
        backgrounds = tuple(pairs for part in parts for pairs in part.backgrounds)
        return cls(dileptons, lost, unrelated, backgrounds, tuple(p for part in parts for p in part.others))

    @cached_property
    def kolmogorov(self) -> tuple[float, float]:
        """Kolmogorov's distance of the dilepton masses from the model's, and its p-value."""
        ranks, weights = map(
            np.concatenate, zip(*(model.ranks(m2, row_weights) for model, m2, row_weights in self.dileptons))
        )
        order = np.argsort(ranks)
        weights = weights[order] + 1e-100
        gap = float(abs((np.cumsum(weights) - weights / 2) / weights.sum() - ranks[order]).max())
        return gap, float(kolmogorov(gap * min(effective_size(weights), weights.sum()) ** 0.5))

    @cached_property
    def worst_bin(self) -> WorstBin:
        """Among the bins in which the dilepton masses are plotted.

        Kolmogorov's test hardly feels a narrow bump. The built-in backgrounds follow the data, so they take
        no part in the test, and count as both seen and expected.
        """
        masses = [np.sqrt(m2[:, model.leptonic].T) for model, m2, _ in self.dileptons]
        edges = round_edges(np.concatenate([mass.ravel() for mass in masses]))

        def counts(values: Array, weights: Array) -> Array:
            weights = np.broadcast_to(weights, values.shape)
            return np.histogram(values.clip(0, edges[-1]), edges, weights=weights)[0]

        seen, expected, variance = np.zeros((3, len(edges) - 1))
        for (model, _, weights), values in zip(self.dileptons, masses):
            below = model.shares_below(np.tile(edges[1:-1, None] ** 2, 2))
            expected += weights.sum() * np.diff(below, prepend=0, append=1).sum(axis=0)
            seen += counts(values, weights)
        for background in self.backgrounds:
            values, weights = background.simulated
            seen += counts(*background.seen)
            expected += counts(values, weights)
            variance += counts(values, weights**2)
        return worst_bin(edges, seen, expected, variance, sum(counts(*pairs) for pairs in self.others))

    def p_value(self) -> float:
        """The p-value of the worse of both tests, allowing for there being two."""
        least = min(self.kolmogorov[1], self.worst_bin.p_value)
        return least * (2 - least)


class Allowance(NamedTuple):
    """How far a method's masses can be biased, as fractions.

    All move together along the ``valley`` by a share of Y. The others are of the jet-lepton mass ``scale``,
    of the dilepton ``edge``, and of the ``split`` of Y − N into its two steps.
    """

    valley: float
    scale: float
    edge: float
    split: float


@dataclass(frozen=True, eq=False)
class Setup:
    """What defines a cost, besides its events. It bears the ``prior_share`` of the prior on the masses."""

    recipe: Recipe
    decay: Decay
    threads: int = 1
    cap: float | None = None
    summed: bool = False
    backgrounds: tuple[Any, ...] = ()
    densities: tuple[Any, ...] = ()
    nuisances: tuple[str, ...] = ()
    prior_share: float = 1.0
    controls: tuple[Any, ...] = ()
    has_built_in: bool = True


CostInputs = tuple[Columns, Array, Setup]
"""The arguments of ``Cost.build``."""


@dataclass(frozen=True, eq=False)
class Cost(ABC):
    """The term of one category of events: a function of rows of parameter values. Weights are part of it."""

    name: ClassVar[str]
    symbol: ClassVar[str]
    latex: ClassVar[str]
    rise: ClassVar[str]  # the label of a profile's axis
    summary: ClassVar[str]  # for a reader of the report
    options: ClassVar[tuple[str, ...]]  # those of ``fit`` that not every cost takes
    ratio_prior: ClassVar[str] = "artanh(X/Y) and artanh(N/X)"  # in what its prior is flat
    is_probabilistic: ClassVar[bool] = True  # a rise of 1 is one standard deviation
    is_rugged: ClassVar[bool] = False  # its deepest dip is mostly luck, so a result is the posterior's mean
    least_score: ClassVar[float] = 4.5  # of a cascade against mixed events; docs/accuracy.md has its rates
    columns: Columns
    weights: Array
    setup: Setup

    @classmethod
    def build(cls, columns: Columns, weights: Array, setup: Setup) -> Self:
        """The cost of these events."""
        return cls(columns, weights, setup)

    @classmethod
    def together(cls, categories: Sequence[CostInputs]) -> Sequence[Self]:
        """The costs of one fit's ``categories``."""
        return [cls.build(*category) for category in categories]

    @classmethod
    @abstractmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        """The reason why it cannot fit such events, or None if it can."""

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """The cost at each row of ``values``, shaped (rows,)."""

    @abstractmethod
    def per_event(self, values: Array) -> Array:
        """Each event's unweighted term at one row of ``values``, as all methods below take it."""

    @abstractmethod
    def events(self, values: Array) -> EventFits:
        """Each event's term and best reconstruction."""

    @abstractmethod
    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        """Known faults of the method that bear on this fit. ``relative_error`` is Y's, if uncalibrated."""

    @abstractmethod
    def guide(self) -> "Cost":
        """A cost with wider basins, in which a search first looks for this one's."""

    @property
    def decay(self) -> Decay:
        """The hypothesis that is fitted."""
        return self.setup.decay

    @property
    def allowance(self) -> Allowance | None:
        """How far its masses can be biased until they are calibrated, if its intervals allow for that."""
        return None

    def on(self, columns: Columns, weights: Array) -> Self:
        """The same cost for other events."""
        return self.build(columns, weights, self.setup)

    def with_decay(self, decay: Decay) -> Self:
        """The same events under another hypothesis."""
        return self.build(self.columns, self.weights, replace(self.setup, decay=decay))

    @classmethod
    def learned(
        cls, categories: Sequence[tuple[Self, Array]], like: Sequence[Self] | None = None
    ) -> Sequence[Self]:
        """The costs of one fit, with whatever they can learn only once the masses are roughly known.

        Each comes with one row of values. They stay comparable with costs of the same events that they are
        ``like``.
        """
        return [cost for cost, _ in categories]

    def stored(self) -> dict[str, Any]:
        """What it has learned, as plain values for a pickle."""
        return {}

    @classmethod
    def restored(cls, categories: Sequence[Self], stored: Sequence[Mapping[str, Any]]) -> Sequence[Self]:
        """The costs of one fit, with what others have ``stored``."""
        return categories

    def clearings(self, values: Array) -> Iterator[Self]:
        """The cost on parts of the events, in which a background that dominates at ``values`` hides less."""
        yield from ()

    def near(self, values: Array) -> Self:
        """A faster cost that is about the same around one row of ``values``; itself, if there is none."""
        return self

    @cached_property
    def signal_chance(self) -> Array:
        """Per event, the chance that it is signal, before any mass is known."""
        return np.ones(len(self.columns))

    @property
    def is_plausible(self) -> Array:
        """Per event, whether it may be signal."""
        return plausible(self.signal_chance, self.weights)

    def part(self, n_events: int) -> Self:
        """The same cost on at most so many events, leaving out those that cannot be signal."""
        usable = self.is_plausible
        if len(self.columns) <= n_events and usable.all():
            return self
        return self.take(some_rows(self.columns, usable, n_events))

    def take(self, rows: Array) -> Self:
        """The same cost on these of its events."""
        return self.on(self.columns.take(rows), self.weights[rows])

    def signal_size(self, values: Array) -> float:
        """The effective number of events that are signal at one row of ``values``."""
        return float(self.weights.sum())

    def for_ranking(self, values: Array) -> Self:
        """The cost whose ``scores`` are set against those of mixed events."""
        return self

    def scores(self, values: Array) -> Array:
        """Per event, a figure that is higher the better its jets and its MET fit a cascade."""
        return -self.per_event(values)

    @property
    def known_failure(self) -> str | None:
        """Why no masses from such events may be quoted, if that is known."""
        return None

    def misfit(self, values: Array) -> Misfit | None:
        """How far the events depart from the cost's model of them, if it has one."""
        return None

    def p_value(self, values: Array) -> float | None:
        """The p-value of the goodness of fit, for a cost that has a scale for one but no ``misfit``."""
        return None

    def competing_cost(self, least: float, leeway: float = 1.0) -> float:
        """The cost below which another minimum competes with one at ``least``, or comes within
        ``leeway`` times that.
        """
        return least + 4.0 * leeway


class SmoothCost(Cost):
    """One that has derivatives. The others have a kink wherever an event's best combination changes."""

    @abstractmethod
    def with_densities(self, values: Array) -> tuple[Array, Array]:
        """The cost at a few rows of ``values``, and each event's density there, up to a common factor."""

    @abstractmethod
    def at_level(self, level: Level) -> Self:
        """The same cost, resolved more or less finely."""


def plausible(chance: Array, weights: Array) -> Array:
    """Per event, whether its ``chance`` of being signal is worth a search. At least ten events are."""
    chance = np.where(weights > 0, chance, -1)
    return np.asarray((weights > 0) & (chance >= min(0.1, np.sort(chance)[-10:][0])))


def in_batches(function: Callable[[Array], Array], values: Array, per_row: int, most: int = 1 << 19) -> Array:
    """``function`` of rows of ``values``, in batches of at ``most`` so many numbers, at ``per_row`` each."""
    step = max(most // per_row, 1)
    if len(values) <= step:
        return function(values)
    return np.concatenate([function(values[start : start + step]) for start in range(0, len(values), step)])


def useful_threads(threads: int, seconds: float) -> int:
    """How many of the ``threads`` pay off for work of about so many ``seconds``.

    No result depends on that.
    """
    return threads if seconds > _SECONDS_WORTH_THREADS else 1
