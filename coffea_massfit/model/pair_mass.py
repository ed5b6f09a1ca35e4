"""The distribution of a decay's dilepton mass, for tests of its shape and for drawing from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from coffea_massfit.kinematics.angles import inverse_chance
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import N, X, Y
from coffea_massfit.kinematics.layout import OTHER_X, TAU_SHARE, X_SHARE
from coffea_massfit.kinematics.ring import BOSON, RING, Z_BOSON, Z_BOSON_WIDTH, edge_squared
from coffea_massfit.kinematics.short_chain import TAU_DECAY
from coffea_massfit.model.angles import pair_shape
from coffea_massfit.model.decay import Decay


def _true_spectrum(form: int, chain: Array, x: float, tables: Array | None = None) -> tuple[Array, Array]:
    """Values of m², and the share of pairs in each step up to them."""
    y, n = chain[Y], chain[N]
    m2 = edge_squared(form, y, x, n) * np.linspace(0, 1, 4001) ** 2
    middle = (m2[1:] + m2[:-1]) / 2
    density = np.ones(len(middle)) if form == RING else np.sqrt((m2[-1] - middle) * ((y + n) ** 2 - middle))
    if tables is not None and tables.size:
        density = density * pair_shape(tables, middle / m2[-1])
    if form == BOSON:
        density = density / ((middle - Z_BOSON**2) ** 2 + (Z_BOSON * Z_BOSON_WIDTH) ** 2)
    shares = np.append(0, density * np.diff(m2))
    return m2, shares / shares.sum()


def draw_pair_masses(form: int, chain: Array, rng: np.random.Generator, size: int) -> Array:
    """So many random true dilepton masses, in GeV."""
    m2, shares = _true_spectrum(form, chain, chain[X])
    return np.asarray(np.sqrt(np.interp(rng.random(size), np.cumsum(shares), m2)))


def vetoed_range(window: float) -> tuple[float, float]:
    """The range of m² in GeV², for a veto within ``window`` GeV of the Z boson's mass."""
    return max(Z_BOSON - window, 0.0) ** 2, (Z_BOSON + window) ** 2


class PairDistribution(NamedTuple):
    """The distribution of the accepted pairs of a decay's ``chains``, for a ``variance`` of the measured ln
    m².

    A chain without Z also has the ``thresholds`` of its near and far particles in GeV, and the table of the
    near one's ``response``. The ``variance`` then holds only the detector's part. ``least_m2`` are typical
    values of the m² at which a jet and a lepton are too close to be told apart.
    """

    decay: Decay
    chains: Array
    veto: tuple[float, float]
    variance: float
    thresholds: tuple[float, float] = (0.0, 0.0)
    response: Array | None = None
    least_m2: Array | None = None

    @property
    def leptonic(self) -> list[int]:
        """The chains that end in leptons."""
        return [c for c, kinds in enumerate(self.decay.topology.visible) if "lepton" in kinds]

    def _of_short_chain(self, chain: Array, tables: Array) -> Callable[[Array], Array]:
        """The share of a short chain's pairs below a limit on m², before any veto."""
        assert self.response is not None
        true = np.linspace(0, 1, 201)[1:, None, None] - 0.0025  # over edge²
        pulls, (log_shares, means, widths) = ndtri(np.arange(0.5, 24) / 24), self.response.T[..., None]
        near = np.exp(means + np.sqrt(self.variance + widths**2) * pulls).reshape(-1, 1)
        of_tau = np.array([(0.0, 0.0, 0.0), *TAU_DECAY]).T[..., None]
        far = np.exp(of_tau[1] + of_tau[2] * pulls[1::3]).ravel()
        far_shares = np.repeat(
            of_tau[0, :, 0] * chain[TAU_SHARE] + [1 - chain[TAU_SHARE], 0, 0], len(far) // 3
        )
        (y, x, n), edge2 = chain[[Y, X, N]], edge_squared(RING, *chain[[Y, X, N]])
        weights = np.repeat(np.exp(log_shares), len(pulls))[:, None] * far_shares
        weights = weights / inverse_chance(near * (y * y - x * x) / (2 * y), self.thresholds[0])
        weights = weights / inverse_chance(far * (x * x - n * n + true * edge2) / (2 * y), self.thresholds[1])
        if tables.size:
            weights = weights * pair_shape(tables, true.ravel())[:, None, None]
        counts, edges = np.histogram(np.log(edge2 * true * near * far), 400, weights=weights)
        if self.least_m2 is not None:
            counts = counts * (np.exp(edges[1:, None]) > self.least_m2).mean(axis=1)
        return lambda limit: np.interp(
            np.log(limit + 1e-300), edges, np.append(0, counts.cumsum()) / counts.sum()
        )

    def _of_long_chain(self, chain: Array, tables: Array) -> Callable[[Array], Array]:
        """The same for a chain with a step above Y."""
        sigma = max(self.variance, 1e-6) ** 0.5
        blocks = [
            (chain[X], chain[X_SHARE]),
            *[(chain[OTHER_X], 1 - chain[X_SHARE])] * (self.decay.blocks - 1),
        ]
        spectra = [(_true_spectrum(self.decay.form, chain, x, tables), share) for x, share in blocks]
        smearing = np.exp(sigma * ndtri(np.arange(0.5, 12) / 12))[:, None]

        def below(limit: Array) -> Array:
            return np.asarray(
                sum(
                    share * np.interp(limit * smearing, true, np.cumsum(steps)).mean(axis=0)
                    for (true, steps), share in spectra
                )
            )

        return below

    def _share_below(self, c: int, m2: Array) -> Array:
        """The share of chain ``c``'s accepted pairs below each ``m2``, which is in GeV²."""
        chain, tables = self.chains[c], self.decay.angle_tables(self.chains[None])[0, c]
        below = (self._of_long_chain if self.response is None else self._of_short_chain)(chain, tables)
        low, high = below(np.array(self.veto))
        found = below(m2)
        return np.asarray((found - (found.clip(low, high) - low)) / max(1 - high + low, 1e-9))

    def shares_below(self, m2: Array) -> Array:
        """For ``m2[row, chain]`` in GeV², the share of pairs below each, shaped (leptonic chains, rows)."""
        return np.array([self._share_below(c, m2[:, c]) for c in self.leptonic])

    def ranks(self, m2: Array, weights: Array) -> tuple[Array, Array]:
        """``shares_below`` in one list, and for each the weight of its row."""
        below = self.shares_below(m2)
        return below.ravel(), np.tile(weights, len(below))
