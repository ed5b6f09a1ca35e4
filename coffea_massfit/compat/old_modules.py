"""The modules that pickles of formats 1 and 2 name, and that have gone since.

Each stands in with today's class of the same name, or with ``Retired`` for an internal class.
"""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

from coffea_massfit.pickling import HOMES_BY_NAME, find

_MODULES_BY_FOLDER = {
    "events": ("branches chunks lumi_mask selecting"),
    "fitting": (
        "calibration chi2 constraints cost diagnosis edge likelihood minuit_cost mismatch objective "
        "problem profiles result space spectrum uncertainty xi2"
    ),
    "inference": ("calibration correction dilepton_edge options posterior prediction result"),
    "inference.search": ("blind minimisers"),
    "kinematics": ("chain_weights mixture ring_likelihood"),
    "model": (
        "acceptance chi2 coordinates cost generator likelihood membership pair_spectrum pairings "
        "parameters reference ring_arrays shells terms toy_events xi2"
    ),
    "model.backgrounds": ("shape simulated standard"),
    "model.decays": ("cascade decay no_parent three_body two_intermediates two_parents variant z_boson"),
    "": ("moved"),
    "sample": ("building cutflow"),
    "simulation": ("ensembles toy toy_events"),
}
_OLD_MODULES = {
    ".".join(filter(None, ("coffea_massfit", folder, module)))
    for folder, modules in _MODULES_BY_FOLDER.items()
    for module in ("", *modules.split())
}
_RENAMED = {"_Function": "FunctionConstraint"}


class Retired:
    """Stands for an internal object of an old pickle, and keeps its content for a migration to read."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Self:
        made = super().__new__(cls)
        made.arguments = arguments
        return made


def _stand_in(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    name = _RENAMED.get(name, name)
    return find(name) if name in HOMES_BY_NAME else Retired


class _Finder(MetaPathFinder, Loader):
    """Python asks it last, so only about modules that do not exist."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in _OLD_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _stand_in


def answer_for_old_modules() -> None:
    """Let the old modules be imported, as unpickling needs."""
    sys.meta_path.append(_Finder())
