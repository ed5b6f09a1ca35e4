"""The hypotheses about the decay, by name."""

from coffea_massfit.kinematics.nodes import RING
from coffea_massfit.model.decays.angles import ISOTROPIC, AngularDistribution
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


def decay_named(hypothesis: str, topology: Topology, angles: AngularDistribution = ISOTROPIC) -> Decay:
    """The decay that a user's ``hypothesis`` spells."""
    return DECAYS[choose("hypothesis", hypothesis, DECAYS)](topology, angles)


def angles_for(hypothesis: str, angles: AngularDistribution) -> AngularDistribution:
    """These, if the hypothesis has an X for them to describe; else the isotropic ones."""
    return angles if DECAYS[choose("hypothesis", hypothesis, DECAYS)].form == RING else ISOTROPIC


def other_decays(topology: Topology, angles: AngularDistribution = ISOTROPIC) -> list[Decay]:
    """Those that could be mistaken for this topology's cascade."""
    names = [name for name, decay in DECAYS.items() if decay.departure and Variant.applies_to(topology)]
    return [decay_named(name, topology, angles_for(name, angles)) for name in names]
