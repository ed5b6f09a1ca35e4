"""What a command says of its steps, each of which keeps what those before it have written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import TracebackType
from typing import Any, Self

from coffea_massfit.analysis.inputs import Listener
from coffea_massfit.errors import MassFitError, first_line
from coffea_massfit.progress import Progress
from coffea_massfit.report import terminal
from coffea_massfit.sample.accumulator import Sample


class Steps(Listener):
    """Around a command's work. If that ends early, it adds to the error what was kept."""

    def __init__(self) -> None:
        self._kept: dict[str, object] = {}
        self._failures: list[str] = []
        self._tidying: list[Callable[[], None]] = []

    def say(self, text: str) -> None:
        terminal.say(text)

    def warn(self, text: str) -> None:
        terminal.say(f"Warning: {text}", "yellow")

    def begin(self, category: str) -> None:
        terminal.say_category(category)

    def show(self, datasets: Sequence[Mapping[str, Any]] = (), sample: Sample | None = None) -> None:
        terminal.show_datasets(datasets)
        if sample is not None:
            terminal.show_cutflow(sample)

    def progress(self, title: str) -> AbstractContextManager[Progress]:
        return terminal.progress_bar(title)

    def afterwards(self, tidy: Callable[[], None]) -> None:
        self._tidying.append(tidy)

    def keep(self, what: str, place: object) -> None:
        self._kept[what] = place

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """A step on which no later one depends. If it fails they go on, and the command fails at its end."""
        try:
            yield
        except Exception as error:
            cause = (
                error if isinstance(error, MassFitError) else f"{type(error).__name__}: {first_line(error)}"
            )
            self._failures.append(f"{what} failed: {cause}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        ending = error or (MassFitError(self._failures.pop(0)) if self._failures else None)
        if error is None:
            for tidy in self._tidying:
                tidy()
        if ending is None:
            return
        for failure in self._failures:
            ending.add_note(failure)
        if self._kept:
            ending.add_note("kept " + ", ".join(f"{what} in {place}" for what, place in self._kept.items()))
        if error is None:
            raise ending
