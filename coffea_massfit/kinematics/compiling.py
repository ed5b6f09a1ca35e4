"""How every kernel is compiled."""

import gc
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numba.core.event
import numba.extending
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Switch = bool | None  # numba compiles nothing under "if switch is not None" when it is None
Function = TypeVar("Function", bound=Callable[..., Any])

IS_INTERPRETED = bool(numba.config.DISABLE_JIT)
# Full fastmath would also drop the checks for NaN and infinity.
_VECTOR_MATH = {"contract", "arcp", "nsz"}
_IN_ANY_ORDER = _VECTOR_MATH | {"reassoc"}

# The cache files take their names from the kernel, so this goes into its name. numba renews a cached kernel
# only when its own file changes, and would keep the old code of what it calls. And machines of different
# kinds that compile into one folder at once could each load the other's file.
_PROCESSOR = (
    numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
    numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten(),
)
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES + repr(_PROCESSOR).encode()).hexdigest()[:8]


class _Announcer(numba.core.event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow. Loading a cached kernel is no such event."""

    has_spoken = False

    def on_start(self, event: Any) -> None:
        if not self.has_spoken and event.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST):
            self.has_spoken = True
            print(
                "massfit: compiling for this machine; the first fit takes up to a minute",
                file=sys.stderr,
            )

    def on_end(self, event: Any) -> None:
        pass


numba.core.event.register("numba:compile", _Announcer())


def _despite_the_cache(dispatcher: Any) -> Callable[[Any], Any]:
    """The dispatcher's ``compile``, for which a cache that is damaged or full only costs time."""
    plain = dispatcher.compile

    def compile_signature(signature: Any) -> Any:
        for _ in range(2):  # once for reading the cache, and once for writing it
            with suppress(Exception):  # unpickling a damaged file can raise anything
                return plain(signature)
            if tuple(signature) not in dispatcher.overloads:
                with suppress(OSError):
                    dispatcher.recompile()  # which empties the cache
        return plain(signature)

    return compile_signature


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of objects, and collecting among them takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def kernel(function: Function) -> Function:
    """Compile a function, letting sums be reordered so that loops use vector instructions."""
    if IS_INTERPRETED:  # compiled code says nothing of a division by zero either
        return np.errstate(all="ignore")(function)
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(
        fastmath=_IN_ANY_ORDER, error_model="numpy", nogil=True, **_offered("no_cfunc_wrapper")
    )(function)
    compiled.compile = _without_collecting()(_despite_the_cache(compiled))
    with suppress(RuntimeError):  # no writable cache folder, as on CVMFS
        compiled.enable_caching()
    return cast(Function, compiled)


# Helpers need no wrappers for Python and no counting of references. These options only save time, and numba
# does not promise them, so those that it lacks are left out.
_SAVINGS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_KNOWN_OPTIONS = getattr(getattr(numba.njit(lambda: None), "targetdescr", None), "options", None)


def _offered(*names: str) -> dict[str, bool]:
    return {name: _SAVINGS[name] for name in names if hasattr(_KNOWN_OPTIONS, name)}


def _helper(function: Function, fastmath: set[str]) -> Function:
    register = numba.extending.register_jitable(
        fastmath=fastmath, error_model="numpy", forceinline=True, **_offered(*_SAVINGS)
    )
    return cast(Function, register(function))


def inline(function: Function) -> Function:
    """Compile a function into the kernels that call it. Called from Python, it stays plain Python.

    It must allocate nothing, as it counts no references to arrays. If it were not inlined, the process
    that compiles a kernel and one that loads it from the cache would run copies that round differently.
    """
    return _helper(function, _VECTOR_MATH)


def inline_sum(function: Function) -> Function:
    """As ``inline``, for a loop whose sum may be reordered so that it uses vector instructions.

    Elsewhere that freedom is a loss, because it turns one shared division into several.
    """
    return _helper(function, _IN_ANY_ORDER)
