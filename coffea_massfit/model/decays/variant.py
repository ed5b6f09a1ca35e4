"""What the decays that replace the plain cascade have in common."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import N, Z
from coffea_massfit.kinematics.endpoints import ENDPOINTS, chain_endpoints, dilepton_edge
from coffea_massfit.kinematics.nodes import BOSON, RING
from coffea_massfit.model.decays.angles import ISOTROPIC, AngularDistribution
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.parameters.coordinates import LadderCoordinates
from coffea_massfit.model.parameters.masses import read_masses
from coffea_massfit.settings.topology import Topology

_LEAST_SHARE, _RARE_SHARE = 0.12, 0.3
TO_Y, THROUGH_X = ("Z", "Y", "jet"), (("Y", "X", "lepton"), ("X", "N", "lepton"))


def parent_mass(y: Array | float, n: Array | float, scale: Array | float) -> Array:
    """The Z at which jet-lepton masses have this ``scale``, √((Z² − Y²)(1 − N²/Y²)).

    Events fix the scale far better than any mass, so starts keep it.
    """
    return np.asarray(np.sqrt(y**2 + scale**2 / (1 - (n / y) ** 2)))


def jet_scale(z: float, y: float, n: float) -> float:
    """√((Z² − Y²)(1 − N²/Y²)) in GeV, which sets the size of the jet-lepton masses."""
    return float(np.sqrt((z**2 - y**2) * (1 - (n / y) ** 2)))


def grid(*axes: Any) -> list[Array]:
    """Every combination, as one flat array for each axis."""
    return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]


class Variant(Decay):
    """Two alike jet-lepton-lepton chains, with one ladder of masses. ``twins`` may be given in any order."""

    decays: tuple[tuple[str, str, str], ...]
    twins: tuple[str, ...] = ()
    least_split = 0.0  # of the heavier twin
    rare_twin_gain = 0.0  # flaws look most like a twin with a small share

    def __init__(self, topology: Topology, angles: AngularDistribution = ISOTROPIC) -> None:
        if not self.applies_to(topology):
            raise SettingsError(
                f"the hypothesis {self.name} is for two identical jet-lepton-lepton chains with "
                "the usual names"
            )
        super().__init__(topology, angles)

    @staticmethod
    def applies_to(topology: Topology) -> bool:
        """Whether the topology is that of two identical jet-lepton-lepton chains."""
        plain = Topology()
        return (topology.visible, topology.ladders) == (plain.visible, plain.ladders)

    def matters(self, values: Array) -> bool:
        """Twins must lie well apart, and each must have a fair share, which is the first of the shapes."""
        if not self.twins:
            return True
        heavier, lighter = (self.column(name, values) for name in self.twins)
        return bool(
            1 - lighter / heavier > self.least_split
            and abs(values[len(self.masses)] - 0.5) < 0.5 - _LEAST_SHARE
        )

    def least_gain(self, values: Array) -> float:
        is_rare = self.twins and abs(values[len(self.masses)] - 0.5) > 0.5 - _RARE_SHARE
        return self.rare_twin_gain if is_rare else super().least_gain(values)

    def counterpart(self, name: str, values: Array) -> float:
        """Of twins, the commoner one."""
        is_rarer = name in self.twins and values[len(self.masses)] < 0.5
        return super().counterpart(self.twins[1] if is_rarer else name, values)

    def steps(self, chain: int) -> tuple[tuple[str, str, str], ...]:
        return self.decays

    def simpler(self) -> Decay:
        return Cascade(self.topology)

    def coordinates(self, fixed: Mapping[str, float], guess: Array) -> LadderCoordinates:
        return LadderCoordinates(self.masses, fixed, guess)

    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        """By default, those of the chain through the heavier of any two masses."""
        own = self.chains(np.pad(values, ((0, 0), (0, len(self.shapes)))))[:, 0]
        if kind == "mll" and self.form != BOSON:
            return np.asarray(np.sqrt(self.edge_squared(own)))
        if self.form != RING or self.hidden:
            raise SettingsError(f"the endpoint {kind} does not apply to the hypothesis {self.name}")
        return chain_endpoints(own[:, Z : N + 1])[:, ENDPOINTS.index(kind)]

    def edges(self, values: Array) -> dict[str, Array]:
        return (
            {"mll": dilepton_edge(*(self.column(name, values) for name in "YXN"))}
            if self.form == RING
            else {}
        )

    def read(self, masses: Any, what: str = "masses") -> Array:
        given = read_masses(masses, self.reported, what)
        places = [self.reported.index(name) for name in self.twins]
        given[places] = np.sort(given[places])[::-1]
        return super().read(given, what)
