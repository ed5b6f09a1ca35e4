"""What every hypothesis about the decay offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.coordinates import Coordinates
from coffea_massfit.model.masses import read_masses
from coffea_massfit.model.parameters import Parameter
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology


class Decay(ABC):
    """The signal's chains. Its parameters are ``masses`` and then ``shapes``.

    ``ladders`` lists the masses that must fall in order. Those in ``hidden`` only set a scale, and
    are not reported.
    """

    name: ClassVar[str]
    ladders: tuple[tuple[str, ...], ...]
    hidden: tuple[str, ...] = ()
    shapes: tuple[Parameter, ...] = ()

    def __init__(self, topology: Topology) -> None:
        self.topology = topology

    @cached_property
    def masses(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for ladder in self.ladders for name in ladder))

    @property
    def reported(self) -> tuple[str, ...]:
        return tuple(name for name in self.masses if name not in self.hidden)

    @abstractmethod
    def coordinates(self, fixed: Mapping[str, float], guess: Array) -> Coordinates:
        """``guess`` is from ``guess_coordinates``."""

    @abstractmethod
    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        """One of ``ENDPOINTS`` for each row of values; an error if it does not exist in this decay."""

    @abstractmethod
    def edges(self, values: Array) -> dict[str, Array]:
        """Each distinct dilepton edge."""

    def column(self, name: str, values: Array) -> Array:
        return values[..., self.masses.index(choose("mass", name, self.reported))]

    def quantities(self, values: Array) -> dict[str, Array]:
        """The masses, and what the events fix better: each step's difference and the edges."""
        found = {name: self.column(name, values) for name in self.reported}
        for ladder in self.ladders:
            found |= {f"{a}-{b}": found[a] - found[b] for a, b in pairwise(ladder) if a not in self.hidden}
        return found | self.edges(values)

    @cached_property
    def _steps(self) -> Array:
        return np.array(
            [[self.masses.index(n) for n in pair] for c in self.ladders for pair in pairwise(c)]
        ).T

    def in_order(self, values: Array) -> Array:
        return np.asarray((values[:, self._steps[0]] > values[:, self._steps[1]]).all(axis=1))

    def require_order(self, masses: Mapping[str, float], what: str) -> None:
        """Those of a chain's masses that are given must fall, and only the last may be zero."""
        for chain in self.ladders:
            given = [masses[name] for name in chain if name in masses]
            falling = all(a > b for a, b in pairwise(given))
            if not falling or any(m < 0 for m in given) or any(masses.get(name) == 0 for name in chain[:-1]):
                shown = ", ".join(f"{name} = {masses[name]:g}" for name in chain if name in masses)
                raise SettingsError(f"{what} must satisfy {' > '.join(chain)} ≥ 0, unlike {shown}")

    def read(self, masses: Any, what: str = "masses") -> Array:
        """A user's ``reported`` masses as a row of all. A hidden one is put at thrice the next."""
        given = dict(zip(self.reported, read_masses(masses, self.reported, what)))
        self.require_order(given, what)
        return np.array([given.get(name, 3 * max(given.values())) for name in self.masses])
