"""Running work in threads, in processes and on clusters."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, TypeVar

import cloudpickle
import loky

from coffea_massfit.errors import InputError, MassFitError, SettingsError, first_line
from coffea_massfit.limits import available_memory

Item = TypeVar("Item")
Out = TypeVar("Out")
Progress = Callable[[int, int], None]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CANNOT_IMPORT = "a Dask worker cannot import what it needs"
_PATIENCE = 10.0  # seconds
WORKER_DIED = "a worker process died, perhaps for lack of memory"


def require_memory(n_bytes: int, purpose: str) -> None:
    """Refuse at once what would otherwise end in swapping or a killed process."""
    if n_bytes > 1e8 and n_bytes > (available := available_memory()):
        raise InputError(
            f"{purpose} needs {n_bytes / 1e9:.1f} GB of memory and {available / 1e9:.1f} GB is free; "
            "use fewer events or a lower max_jets"
        )


def require_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise SettingsError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def run_in_ranges(work: Callable[[int, int], None], length: int, threads: int) -> None:
    """Call ``work(start, stop)`` over ``range(length)``.

    The threads end with the call, so a later fork inherits none.
    """
    if threads <= 1:
        work(0, length)
        return
    ranges = pairwise([length * k // (4 * threads) for k in range(4 * threads + 1)])

    def take_turns() -> None:
        for start, stop in ranges:
            work(start, stop)

    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(take_turns) for _ in range(threads - 1)]
        take_turns()
        for other in others:
            other.result()


@contextmanager
def saying_if_slow(message: str) -> Iterator[None]:
    """Print the message once the block has run for a while."""
    timer = threading.Timer(_PATIENCE, lambda: print(f"massfit: {message}", file=sys.stderr, flush=True))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def sealed(function: Callable[[Item], Out], items: Sequence[Item]) -> tuple[Any, list[bytes]]:
    """The same work in a form that needs no import before it runs.

    Dask waits for ever on a task that it cannot unpickle. This way, that is an error of the task.
    """
    payload, cause = cloudpickle.dumps(function), _CANNOT_IMPORT

    def run(item: bytes) -> Any:
        try:
            work, argument = cloudpickle.loads(payload), cloudpickle.loads(item)
        except (ImportError, AttributeError) as error:
            raise ImportError(f"{cause}: {error}") from None
        return work(argument)

    return run, [cloudpickle.dumps(item) for item in items]


def await_workers(client: Any, function: Callable[[Any], Any]) -> None:
    """Wait for a first worker, which an adaptive cluster starts only for a task. Then try the imports."""
    # The function is unpickled as the argument of a call that does nothing with it.
    run, (item,) = sealed(callable, [function])
    if not client.nthreads():
        with saying_if_slow("waiting for the first Dask worker; is a job still in the queue?"):
            client.submit(int, pure=False).result()
    client.run(run, item)


@contextmanager
def _naming_imports() -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        if not str(error).startswith(_CANNOT_IMPORT):
            raise
        raise MassFitError(
            f"{error}. Every worker needs the same coffea-massfit, and the hook's module"
        ) from error


@contextmanager
def process_pool(workers: int) -> Iterator[Any]:
    """Fresh worker processes, which Ctrl-C or an error stops without waiting for queued work."""
    pool = loky.ProcessPoolExecutor(max_workers=workers, env=_ONE_THREAD)
    try:
        yield pool
    except loky.BrokenProcessPool as error:
        raise MassFitError(WORKER_DIED) from error
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """A client for an address or a cluster; the user's own client passes through and stays open."""
    try:
        import distributed
    except ImportError as error:
        raise SettingsError("a scheduler needs Dask: install the 'dask' extra of coffea-massfit") from error
    if isinstance(scheduler, distributed.Client):
        with _naming_imports():
            yield scheduler
        return
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {first_line(error)}") from error
    with client, _naming_imports():
        yield client


def _share_with(
    pool: Any, function: Callable[[Item], Out], items: Sequence[Item], workers: int
) -> Iterator[Out]:
    """This process works too, since it has already imported and compiled everything."""
    results: list[Future[Out]] = []
    sent: list[Future[Out]] = []
    given = 0
    for item in items:
        sent = [future for future in sent if not future.done()]
        if len(sent) < 3 * workers:  # enough that none runs dry while this process is busy
            sent.append(pool.submit(function, item))
            results.append(sent[-1])
        else:
            results.append(Future())
            results[-1].set_result(function(item))
        while given < len(results) and results[given].done():
            yield results[given].result()
            given += 1
    yield from (future.result() for future in results[given:])


def parallel_map(
    function: Callable[[Item], Out], items: Sequence[Item], *, workers: int = 1, scheduler: Any = None
) -> Iterator[Out]:
    """Results in the order of ``items``, from this process, local workers or a Dask cluster."""
    if scheduler is not None:
        with dask_client(scheduler) as client:
            await_workers(client, function)
            yield from (future.result() for future in client.map(*sealed(function, items), pure=False))
    elif require_count(workers, "workers") > 1:
        with process_pool(workers - 1) as pool:
            yield from _share_with(pool, function, items, workers - 1)
    else:
        yield from map(function, items)


@contextmanager
def reporter(progress: Progress | bool | None, title: str) -> Iterator[Progress]:
    """What to call as ``update(done, total)``: the user's own function, a bar for True, or nothing."""
    if callable(progress):
        yield progress
    elif progress:
        import rich.console
        import rich.progress

        with rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
    else:
        yield lambda done, total: None


def run_jobs(
    function: Callable[[Item], Out],
    jobs: Sequence[Item],
    workers: int,
    scheduler: Any,
    progress: Progress | bool | None,
) -> list[Out]:
    """``parallel_map``, which reports each finished job."""
    results: list[Out] = []
    with reporter(progress, "Fitting") as update:
        for result in parallel_map(function, jobs, workers=workers, scheduler=scheduler):
            results.append(result)
            update(len(results), len(jobs))
    return results
