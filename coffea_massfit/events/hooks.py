"""The user's own corrections and cuts, which run before the selection, and their fingerprints."""

import hashlib
import importlib
import inspect
import runpy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import awkward as ak
import cloudpickle
import numpy as np

from coffea_massfit.errors import SettingsError, first_line
from coffea_massfit.events.branch_map import BranchMap, met_collections
from coffea_massfit.events.formats import Branches
from coffea_massfit.sample.particles import flatten, padded
from coffea_massfit.sample.provenance import IDLE_HOOK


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
        members = {name: getattr(member, "__func__", member) for name, member in vars(value).items()}
        kept = {k: v for k, v in members.items() if not k.startswith("_") or k == "__call__"}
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


Hook = Callable[[Any], Any]
ENTRY = "massfitEntry"


def load_hook(reference: str) -> Hook:
    """From ``"file.py:function"`` or ``"package.module:function"``."""
    place, _, name = reference.rpartition(":")
    if not place:
        raise SettingsError(f'a hook is written "file.py:function" or "module:function", not {reference!r}')
    try:
        is_file = place.endswith(".py")
        hook: Hook = (runpy.run_path(place) if is_file else vars(importlib.import_module(place)))[name]
    except Exception as error:
        raise SettingsError(f"the hook {reference} cannot be loaded: {error!r}") from error
    return hook


def read_hook(hook: Hook | str | None) -> Hook | None:
    """The function that a user gave or named."""
    if hook is not None and not isinstance(hook, str) and not callable(hook):
        raise SettingsError(f'a hook is a function of the events, or "file.py:function", not {hook!r}')
    return load_hook(hook) if isinstance(hook, str) else hook


def unused_corrections(after: Branches, before: Branches, branch_map: BranchMap, is_cut: bool) -> list[str]:
    """A warning if the hook changed some MET but not the one that is used, or tried no cut and changed
    nothing.
    """
    used = branch_map.met

    def is_changed(names: Iterable[str]) -> bool:
        rows = flatten(after[ENTRY])[2]
        return any(
            name not in before
            or not np.array_equal(
                padded(after[name], np.arange(len(rows)))[0], padded(before[name], rows)[0], equal_nan=True
            )
            for name in names
            if name in after
        )

    branches = [used[role] for role in ("pt", "phi", "px", "py") if role in used]
    others = [name for name in met_collections(after) if f"{name}_pt" not in branches]
    changed = [name for name in others if is_changed([f"{name}_pt", f"{name}_phi"])]
    if not changed:
        return [] if is_cut or is_changed(branch_map.names) else [IDLE_HOOK]
    if is_changed(branches):
        return []
    return [
        f"The hook changes {changed[0]}, but the fit uses {branches[0]}, so that has no effect. Correct "
        "that one, "
        "or set ntuple.met_collection."
    ]


def apply_hook(hook: Hook, events: Any) -> Any:
    """The events that the hook returns or its mask keeps, with their entry numbers under ``ENTRY``."""
    return _applied(hook, ak.with_field(events, np.arange(len(events)), ENTRY))


def _in_turn(hooks: Sequence[Hook], events: Any) -> Any:
    for hook in hooks:
        events = _applied(hook, events)
    return events


def chained(*references: str | None) -> Hook | str | None:
    """One hook that runs all those that are named, one after the other."""
    named = [reference for reference in references if reference]
    return partial(_in_turn, list(map(load_hook, named))) if len(named) > 1 else next(iter(named), None)


def _applied(hook: Hook, events: Any) -> Any:
    try:
        outcome = hook(events)
    except Exception as error:
        raise SettingsError(f"the hook failed with {type(error).__name__}: {first_line(error)}") from error
    if isinstance(outcome, ak.Array) and ENTRY in outcome.fields:
        is_undefined = ak.to_numpy(
            ak.is_none(outcome[ENTRY])
        )  # a cut that is None for an event leaves it as None
        return outcome[~is_undefined] if is_undefined.any() else outcome
    if isinstance(outcome, ak.Array | np.ndarray) and outcome.ndim == 1 and len(outcome) == len(events):
        mask = ak.to_numpy(ak.fill_none(ak.Array(outcome), False))
        if mask.dtype == bool:
            return events[mask]
    raise SettingsError("a hook must return the events, or one True or False per event")


def was_cut(outcome: Any, n_events: int) -> bool:
    """Whether a hook's events have been through a cut, which leaves an index even if all of them pass."""
    return len(outcome) != n_events or not outcome.layout.is_record
