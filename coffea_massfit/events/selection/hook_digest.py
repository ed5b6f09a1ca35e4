"""A hook's fingerprint, which is the same in every process and changes with whatever the hook holds."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import cloudpickle


def _codes(code: CodeType) -> Iterator[CodeType]:
    """It, and that of its comprehensions and inner functions."""
    yield code
    for constant in code.co_consts:
        if inspect.iscode(constant):
            yield from _codes(constant)


def _held(function: FunctionType) -> list[Any]:
    """The values and functions that it can read, and its own code."""
    codes, known = list(_codes(function.__code__)), function.__globals__
    cells = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            cells.append(cell.cell_contents)
    return [
        [
            (c.co_code, c.co_names, [constant for constant in c.co_consts if not inspect.iscode(constant)])
            for c in codes
        ],
        [function.__defaults__, function.__kwdefaults__, cells],
        {name: known[name] for code in codes for name in code.co_names if name in known},
    ]


def _is_installed(value: Any) -> bool:
    """Whether a function or a class belongs to a library, so that its name stands for it."""
    with suppress(TypeError, OSError):
        path = value.__code__.co_filename if inspect.isfunction(value) else inspect.getfile(value)
        return "-packages" in path or path.startswith(inspect.__file__.removesuffix("inspect.py"))
    return False


def _fingerprint(value: Any, inside: tuple[int, ...]) -> str:
    """Unlike a pickle, it does not depend on the order of a set or on the process.

    ``inside`` ends circles.
    """
    if value is None or isinstance(value, str | bytes | int | float | complex):
        return repr(value)
    if inspect.ismodule(value):
        return value.__name__
    if id(value) in inside:
        return "..."
    of, kind = partial(_fingerprint, inside=(*inside, id(value))), type(value)
    parts: Any
    if isinstance(value, set | frozenset):
        parts = sorted(map(of, value))
    elif isinstance(value, dict):
        parts = sorted(map(of, value.items()))
    elif isinstance(value, list | tuple):
        parts = list(map(of, value))
    elif isinstance(value, partial):
        parts = of([value.func, value.args, value.keywords])
    elif inspect.ismethod(value):
        parts = of([value.__func__, value.__self__])
    elif (inspect.isfunction(value) or inspect.isclass(value)) and _is_installed(value):
        parts = value.__module__, value.__qualname__
    elif inspect.isfunction(value):
        parts = of(_held(value))
    elif inspect.isclass(value):
        own = {name: getattr(member, "__func__", member) for name, member in vars(value).items()}
        kept = {k: v for k, v in own.items() if not k.startswith("_") or k == "__call__"}
        parts = value.__qualname__, of([kept, value.__bases__])
    elif isinstance(value, property):
        parts = of(value.fget)
    elif (
        kind.__module__ != "builtins"
        and not _is_installed(kind)
        and getattr(value, "__dict__", None) is not None
    ):
        parts = of([kind, vars(value)])
    else:
        parts = cloudpickle.dumps(value)
    return hashlib.sha256(repr((kind.__name__, parts)).encode(errors="replace")).hexdigest()


def hook_digest(hook: Callable[[Any], Any]) -> str:
    """Changes with the hook's source file, and with the values that it and its helpers read."""
    digest = hashlib.sha256(_fingerprint(hook, ()).encode())
    while isinstance(hook, partial):
        hook = hook.func
    with suppress(OSError, TypeError):  # typed at a prompt, so there is no file
        code = hook.__code__ if inspect.isfunction(hook) else type(hook)
        digest.update("".join(inspect.findsource(code)[0]).encode())
    return f"{getattr(hook, '__name__', type(hook).__name__)}:{digest.hexdigest()[:16]}"
