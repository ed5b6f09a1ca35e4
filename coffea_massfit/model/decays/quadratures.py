"""How finely the likelihood's sums over the unseen momenta are resolved."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

Level = Literal["sketch", "rough", "quick", "comparable", "exact"]


@dataclass(frozen=True)
class Quadrature:
    """A ring has so many ``points`` per order, which the MET's normalisation merges into ``arcs``.

    No object's relative error is below ``least_sigma``. Noise in the MET is left in the recoil while its
    variance is below ``least_noise`` of the recoil's, and the leptons' thresholds shape the angles only if it
    ``has_thresholds``.
    """

    points: int
    arcs: int
    least_sigma: float
    least_noise: float = 0.0
    has_thresholds: bool = True


class Quadratures(NamedTuple):
    """Those that a decay needs, by their ``Level``.

    Scans use the ``sketch``, and first descents the ``rough`` one. The ``quick`` one differs from the
    ``exact`` one by a small and smooth function. The ``comparable`` one is normalised well enough to compare
    decays.
    """

    sketch: Quadrature = Quadrature(8, 3, 0.02, 0.15, has_thresholds=False)
    rough: Quadrature = Quadrature(16, 5, 0.02, 0.15, has_thresholds=False)
    quick: Quadrature = Quadrature(16, 6, 0.005, 0.15)
    comparable: Quadrature = Quadrature(16, 16, 0.02, 0.15)
    exact: Quadrature = Quadrature(32, 24, 0.005)

    def sharpened(self) -> "Quadratures":
        """For a nearly perfect detector, so that the nodes' spacing is not what limits the resolution."""
        exact = replace(self.exact, points=max(self.exact.points, 64), least_sigma=0.001)
        return self._replace(quick=replace(self.quick, points=64, least_sigma=0.001), exact=exact)
