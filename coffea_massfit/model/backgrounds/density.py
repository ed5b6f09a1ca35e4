"""The density of a background that needs no simulation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array

_MASS_STEPS = np.geomspace(0.1, 5000, 20_000)  # GeV
_MASS_WIDTHS = np.gradient(_MASS_STEPS)


class Factors(NamedTuple):
    """What a background's density is made of, for each row of a sample.

    By (row, chain): each pair's ``m2``, the density ``pair_reference`` that all others are divided by, and
    such ratios for a pair from a Z ``boson`` or from any ``other`` source. By row: the ratio for a MET that
    is only ``noise``; that of real MET is 1. ``veto`` is the rejected range of m².
    """

    m2: Array
    pair_reference: Array
    is_leptonic: Array
    veto: tuple[float, float]
    boson: Array
    other: Array
    noise: Array


class BackgroundDensity:
    """A background whose jets have nothing to do with its leptons. A fit finds its yield.

    Subclass it, replace ``name`` and ``dilepton``, and give an instance to ``fit`` among the ``backgrounds``.

    Attributes:
        name: Its key in ``Result.yields``.
        has_met: Whether its MET is real, or only the detector's noise.
    """

    name: str = "own background"
    has_met: bool = True

    def dilepton(self, mass: Array) -> Array:
        """The density of each dilepton's measured mass, in any normalisation.

        Args:
            mass: In GeV.
        """
        raise SettingsError(f"the background {self.name!r} must define the density dilepton(mass)")

    def pairs(self, factors: Factors) -> Array:
        """By row, the density of both dileptons over the reference's. Replace it if they are correlated.

        Args:
            factors: The rows' masses, and the reference's density at them.
        """
        ratios = accepted_density(self, factors.m2, factors.veto) / factors.pair_reference
        return np.asarray(ratios[:, factors.is_leptonic].prod(axis=1))


def falling_density(x: Array, median: float, gap: tuple[float, float] = (0.0, 0.0)) -> Array:
    """A broad density on x > 0, outside ``gap``, that has no scale but its median."""
    inside = median / (gap[0] + median) - median / (gap[1] + median)
    return median / (x + median) ** 2 / (1 - inside)


def accepted_density(background: BackgroundDensity, m2: Array, veto: tuple[float, float]) -> Array:
    """That of its dileptons per GeV² of ``m2``, normalised outside the ``veto``."""
    accepted = background.dilepton(_MASS_STEPS) * ((veto[0] > _MASS_STEPS**2) | (veto[1] < _MASS_STEPS**2))
    if not (total := (accepted * _MASS_WIDTHS).sum()) > 0 or accepted.min() < 0:
        raise SettingsError(f"the background {background.name!r} needs a positive density outside the veto")
    return np.asarray(background.dilepton(np.sqrt(m2)) / (2 * np.sqrt(m2) * total))


def background_ratios(densities: Sequence[BackgroundDensity], factors: Factors) -> Array:
    """Each one's density over the reference's, shaped (backgrounds, rows)."""
    return np.array(
        [density.pairs(factors) * (1 if density.has_met else factors.noise) for density in densities]
    )
