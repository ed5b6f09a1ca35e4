"""What a sample's own dileptons say of their edge."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import minkowski
from coffea_massfit.model.backgrounds.density import falling_density
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.weights import weighted_median

BLUR = 0.03  # of ln m²: two leptons that are measured to 2%
_OUTLIERS = 0.1  # the share of pairs that follow a broad spectrum instead


def flat_below(log_edge2: Array, log_m2: Array, sigma: Array | float) -> Array:
    """The density of m² per GeV², if it is flat below an edge and its logarithm is measured to ``sigma``."""
    return np.asarray(ndtr((log_edge2 - log_m2) / sigma) * np.exp(-log_edge2))


class Dileptons(NamedTuple):
    """ln m² by (pairing, leptonic chain), a ``broad`` density there, and where each event's pairings
    start.
    """

    chains: list[int]
    log_m2: Array
    broad: Array
    starts: Array

    @classmethod
    def of(cls, columns: Columns, weights: Array, chains: list[int]) -> "Dileptons":
        """Those of these ``chains``."""
        owner, slots = columns.end_choices()
        ends = columns.p4[owner[:, None, None], slots[:, chains]]
        m2 = np.maximum(2 * minkowski(ends[:, :, 0], ends[:, :, 1]), 1e-12)
        broad = falling_density(m2, weighted_median(m2, weights[owner, None])) if chains else m2
        return cls(chains, np.log(m2), broad, np.flatnonzero(np.diff(owner, prepend=-1)))

    def losses(self, edges2: Array) -> Array:
        """Each event's −2 ln of its density over the broad one, for rows of each chain's edge² in GeV²."""
        flat = flat_below(np.log(edges2[:, None, self.chains]), self.log_m2, BLUR)
        ratios = (_OUTLIERS + (1 - _OUTLIERS) * flat / self.broad).prod(axis=-1)
        if len(self.starts) < len(self.log_m2):
            ratios = np.add.reduceat(ratios, self.starts, axis=1) / np.diff(
                self.starts, append=len(self.log_m2)
            )
        return np.asarray(-2 * np.log(ratios))
