"""dask-awkward arrays, as one task for each partition. Dask is imported only once they are met."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from coffea_massfit.errors import InputError


def is_lazy(array: Any) -> bool:
    return hasattr(array, "to_delayed") and hasattr(array, "npartitions")


def _call(work: Callable[..., Any], names: Sequence[str], more: Sequence[Any], *parts: Any) -> Any:
    return work(dict(zip(names, parts)), *more)


def _added(*samples: Any) -> Any:
    return sum(samples[1:], samples[0])


def over_partitions(work: Callable[..., Any], arrays: Mapping[str, Any], *more: Sequence[Any]) -> Any:
    """A delayed sum, in order, of ``work`` on each partition. The arrays may differ in length.

    Each of ``more`` holds a further argument for every partition.
    """
    import dask

    if not all(map(is_lazy, arrays.values())) or len({a.npartitions for a in arrays.values()}) > 1:
        raise InputError("in dask mode, every collection must be a dask-awkward array of the same events")
    # Optimised together, so that each branch is read once and no other is read at all.
    parts = [array.to_delayed(optimize_graph=False) for array in dask.optimize(*arrays.values())]
    calls = [partial(_call, work, tuple(arrays), [own[k] for own in more]) for k in range(len(parts[0]))]
    return dask.delayed(_added)(*(dask.delayed(call)(*own) for call, own in zip(calls, zip(*parts))))
