"""The bias that fits of simulated samples show, and whether the calibration closes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coffea_massfit.inference.calibration.record import CalibrationPoint, Closure
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.uncertainty.posterior import COVERAGE
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.parameters.distortion import coordinates_around
from coffea_massfit.studies.learning.whole_fits import WholeFit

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

    ``whole`` is the fit of their ``n_events`` together, with the half's own detector.
    """

    results: Sequence[Result]
    whole: WholeFit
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


def _of_small_samples(halves: tuple[Half, Half]) -> Array:
    """The further bias of small samples, with their backgrounds. What the halves differ by cancels in it."""
    return np.asarray(np.mean([half.centre() - half.residual for half in halves], axis=0))


def measure_point(halves: tuple[Half, Half], whole: WholeFit, n_events: float, size: int) -> CalibrationPoint:
    """The bias and the intervals' scale, from the fit of all ``n_events`` and from fits of ``size``."""
    truth, topology = halves[0].truth, halves[0].results[0].topology
    decay, coordinates = Cascade(topology), coordinates_around(topology, truth)
    residual = halves[0].offsets(whole.masses)[0]
    shift, independent = residual + _of_small_samples(halves), sum(half.independent(size) for half in halves)
    corrected, pulls = map(
        np.concatenate, zip(*(_pulls(half.results, truth, half.centre()) for half in halves))
    )
    trust = independent / (independent + 15) * (n_events >= DISJOINT_FOR_SCALE * size)
    # Centring each half has used up two of the samples.
    width = np.quantile(abs(pulls), COVERAGE) * np.sqrt(independent / max(independent - 2, 1))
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
        n_fits=len(pulls),
        bias=np.divide(seen - truth, truth, out=0 * truth, where=truth > 0).tolist(),
        error=error,
        scale=dict.fromkeys(error, float(width.clip(0.3, 10) ** trust)),
        shift=shift.tolist(),
        residual=residual.tolist(),
        residual_errors=whole.errors.tolist(),
    )


def measure_closure(
    halves: Sequence[tuple[Half, Half]], points: Sequence[CalibrationPoint], size: int
) -> tuple[dict[str, Closure], list[str]]:
    """By mass, how each half fares under the other's calibration; and each reason why that is not well."""
    names, misses, pulls, flaws, total = halves[0][0].results[0].names, [], [], list[str](), 0.0
    for pair, point in zip(halves, points):
        for half, other in (pair, pair[::-1]):
            corrected, found = _pulls(half.results, half.truth, other.residual + _of_small_samples(pair))
            independent = half.independent(size)
            found /= np.sqrt(point.scale[names[0]] ** 2 + 1 / independent)
            misses.append(corrected - half.truth)
            pulls.append(found)
            total += independent
            # A median's error is 1.25 times a mean's, and both halves have one.
            offsets = abs(np.median(found, axis=0)) * (half.truth > 0.05 * half.truth[-3])
            if offsets.max() > max(3.5 * 1.25 * np.sqrt(2 / independent), _LARGEST_PULL):
                flaws.append(
                    f"{names[offsets.argmax()]} is off by {offsets.max():.1f} errors in one half of the "
                    "simulation when the other half calibrates it"
                )
    miss, pull = np.concatenate(misses), np.concatenate(pulls)
    widths = np.quantile(abs(pull), COVERAGE, axis=0)
    if np.median(widths) > max(1 + 3 / np.sqrt(total), _WIDEST_PULLS):
        flaws.append(f"the masses scatter {np.median(widths):.1f} times as far as their errors say")
    closure = {
        name: Closure(
            bias=float(miss[:, k].mean()),
            bias_error=float(miss[:, k].std() / np.sqrt(total)),
            pull_width=float(widths[k]),
            coverage=float((abs(pull[:, k]) < 1).mean()),
        )
        for k, name in enumerate(names)
    }
    return closure, list(dict.fromkeys(flaws))
