"""The hypotheses about the decay, one to a file."""

from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology

DECAYS: dict[str, type[Decay]] = {decay.name: decay for decay in (Cascade,)}


def decay_named(hypothesis: str, topology: Topology) -> Decay:
    return DECAYS[choose("hypothesis", hypothesis, DECAYS)](topology)
