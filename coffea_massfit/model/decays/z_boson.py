"""Y → Z boson + N."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import JET_SCALE, N, X, Y, Z
from coffea_massfit.kinematics.layout import OTHER_X, X_SHARE
from coffea_massfit.kinematics.nodes import BOSON, MAX_POINTS
from coffea_massfit.kinematics.ring import Z_BOSON
from coffea_massfit.model.backgrounds.built_in import TWO_BOSONS_AND_MET
from coffea_massfit.model.decays.decay import Departure
from coffea_massfit.model.decays.quadratures import Quadratures
from coffea_massfit.model.decays.variant import TO_Y, Variant, grid, parent_mass

_USUAL = Quadratures().exact


class ZBoson(Variant):
    name, ladders, form, blocks = "z_boson", (("Z", "Y", "N"),), BOSON, 2
    # Nothing bounds its sphere. Few nodes favour one that is too large, and give its valley false dips.
    quadratures = Quadratures(
        rough=_USUAL, quick=_USUAL, comparable=_USUAL, exact=replace(_USUAL, points=MAX_POINTS)
    )
    gain_from_flaws = 0.0  # no flaw makes dileptons with the Z boson's mass
    decays = TO_Y, ("Y", "N", "Z boson")
    departure = Departure(
        "x_exists", "X exists", "Y decays to a Z boson and N, so that there is no X", freedom=3
    )
    excluded_by = "too few events have two dileptons at the Z boson's mass"

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", Y: "Y", N: "N", X: "Y", OTHER_X: "Y", X_SHARE: 0.5}

    def is_worth_checking(self, yields: Mapping[str, float]) -> bool:
        return yields.get(TWO_BOSONS_AND_MET, 0) >= max(5, yields["signal"])

    def starts(self, simpler: Array, guess: Array) -> Array:
        """A cascade learns nothing from these events, so they come from the events' own scale."""
        scales = np.exp(guess[0, JET_SCALE] + np.linspace(-0.6, 0.4, 7))
        gap, ratio, scale = grid(Z_BOSON + np.array([8, 25, 60, 130, 260, 520]), [0.15, 0.45, 0.7], scales)
        light, heavy = gap * ratio / (1 - ratio), gap / (1 - ratio)
        return np.stack([parent_mass(heavy, light, scale), heavy, light], axis=1)
