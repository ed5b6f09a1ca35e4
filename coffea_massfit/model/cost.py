"""What every cost offers to the search and to the result."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.scales import guess_coordinates
from coffea_massfit.model.weights import some_rows
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.topology import Topology

_SECONDS_WORTH_THREADS = 3e-3
_EVENTS_TO_GUESS_FROM = 500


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


class Misfit(NamedTuple):
    """Kolmogorov's ``distance`` of the dilepton masses, and the shares of chains and events that misfit."""

    distance: float
    p_value: float
    lost_jets: float
    unrelated_met: float


@dataclass(frozen=True, eq=False)
class Setup:
    """What defines a cost, besides its events."""

    recipe: Recipe
    decay: Decay
    threads: int = 1
    cap: float | None = None
    summed: bool = False
    backgrounds: tuple[Any, ...] = ()
    nuisances: tuple[str, ...] = ()


class Cost(ABC):
    """The events' term of a model: a function of rows of parameter values. Weights are part of it."""

    name: ClassVar[str]
    symbol: ClassVar[str]
    latex: ClassVar[str]
    rise: ClassVar[str]  # the label of a profile's axis
    summary: ClassVar[str]  # for a reader of the report
    options: ClassVar[tuple[str, ...]]  # those of ``fit`` that not every cost takes
    terrain: ClassVar[Literal["smooth", "creased", "needled"]]  # which search can find its minimum
    is_probabilistic: ClassVar[bool] = True  # a rise of 1 is one standard deviation
    measures_response: ClassVar[bool] = False  # it is a normalised density of the jets
    compares_decays: ClassVar[bool] = False  # its values for different decays compare
    adapts = False  # whether a search may change it in the light of the masses that it finds
    is_rough = False  # real events scatter more than it expects, so even small samples get the sandwich
    seconds: float  # a rough size of one evaluation, which sets budgets; never a measured time

    def __init__(self, columns: Columns, weights: Array, setup: Setup) -> None:
        self.columns, self.weights, self.setup, self.decay = columns, weights, setup, setup.decay
        self._guess: Array | None = None

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        return None

    @abstractmethod
    def __call__(self, values: Array) -> Array: ...

    @abstractmethod
    def per_event(self, values: Array) -> Array:
        """Each event's unweighted term at one row of values, as all methods below take it."""

    @abstractmethod
    def events(self, values: Array) -> EventFits: ...

    def on(self, columns: Columns, weights: Array, **changes: Any) -> Self:
        """The same cost for other events, or with ``changes`` to its setup."""
        return type(self)(columns, weights, replace(self.setup, **changes))

    @property
    def focus(self) -> Array:
        """Per event, the chance that it is worth a search's attention."""
        return np.ones(len(self.columns))

    @property
    def size(self) -> float:
        """The effective number of events that may be signal."""
        return max(float(self.weights @ self.focus), 1.0)

    @property
    def is_in_focus(self) -> Array:
        """Per event. Even a sample without signal keeps ten."""
        focus = np.where(self.weights > 0, self.focus, -1)
        return np.asarray((self.weights > 0) & (focus >= min(0.1, np.sort(focus)[-10:][0])))

    def signal_size(self, values: Array) -> float:
        """The effective number of events that are signal."""
        share = self.fractions(values)
        return float(self.weights.sum()) * (share["signal"] + share["unrelated_met"] if share else 1.0)

    def part(self, n_events: int) -> Self:
        """On at most so many events, leaving out those that cannot be signal."""
        usable = self.is_in_focus
        if len(self.columns) <= n_events and usable.all():
            return self
        rows = some_rows(self.columns, usable, n_events)
        return self.on(self.columns.take(rows), self.weights[rows])

    def candidates_for_signal(self, values: Array) -> Self:
        """For the test against mixed events: on those that their dileptons alone do not rule out."""
        return self

    def guess(self) -> Array:
        """Each chain's edge and scales, as the events suggest them."""
        if self._guess is None:
            self._guess = self._guessed()
        return self._guess

    def _guessed(self) -> Array:
        rows = some_rows(self.columns, self.is_in_focus, _EVENTS_TO_GUESS_FROM)
        weights = (self.weights * (self.focus + 1e-3))[rows]
        return guess_coordinates(self.columns.take(rows), self.decay.topology, weights)

    def adapted(self, values: Array) -> Self | None:
        """A copy that has learnt from a first fit, if there is anything to learn."""
        return None

    def sketch(self) -> Self:
        """A faster copy, which differs by a small and smooth function of the parameters."""
        return self

    def softened(self) -> Self | None:
        """A copy without needles, if the cost has any."""
        return None

    def merit(self, values: Array) -> Array:
        """Per event, a figure that is higher the better its objects fit together."""
        return -self.per_event(values)

    def p_value(self, values: Array, events: EventFits) -> float | None:
        return None

    def fractions(self, values: Array) -> dict[str, float]:
        return {}

    def yields(self, values: Array) -> dict[str, tuple[float, float, float]]:
        return {}

    def draw(self, best: Array, values: Array, events: EventFits, size: int, seed: int) -> dict[str, Columns]:
        """About ``size`` events by component, in the yields of ``best``, with the signal's at ``values``."""
        return {}

    def misfit(self, values: Array, events: EventFits) -> Misfit | None:
        """How far the signal's events depart from the model, if the cost can tell."""
        return None

    def competing_cost(self, least: float) -> float:
        """Below this, another minimum is a rival."""
        return least + 4.0

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        """Known faults of the method that bear on this fit. ``relative_error`` is Y's, if uncalibrated."""
        yield from ()

    def worth_threads(self, n_points: int) -> int:
        return self.setup.threads if self.seconds * n_points > _SECONDS_WORTH_THREADS else 1
