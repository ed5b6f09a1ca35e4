"""Y → ℓ ℓ N at once, in phase space."""

from collections.abc import Mapping

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import N, X, Y, Z
from coffea_massfit.kinematics.endpoints import dilepton_edge
from coffea_massfit.kinematics.layout import OTHER_X, X_SHARE
from coffea_massfit.kinematics.nodes import SPHERE
from coffea_massfit.model.decays.decay import Departure
from coffea_massfit.model.decays.variant import TO_Y, Variant, grid, jet_scale, parent_mass


class ThreeBody(Variant):
    name, ladders, form, blocks = "three_body", (("Z", "Y", "N"),), SPHERE, 2
    gain_from_flaws = 0.0  # on true cascades it loses
    decays = TO_Y, ("Y", "N", "two leptons")
    departure = Departure(
        "x_exists",
        "X exists",
        "Y decays to two leptons and N at once, so that there is no X",
        freedom=1,
        places=1,
    )

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", Y: "Y", N: "N", X: "Y", OTHER_X: "Y", X_SHARE: 0.5}

    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        if kind != "mjll":
            return super().endpoint(kind, chain, values)
        z, y, n = values[:, :3].T
        return np.asarray(np.where(y * y < z * n, np.sqrt((z * z - y * y) * (1 - (n / y) ** 2)), z - n))

    def edges(self, values: Array) -> dict[str, Array]:
        return {"mll": values[..., 1] - values[..., 2]}

    def starts(self, simpler: Array, guess: Array) -> Array:
        z, y, x, n = simpler
        # This spectrum falls towards its end, so a triangle stops short of it.
        gap, ratio = grid(dilepton_edge(y, x, n) * np.array([1.02, 1.15]), [0.2, 0.45, 0.62, 0.78])
        light, heavy = gap * ratio / (1 - ratio), gap / (1 - ratio)
        return np.stack([parent_mass(heavy, light, jet_scale(z, y, n)), heavy, light], axis=1)
