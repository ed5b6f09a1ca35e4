"""Maximum likelihood in many parameters at the price of one gradient per step.

The events' own gradients give the curvature (Berndt, Hall, Hall and Hausman, Ann. Econ. Soc. Meas. 3 (1974)
653).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array

_STEP = 0.004  # in priors: far below any error, and far above the likelihood's rounding
_CLOSE = 1.0  # in −2 ln L, for all parameters together


class Found(NamedTuple):
    """The best ``steps`` and their ``covariance``, with each event's ``scores`` near them."""

    steps: Array
    covariance: Array
    scores: Array


def event_scores(costs: Callable[[Array], Array], at: Array, here: Array, step: float = _STEP) -> Array:
    """The derivatives of each event's ln L, shaped (parameters, events). ``here`` is ``costs(at)``."""
    return np.array([(here - costs(at + step * axis)) / (2 * step) for axis in np.eye(len(at))])


def scoring_fit(
    costs: Callable[[Array], Array], weights: Array, start: Array, priors: Array, iterations: int
) -> Found:
    """Minimise the sum of ``costs(steps)``, each event's −2 ln L, under Gaussian ``priors`` at zero."""
    steps, here = start, costs(start)

    def total(at: Array, terms: Array) -> float:
        return float(weights @ terms + ((at / priors) ** 2).sum())

    for _ in range(iterations):
        scores = event_scores(costs, steps, here)
        information = scores * weights @ scores.T
        gradient = scores @ weights + 0.5 * _STEP * np.diag(information) - steps / priors**2
        covariance = np.linalg.inv(information + np.diag(priors**-2.0))
        move = covariance @ gradient
        move /= max(abs(move).max() / 1.5, 1)
        before = total(steps, here)
        for length in (1.0, 0.4, 0.15):
            if (after := total(trial := steps + length * move, terms := costs(trial))) < before:
                steps, here = trial, terms
                break
        if before - after < _CLOSE:
            break
    return Found(steps, covariance, scores)
