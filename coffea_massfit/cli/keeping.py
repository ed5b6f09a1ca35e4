"""A command's steps, each of which keeps what those before it have written."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Self

from coffea_massfit.errors import MassFitError, first_line


class Steps:
    """Around a command's work. If that ends early, it adds to the error what was kept."""

    def __init__(self) -> None:
        self._kept: dict[str, object] = {}
        self._failures: list[str] = []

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
        if ending is None:
            return
        for failure in self._failures:
            ending.add_note(failure)
        if self._kept:
            ending.add_note("kept " + ", ".join(f"{what} in {place}" for what, place in self._kept.items()))
        if error is None:
            raise ending
