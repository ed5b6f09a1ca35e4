"""The density of a simulated background.

It is a mixture of what the likelihood already knows: Z bosons, real MET or none, and one or two of the
signal's own chains, of which one may have a softer dilepton. Every other dilepton follows the
simulation's smoothed mass spectrum.
"""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import FIRST_ALONE
from coffea_massfit.model.backgrounds.standard import BUILT_IN, NOTHING_SPECIAL, Factors
from coffea_massfit.model.pair_spectrum import PairDistribution
from coffea_massfit.model.pairings import Pairings

_KINDS = (NOTHING_SPECIAL, *BUILT_IN)
_LOG_M2 = np.arange(-8, 20, 0.04)
# Where the shares of two chains start, of two with a softer dilepton, and of one chain.
_BOTH, _SOFTER, _ALONE = (len(_KINDS) + k * FIRST_ALONE for k in range(3))
_SOFTNESS = 3  # fits the dileptons of chains through taus; 2 and 4 do as well


class Seen(NamedTuple):
    """A sample's rows, with their standard factors and the reference density of their pairs."""

    rows: Pairings
    factors: Factors
    pair_density: Array


class Shape(NamedTuple):
    """``spectrum`` is a density in ln m², which has the share ``trust`` beside the standard one.

    ``shares`` are those of the standard kinds, of the cases with two chains, of the same with a softer
    dilepton, and of one chain with its jet found and lost. ``signal`` is what "softer" is measured against.
    """

    shares: Array
    spectrum: Array
    trust: float
    signal: PairDistribution | None

    def softer(self, seen: Seen) -> Array:
        """By row, a factor on the signal that favours one low dilepton mass, and keeps it normalised."""
        rows = seen.rows
        if self.signal is None:
            return np.ones(len(rows.owner))
        above = 1 - self.signal.of_rows(rows)
        return np.asarray((_SOFTNESS + 1) * np.mean(above.clip(0, 1) ** _SOFTNESS, axis=0))

    def other(self, seen: Seen) -> Array:
        rows = seen.rows
        own = np.interp(np.log(rows.m2), _LOG_M2, self.spectrum) / rows.m2 / seen.pair_density
        return np.where(rows.is_leptonic, self.trust * own + (1 - self.trust) * seen.factors.other, 1)

    def parts(self, seen: Seen, other: Array) -> tuple[Array, Array]:
        """By row, the ratio of each standard kind, and the factor on each case with one chain."""
        kinds = np.array([kind.ratio(seen.factors._replace(other=other)) for kind in _KINDS])
        alone = 0.5 * np.repeat(other[:, ::-1], 2, axis=1) * np.tile(self.shares[_ALONE:], 2)
        return self.shares[:_BOTH, None] * kinds, alone

    def ratios(self, seen: Seen) -> tuple[Array, Array]:
        """The ``fixed`` and ``like_signal`` of a ``Mixture``."""
        kinds, alone = self.parts(seen, self.other(seen))
        both = self.shares[_BOTH:_SOFTER] + np.outer(self.softer(seen), self.shares[_SOFTER:_ALONE])
        return seen.rows.by_event(kinds.sum(axis=0)), np.hstack([both, alone])


def _smoothed(m2: Array, weights: Array) -> tuple[Array, float]:
    """A kernel estimate that takes negative weights, and how far its size lets it be trusted."""
    from scipy.ndimage import gaussian_filter1d

    logs, step = np.log(m2).clip(_LOG_M2[0], _LOG_M2[-1]), _LOG_M2[1] - _LOG_M2[0]
    size = max(weights.sum(), 0) ** 2 / max((weights**2).sum(), 1e-300) * min(abs(weights).sum(), 1)
    counts = np.bincount(np.round((logs - _LOG_M2[0]) / step).astype(int), weights, len(_LOG_M2))
    smooth = gaussian_filter1d(counts, 0.8 * (size + 1) ** -0.2 / step).clip(0) + 1e-300
    return smooth / smooth.sum() / step, 0.99 * size / (size + 10)


def fit_shape(seen: Seen, cases: Array, pairs: PairDistribution | None, weights: Array) -> Shape:
    """By expectation-maximisation. ``cases[row, case]`` are the signal's ratios; zero before any fit."""
    rows, weights = seen.rows, weights / abs(weights).mean()
    shape = Shape(np.full(_ALONE + 2, 1 / (_ALONE + 2)), 0 * _LOG_M2, 0.0, pairs)
    softer, two_chains = shape.softer(seen), cases[:, :FIRST_ALONE].T

    def terms(other: Array) -> Array:
        kinds, alone = shape.parts(seen, other)
        first, second = np.split((alone * cases[:, FIRST_ALONE:]).T, 2)
        return np.vstack(
            [
                kinds * rows.row_share,
                shape.shares[_BOTH:_SOFTER, None] * two_chains,
                shape.shares[_SOFTER:_ALONE, None] * two_chains * softer,
                first + second,
            ]
        )

    for step in range(40):
        other = shape.other(seen)
        by_row = terms(other)
        share = (weights / (np.bincount(rows.owner, by_row.sum(axis=0)) + 1e-300))[rows.owner]
        spectrum = shape.spectrum, shape.trust
        if step % 8 == 3:  # the terms are linear in each pair's density, which tells what that pair adds
            chains = np.flatnonzero(rows.is_leptonic)
            members = [share * (by_row - terms(other * (np.arange(2) != c))).sum(axis=0) for c in chains]
            spectrum = _smoothed(rows.m2[:, chains].T.ravel(), np.concatenate(members))
        counts = (by_row @ share).clip(0) + 0.02 * by_row.any(axis=1)
        shape = Shape(counts / counts.sum(), *spectrum, pairs)
    return shape
