"""What an analysis works on, from samples in memory or from a settings file; and who hears of its
progress."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from coffea_massfit.analysis.arguments import FitJob
from coffea_massfit.errors import MassFitWarning
from coffea_massfit.inference.results import Result
from coffea_massfit.limits.upper_limit import PlacedSignal, Signal
from coffea_massfit.model.masses import as_dict
from coffea_massfit.progress import Progress, reporter
from coffea_massfit.sample.accumulator import Sample, recipe_of
from coffea_massfit.setup.building import cost_type_of
from coffea_massfit.setup.categories import CATEGORY_OPTIONS, Events, described
from coffea_massfit.setup.options import Options


class Listener:
    """Hears what an analysis does. This one stays silent and lets every error through; the command's
    prints."""

    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None:
        warnings.warn(text, MassFitWarning, stacklevel=2)

    def begin(self, category: str) -> None:
        """What follows is of this category."""

    def show(self, datasets: Sequence[Mapping[str, Any]] = (), sample: Sample | None = None) -> None:
        """These datasets have been read, or this sample has been selected."""

    def selected(self, samples: Mapping[str, Sample]) -> None:
        """All data have been selected."""

    def fitted(self, result: Result) -> None:
        """A first fit has found this, before a calibration that may yet fail."""

    def keep(self, what: str, place: object) -> None:
        """Something has been saved, and stays whatever happens next."""

    def progress(self, title: str) -> AbstractContextManager[Progress]:
        return reporter(None, title)

    def optional(self, what: str) -> AbstractContextManager[None]:
        """Around a step on which no later one depends."""
        return nullcontext()

    def afterwards(self, tidy: Callable[[], None]) -> None:
        """Call ``tidy`` once nothing can fail any more."""
        tidy()


class Point(NamedTuple):
    """A signal that has not been read yet.

    ``variations`` has the names of those in each category that it is simulated for. ``luminosity`` gives, by
    category, what its settings state. Plans are drawn from the point with the least ``rank``, if it has one.
    """

    masses: tuple[Any, ...]
    read: Callable[[], Signal]
    variations: Mapping[str, Sequence[str]]
    luminosity: Callable[[], Any]
    rank: int | None

    @property
    def label(self) -> str:
        return "_".join(f"{mass:g}" for mass in self.masses)


class Inputs(ABC):
    """The regions, the options and the signals of an analysis."""

    @abstractmethod
    def jobs(
        self, stand_ins: Mapping[str, Sample] | None = None, *, for_limit: bool = False
    ) -> dict[str, FitJob]:
        """The fits by method, the one to quote first.

        With ``stand_ins`` no data are looked at: a category has its sample from there, or else an empty one.
        """

    @abstractmethod
    def points(self) -> list[Point]: ...

    @contextmanager
    def resumable(self) -> Iterator[None]:
        """Around work that keeps what it has read until it has succeeded."""
        yield


class InMemory(Inputs):
    def __init__(
        self, sample: Events, signals: Sequence[Signal], luminosity: Any, options: Mapping[str, Any]
    ) -> None:
        self._common = {name: value for name, value in options.items() if name in CATEGORY_OPTIONS}
        self._description, self._luminosity = (
            described(sample, luminosity=luminosity, **self._common),
            luminosity,
        )
        self._options = {name: value for name, value in options.items() if name not in CATEGORY_OPTIONS}
        method = cost_type_of(self._description.signal_regions, Options.among(self._options)).name
        self._options["method"], self._placed = (
            method,
            [PlacedSignal(signal, self._description) for signal in signals],
        )

    def jobs(
        self, stand_ins: Mapping[str, Sample] | None = None, *, for_limit: bool = False
    ) -> dict[str, FitJob]:
        description = self._description
        categories = {
            name: replace(
                category,
                sample=category.sample if stand_ins is None else stand_ins.get(name, category.sample[:0]),
                year=description.lasting_year(name),
            )
            for name, category in description.declared.items()
        }
        return {self._options["method"]: (categories, dict(self._options))}

    def points(self) -> list[Point]:
        decay = Options.among(self._options).decay(
            recipe_of(next(iter(self._description.signal_regions.values())).sample)
        )
        return [
            Point(
                tuple(as_dict(decay.named(placed.signal.masses, "true masses")).values()),
                partial(_itself, placed.signal),
                {name: list(placed.variations.get(name, ())) for name in placed.given},
                partial(_itself, self._luminosity),
                0 if placed.cross_sections() else None,
            )
            for placed in self._placed
        ]


def _itself(value: Any) -> Any:
    return value
