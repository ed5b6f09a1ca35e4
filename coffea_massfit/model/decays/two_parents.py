"""Either chain starts from either of two Z."""

from collections.abc import Mapping

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import N, X, Y, Z
from coffea_massfit.kinematics.layout import OTHER_Z, Z_SHARE
from coffea_massfit.model.decays.decay import Departure
from coffea_massfit.model.decays.variant import THROUGH_X, TO_Y, Variant, jet_scale, parent_mass
from coffea_massfit.model.parameters.space import Parameter


class TwoParents(Variant):
    name, ladders = "two_parents", (("Z", "Zb", "Y", "X", "N"),)
    twins, shapes = ("Z", "Zb"), (Parameter("Z_share", 0.5, 0.08, 0.02, 0.98),)
    least_split = 0.07  # below it, the fit of one Z gives their mean
    gain_from_flaws, rare_twin_gain = 0.15, 0.4
    decays = TO_Y, ("Zb", "Y", "jet"), *THROUGH_X
    departure = Departure(
        "one_parent",
        "there is one narrow Z",
        "the chains start from two parents of different mass, or a heavier particle adds a jet of its own",
        ("Y", "X", "N"),
        40,
    )

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", OTHER_Z: "Zb", Z_SHARE: "Z_share", Y: "Y", X: "X", N: "N"}

    def starts(self, simpler: Array, guess: Array) -> Array:
        """The cascade finds the commoner parent, or lies between the two."""
        z, y, x, n = simpler
        below = [(0.01, -step, 0.82) for step in (0.15, 0.25, 0.38, 0.55, 0.8)]
        above = [(step, -0.01, 0.18) for step in (0.15, 0.25, 0.38, 0.55, 0.8)]
        trials = np.array([*below, *above, (0.13, -0.13, 0.5)])
        parents = parent_mass(y, n, jet_scale(z, y, n) * np.exp(trials[:, :2]))
        return np.column_stack([parents, np.tile([y, x, n], (len(trials), 1)), trials[:, 2]])
