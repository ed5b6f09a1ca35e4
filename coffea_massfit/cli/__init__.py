"""The ``massfit`` command."""

import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from coffea_massfit.cli.parser import build_parser
from coffea_massfit.errors import MassFitError, MassFitWarning


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"massfit: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0 on success, 1 for bad input, 2 for bad usage and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a batch node's locale may lack ξ
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MassFitWarning)
            warnings.showwarning = _show_warning
            module, function = arguments.handler.split(":")
            getattr(import_module(f"{__name__}.{module}"), function)(arguments)
    except MassFitError as error:
        print(f"massfit: error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print(
            "massfit: error: out of memory; use a smaller --chunksize, fewer events or a lower max_jets",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("massfit: interrupted; the same command resumes from the finished chunks", file=sys.stderr)
        return 130
    return 0
