"""Masses by name, and their arrangement by chain."""

import math
from collections import namedtuple
from collections.abc import Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.pickling import restore
from coffea_massfit.settings.topology import Topology

Value = TypeVar("Value")


class _ByName(tuple[Value, ...], Generic[Value]):
    __slots__ = ()
    _fields: tuple[str, ...]

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Value: ...


class Masses(_ByName[float]):
    """Masses in GeV: a named tuple whose fields are those that were fitted, as in ``masses.Z``."""

    __slots__ = ()


class Intervals(_ByName[tuple[float, float]]):
    """68% intervals in GeV: a named tuple of (low, high) for each mass, as in ``intervals.Z``."""

    __slots__ = ()


@cache
def _record(kind: str, names: tuple[str, ...]) -> Any:
    """The class of named tuples with these fields."""

    def reduce(self: Any) -> Any:  # pickle cannot import a class that is made on the fly
        return restore, ("named", names, tuple(self), kind)

    bases = namedtuple(kind, names), Intervals if kind == "Intervals" else Masses
    return type(kind, bases, {"__slots__": (), "__reduce__": reduce, "__doc__": bases[1].__doc__})


def named(names: tuple[str, ...], values: Iterable[Any], kind: str = "Masses") -> Any:
    """``Masses`` or ``Intervals`` with these fields."""
    return _record(kind, names)(*(value if isinstance(value, tuple) else float(value) for value in values))


def as_dict(record: Any) -> dict[str, Any]:
    """``Masses`` or ``Intervals`` by name."""
    return dict(record._asdict())


@cache
def mass_index(topology: Topology) -> Array:
    """For each chain's G, Z, Y, X and N, its position in ``topology.names``; −1 if it has none."""
    return np.array([[-1] * (5 - len(c)) + [topology.names.index(n) for n in c] for c in topology.ladders])


def by_chain(masses: Array, topology: Topology) -> Array:
    """From rows that begin with the masses by name to (..., 2, 5), with 0 for an absent mass."""
    index = mass_index(topology)
    return np.asarray(masses.take(index, axis=-1) * (index >= 0))


def read_masses(masses: Any, names: tuple[str, ...], what: str = "masses") -> Array:
    """A user's sequence or mapping of masses, in the order of ``names``."""
    try:
        values = np.array([masses[name] for name in names] if isinstance(masses, Mapping) else masses, float)
    except (KeyError, TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),) or not all(map(math.isfinite, values.tolist())):
        raise SettingsError(
            f"{what} must be {len(names)} numbers in GeV, for {', '.join(names)}; not {masses!r}"
        )
    return values
