"""What tells a signal from soft events that outnumber it, as top pairs with leptons from b hadrons can."""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import minkowski, transverse
from coffea_massfit.kinematics.layout import JET
from coffea_massfit.model.backgrounds.density import accepted_density
from coffea_massfit.model.backgrounds.smooth import SmoothDileptons
from coffea_massfit.model.preparation.pairings import Pairings, with_partners_traded
from coffea_massfit.sample.weights import weighted_median
from coffea_massfit.settings.met_model import DEGREES, round_peak

_BROAD_SHARE = 0.1  # of the usual reference, which keeps a density above zero where the sample has no event
# The odds of a cascade halve where the jets' pT is this share of their energy in the frame of Z. As a ratio
# of densities, they must average to 1 on the soft events that otherwise fit. The last is their mean there.
_SOFT_JETS, _SOFT_POWER, _MEAN_PASSING = 0.75, 7, 0.3
_PAIRING_POWER = 0.55  # how fast the lighter pairing becomes the likelier one in a cascade


def leading_pt(rows: Pairings) -> Array:
    """By row, the geometric mean pT of as many of the hardest jets as the chains have below Z, in GeV."""
    count = sum(chain[JET] is not None for chain in rows.kinds)
    return np.asarray(np.sort(transverse(rows.jets) + 1e-3)[:, -count:].prod(axis=1) ** (1 / count))


def _beyond(rows: Pairings, least_met: float) -> Array:
    """By row, how far MET² lies from that of the cut, in GeV²."""
    return np.asarray(abs((rows.met**2).sum(axis=1) - least_met**2))


def pairing_odds(rows: Pairings) -> Array:
    """By row, how much it favours a cascade that its dileptons are lighter than the two other pairs.

    The odds of both pairings average to 1, as soft events make either as often.
    """
    if not rows.is_leptonic.all():
        return np.ones(len(rows.owner))
    pairs = with_partners_traded(rows.ends, rows.is_positive > 0)
    crossed = 2 * minkowski(pairs[:, :, 0], pairs[:, :, 1])
    return np.asarray(2 / (1 + (rows.m2 / np.maximum(crossed, 1e-9)).prod(axis=1) ** _PAIRING_POWER))


class SoftEvents(NamedTuple):
    """Their ``dileptons`` are not as broad as the usual reference's, and any cascade would gain on them by
    its shape alone. Their MET does not balance their jets as a cascade's does, so it has a plain spectrum,
    in which MET² − ``least_met``² has the ``met_median``. ``jet_energy`` is that of the chains' jets in the
    frame of Z, or zero for none. All are in GeV or GeV².
    """

    dileptons: SmoothDileptons
    least_met: float
    met_median: float
    jet_energy: float = 0.0

    @classmethod
    def fitted(cls, rows: Pairings, weights: Array, least_met: float) -> "SoftEvents":
        """Those of the events with these ``weights``."""
        median = weighted_median(_beyond(rows, least_met), weights[rows.owner] * rows.row_share)
        return cls(SmoothDileptons(*rows.dileptons(weights)), least_met, median)

    def pair_density(self, m2: Array, veto: tuple[float, float], broad: Array) -> Array:
        """Per GeV² of ``m2``, where the usual reference has the density ``broad``."""
        return _BROAD_SHARE * broad + (1 - _BROAD_SHARE) * accepted_density(self.dileptons, m2, veto)

    def _met_odds(self, rows: Pairings, broad: Array) -> Array:
        """By row, the usual reference's density ``broad`` of the MET over theirs."""
        variance = self.met_median / (DEGREES * (2 ** (2 / DEGREES) - 1)) + 1e-10  # it has that median
        own = round_peak(_beyond(rows, self.least_met), variance, 0.0)
        return np.asarray(broad / (_BROAD_SHARE * broad + (1 - _BROAD_SHARE) * own))

    def _jet_odds(self, rows: Pairings) -> Array:
        """By row, how much its jets' pT favours the signal. The invariants alone do not know that."""
        passing = 1 / (1 + (_SOFT_JETS * self.jet_energy / leading_pt(rows)) ** _SOFT_POWER)
        return np.asarray(passing / _MEAN_PASSING)

    def odds(self, rows: Pairings, met_density: Array) -> Array:
        """By row, the factor on the signal's ratio to a reference that has this ``met_density`` per GeV²."""
        odds = pairing_odds(rows) * self._met_odds(rows, met_density)
        return np.asarray(odds * self._jet_odds(rows) if self.jet_energy else odds)
