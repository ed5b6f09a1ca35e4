"""The distribution of a decay's dilepton mass, for tests of its shape and for drawing from it."""

from typing import NamedTuple

import numpy as np
from scipy.special import kolmogorov, ndtri

from coffea_massfit.kinematics.chain_weights import OTHER_X, X_SHARE
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import N, X, Y
from coffea_massfit.kinematics.nodes import BOSON, RING
from coffea_massfit.kinematics.ring import Z_BOSON, Z_BOSON_WIDTH, edge_squared
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.pairings import Pairings
from coffea_massfit.model.weights import effective_size


def _true_spectrum(form: int, chain: Array, x: float) -> tuple[Array, Array]:
    """Values of m², and the share of pairs in each step up to them."""
    y, n = chain[Y], chain[N]
    m2 = edge_squared(form, y, x, n) * np.linspace(0, 1, 4001) ** 2
    middle = (m2[1:] + m2[:-1]) / 2
    density = np.ones(len(middle)) if form == RING else np.sqrt((m2[-1] - middle) * ((y + n) ** 2 - middle))
    if form == BOSON:
        density = density / ((middle - Z_BOSON**2) ** 2 + (Z_BOSON * Z_BOSON_WIDTH) ** 2)
    shares = np.append(0, density * np.diff(m2))
    return m2, shares / shares.sum()


def draw_pair_masses(form: int, chain: Array, rng: np.random.Generator, size: int) -> Array:
    m2, shares = _true_spectrum(form, chain, chain[X])
    return np.asarray(np.sqrt(np.interp(rng.random(size), np.cumsum(shares), m2)))


class PairDistribution(NamedTuple):
    """That of the accepted pairs of a decay's ``chains``, for a ``variance`` of the measured ln m²."""

    decay: Decay
    chains: Array
    veto: tuple[float, float]
    variance: float

    def _share_below(self, chain: Array, m2: Array) -> Array:
        sigma = max(self.variance, 1e-6) ** 0.5
        blocks = [
            (chain[X], chain[X_SHARE]),
            *[(chain[OTHER_X], 1 - chain[X_SHARE])] * (self.decay.blocks - 1),
        ]
        spectra = [(_true_spectrum(self.decay.form, chain, x), share) for x, share in blocks]
        smearing = np.exp(sigma * ndtri(np.arange(0.5, 12) / 12))[:, None]

        def below(limit: Array) -> Array:
            return np.asarray(
                sum(
                    share * np.interp(limit * smearing, true, np.cumsum(steps)).mean(axis=0)
                    for (true, steps), share in spectra
                )
            )

        low, high = below(np.array(self.veto))
        found = below(m2)
        return np.asarray((found - (found.clip(low, high) - low)) / max(1 - high + low, 1e-9))

    def of_rows(self, rows: Pairings) -> Array:
        """By [leptonic chain, row], the share of pairs below the row's."""
        return np.array(
            [self._share_below(self.chains[c], rows.m2[:, c]) for c in np.flatnonzero(rows.is_leptonic)]
        )


def pair_distance(model: PairDistribution, rows: Pairings, weights: Array) -> tuple[float, float]:
    """Kolmogorov's distance of the rows' dilepton masses from the model's, and its p-value."""
    below = model.of_rows(rows).ravel()
    order = np.argsort(below)
    weights = np.tile(weights, len(below) // len(weights))[order] + 1e-100
    gap = float(abs((np.cumsum(weights) - weights / 2) / weights.sum() - below[order]).max())
    return gap, float(kolmogorov(gap * min(effective_size(weights), weights.sum()) ** 0.5))
