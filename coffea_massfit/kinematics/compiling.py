"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would also drop the checks for NaN and infinity.
_VECTOR_MATH = {"contract", "reassoc", "arcp", "nsz"}


def _compile(function: Function, **options: Any) -> Function:
    options.update(error_model="numpy", nogil=True)
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder, as on CVMFS
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function, letting sums be reordered so that loops use vector instructions."""
    return _compile(function, fastmath=_VECTOR_MATH)


def inline(function: Function) -> Function:
    """Compile a small function into its callers, whose loops can then be vectorised."""
    return _compile(function, fastmath=_VECTOR_MATH, forceinline=True)
