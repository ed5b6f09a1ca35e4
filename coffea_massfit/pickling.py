"""Pickles, as ``coffea.util.save`` writes them, that survive the moving of a module.

A pickle names each class with its module. Ours name only ``restore``, which finds a class by its name
alone.
"""

import copyreg
from importlib import import_module
from typing import Any, TypeVar, cast

from coffea_massfit.exports import HOMES

Class = TypeVar("Class", bound=type)

# The plain records that public objects hold.
_RECORDS = {
    **dict.fromkeys(("Closure", "Curve", "VariationShift"), "setup.calibration"),
    **dict.fromkeys(("Assignment", "TopDecay"), "model.angles"),
    "Columns": "sample.columns",
    "Control": "model.background",
    "FunctionConstraint": "model.constraints",
    "LumiMask": "events.cuts",
    "Selector": "events.selector",
    "ToyObject": "toys.toy",
    "named": "model.masses",
    **dict.fromkeys(("History", "Recipe", "Source"), "sample.provenance"),
    **dict.fromkeys(("MetBranches", "ObjectBranches"), "settings.ntuple"),
}
HOMES_BY_NAME = HOMES | _RECORDS


def find(name: str) -> Any:
    return getattr(import_module(f"{__package__}.{HOMES_BY_NAME[name]}"), name)


def restore(name: str, *arguments: Any) -> Any:
    """What a pickle calls to make an object. This function may never move."""
    found = find(name)
    return found.__new__(found, *arguments) if isinstance(found, type) else found(*arguments)


def _reduced(instance: Any) -> tuple[Any, ...]:
    _, (kind, *arguments), *state = cast(Any, object.__reduce_ex__(instance, 2))
    return restore, (kind.__name__, *arguments), *state


def pickled_by_name(kind: Class) -> Class:
    """Marks a class whose pickles do not name its module."""
    copyreg.pickle(kind, _reduced)
    return kind
