"""Chains of two-body steps, as the topology lists them."""

from collections.abc import Mapping

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import ENDPOINTS, chain_endpoints, dilepton_edge
from coffea_massfit.kinematics.layout import UPPER_SHARE
from coffea_massfit.model.decays.angles import ISOTROPIC, AngularDistribution
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.parameters.coordinates import ChainCoordinates
from coffea_massfit.model.parameters.masses import by_chain
from coffea_massfit.model.parameters.space import Parameter
from coffea_massfit.settings.topology import Topology

_MASSLESS = ("jet", "bjet", "lepton", "photon")


class Cascade(Decay):
    name = "cascade"

    def __init__(self, topology: Topology, angles: AngularDistribution = ISOTROPIC) -> None:
        self.ladders = topology.ladders
        if topology.optional_step:
            self.shapes = (Parameter("fourth_step", 0.5, 0.1, 0.0, 1.0),)
        super().__init__(topology, angles)

    def layout(self, chain: int) -> Mapping[int, str | float]:
        names = self.ladders[chain]
        return dict(enumerate(names, 5 - len(names))) | (
            {UPPER_SHARE: self.shapes[0].name} if self.topology.optional_step else {}
        )

    def coordinates(self, fixed: Mapping[str, float], guess: Array) -> ChainCoordinates:
        return ChainCoordinates(self.topology, fixed, guess)

    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        visible = self.topology.visible[chain]
        used = visible[-2 if kind == "mll" else -3 :]
        if (kind != "mll" and len(used) < 3) or not set(used) <= set(_MASSLESS):
            raise SettingsError(f"the endpoint {kind} does not hold for a chain of {', '.join(visible)}")
        own = by_chain(values, self.topology)[:, chain]
        if kind == "mll":
            return dilepton_edge(*own[:, 2:].T)
        return chain_endpoints(own[:, 1:])[:, ENDPOINTS.index(kind)]

    def edges(self, values: Array) -> dict[str, Array]:
        lowest = [
            names[-3:] for names, kinds in zip(self.ladders, self.topology.visible) if "lepton" in kinds
        ]
        return {
            label: dilepton_edge(*(self.column(name, values) for name in names))
            for label, names in zip(("mll", "mll2"), dict.fromkeys(lowest))
        }


class LowerSteps(Cascade):
    """With any fourth step left out, which makes a first scan quick."""

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {**super().layout(chain), UPPER_SHARE: 0.0}
