"""How every kernel is compiled."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.core.event
import numba.extending
from numpy.typing import NDArray

Array = NDArray[Any]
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
            print("massfit: compiling for this machine; the first fit takes about 30 s", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


numba.core.event.register("numba:compile", _Announcer())


def _compile(function: Function, **options: Any) -> Function:
    function.__qualname__ += f"_{_SOURCES_DIGEST}"
    options.update(error_model="numpy", nogil=True, no_cfunc_wrapper=True)
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder, as on CVMFS
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function, letting sums be reordered so that loops use vector instructions."""
    return _compile(function, fastmath=_VECTOR_MATH)


def leaf(function: Function) -> Function:
    """A kernel for other kernels to call. It allocates nothing, so it need not count references to arrays.

    It is inlined. Otherwise the process that compiles a caller would run this copy, and one that
    loads the caller from the cache another, and the two round differently.
    """
    return _compile(function, fastmath=_VECTOR_MATH, _nrt=False, forceinline=True)


def inline(function: Function) -> Function:
    """Compile a small function into its callers, whose loops can then be vectorised.

    Called from Python, it stays plain Python.
    """
    # Without wrappers for Python, which take longer to compile than the function itself.
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(
        Function,
        numba.extending.register_jitable(fastmath=_VECTOR_MATH, error_model="numpy", **options)(function),
    )
