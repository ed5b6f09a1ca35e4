"""The backgrounds that need no simulation: dileptons from Z bosons, and events without real MET."""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.ring import z_peak
from coffea_massfit.model.acceptance import Acceptance
from coffea_massfit.model.pairings import Pairings
from coffea_massfit.model.reference import falling_density, round_peak

TWO_BOSONS_AND_MET = "two Z bosons and MET"
_LEAST_NOISE_PASSING = 0.02  # normalised to a harder cut, the noise's tail would look like the signal's MET
_PAIR_MEDIANS = np.square([20.0, 60.0, 180.0])
_MET_MEDIANS = np.square([80.0, 250.0, 600.0])


class Factors(NamedTuple):
    """Per row, as ratios to some density: each pair's mass from a Z ``boson`` or from any ``other`` source,
    and a MET that is only ``noise``. That of real MET is 1."""

    boson: Array
    other: Array
    noise: Array


class Unrelated(NamedTuple):
    """Events whose jets have nothing to do with their leptons."""

    name: str
    bosons: int
    has_met: bool

    def ratio(self, factors: Factors) -> Array:
        (boson, second_boson), (other, second_other) = factors.boson.T, factors.other.T
        pairs = (
            other * second_other,
            0.5 * (boson * second_other + other * second_boson),
            boson * second_boson,
        )
        return np.asarray(pairs[self.bosons] * (1 if self.has_met else factors.noise))


NOTHING_SPECIAL = Unrelated("no Z boson and MET", 0, True)  # the signal's family holds these, as "no chain"
BUILT_IN = (
    Unrelated(TWO_BOSONS_AND_MET, 2, True),
    Unrelated("two Z bosons", 2, False),
    Unrelated("one Z boson and MET", 1, True),
    Unrelated("one Z boson", 1, False),
    Unrelated("no MET", 0, False),
)


def standard_factors(
    rows: Pairings, accepted: Acceptance, pair_density: Array | float, met_density: Array
) -> Factors:
    """As ratios to these densities. A pair of jets is always like the reference's."""
    (low, high), cut = accepted.veto, accepted.least_met
    vetoed = z_peak(np.linspace(low, high, 400) + 1e-6, 8e-4).mean() * (high - low)
    boson = z_peak(rows.m2, (rows.end_sigma**2).sum(axis=-1)) / max(1 - vetoed, 0.02)
    other = np.mean([falling_density(rows.m2, median, accepted.veto) for median in _PAIR_MEDIANS], axis=0)
    (x, y), (xx, xy, yy) = rows.met.T, (rows.met_covariance + np.array([1.0, 0.0, 1.0])).T
    determinant = xx * yy - xy**2
    noise = round_peak((x * x * yy - 2 * x * y * xy + y * y * xx) / determinant, np.ones(1)) / np.sqrt(
        determinant
    )
    noise /= np.maximum((1 + 2 * cut**2 / (7 * (xx + yy))) ** -3.5, _LEAST_NOISE_PASSING)
    boson, other = (np.where(rows.is_leptonic, density / pair_density, 1) for density in (boson, other))
    return Factors(boson, other, noise / met_density)


def fit_yields(ratios: Array, weights: Array, steps: int = 25) -> Array:
    """Of components with fixed ``ratios[component, event]``."""
    yields = np.full(len(ratios), weights.sum() / len(ratios))
    for _ in range(steps):
        yields = yields * (ratios @ (weights / (yields @ ratios + 1e-300))) + 1e-12
    return yields


def signal_like(rows: Pairings, weights: Array, accepted: Acceptance) -> Array:
    """Per event, the chance that it has real MET, and dileptons like a pair of any one decay's.

    It knows no masses and no hypothesis, so that all fits of a sample share one reference.
    """
    beyond = (rows.met**2).sum(axis=1) - accepted.least_met**2
    real = np.mean([falling_density(abs(beyond), median) for median in _MET_MEDIANS], axis=0) / np.pi
    factors, kinds = standard_factors(rows, accepted, 1.0, real), (NOTHING_SPECIAL, *BUILT_IN)
    ratios = rows.by_event(np.array([kind.ratio(factors) for kind in kinds]))
    members = fit_yields(ratios, weights)[:, None] * ratios + 1e-300
    is_like = np.array([kind.has_met and kind.bosons != 1 for kind in kinds])
    return np.asarray(members[is_like].sum(axis=0) / members.sum(axis=0))
