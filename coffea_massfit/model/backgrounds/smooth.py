"""A background whose dileptons are like the sample's own, but without any sharp feature."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.backgrounds.density import BackgroundDensity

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
