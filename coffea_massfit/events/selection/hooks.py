"""The user's own corrections and cuts, which run before the selection."""

import hashlib
import importlib
import inspect
import runpy
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import awkward as ak
import cloudpickle
import numpy as np

from coffea_massfit.errors import SettingsError, first_line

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


def hook_digest(hook: Hook) -> str:
    """Changes with the hook's source file, and with the values that it has captured."""
    digest, captured = hashlib.sha256(), []
    while isinstance(hook, partial):
        captured += [*hook.args, *hook.keywords.items()]
        hook = hook.func
    if inspect.isfunction(hook):
        variables = inspect.getclosurevars(hook)
        captured += [hook.__defaults__, hook.__kwdefaults__, *variables.nonlocals.items()]
        captured += [item for item in variables.globals.items() if not inspect.isroutine(item[1])]
        digest.update(hook.__code__.co_code + repr(hook.__code__.co_names).encode())
        captured += [value for value in hook.__code__.co_consts if not inspect.iscode(value)]
    else:
        captured.append(hook)
    with suppress(OSError, TypeError):  # typed at a prompt, so there is no file
        code = hook.__code__ if inspect.isfunction(hook) else type(hook)
        digest.update("".join(inspect.findsource(code)[0]).encode())
    digest.update(cloudpickle.dumps(captured))
    return f"{getattr(hook, '__name__', type(hook).__name__)}:{digest.hexdigest()[:16]}"


def apply_hook(hook: Hook, events: Any) -> Any:
    """The events that the hook returns or its mask keeps, with their entry numbers under ``ENTRY``."""
    events = ak.with_field(events, np.arange(len(events)), ENTRY)
    try:
        outcome = hook(events)
    except Exception as error:
        raise SettingsError(f"the hook failed with {type(error).__name__}: {first_line(error)}") from error
    if isinstance(outcome, ak.Array) and ENTRY in outcome.fields:
        return outcome
    if isinstance(outcome, ak.Array | np.ndarray) and outcome.ndim == 1 and len(outcome) == len(events):
        mask = ak.to_numpy(ak.fill_none(ak.Array(outcome), False))
        if mask.dtype == bool:
            return events[mask]
    raise SettingsError("a hook must return the events, or one True or False per event")
