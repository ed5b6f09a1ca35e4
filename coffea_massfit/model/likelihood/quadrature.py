"""How finely the likelihood's sums over rings are resolved."""

from dataclasses import dataclass

import numpy as np

from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe


@dataclass(frozen=True)
class Quadrature:
    """A ring has so many ``points`` per order, which the MET's normalisation merges into ``arcs``. No
    object's relative error is below ``least_sigma``.
    """

    points: int
    arcs: int
    least_sigma: float


COARSE_ARCS = 8
BLURRED = Quadrature(points=16, arcs=5, least_sigma=0.02)
COMPARABLE = Quadrature(points=16, arcs=16, least_sigma=0.02)  # normalised well enough to compare decays
USUAL = Quadrature(points=32, arcs=24, least_sigma=0.005)
SHARP = Quadrature(points=64, arcs=24, least_sigma=0.001)
SHARPEST = Quadrature(points=160, arcs=24, least_sigma=0.0002)


def quadrature_for(columns: Columns, recipe: Recipe) -> Quadrature:
    """Enough ring points that their spacing is not what limits the resolution."""
    typical = np.median(columns.resolution[columns.is_filled])
    return USUAL if np.hypot(typical, recipe.detector.jet_response.widths[0]) > 0.015 else SHARP
