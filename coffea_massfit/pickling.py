"""Pickles, as ``coffea.util.save`` writes them, that survive the moving of a module.

A pickle names each class with its module. Ours name only ``restore``, which finds a class by its name
alone. For the pickles of formats 1 and 2, the modules that have gone since still answer.
"""

import copyreg
import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self, TypeVar, cast

from coffea_massfit.exports import HOMES

Class = TypeVar("Class", bound=type)

# The plain records that public objects hold.
_RECORDS = {
    **dict.fromkeys(("Closure", "Curve"), "inference.calibration.record"),
    "Assignment": "model.decays.spins",
    "Columns": "sample.records.columns",
    "FunctionConstraint": "model.constraints",
    "LumiMask": "events.io.lumi_mask",
    "Selector": "events.selection.selector",
    "ToyObject": "toys.toy",
    "named": "model.parameters.masses",
    **dict.fromkeys(("History", "Recipe", "Source"), "sample.records.provenance"),
    **dict.fromkeys(("MetBranches", "ObjectBranches"), "settings.ntuple"),
}
_HOMES = HOMES | _RECORDS
_RENAMED = {"_Function": "FunctionConstraint"}
_GONE = {
    "": "fitting simulation",
    "events.": "lumi_mask selecting selector",
    "inference.": "correction dilepton_edge endpoint_fit posterior result",
    "kinematics.": "chain_weights mixture ring_likelihood",
    "model.": "acceptance backgrounds.shape backgrounds.standard chi2 coordinates cost masses pair_spectrum "
    "pairings reference ring_arrays terms toy_events toys xi2",
    "report.": "export latex",
    "sample.": "columns cutflow provenance",
}
_GONE_MODULES = tuple(f"{__package__}.{part}{name}." for part in _GONE for name in _GONE[part].split())


def _find(name: str) -> Any:
    return getattr(import_module(f"{__package__}.{_HOMES[name]}"), name)


def restore(name: str, *arguments: Any) -> Any:
    """What a pickle calls to make an object. This function may never move."""
    found = _find(name)
    return found.__new__(found, *arguments) if isinstance(found, type) else found(*arguments)


def _reduced(instance: Any) -> tuple[Any, ...]:
    _, (own, *arguments), *state = cast(Any, object.__reduce_ex__(instance, 2))
    return restore, (own.__name__, *arguments), *state


def pickled_by_name(own: Class) -> Class:
    """Marks a class whose pickles do not name its module."""
    copyreg.pickle(own, _reduced)
    return own


class Retired:
    """Stands for an internal object of an old pickle, and keeps its content for a migration to read."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Self:
        made = super().__new__(cls)
        made.arguments = arguments
        return made


def old_name(name: str) -> Any:
    """The ``__getattr__`` of a module that has gone, or has become a folder."""
    if (name := _RENAMED.get(name, name)) in _HOMES:
        return _find(name)
    if name.lstrip("_")[:1].isupper():
        return Retired
    raise AttributeError(name)


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_gone = f"{fullname}.".startswith(_GONE_MODULES)
        return ModuleSpec(fullname, self, is_package=True) if is_gone else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_name


def answer_for_old_modules() -> None:
    sys.meta_path.append(_Finder())
