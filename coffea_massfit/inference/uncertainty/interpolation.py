"""A cost between the points at which it was evaluated, by Gaussian-process regression.

Points are in units of the posterior's own spread, so every length here is a number of errors. The benchmark
interval_noise measures what the constants achieve.
"""

import numpy as np
from scipy.spatial.distance import cdist

from coffea_massfit.kinematics.compiling import Array

_LENGTH = 4.0
_KNEE = 8.0  # a rise of the cost beyond which it is compressed, as an edge makes it a cliff
_RIPPLE, _RIPPLE_OF_EXCESS = 1e-3, 1e-2  # variances that are not followed, over that of the whole


def _matern(first: Array, second: Array, precision: type = np.float64) -> Array:
    """The correlation of each pair of points."""
    distances = cdist(first / _LENGTH, second / _LENGTH).astype(precision)
    return np.asarray((1 + distances) * np.exp(-distances))


def _regressed(known: Array, values: Array, ripples: Array, wanted: Array) -> Array:
    """The ``values`` at the ``wanted`` points. Far from every ``known`` one they return to their mean."""
    ones = np.ones(len(known))
    of_values, of_ones = np.linalg.solve(_matern(known, known) + np.diag(ripples), np.c_[values, ones]).T
    mean = of_values.sum() / of_ones.sum()
    return np.asarray(
        mean + _matern(wanted, known, np.float32) @ (of_values - mean * of_ones).astype(np.float32)
    )


def _compressed(rises: Array) -> Array:
    """The same while they are small, and their logarithm beyond the knee."""
    return np.where(rises > 0, _KNEE * np.log1p(rises.clip(0) / _KNEE), rises)


def _distrust(rises: Array) -> Array:
    """Far above its minimum a cost can be anything, and counts for little."""
    return np.asarray(1 + (rises / _KNEE) ** 2)


def interpolated_rise(known: Array, rises: Array, wanted: Array) -> Array:
    """The cost above its minimum at the ``wanted`` points. Where nothing is known, it is a parabola."""
    bowl, wanted_bowl = (_compressed((points**2).sum(axis=1)) for points in (known, wanted))
    found = wanted_bowl + _regressed(known, _compressed(rises) - bowl, _RIPPLE * _distrust(rises), wanted)
    return np.asarray(np.where(found > 0, _KNEE * np.expm1(found / _KNEE), found.clip(rises.min() - 1)))


def interpolated_excess(known: Array, excesses: Array, rises: Array, wanted: Array) -> Array:
    """The small and smooth difference of two costs at the ``wanted`` points."""
    return _regressed(known, excesses, _RIPPLE_OF_EXCESS * _distrust(rises), wanted)
