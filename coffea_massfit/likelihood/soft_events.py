"""The built-in background of soft events, such as top pairs with leptons from b hadrons."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import minkowski, transverse
from coffea_massfit.kinematics.layout import JET
from coffea_massfit.likelihood.component import Component
from coffea_massfit.likelihood.preparation.pairings import Pairings, with_partners_traded
from coffea_massfit.likelihood.preparation.prepared import PreparedEvents
from coffea_massfit.model.backgrounds.built_in import SOFT_EVENTS
from coffea_massfit.model.backgrounds.smooth import SmoothDileptons
from coffea_massfit.sample.weights import weighted_median
from coffea_massfit.settings.met_model import DEGREES, round_peak

# The odds of a cascade halve where the jets' pT is this share of their energy in the frame of Z. The last is
# their mean over the soft events that otherwise fit a cascade.
_SOFT_JETS, _SOFT_POWER, _MEAN_PASSING = 0.75, 7, 0.3
_CLEARING = 1.5  # times as many events as the signal has
_PAIRING_POWER = 0.55  # how fast the lighter pairing becomes the likelier one in a cascade


def leading_pt(rows: Pairings) -> Array:
    """By row, the geometric mean pT of as many of the hardest jets as the chains have below Z, in GeV."""
    count = sum(chain[JET] is not None for chain in rows.kinds)
    return np.asarray(np.sort(transverse(rows.jets) + 1e-3)[:, -count:].prod(axis=1) ** (1 / count))


def softness(rows: Pairings, jet_energy: float) -> Array:
    """By row, how much more any background likes jets that are too soft for a cascade; or else 1.

    A cascade's have ``jet_energy`` in the frame of Z, in GeV.
    """
    return np.maximum(_MEAN_PASSING * (1 + (_SOFT_JETS * jet_energy / leading_pt(rows)) ** _SOFT_POWER), 1)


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


@dataclass(frozen=True, eq=False)
class SoftEvents(Component):
    """Their ``dileptons`` are a blurred copy of the sample's, so that no cascade gains on them by that shape
    alone.

    Their MET does not balance their jets as a cascade's does, so it has a plain spectrum, in which MET² less
    that of the cut has the ``met_median``, in GeV².
    """

    dileptons: SmoothDileptons
    met_median: float
    name = SOFT_EVENTS

    @classmethod
    def fitted(cls, rows: Pairings, weights: Array, least_met: float) -> Self:
        """To events that may be signal, which have these ``weights``."""
        median = weighted_median(_beyond(rows, least_met), weights[rows.owner] * rows.row_share)
        return cls(SmoothDileptons(*rows.dileptons(weights)), median)

    def met_density(self, rows: Pairings, least_met: float) -> Array:
        """By row, per GeV²."""
        variance = self.met_median / (DEGREES * (2 ** (2 / DEGREES) - 1)) + 1e-10  # it has that median
        return round_peak(_beyond(rows, least_met), variance, 0.0)

    def ratios(self, events: PreparedEvents) -> Array:
        rows = events.rows
        met = self.met_density(rows, events.reference.accepted.least_met) / events.met_densities[1]
        return rows.by_event(self.dileptons.pairs(events.factors) * met / pairing_odds(rows))

    def clearing(self, events: PreparedEvents, n_signal: float) -> Array:
        """The hardest events."""
        pt = events.rows.by_event(leading_pt(events.rows)) * (events.shaping > 0)
        return np.sort(np.argsort(-pt)[: min(round(_CLEARING * n_signal), np.count_nonzero(pt))])
