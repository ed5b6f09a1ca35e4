"""What the mixture asks of each background."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.likelihood.preparation.prepared import PreparedEvents
from coffea_massfit.likelihood.signal import SignalDensity
from coffea_massfit.model.backgrounds.density import BackgroundDensity, background_ratios


class Component(ABC):
    """One background, as a ratio to the reference."""

    name: str
    is_declared = False  # by the user
    relative_error = 0.0  # of its yield, beyond what the fit finds
    common_error = 0.0  # the relative error of its yield that other categories share

    @abstractmethod
    def ratios(self, events: PreparedEvents) -> Array:
        """By event, for the part of it that holds no chain."""

    def like_signal(self, events: PreparedEvents) -> Array | None:
        """By (row, case), the factors on the signal's ratios that give the rest of it; None if there is
        none.
        """
        return None

    def prior(self, weights: Array) -> tuple[float, float]:
        """The (a, b) of its yield's prior ν^a e^(−bν), in a fit whose events have these ``weights``."""
        return 0.0, 0.0

    def learned(self, signal: SignalDensity, values: Array) -> Self:
        """With whatever of its shape depends on the ``signal``, at one row of ``values``."""
        return self

    def for_other_decay(self) -> Self:
        """Without what it has learned of the signal's dileptons."""
        return self

    def clearing(self, events: PreparedEvents, n_signal: float) -> Array | None:
        """The places of events in which it hides a signal of that size least; None if it knows of none."""
        return None


@dataclass(frozen=True, eq=False)
class Analytic(Component):
    """A built-in background, or a user's own ``density``."""

    density: BackgroundDensity
    is_declared: bool = False

    @property
    def name(self) -> str:  # type: ignore[override]
        """The density's."""
        return self.density.name

    def ratios(self, events: PreparedEvents) -> Array:
        return events.rows.by_event(background_ratios([self.density], events.factors)[0])
