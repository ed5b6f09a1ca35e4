"""Either chain takes either of two X."""

from collections.abc import Mapping

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import (
    LOWER_EDGE,
    UPPER_EDGE,
    UPPER_EDGE_SHARE,
    N,
    X,
    Y,
    Z,
)
from coffea_massfit.kinematics.endpoints import ENDPOINTS, chain_endpoints, dilepton_edge
from coffea_massfit.kinematics.layout import OTHER_X, X_SHARE
from coffea_massfit.model.decays.decay import Departure
from coffea_massfit.model.decays.variant import THROUGH_X, TO_Y, Variant, jet_scale, parent_mass
from coffea_massfit.model.parameters.space import Parameter


class TwoIntermediates(Variant):
    name, ladders, blocks = "two_intermediates", (("Z", "Y", "X", "Xb", "N"),), 2
    twins, shapes = ("X", "Xb"), (Parameter("X_share", 0.5, 0.08, 0.02, 0.98),)
    rare_twin_gain = 0.7
    decays = TO_Y, *THROUGH_X, ("Y", "Xb", "lepton"), ("Xb", "N", "lepton")
    departure = Departure(
        "one_edge",
        "the dileptons have one edge",
        "the chains pass through two different X, which make two edges",
    )

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", Y: "Y", X: "X", OTHER_X: "Xb", X_SHARE: "X_share", N: "N"}

    def edges(self, values: Array) -> dict[str, Array]:
        _, y, x, other, n = np.moveaxis(values[..., :5], -1, 0)
        return {"mll": dilepton_edge(y, x, n), "mll2": dilepton_edge(y, other, n)}

    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        """The higher of the two; for the threshold, the lower."""
        both = [chain_endpoints(values[:, [0, 1, x, 4]])[:, ENDPOINTS.index(kind)] for x in (2, 3)]
        return np.asarray((np.min if kind == "mjll_threshold" else np.max)(both, axis=0))

    def mirrors(self, values: Array) -> list[Array]:
        z, y, x, other, n, share = values[:6]
        rows = []
        for a, b in ((y * n / x, other), (x, y * n / other), (y * n / x, y * n / other)):
            a, b = np.clip([a, b], n + 1e-3 * y, None)
            rows.append(np.array([z, y, max(a, b), min(a, b), n, share if a > b else 1 - share]))
        return rows

    def least_gain(self, values: Array) -> float:
        """Flaws such as taus make dileptons softer, so none can give a rare edge above the common one."""
        first, second = self.edges(values).values()
        upper_share = values[len(self.masses)] if first > second else 1 - values[len(self.masses)]
        return 0.0 if upper_share < 0.5 else super().least_gain(values)

    def starts(self, simpler: Array, guess: Array) -> Array:
        """The cascade finds one edge. The other may lie above or below it, and the dileptons suggest a pair.

        X and Y N / X give the same edge, so the other X is tried on both sides.
        """
        z, y, x, n = simpler
        found = dilepton_edge(y, x, n)
        trials = [(found, found * factor, 0.25) for factor in (0.45, 0.6, 0.8, 1.2, 1.5, 1.9)]
        lower, upper = np.exp(guess[0, [LOWER_EDGE, UPPER_EDGE]])
        upper_share = guess[0, UPPER_EDGE_SHARE]
        trials += [(lower, upper, upper_share), (upper, lower, 1 - upper_share)]
        edge, other, share = np.repeat(np.array(trials).T, 2, axis=1)
        side = np.tile([-1, 1], len(trials))
        # Raising Y and N together changes little, and makes room for an edge above Y − N.
        heavy = np.maximum(y, n + 1.01 * np.maximum(edge, other))

        def intermediate(own: Array, sign: Array) -> Array:
            total = heavy**2 + n**2 - own**2
            square = (total + sign * np.sqrt(np.maximum(total**2 - 4 * (heavy * n) ** 2, 0))) / 2
            return np.asarray(np.sqrt(square).clip(n + 1e-3 * y))

        first, second = intermediate(edge, np.sign(x * x - y * n)), intermediate(other, side)
        masses = np.maximum(first, second), np.minimum(first, second), n + 0 * heavy
        parent = parent_mass(heavy, n, jet_scale(z, y, n))
        return np.column_stack([parent, heavy, *masses, np.where(first > second, 1 - share, share)])
