"""How every kernel is compiled."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.core.caching
import numba.core.event
import numba.extending
from numpy.typing import NDArray

Array = NDArray[Any]
Switch = bool | None  # numba compiles nothing under "if switch is not None" when it is None
Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would also drop the checks for NaN and infinity.
_VECTOR_MATH = {"contract", "reassoc", "arcp", "nsz"}

# numba renews a cached kernel only when its own file changes, and would keep the old code of what it
# calls after an upgrade. The cache files take their names from the kernel, so this goes into its name.
_SOURCES_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:8]


class _Announcer(numba.core.event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow. Loading a cached kernel is no such event."""

    has_spoken = False

    def on_start(self, event: Any) -> None:
        if not self.has_spoken and event.data["dispatcher"].py_func.__qualname__.endswith(_SOURCES_DIGEST):
            self.has_spoken = True
            print("massfit: compiling for this machine; the first fit takes about a minute", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


numba.core.event.register("numba:compile", _Announcer())


class _Cache(numba.core.caching.FunctionCache):  # type: ignore[misc]
    """A cache that is damaged or full only costs the time to compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile a function, letting sums be reordered so that loops use vector instructions."""
    function.__qualname__ += f"_{_SOURCES_DIGEST}"
    options = {"fastmath": _VECTOR_MATH, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no writable cache folder, as on CVMFS
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a function into the kernels that call it. Called from Python, it stays plain Python.

    It must allocate nothing, as it counts no references to arrays. If it were not inlined, the process
    that compiles a kernel and one that loads it from the cache would run copies that round differently.
    """
    # Without wrappers for Python, which take longer to compile than the function itself.
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(
        Function,
        numba.extending.register_jitable(fastmath=_VECTOR_MATH, error_model="numpy", **options)(function),
    )
