"""Where the first release's modules went.

Pickles, as ``coffea.util.save`` writes them, name their classes.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

_PREFIX = "coffea_massfit."
_MOVED = {
    "fitting.calibration": "inference.calibration",
    "fitting.constraints": "model.constraints",
    "fitting.cost": "model.cost",
    "fitting.edge": "inference.dilepton_edge",
    "fitting.endpoint_fit": "inference.endpoint_fit",
    "fitting.estimate": "inference.fit",
    "fitting.profiles": "inference.profiles",
    "fitting.result": "inference.result",
    "fitting.spectrum": "model.masses",
    "simulation.calibrating": "studies.calibrating",
    "simulation.ensembles": "studies.ensembles",
    "simulation.smearing": "studies.smearing",
    "simulation.toy": "model.toys",
    "simulation.toy_events": "model.toy_events",
}
_RENAMED = {"_Function": "FunctionConstraint"}
_GONE = ("fitting", "simulation", "kinematics.ring_likelihood")


class Retired:
    """Stands for an internal object, and keeps its attributes for a migration to read."""

    def __new__(cls, *_: Any) -> Self:
        return super().__new__(cls)


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_gone = any(f"{fullname}.".startswith(f"{_PREFIX}{name}.") for name in _GONE)
        return ModuleSpec(fullname, self, is_package=True) if is_gone else None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED.get(module.__name__.removeprefix(_PREFIX))

        def look_up(name: str) -> Any:
            if home is not None and not name.startswith("__"):
                return getattr(import_module(_PREFIX + home), _RENAMED.get(name, name))
            if name.lstrip("_")[:1].isupper():
                return Retired
            raise AttributeError(name)

        vars(module)["__getattr__"] = look_up


def answer_for_old_modules() -> None:
    sys.meta_path.append(_Finder())
