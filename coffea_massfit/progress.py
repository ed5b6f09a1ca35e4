"""Showing that long work is going on, in a terminal or a notebook."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Progress = Callable[[int, int], None]
QUIET = "MASSFIT_QUIET"  # the variable of the environment that silences every bar
_PATIENCE = 1.5  # seconds: quicker work shows nothing
_is_inside = ContextVar("is_inside", default=False)
_is_silenced = ContextVar("is_silenced", default=False)


@contextmanager
def silenced(is_wanted: bool) -> Iterator[None]:
    """As if the environment asked for quiet."""
    token = _is_silenced.set(is_wanted)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def is_quiet() -> bool:
    return _is_silenced.get() or os.environ.get(QUIET, "0") not in ("", "0")


def is_shown(progress: bool | None) -> bool:
    """None shows it if someone is watching, and no outer piece of work reports already."""
    if progress is not None:
        return progress
    if is_quiet() or _is_inside.get() or multiprocessing.parent_process():
        return False
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class _Line:
    """A notebook's bar would need widgets, so it gets one line that is written over."""

    def __init__(self, title: str) -> None:
        self._title, self._text, self._is_started = title, f"{title} ...", False

    def start(self) -> None:
        self._is_started = True
        print(f"\r{self._text}", end="", flush=True)

    def update(self, _: Any, completed: int, total: int) -> None:
        self._text = f"{self._title}: {completed} of {total}"
        if self._is_started:
            self.start()

    def stop(self) -> None:
        if self._is_started:
            print("\r" + " " * len(self._text) + "\r", end="", flush=True)


@contextmanager
def _bar(title: str, delay: float) -> Iterator[Progress]:
    bar: Any = _Line(title)
    task = None
    if "ipykernel" not in sys.modules:
        import rich.console
        import rich.progress

        bar = rich.progress.Progress(
            console=rich.console.Console(stderr=True), transient=True, redirect_stdout=False
        )
        task = bar.add_task(title, total=None)
    timer = threading.Timer(delay, bar.start)
    timer.daemon = True
    timer.start()
    try:
        yield lambda done, total: bar.update(task, completed=done, total=total)
    finally:
        timer.cancel()
        timer.join()
        if task is None or bar.live.is_started:
            bar.stop()


@contextmanager
def reporter(progress: Progress | bool | None, title: str) -> Iterator[Progress]:
    """What to call as ``update(done, total)``: the user's own function, a bar, or nothing."""
    wants_bar = not callable(progress) and is_shown(progress)
    token = _is_inside.set(True)
    try:
        if wants_bar:
            with _bar(title, 0.0 if progress else _PATIENCE) as update:
                yield update
        else:
            yield progress if callable(progress) else lambda done, total: None
    finally:
        _is_inside.reset(token)
