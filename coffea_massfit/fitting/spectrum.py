"""Masses by name, and their arrangement by chain."""

import math
from collections import namedtuple
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.settings.topology import Topology


@cache
def _record(kind: str, names: tuple[str, ...]) -> Any:
    def reduce(self: Any) -> Any:  # pickle cannot import a class that is made on the fly
        return named, (names, tuple(self), kind)

    return type(kind, (namedtuple(kind, names),), {"__slots__": (), "__reduce__": reduce})


def named(names: tuple[str, ...], values: Iterable[Any], kind: str = "Masses") -> Any:
    """A named tuple whose fields are the topology's masses."""
    return _record(kind, names)(*(value if isinstance(value, tuple) else float(value) for value in values))


@cache
def mass_index(topology: Topology) -> Array:
    """For each chain's G, Z, Y, X and N, its position in ``topology.names``; −1 if it has none."""
    return np.array([[-1] * (5 - len(c)) + [topology.names.index(n) for n in c] for c in topology.masses])


def by_chain(masses: Array, topology: Topology) -> Array:
    """From (..., names) to (..., 2, 5), with 0 for an absent mass."""
    padded = np.concatenate([masses, np.zeros_like(masses[..., :1])], axis=-1)
    return np.ascontiguousarray(padded[..., mass_index(topology)])


def by_name(chains: Array, topology: Topology) -> Array:
    index = mass_index(topology).ravel().tolist()
    return chains.reshape(*chains.shape[:-2], 10)[..., [index.index(k) for k in range(len(topology.names))]]


def read_masses(masses: Any, topology: Topology, what: str = "masses", *, ordered: bool = True) -> Array:
    """A user's sequence or mapping of masses, in the order of ``topology.names``."""
    names = topology.names
    try:
        values = np.array([masses[name] for name in names] if isinstance(masses, Mapping) else masses, float)
    except (KeyError, TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),) or not all(map(math.isfinite, values.tolist())):
        raise SettingsError(
            f"{what} must be {len(names)} numbers in GeV, for {', '.join(names)}; not {masses!r}"
        )
    if ordered:
        require_order(dict(zip(names, values)), topology, what)
    return values


def require_order(masses: Mapping[str, float], topology: Topology, what: str) -> None:
    """Those of a chain's masses that are given must fall, and only the last may be zero."""
    for chain in topology.masses:
        given = [masses[name] for name in chain if name in masses]
        falling = all(a > b for a, b in pairwise(given))
        if not falling or any(m < 0 for m in given) or any(masses.get(name) == 0 for name in chain[:-1]):
            shown = ", ".join(f"{name} = {masses[name]:g}" for name in chain if name in masses)
            raise SettingsError(f"{what} must satisfy {' > '.join(chain)} ≥ 0, unlike {shown}")
