"""Mapping a function over work items with coffea's executors."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr
from functools import partial
from typing import Any

from coffea import util
from coffea.processor import DaskExecutor, FuturesExecutor, IterativeExecutor

from coffea_massfit.errors import MassFitError, SettingsError
from coffea_massfit.resources import (
    WORKER_DIED,
    await_workers,
    dask_client,
    process_pool,
    require_count,
    sealed,
)


@contextmanager
def choose_executor(workers: int, scheduler: Any, executor: Any) -> Iterator[Any]:
    if (require_count(workers, "workers") > 1) + (scheduler is not None) + (executor is not None) > 1:
        raise SettingsError("give only one of workers, scheduler and executor")
    if isinstance(executor, DaskExecutor):
        with dask_client(executor.client) as client:
            # Affinity looks for the fields of coffea's own work items.
            yield executor.copy(client=client, worker_affinity=False)
    elif executor is not None:
        yield executor
    elif scheduler is not None:
        with dask_client(scheduler) as client:
            yield DaskExecutor(client=client)
    elif workers > 1:
        with process_pool(workers) as pool:
            yield FuturesExecutor(pool=pool)
    else:
        yield IterativeExecutor()


def _numbered(function: Callable[[Any], Any], item: tuple[int, Any]) -> list[tuple[int, Any]]:
    return [(item[0], function(item[1]))]  # lists accumulate in linear time


def execute(
    executor: Any,
    function: Callable[[Any], Any],
    items: Sequence[Any],
    *,
    title: str,
    unit: str,
    progress: bool,
) -> list[Any]:
    """The results in the order of ``items``, in whatever order they arrive."""
    if not items:
        return []
    executor = executor.copy(status=progress, desc=title, unit=unit, function_name=title, compression=None)
    work: Any = partial(_numbered, function)
    numbered: list[Any] = list(enumerate(items))
    if isinstance(executor, DaskExecutor):
        await_workers(executor.client, work)
        work, numbered = sealed(work, numbered)
    with ExitStack() as stack:
        if console := getattr(
            util, "coffea_console", None
        ):  # where it exists, status=False alone still prints
            stack.callback(setattr, console, "quiet", console.quiet)
            stack.callback(setattr, console, "is_jupyter", console.is_jupyter)
            # In a notebook, even a quiet bar would leave an empty widget.
            console.quiet, console.is_jupyter = not progress, console.is_jupyter and progress
        if isinstance(executor, FuturesExecutor):  # it prints a traceback before it raises
            stack.enter_context(redirect_stderr(io.StringIO()))
        try:
            results, failure = executor(numbered, work, None)
        except RuntimeError as error:
            if "KilledWorker" in str(error):
                raise MassFitError(WORKER_DIED) from error
            raise
    if failure:
        raise failure
    return [result for _, result in sorted(results, key=lambda pair: pair[0])]
