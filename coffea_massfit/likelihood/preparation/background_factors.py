"""The factors of the backgrounds' densities, and what they alone say about each event."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.ring import z_peak
from coffea_massfit.likelihood.preparation.acceptance import Acceptance
from coffea_massfit.likelihood.preparation.pairings import Pairings
from coffea_massfit.likelihood.preparation.yields import Components
from coffea_massfit.model.backgrounds.built_in import BUILT_IN, NOTHING_SPECIAL
from coffea_massfit.model.backgrounds.density import Factors, background_ratios, falling_density
from coffea_massfit.settings.met_model import round_peak, share_beyond

_LEAST_NOISE_PASSING = 0.02  # normalised to a harder cut, the noise's tail would look like the signal's MET
_PAIR_MEDIANS = np.square([20.0, 60.0, 180.0])
_MET_MEDIANS = np.square([80.0, 250.0, 600.0])


def background_factors(
    rows: Pairings, accepted: Acceptance, pair_density: Array, met_density: Array, tail: float
) -> Factors:
    """As ratios to these densities, per GeV² by (row, chain) and by row. A pair of jets has the ratio 1."""
    low, high = accepted.veto
    vetoed = z_peak(np.linspace(low, high, 400) + 1e-6, 8e-4).mean() * (high - low)
    boson = z_peak(rows.m2, (rows.end_sigma**2).sum(axis=-1)) / max(1 - vetoed, 0.02)
    other = np.mean([falling_density(rows.m2, median, accepted.veto) for median in _PAIR_MEDIANS], axis=0)
    boson, other = (np.where(rows.is_leptonic, density / pair_density, 1) for density in (boson, other))

    x, y = rows.met.T
    xx, xy, yy = (rows.met_covariance + np.array([1.0, 0.0, 1.0])).T
    determinant = xx * yy - xy**2
    distance2 = (x * x * yy - 2 * x * y * xy + y * y * xx) / determinant
    passing = share_beyond(accepted.least_met**2, (xx + yy) / 2, tail)
    noise = (
        round_peak(distance2, 1.0, tail) / np.sqrt(determinant) / np.maximum(passing, _LEAST_NOISE_PASSING)
    )
    return Factors(rows.m2, pair_density, rows.is_leptonic, accepted.veto, boson, other, noise / met_density)


def signal_chances(rows: Pairings, weights: Array, accepted: Acceptance) -> Array:
    """Per event, the chance that it has real MET, and dileptons like a pair of any one decay's.

    It knows no masses and no hypothesis, so that all fits of a sample share one reference.
    """
    beyond = (rows.met**2).sum(axis=1) - accepted.least_met**2
    real = np.mean([falling_density(abs(beyond), median) for median in _MET_MEDIANS], axis=0) / np.pi
    factors = background_factors(rows, accepted, np.ones(rows.m2.shape), real, 0.0)
    kinds = (NOTHING_SPECIAL, *BUILT_IN)
    ratios = rows.by_event(background_ratios(kinds, factors))
    members = Components.free(ratios, weights).fit(steps=25).sizes[:, None] * ratios + 1e-300
    is_like = np.array([kind.has_met and kind.count != 1 for kind in kinds])
    return np.asarray(members[is_like].sum(axis=0) / members.sum(axis=0))
