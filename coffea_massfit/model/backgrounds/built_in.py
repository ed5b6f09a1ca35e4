"""The backgrounds that every fit has: dileptons from Z bosons, and events without real MET."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.backgrounds.density import BackgroundDensity, Factors

TWO_BOSONS_AND_MET = "two Z bosons and MET"


class _Bosons(BackgroundDensity):
    """So many of the two dileptons come from Z bosons, and the others from a broad spectrum."""

    def __init__(self, name: str, count: int, has_met: bool) -> None:
        self.name, self.count, self.has_met = name, count, has_met

    def pairs(self, factors: Factors) -> Array:
        """By row, the density of both dileptons over the reference's."""
        boson, other = factors.boson, factors.other
        by_count = (other * other[:, ::-1], boson * other[:, ::-1], boson * boson[:, ::-1])
        return np.asarray(by_count[self.count].mean(axis=1))


NOTHING_SPECIAL = _Bosons("no Z boson and MET", 0, True)  # the mixture holds these as signal with no chain
BUILT_IN = (
    _Bosons(TWO_BOSONS_AND_MET, 2, True),
    _Bosons("two Z bosons", 2, False),
    _Bosons("one Z boson and MET", 1, True),
    _Bosons("one Z boson", 1, False),
    _Bosons("no MET", 0, False),
)

SOFT_EVENTS = "soft jets and dileptons"  # the likelihood fits its shape to the sample
INCOMPLETE = (
    "incomplete chains"  # events with one chain or none, if a background has taken their name "other"
)
