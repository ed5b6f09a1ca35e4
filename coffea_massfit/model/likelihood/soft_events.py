"""What tells a signal from soft events that outnumber it, as top pairs with leptons from b hadrons can."""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import minkowski, transverse
from coffea_massfit.kinematics.layout import JET
from coffea_massfit.model.backgrounds.density import accepted_density
from coffea_massfit.model.backgrounds.smooth import SmoothDileptons
from coffea_massfit.model.likelihood.pairings import Pairings

_BROAD_SHARE = 0.1  # keeps the reference above zero where the sample has no dilepton
# The odds of a cascade halve where the jets' pT is this share of their energy in the frame of Z. As a ratio
# of densities, they must average to 1 on the soft events that otherwise fit. The last is their mean there.
_SOFT_JETS, _SOFT_POWER, _MEAN_PASSING = 0.75, 7, 0.2
_PAIRING_POWER = 0.55  # how fast the lighter pairing becomes the likelier one in a cascade


def leading_pt(rows: Pairings) -> Array:
    """By row, the geometric mean pT of as many of the hardest jets as the chains have below Z, in GeV."""
    count = sum(chain[JET] is not None for chain in rows.kinds)
    return np.asarray(np.sort(transverse(rows.jets) + 1e-3)[:, -count:].prod(axis=1) ** (1 / count))


def pairing_odds(rows: Pairings) -> Array:
    """By row, how much it favours a cascade that its dileptons are lighter than the two other pairs.

    The odds of both pairings average to 1, as soft events make either as often.
    """
    if not rows.is_leptonic.all():
        return np.ones(len(rows.owner))
    positive = (rows.is_positive[..., None] * rows.ends).sum(axis=2)
    crossed = 2 * minkowski(positive, (rows.ends.sum(axis=2) - positive)[:, ::-1])
    return np.asarray(2 / (1 + (rows.m2 / np.maximum(crossed, 1e-9)).prod(axis=1) ** _PAIRING_POWER))


class SoftEvents(NamedTuple):
    """Their ``dileptons`` are not as broad as the usual reference's, and any cascade would gain on them by
    its shape alone. ``jet_energy`` is that of the chains' jets in the frame of Z, in GeV; zero for none.
    """

    dileptons: SmoothDileptons
    jet_energy: float

    def pair_density(self, m2: Array, veto: tuple[float, float], broad: Array) -> Array:
        """Per GeV² of ``m2``, where the usual reference has the density ``broad``."""
        return _BROAD_SHARE * broad + (1 - _BROAD_SHARE) * accepted_density(self.dileptons, m2, veto)

    def odds(self, rows: Pairings) -> Array:
        """By row, how much its jets' pT and its pairing favour the signal, which no invariant knows."""
        if not self.jet_energy:
            return pairing_odds(rows)
        passing = 1 / (1 + (_SOFT_JETS * self.jet_energy / leading_pt(rows)) ** _SOFT_POWER)
        return np.asarray(pairing_odds(rows) * passing / _MEAN_PASSING)
