"""How finely the likelihood's sums over rings are resolved."""

from dataclasses import dataclass, replace

import numpy as np

from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe


@dataclass(frozen=True)
class Quadrature:
    """A ring has so many ``points`` per order, which the MET's normalisation merges into ``arcs``. No
    object's relative error is below ``least_sigma``. Noise in the MET is left in the recoil while its
    variance is below ``least_noise`` of the recoil's, and the leptons' thresholds shape the angles only if it
    ``has_thresholds``.
    """

    points: int
    arcs: int
    least_sigma: float
    least_noise: float = 0.0
    has_thresholds: bool = True

    @property
    def coarse(self) -> "Quadrature":
        """A faster one. Only a nearly perfect detector needs all its points."""
        points = self.points if self.points > USUAL.points else min(self.points, COMPARABLE.points)
        return replace(self, points=points, arcs=min(self.arcs, _COARSE_ARCS), least_noise=_SLIGHT_NOISE)

    @property
    def finest(self) -> "Quadrature":
        """The same with as many points as the kernel holds."""
        return replace(self, points=SHARPEST.points)


_COARSE_ARCS, _SLIGHT_NOISE = 8, 0.15
BLURRED = Quadrature(points=16, arcs=5, least_sigma=0.02, least_noise=_SLIGHT_NOISE, has_thresholds=False)
SKETCH = replace(BLURRED, points=8, arcs=3)  # for scans over rings
# Normalised well enough to compare decays.
COMPARABLE = Quadrature(points=16, arcs=16, least_sigma=0.02, least_noise=_SLIGHT_NOISE)
USUAL = Quadrature(points=32, arcs=24, least_sigma=0.005)
SHARP = Quadrature(points=64, arcs=24, least_sigma=0.001)
SHARPEST = Quadrature(points=160, arcs=24, least_sigma=0.0002)


def quadrature_for(columns: Columns, recipe: Recipe) -> Quadrature:
    """Enough ring points that their spacing is not what limits the resolution."""
    typical = np.median(columns.resolution[columns.is_filled])
    return USUAL if np.hypot(typical, recipe.detector.jet_response.widths[0]) > 0.015 else SHARP
