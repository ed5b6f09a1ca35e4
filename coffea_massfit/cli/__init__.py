"""The ``massfit`` command."""

import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from coffea_massfit.cli.parser import as_meant, build_parser
from coffea_massfit.errors import MassFitError, MassFitWarning
from coffea_massfit.progress import silenced
from coffea_massfit.text import one_line, printable


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which a batch system sends at a job's time limit, unwinds as Ctrl-C does."""


def _terminate(*_: Any) -> None:
    raise _Terminated


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def _complain(text: str, error: BaseException | None = None) -> None:
    """With the notes that the error has gathered, which say what was kept."""
    line = "; ".join([text, *getattr(error, "__notes__", ())])
    print(printable(one_line(f"massfit: {line}")), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0 on success, 1 for bad input, 2 for bad usage, 130 after Ctrl-C and 143 after
    SIGTERM.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for what libraries print
    arguments = build_parser().parse_args(as_meant(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings(), _unwinding_on_sigterm(), silenced(getattr(arguments, "quiet", False)):
            warnings.simplefilter("always", MassFitWarning)
            warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
            module, function = arguments.handler.split(":")
            getattr(import_module(f"{__name__}.{module}"), function)(arguments)
    except MassFitError as error:
        _complain(f"error: {error}", error)
        return 1
    except MemoryError as error:
        _complain("error: out of memory; use a smaller --chunksize, fewer events or a lower max_jets", error)
        return 1
    except KeyboardInterrupt as error:
        _complain("interrupted", error)
        return 128 + (signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT)
    return 0
