"""The error of the missing transverse momentum."""

from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Settings

DEGREES, TAIL_DEGREES = 7, 3


@pickled_by_name
class MetModel(Settings):
    """The MET's noise: what is left of its error once that of the measured objects is taken out.

    For another form, subclass it and replace ``noise``.

    Attributes:
        stochastic: In √GeV. Times √HT, it adds in quadrature to ``Detector.met_soft``.
        tail: The share of events whose noise has a long tail, as in Student's t with 3 degrees of freedom.
    """

    stochastic: NonNegativeFloat = 0.0
    tail: Annotated[float, Field(ge=0, le=1)] = 0.0

    def noise(self, soft: float, ht: Array) -> Array:
        """Its standard deviation in each axis, in GeV, for each event.

        Args:
            soft: ``Detector.met_soft``.
            ht: Each event's scalar sum of the pT of the stored objects, in GeV.
        """
        return np.asarray(np.sqrt(soft**2 + self.stochastic**2 * ht))


def round_peak(radius2: Array, variance: Array | float, tail: float) -> Array:
    """The density in two dimensions, per GeV², of a round error with the scale ``variance`` in GeV².

    Its core is Student's t, and not the Gaussian that toys draw, so that the flaws of real events cost
    little. ``kinematics.met_factor.student`` is the same for any covariance.
    """
    inverse = 1 / (1 + radius2 / (DEGREES * variance))
    shape = (1 - tail) * inverse ** (1 + DEGREES / 2)
    shape += tail * TAIL_DEGREES / DEGREES * inverse ** (1 + TAIL_DEGREES / 2)
    return np.asarray(shape / (2 * np.pi * variance))


def share_beyond(radius2: float, variance: Array, tail: float) -> Array:
    """The integral of ``round_peak`` outside a radius."""
    inverse = 1 / (1 + radius2 / (DEGREES * variance))
    return np.asarray((1 - tail) * inverse ** (DEGREES / 2) + tail * inverse ** (TAIL_DEGREES / 2))


def draw_noise(model: MetModel, soft: float, ht: Array, rng: np.random.Generator) -> Array:
    """Random noise in GeV, shaped (events, 2)."""
    noise = rng.normal(size=(len(ht), 2)) * model.noise(soft, ht)[:, None]
    if model.tail:
        stretch = np.sqrt(DEGREES / rng.chisquare(TAIL_DEGREES, len(ht)))
        noise *= np.where(rng.random(len(ht)) < model.tail, stretch, 1)[:, None]
    return noise
