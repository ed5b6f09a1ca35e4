"""The cores and the memory that may be used, and running work in threads, in processes and on clusters."""

import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import loky
import psutil

from coffea_massfit.errors import InputError, MassFitError, SettingsError, first_line, importing_extra
from coffea_massfit.progress import Progress, reporter
from coffea_massfit.text import printable

_CORE_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK")
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_VERSION_2 = "", "memory.max", "memory.current"
_VERSION_1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"


def _variable(name: str) -> int:
    """The first number in a point's name, or 0."""
    text = os.environ.get(name, "").partition(",")[0].strip()
    return int(text) if text.isdecimal() else 0


def available_cores() -> int:
    """Within the affinity, a cgroup's quota, and what a batch system has put in the environment."""
    return min([int(loky.cpu_count()), *filter(None, map(_variable, _CORE_VARIABLES))])


def _left_in_cgroups() -> Iterator[int]:
    """The bytes that each enclosing cgroup still allows.

    The cache of files gives way, so it counts as free.
    """
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, place = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage = _VERSION_1 if controllers else _VERSION_2
        path = Path(place.lstrip("/"))
        for folder in (_CGROUPS / mount / part for part in (path, *path.parents)):
            with suppress(OSError, ValueError):  # "max" is no limit
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stat = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                # In version 1 the usage includes the children's, and only the total_ lines do the same.
                cached = (
                    stat.get(f"total_{row}", stat.get(row, 0)) for row in ("active_file", "inactive_file")
                )
                yield left + sum(map(int, cached))


def available_memory() -> int:
    """In bytes: the least that the machine, a cgroup and a Slurm job leave."""
    limits = [psutil.virtual_memory().available, *_left_in_cgroups()]
    cores = _variable("SLURM_CPUS_ON_NODE") or 1
    if megabytes := _variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * cores:
        limits.append(megabytes * 2**20 - psutil.Process().memory_info().rss)
    return max(int(min(limits)), 0)


Item = TypeVar("Item")
Out = TypeVar("Out")
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CANNOT_IMPORT = "a Dask worker cannot import what it needs"
_QUEUED = 3  # jobs for each worker: enough that none runs dry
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
    timer = threading.Timer(
        _PATIENCE, lambda: print(printable(f"massfit: {message}"), file=sys.stderr, flush=True)
    )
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


def _follow_parent(parent: int) -> None:
    """In a worker: end it once its parent has gone, which a signal can do without any cleaning up."""
    # Ctrl-C reaches every process, and an idle worker would print a traceback before its parent stops it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def process_pool(workers: int) -> Iterator[Any]:
    """Fresh worker processes, which Ctrl-C or an error stops without waiting for queued work."""
    pool = loky.ProcessPoolExecutor(
        max_workers=workers, env=_ONE_THREAD, initializer=_follow_parent, initargs=(os.getpid(),)
    )
    try:
        yield pool
    except loky.BrokenProcessPool as error:
        raise MassFitError(WORKER_DIED) from error
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def dask_client(scheduler: Any) -> Iterator[Any]:
    """A client for an address or a cluster; the user's own client passes through and stays open."""
    with importing_extra("a scheduler needs Dask: install the 'dask' extra of coffea-massfit"):
        import distributed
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
    pool: Any, function: Callable[[Item], Out], items: Iterable[Item], workers: int
) -> Iterator[Out]:
    """This process works too, since it has already imported and compiled everything."""
    pending = deque[Future[Out]]()
    for item in items:
        if sum(not future.done() for future in pending) < _QUEUED * workers:
            pending.append(pool.submit(function, item))
        else:
            pending.append(Future())
            pending[-1].set_result(function(item))
        while pending and pending[0].done():
            yield pending.popleft().result()
    yield from (future.result() for future in pending)


def _on_cluster(client: Any, function: Callable[[Item], Out], items: Iterable[Item]) -> Iterator[Out]:
    """It keeps more tasks waiting than the cluster has threads, so that an adaptive one grows."""
    await_workers(client, function)
    run, pending = sealed(function, [])[0], deque[Any]()
    try:
        for item in items:
            pending.append(client.submit(run, cloudpickle.dumps(item), pure=False))
            while len(pending) > _QUEUED * (1 + sum(client.nthreads().values())):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        client.cancel(list(pending))


def parallel_map(
    function: Callable[[Item], Out], items: Iterable[Item], *, workers: int = 1, scheduler: Any = None
) -> Generator[Out, None, None]:
    """Results in the order of ``items``, from this process, local workers or a Dask cluster.

    It takes the items as it needs them, so only a few are in memory at once.
    """
    if scheduler is not None:
        with dask_client(scheduler) as client:
            yield from _on_cluster(client, function, items)
    elif require_count(workers, "workers") > 1:
        with process_pool(workers - 1) as pool:
            yield from _share_with(pool, function, items, workers - 1)
    else:
        yield from map(function, items)


class Running(NamedTuple):
    """Where the jobs of a study run, and who hears of each that ends."""

    workers: int = 1
    scheduler: Any = None
    progress: Progress | bool | None = None

    def map(self, function: Callable[[Item], Out], jobs: Iterable[Item], total: int) -> list[Out]:
        """``parallel_map`` over the first ``total`` of the ``jobs``."""
        results: list[Out] = []
        outcomes = parallel_map(function, islice(jobs, total), workers=self.workers, scheduler=self.scheduler)
        with reporter(self.progress, "Fitting") as update, closing(outcomes):
            for result in outcomes:
                results.append(result)
                update(len(results), total)
        return results
