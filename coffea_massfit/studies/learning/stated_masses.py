"""Whether a simulation bears out the masses that it is said to have.

A learned detector takes up wrong masses, so they are compared with a fit whose detector knows nothing of
them.
"""

from collections.abc import Iterator

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE, TOP_SCALE
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.parameters.distortion import coordinates_around, valley
from coffea_massfit.settings.topology import Topology
from coffea_massfit.studies.learning.whole_fits import WholeFit

# How far the declared detector may be off before the masses are blamed. No detector that we learn moves the
# edge. Jets that read 12% off move the scale by 6%. Y follows the MET, which the true MET pins down.
_EDGE, _SCALE, _VALLEY, _VALLEY_WITHOUT_TRUE_MET = 0.015, 0.06, 0.05, 0.15
_ERRORS = 3.5


def unborne(
    whole: WholeFit, stated: Array, topology: Topology, *, knows_met: bool, is_unbiased: bool
) -> Iterator[str]:
    """A clause for the first thing that the events contradict.

    Unless the fit ``is_unbiased``, only the edge counts.
    """
    space, names = coordinates_around(topology, stated), topology.names
    miss = np.subtract(*space.points(np.array([whole.masses, stated])))

    def is_off(direction: Array, tolerance: float) -> bool:
        return bool(
            abs(miss @ direction) > max(tolerance, _ERRORS * float(np.linalg.norm(whole.errors @ direction)))
        )

    def listed(masses: tuple[str, ...]) -> str:
        given, found = (
            " / ".join(f"{own[names.index(name)]:.4g}" for name in masses) for own in (stated, whole.masses)
        )
        return f"the true {' / '.join(masses)} is stated as {given} GeV, and its events give {found} GeV"

    for direction, (chain, kind) in zip(np.eye(len(miss)), space.axes):
        if kind == EDGE and "lepton" in topology.visible[chain] and is_off(direction, _EDGE):
            given, found = Cascade(topology).endpoint("mll", chain, np.array([stated, whole.masses]))
            yield (
                f"its dilepton edge is at {found:.1f} GeV, and its stated masses give {given:.1f} GeV: "
                f"{listed(topology.masses[chain][-3:])}"
            )
            return
    if not is_unbiased:
        return
    if is_off(valley(topology, stated)[1], _VALLEY if knows_met else _VALLEY_WITHOUT_TRUE_MET):
        yield f"{listed(names)}. If those are right, declare the detector's met_response"
        return
    for direction, (chain, kind) in zip(np.eye(len(miss)), space.axes):
        if kind in (JET_SCALE, TOP_SCALE) and is_off(direction, _SCALE):
            parent = topology.masses[chain][-4 if kind == JET_SCALE else -5]
            yield f"{listed((parent,))}. If that is right, declare the detector's jet_scale or jet_response"
