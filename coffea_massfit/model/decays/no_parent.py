"""No jet makes a peak with Y, as when a gluino decays to Y and two quarks at once."""

from collections.abc import Mapping

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import N, X, Y, Z
from coffea_massfit.kinematics.layout import EXTRA_WIDTH
from coffea_massfit.model.decays.decay import Departure
from coffea_massfit.model.decays.variant import THROUGH_X, Variant, jet_scale, parent_mass
from coffea_massfit.model.parameters.space import Parameter


class NoParent(Variant):
    """The jets still move with Y, so their mass with it is broad, around a hidden Z."""

    name, ladders, hidden = "no_parent", (("Z", "Y", "X", "N"),), ("Z",)
    shapes = (Parameter("jet_spread", 0.4, 0.04, 0.2, 1.2),)  # of ln (m(jet, Y)² − Y²)
    gain_from_flaws = 0.1
    decays = THROUGH_X
    departure = Departure(
        "one_parent",
        "there is one narrow Z",
        "no jet makes a peak with Y, as in a three-body decay of a gluino",
        ("Y", "X", "N"),
        40,
        freedom=1,
        places=1,
    )

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", Y: "Y", X: "X", N: "N", EXTRA_WIDTH: "jet_spread"}

    def starts(self, simpler: Array, guess: Array) -> Array:
        z, y, x, n = simpler
        parents = parent_mass(y, n, jet_scale(z, y, n) * np.array([0.88, 1.0]))
        return np.column_stack([parents, np.tile([y, x, n], (len(parents), 1))])
