"""The errors that bad input raises. The command prints each as one message."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version

from coffea_massfit.text import one_line

HAS_AWKWARD_2 = not version("awkward").startswith("1.")


class _Message(Exception):
    """Whatever names it holds, its text leaks no secret and steers no terminal."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*(one_line(part) if isinstance(part, str) else part for part in parts))


class MassFitError(_Message):
    """Base of every error that names a problem with the user's input."""


class SettingsError(MassFitError):
    """A setting or an argument is unknown or impossible."""


class InputError(MassFitError):
    """A file or an array cannot be read, written or used."""


class FitError(MassFitError):
    """The sample cannot be fitted as asked."""


class MassFitWarning(_Message, UserWarning):
    """The run goes on, but the input looks suspicious."""


def first_line(error: BaseException) -> str:
    """A library's error, cut down to fit inside one of our messages."""
    lines = str(error).strip().splitlines()
    # A server's reply may quote a query without the rest of its address.
    return re.sub(r"\?[^\s'\"]+", "", one_line(lines[0]))[:200] if lines else type(error).__name__


def as_cause(error: BaseException, path: object) -> BaseException | None:
    """What to raise from: nothing if a traceback would show the secrets of the address ``path``."""
    return error if one_line(str(path)) == str(path) else None


def require_current_coffea(feature: str) -> None:
    """Beside coffea 0.7, only what starts from ``Sample.from_objects`` works."""
    if not HAS_AWKWARD_2:
        raise MassFitError(
            f"{feature} needs coffea 2025.7 or later. Beside coffea 0.7, use Sample.from_objects in your own "
            "processor; its samples can be merged, saved and fitted here, and open under either coffea."
        )


@contextmanager
def importing_extra(if_missing: str) -> Iterator[None]:
    """Around the imports of an optional package, whose own deprecations are not the user's."""
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            yield
    except ImportError as error:
        raise SettingsError(if_missing) from error


@contextmanager
def naming(category: str) -> Iterator[None]:
    """An error inside it says in which category it arose, if that has a name."""
    try:
        yield
    except MassFitError as error:
        if not category:
            raise
        raise type(error)(f"the category {category!r}: {error}") from error
