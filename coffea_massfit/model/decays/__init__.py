"""The hypotheses about the decay, one to a file."""

from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.decays.no_parent import NoParent
from coffea_massfit.model.decays.three_body import ThreeBody
from coffea_massfit.model.decays.two_intermediates import TwoIntermediates
from coffea_massfit.model.decays.two_parents import TwoParents
from coffea_massfit.model.decays.variant import Variant
from coffea_massfit.model.decays.z_boson import ZBoson
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology

DECAYS: dict[str, type[Decay]] = {
    decay.name: decay for decay in (Cascade, ThreeBody, ZBoson, TwoIntermediates, TwoParents, NoParent)
}


def decay_named(hypothesis: str, topology: Topology) -> Decay:
    return DECAYS[choose("hypothesis", hypothesis, DECAYS)](topology)


def other_decays(topology: Topology) -> list[Decay]:
    """Those that could be mistaken for this topology's cascade."""
    return [decay(topology) for decay in DECAYS.values() if decay.departure and Variant.applies_to(topology)]
