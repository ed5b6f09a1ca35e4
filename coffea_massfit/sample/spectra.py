"""The distributions that describe a sample before any fit, and their bins."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass, transverse
from coffea_massfit.sample.columns import Columns

RARE_BIN = 0.01  # the p-value below which a bin raises a doubt
_FEWEST = 0.5  # expected entries: no model is trusted to rule out a stray one
BENDING = 0.05  # of a bin's count, by the cuts that the model leaves out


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
    deviance /= 1 + (variance + (BENDING * means) ** 2) / means
    k, trials = int(deviance.argmax()), max(np.count_nonzero(expected > _FEWEST), 1)
    p_value = -np.expm1(trials * np.log1p(-min(chdtrc(1, max(deviance[k], 0)), 1 - 1e-12)))
    return WorstBin(
        *map(float, (edges[k], edges[k + 1], (seen + untested)[k], (expected + untested)[k], p_value))
    )


def spectra(columns: Columns) -> dict[str, tuple[Array, Array]]:
    """Values and weights by name. An event's weight is shared among its candidates.

    The names are those of a jet-lepton-lepton chain; other three-step chains fill them alike. Two short
    chains fill ``m_ll`` with their pairs, and no mass with a third particle.
    """
    is_short = (columns.slots[:, :, 1] < 0).all()
    candidate, chain = np.nonzero((columns.slots[:, :, 1] >= 0) | is_short)
    owner = columns.owner[candidate]
    jet, a, b = (columns.p4[owner, columns.slots[candidate, chain, place]] for place in (1, 2, 3))
    weight = columns.weight[owner] / columns.n_candidates[owner]
    with_jet = slice(0 if is_short else None)
    return {
        "m_ll": (invariant_mass(a + b), weight),
        "m_jll": (invariant_mass(jet + a + b)[with_jet], weight[with_jet]),
        "m_jl": (invariant_mass(np.concatenate([jet + a, jet + b]))[with_jet], np.tile(weight, 2)[with_jet]),
        "met": (transverse(columns.met), columns.weight),
        "n_jets": (columns.n_jets, columns.weight),
    }
