"""The modules that pickles of formats 1 and 2 name, and that have gone since.

They answer only to an unpickler, and only once, so a wrong import fails as it should.
"""

import dis
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import FrameType, ModuleType
from typing import Any, Self

from coffea_massfit.pickling import HOMES_BY_NAME, find

_PACKAGE = __name__.partition(".")[0]
_RENAMED = {"_Function": "FunctionConstraint"}


class Retired:
    """Stands for an internal object of an old pickle, and keeps its content for a migration to read."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Self:
        made = super().__new__(cls)
        made.arguments = arguments
        return made


def _is_unpickler(frame: FrameType | None) -> bool:
    """Whether an import or a look-up comes from a call that loads a pickle, and not from a statement."""
    while frame is not None and frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    if frame is None or frame.f_globals.get("__package__") == "importlib":
        return False
    return "CALL" in dis.opname[frame.f_code.co_code[frame.f_lasti]]


def _stand_in(name: str) -> Any:
    name = _RENAMED.get(name, name)
    return find(name) if name in HOMES_BY_NAME else Retired


def once_a_module(*names: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a folder that was a module with these classes."""

    def look_up(name: str) -> Any:
        if name not in names or not _is_unpickler(sys._getframe(1)):
            raise AttributeError(name)
        return _stand_in(name)

    return look_up


class _Finder(MetaPathFinder, Loader):
    """It is asked last, so only about modules that do not exist."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_wanted = fullname.startswith(f"{_PACKAGE}.") and _is_unpickler(sys._getframe(1))
        return ModuleSpec(fullname, self, is_package=True) if is_wanted else None

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            self._forget(module.__name__)
            return _stand_in(name)

        vars(module)["__getattr__"] = look_up

    def _forget(self, name: str) -> None:
        while getattr(sys.modules.get(name), "__loader__", None) is self:
            del sys.modules[name]
            name, _, child = name.rpartition(".")
            vars(sys.modules[name]).pop(child, None)


def answer_for_old_modules() -> None:
    sys.meta_path.append(_Finder())
