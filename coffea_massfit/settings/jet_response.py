"""What a jet keeps of its quark's momentum."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import pseudorapidity, transverse
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Settings

_LEAST_PT, _TYPICAL_PT = 10.0, 200.0
Fraction = Annotated[float, Field(ge=0, le=1)]


@pickled_by_name
class JetResponse(Settings):
    """ln(jet / quark) before the detector: three Gaussians, for a core, a shoulder and a tail.

    The low side is radiation that leaves the cone. The defaults describe anti-kT 0.4 quark jets;
    docs/constants.md says how they are measured. For another form, subclass it and replace ``gaussians``.

    Attributes:
        fractions: Each Gaussian's share. They add up to 1.
        means: Of ln(jet / quark).
        widths: Their standard deviations.
        slope: How much the first two means rise with ln(pT / 200 GeV); 0.
        eta_slope: How much they rise with |η| − 1; 0.
        offset: In GeV, what every jet gains besides, as from pile-up; 0.
    """

    fractions: tuple[Fraction, Fraction, Fraction] = (0.68, 0.20, 0.12)
    means: tuple[float, float, float] = (-0.013, -0.125, -0.27)
    widths: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = (0.032, 0.13, 0.38)
    slope: Annotated[float, Field(ge=-0.3, le=0.3)] = 0.0
    eta_slope: Annotated[float, Field(ge=-0.3, le=0.3)] = 0.0
    offset: Annotated[float, Field(ge=-50, le=50)] = 0.0

    @model_validator(mode="after")
    def _normalised(self) -> Self:
        if abs(sum(self.fractions) - 1) > 1e-6:
            raise SettingsError(f"the jet response's fractions must add up to 1, not {self.fractions}")
        return self

    @classmethod
    def perfect(cls) -> Self:
        """The jet is the quark. The fractions then only shape the parent's Breit-Wigner."""
        return cls(fractions=(0.62, 0.28, 0.10), means=(0, 0, 0), widths=(0, 0, 0))

    def gaussians(self, pt: Array, eta: Array) -> tuple[Any, Any, Any]:
        """The fractions, means and widths. Each broadcasts against (jets, 3).

        Args:
            pt: In GeV, shaped (jets, 1).
            eta: Shaped alike.
        """
        pt = np.maximum(pt, _LEAST_PT)
        shift = self.slope * np.log(pt / _TYPICAL_PT) + self.offset / (pt + abs(self.offset))
        shift = shift + self.eta_slope * (abs(eta) - 1)
        return self.fractions, shift * np.array([1, 1, 0]) + self.means, self.widths


def response_table(response: JetResponse, p4: Array) -> Array:
    """The fraction, mean and width of each Gaussian for jets ``p4``, shaped (..., 3 Gaussians, 3)."""
    flat = p4.reshape(-1, 1, 4)
    parts = response.gaussians(transverse(flat), pseudorapidity(flat))
    table = np.stack([np.broadcast_to(part, (len(flat), 3)) for part in parts], axis=-1).astype(float)
    is_valid = np.isfinite(table).all() and (table[..., ::2] >= 0).all()
    if not is_valid or not np.allclose(table[..., 0].sum(axis=1), 1):
        raise SettingsError(
            "a jet response needs fractions that add up to 1, and widths that are not negative"
        )
    return table.reshape(*p4.shape[:-1], 3, 3)


def measured_response(response: JetResponse, p4: Array) -> Array:
    """``response_table`` for measured jets, with the logarithms of the fractions.

    Where a mean changes with the measured pT, so does the density of that pT.
    """
    table, step = response_table(response, p4), 1e-3
    slope = (response_table(response, p4 * np.exp(step))[..., 1] - table[..., 1]) / step
    table[..., 0] = np.log(table[..., 0] * np.maximum(1 - slope, 0.1) + 1e-12)
    return table


def response_core(response: JetResponse, p4: Array) -> tuple[Array, Array]:
    """The mean and variance of ln(jet / quark) without its tail, each shaped like ``p4[..., 0]``."""
    shares, means, widths = np.moveaxis(response_table(response, p4)[..., :2, :], -1, 0)
    mean = np.average(means, axis=-1, weights=shares + 1e-9)
    variance = np.average((means - mean[..., None]) ** 2 + widths**2, axis=-1, weights=shares + 1e-9)
    return mean, variance


def draw_response(response: JetResponse, p4: Array, rng: np.random.Generator) -> Array:
    """A random jet / quark for each of the quarks ``p4``, which are shaped (events, 4)."""
    table = response_table(response, p4)
    part = (table[:, :2, 0].cumsum(axis=1) <= rng.random((len(p4), 1))).sum(axis=1)
    _, mean, width = table[np.arange(len(p4)), part].T
    return np.asarray(np.exp(rng.normal(mean, width)))
