"""The bins of a plot, and the bin that departs most from a model."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from coffea_massfit.kinematics.compiling import Array

RARE_BIN = 0.01  # the p-value below which a bin raises a doubt
_FEWEST = 0.5  # expected entries: no model is trusted to rule out a stray one
_BENDING = 0.05  # of a bin's count, by the cuts that the model leaves out


def round_edges(values: Array) -> Array:
    """Bins of 1, 2, 2.5 or 5 times a power of ten, that hold nearly all ``values``."""
    values = values[np.isfinite(values)]
    top = 1.15 * float(np.quantile(values, 0.97)) if len(values) else 100.0
    wanted = top / np.clip(1.3 * np.sqrt(len(values)), 8, 28)
    options = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 2.5, 5, 10])
    width = options[abs(np.log(options / wanted)).argmin()]
    return np.asarray(width * np.arange(np.ceil(top / width) + 1))


class WorstBin(NamedTuple):
    """It reaches from ``low`` to ``high`` in GeV. The ``p_value`` allows for the number of bins."""

    low: float
    high: float
    seen: float
    expected: float
    p_value: float

    def __str__(self) -> str:
        return (
            f"the bin from {self.low:g} to {self.high:g} GeV has {self.seen:.0f} entries where "
            f"{self.expected:.1f} are expected (p = {max(self.p_value, 1e-99):.1g} for any such bin)"
        )


def worst_bin(
    edges: Array, seen: Array, expected: Array, variance: Array | float = 0.0, untested: Array | float = 0.0
) -> WorstBin:
    """By a binomial likelihood ratio, as the total was fitted. The model has its own ``variance``.

    The ``untested`` entries are shown on both sides, so that the counts are those of a plot.
    """
    means, total = np.maximum(expected, _FEWEST), max(seen.sum(), expected.sum()) + 2 * _FEWEST
    deviance = 2 * (xlogy(seen, seen / means) + xlogy(total - seen, (total - seen) / (total - means)))
    deviance /= 1 + (variance + (_BENDING * means) ** 2) / means
    k, trials = int(deviance.argmax()), max(np.count_nonzero(expected > _FEWEST), 1)
    p_value = -np.expm1(trials * np.log1p(-min(chdtrc(1, max(deviance[k], 0)), 1 - 1e-12)))
    return WorstBin(
        *map(float, (edges[k], edges[k + 1], (seen + untested)[k], (expected + untested)[k], p_value))
    )
