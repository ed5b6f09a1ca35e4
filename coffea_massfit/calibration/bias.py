"""The bias that fits of simulated samples show, and whether the calibration closes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coffea_massfit.calibration.simulation import WholeFit
from coffea_massfit.inference.results import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decay import Cascade
from coffea_massfit.model.fit_parameters import coordinates_around
from coffea_massfit.setup.calibration import CalibrationPoint, Closure
from coffea_massfit.uncertainty.posterior import COVERAGE

DISJOINT_FOR_SCALE = 8
_WIDEST_PULLS = 1.3
_LARGEST_PULL = 0.5  # of a fit's error: a smaller bias does no harm


def _pulls(results: Sequence[Result], truth: Array, shift: Array) -> tuple[Array, Array]:
    """The masses in GeV once ``shift`` is taken off, and their pulls; both shaped (fits, masses)."""
    raw, coordinates = (
        np.array([result.masses for result in results]),
        coordinates_around(results[0].topology, truth),
    )
    corrected = coordinates.masses(np.clip(coordinates.points(raw) - shift, *coordinates.bounds.T))
    low, high = np.moveaxis(np.array([result.intervals for result in results]), -1, 0)
    return corrected, (corrected - truth) / np.maximum(
        np.where(corrected < truth, high - raw, raw - low), 1e-9
    )


class Half(NamedTuple):
    """Small samples of one half of a simulated spectrum, fitted with the detector that the other half gave.

    Their ``n_events`` were also fitted together: as a ``whole`` with the half's own detector, and ``alike``
    with that of the small samples.
    """

    results: Sequence[Result]
    whole: WholeFit
    alike: WholeFit
    truth: Array
    n_events: float

    def independent(self, size: int) -> float:
        """How many disjoint samples its fits are worth."""
        return min(len(self.results), self.n_events / size)

    def offsets(self, masses: Array) -> Array:
        """How far rows of ``masses`` lie from the truth, in the search's coordinates."""
        space = coordinates_around(self.results[0].topology, self.truth)
        return np.asarray(space.points(np.atleast_2d(masses)) - space.points(self.truth[None]))

    @property
    def residual(self) -> Array:
        """The bias that this half would have a calibration correct."""
        return np.asarray(self.offsets(self.whole.masses)[0])

    def centre(self) -> Array:
        """The mean offset of its small samples, of which no stray one counts for much."""
        offsets = self.offsets(np.array([result.masses for result in self.results]))
        median = np.median(offsets, axis=0)
        reach = 3 * np.quantile(abs(offsets - median), COVERAGE, axis=0)
        return np.asarray(median + np.clip(offsets - median, -reach, reach).mean(axis=0))

    def of_small_samples(self) -> Array:
        """The further bias of small samples, with their backgrounds. The detector cancels in it."""
        return np.asarray(self.centre() - self.offsets(self.alike.masses)[0])


def _scale(halves: Sequence[Half], size: int, n_events: float) -> float:
    """The factor that makes their intervals cover, as far as a simulation of ``n_events`` can measure it."""
    pulls = np.concatenate([_pulls(half.results, half.truth, half.centre())[1] for half in halves])
    independent = sum(half.independent(size) for half in halves)
    trust = independent / (independent + 15) * (n_events >= DISJOINT_FOR_SCALE * size)
    # Centring a half has used up one of its samples.
    width = np.quantile(abs(pulls), COVERAGE) * np.sqrt(independent / max(independent - len(halves), 1))
    return float(width.clip(0.3, 10) ** trust)


def measure_point(halves: tuple[Half, Half], whole: WholeFit, n_events: float, size: int) -> CalibrationPoint:
    """The bias and the intervals' scale, from the fit of all ``n_events`` and from fits of ``size``."""
    truth, topology = halves[0].truth, halves[0].results[0].topology
    decay, coordinates = Cascade(topology), coordinates_around(topology, truth)
    residual = halves[0].offsets(whole.masses)[0]
    shift = residual + np.mean([half.of_small_samples() for half in halves], axis=0)
    independent = sum(half.independent(size) for half in halves)
    corrected = np.concatenate([_pulls(half.results, truth, half.centre())[0] for half in halves])
    fitted, seen = decay.quantities(corrected), coordinates.masses(coordinates.points(truth[None]) + shift)[0]
    error = {
        name: float(np.quantile(abs(fitted[name] - value), COVERAGE) / np.sqrt(independent) / value)
        if value
        else 0.0
        for name, value in decay.quantities(truth).items()
    }
    return CalibrationPoint(
        masses=truth.tolist(),
        n_events=round(n_events),
        n_fits=len(corrected),
        bias=np.divide(seen - truth, truth, out=0 * truth, where=truth > 0).tolist(),
        error=error,
        scale=dict.fromkeys(error, _scale(halves, size, n_events)),
        shift=shift.tolist(),
        residual=residual.tolist(),
        residual_errors=whole.errors.tolist(),
    )


def _under(half: Half, other: Half, size: int, n_events: float) -> tuple[Array, Array]:
    """The misses in GeV and the pulls of a half's fits, under what the ``other`` half has learned."""
    corrected, pulls = _pulls(half.results, half.truth, other.residual + other.of_small_samples())
    scale = _scale([other], size, n_events)
    return corrected - half.truth, pulls / np.sqrt(scale**2 + 1 / other.independent(size))


def measure_closure(
    halves: Sequence[tuple[Half, Half]], points: Sequence[CalibrationPoint], size: int
) -> tuple[dict[str, Closure], list[str]]:
    """By mass, how each half fares under the other's calibration; and each reason why that is not well.

    Whatever one half misses by, the other misses by in reverse. So the bias is the second half's alone.
    """
    names, flaws = halves[0][0].results[0].names, list[str]()
    biases, variances, pulls, counts = [], [], [], []
    for pair, point in zip(halves, points):
        misses = []
        for half, other in (pair, pair[::-1]):
            miss, found = _under(half, other, size, point.n_events)
            misses.append(miss)
            pulls.append(found)
            # A median's error is 1.25 times a mean's, and both halves have one.
            offsets = abs(np.median(found, axis=0)) * (half.truth > 0.05 * half.truth[-3])
            if offsets.max() > max(3.5 * 1.25 * np.sqrt(2 / half.independent(size)), _LARGEST_PULL):
                flaws.append(
                    f"{names[offsets.argmax()]} is off by {offsets.max():.1f} errors in one half of the "
                    "simulation when the other half calibrates it"
                )
        independent = np.array([half.independent(size) for half in pair])
        counts.append(independent.sum())
        scatter = independent @ [miss.var(axis=0) for miss in misses] / max(independent.sum() - 2, 1)
        biases.append(misses[1].mean(axis=0))
        variances.append(scatter * (1 / independent).sum())  # the correction has the error of the first half
    pull, shares = np.concatenate(pulls), np.divide(counts, sum(counts))
    widths = np.quantile(abs(pull), COVERAGE, axis=0)
    if np.median(widths) > max(1 + 3 / np.sqrt(sum(counts)), _WIDEST_PULLS):
        flaws.append(f"the masses scatter {np.median(widths):.1f} times as far as their errors say")
    figures = shares @ biases, np.sqrt(shares**2 @ variances), widths, (abs(pull) < 1).mean(axis=0)
    closure = {
        name: Closure(**dict(zip(Closure.model_fields, map(float, numbers))))
        for name, *numbers in zip(names, *figures)
    }
    return closure, list(dict.fromkeys(flaws))
