"""Backgrounds that need no simulation: dileptons from Z bosons, events without real MET, and smooth ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.settings.topology import Topology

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
    """The density of its dileptons per GeV² of ``m2``, normalised outside the ``veto``."""
    accepted = background.dilepton(_MASS_STEPS) * ((veto[0] > _MASS_STEPS**2) | (veto[1] < _MASS_STEPS**2))
    if not (total := (accepted * _MASS_WIDTHS).sum()) > 0 or accepted.min() < 0:
        raise SettingsError(f"the background {background.name!r} needs a positive density outside the veto")
    return np.asarray(background.dilepton(np.sqrt(m2)) / (2 * np.sqrt(m2) * total))


def background_ratios(densities: Sequence[BackgroundDensity], factors: Factors) -> Array:
    """Each one's density over the reference's, shaped (backgrounds, rows)."""
    return np.array(
        [density.pairs(factors) * (1 if density.has_met else factors.noise) for density in densities]
    )


TWO_BOSONS_AND_MET, NO_MET = "two Z bosons and MET", "no MET"


class _Bosons(BackgroundDensity):
    """So many of the two dileptons come from Z bosons, and the others from a broad spectrum."""

    def __init__(self, name: str, count: int, has_met: bool) -> None:
        self.name, self.count, self.has_met = name, count, has_met

    def pairs(self, factors: Factors) -> Array:
        """By row, the density of both dileptons over the reference's."""
        boson, other = factors.boson, factors.other
        by_count = (other * other[:, ::-1], boson * other[:, ::-1], boson * boson[:, ::-1])
        return np.asarray(by_count[self.count].mean(axis=1))


NOTHING_SPECIAL = _Bosons("no Z boson and MET", 0, True)  # the mixture holds these as signal with no chain
BUILT_IN = (
    _Bosons(TWO_BOSONS_AND_MET, 2, True),
    _Bosons("two Z bosons", 2, False),
    _Bosons("one Z boson and MET", 1, True),
    _Bosons("one Z boson", 1, False),
    _Bosons(NO_MET, 0, False),
)


def built_in_for(topology: Topology) -> list[BackgroundDensity]:
    """The built-in backgrounds that can imitate these chains. A Z boson can only stand for a dilepton."""
    return [density for density in BUILT_IN if density.count == 0 or topology.dilepton_chains]


SOFT_EVENTS = "soft jets and dileptons"  # the likelihood fits its shape to the sample
INCOMPLETE = (
    "incomplete chains"  # events with one chain or none, if a background has taken their name "other"
)


_BLUR = 0.25  # in ln m: it removes an edge, and leaves the spectra of top pairs much as they are
_LEAST_SPREAD = 0.5  # of ln m, which is that below an edge
_STEPS, _REDRAWS = 200, 20


class SmoothDileptons(BackgroundDensity):
    """The spectrum of these ``masses`` in GeV, blurred so that ln m keeps its mean and its spread."""

    name = "smooth dileptons"

    def __init__(self, masses: Array, weights: Array) -> None:
        logs, weights = np.log(masses), weights + 1e-12
        self._mean = np.average(logs, weights=weights)
        spread = max(np.average((logs - self._mean) ** 2, weights=weights) ** 0.5, _LEAST_SPREAD)
        self._kept = (1 - (_BLUR / spread) ** 2) ** 0.5
        counts, edges = np.histogram(self._drawn_in(logs), _STEPS, weights=weights)
        self._grid = np.linspace(edges[0] - 6 * _BLUR, edges[-1] + 6 * _BLUR, _STEPS)
        pulls = (self._grid[:, None] - (edges[1:] + edges[:-1]) / 2) / _BLUR
        self._density = np.exp(-0.5 * pulls**2) @ counts

    def _drawn_in(self, logs: Array) -> Array:
        """Towards the mean, by as much as the blur then spreads them."""
        return np.asarray(self._mean + self._kept * (logs - self._mean))

    def dilepton(self, mass: Array) -> Array:
        return np.asarray(np.interp(np.log(mass), self._grid, self._density, 0, 0) / mass)

    def blurred(self, masses: Array, veto: tuple[float, float], rng: np.random.Generator) -> Array:
        """Other masses for these, drawn from this spectrum outside the ``veto`` in m²."""
        drawn = np.exp(rng.normal(self._drawn_in(np.log(masses)), _BLUR, (_REDRAWS, *masses.shape)))
        is_allowed = (drawn**2 < veto[0]) | (drawn**2 > veto[1])
        first = np.take_along_axis(drawn, is_allowed.argmax(axis=0)[None], axis=0)[0]
        return np.where(is_allowed.any(axis=0), first, masses)
