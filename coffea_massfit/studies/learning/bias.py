"""The bias that fits of simulated samples show, and whether the calibration closes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from coffea_massfit.inference.calibration.record import CalibrationPoint, Closure
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.uncertainty.posterior import COVERAGE
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.parameters.distortion import coordinates_around

DISJOINT_FOR_SCALE = 8
_WIDEST_PULLS = 1.3
_LARGEST_PULL = 0.5  # of a fit's error: a smaller bias does no harm
_LARGEST_EDGE_MISS = 0.015  # no detector that we learn can move the edge


def _significant_part(raw: Array, true: Array, is_ratio: Array, independent: float) -> Array:
    """The median shift, shrunk towards zero by its own noise: fully, unless it is significant.

    A fit adds that noise to its errors either way.
    """
    shift = np.median(raw, axis=0) - true
    spread = np.quantile(abs(raw - np.median(raw, axis=0)), COVERAGE, axis=0)
    tamed = np.clip(raw - np.median(raw, axis=0), -3 * spread, 3 * spread)
    noise = (np.atleast_2d(np.cov(tamed.T)) + 1e-10 * np.eye(len(true))) * (np.pi / 2) / independent
    # The ratios move together along the valley, so they are kept or dropped together.
    for group in [np.flatnonzero(is_ratio), *np.flatnonzero(~is_ratio)[:, None]]:
        chi2 = shift[group] @ np.linalg.solve(noise[np.ix_(group, group)], shift[group])
        shift[group] *= max(1 - chdtri(len(group), 0.1) / max(chi2, 1e-9), 0)
    return np.asarray(shift)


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


def _independent(n_fits: int, n_events: float, size: int) -> float:
    """How many disjoint samples so many fits are worth."""
    return min(n_fits, n_events / size)


def measure_point(results: Sequence[Result], truth: Array, n_events: float, size: int) -> CalibrationPoint:
    """The bias and the intervals' scale, from fits of ``size`` out of ``n_events`` simulated ones."""
    decay, coordinates = Cascade(results[0].topology), coordinates_around(results[0].topology, truth)
    points, true = (
        coordinates.points(np.array([r.masses for r in results])),
        coordinates.points(truth[None])[0],
    )
    independent = _independent(len(results), n_events, size)
    shift = _significant_part(
        points, true, coordinates.is_ratio, max(independent - 1, 1) * len(results) / (len(results) + 4)
    )

    corrected, pulls = _pulls(results, truth, shift)
    trust = independent / (independent + 15) * (n_events >= DISJOINT_FOR_SCALE * size)
    scale = float(np.quantile(abs(pulls), COVERAGE).clip(0.3, 10) ** trust)

    fitted, seen = decay.quantities(corrected), coordinates.masses((true + shift)[None])[0]
    error = {
        name: float(np.quantile(abs(fitted[name] - value), COVERAGE) / np.sqrt(independent) / value)
        if value
        else 0.0
        for name, value in decay.quantities(truth).items()
    }
    return CalibrationPoint(
        masses=truth.tolist(),
        n_events=round(n_events),
        n_fits=len(results),
        bias=np.divide(seen - truth, truth, out=0 * truth, where=truth > 0).tolist(),
        error=error,
        scale=dict.fromkeys(error, scale),
        shift=shift.tolist(),
    )


class Half(NamedTuple):
    """The fits of one half of a simulated spectrum, with the detector that the other half gave."""

    results: Sequence[Result]
    truth: Array
    n_events: float


def _edge_flaws(half: Half, independent: float) -> Iterator[str]:
    """A sentence if the events' dilepton edge is not that of their stated masses."""
    for name, true in Cascade(half.results[0].topology).edges(half.truth).items():
        value, low, high = np.median(np.array([result.derived[name] for result in half.results]), axis=0)
        if abs(value - true) > _LARGEST_EDGE_MISS * true + 2 * (high - low) / np.sqrt(independent):
            yield (f"its dilepton edge is at {value:.1f} GeV, and its stated masses give {true:.1f} GeV")


def measure_closure(halves: Sequence[tuple[Half, Half]], size: int) -> tuple[dict[str, Closure], list[str]]:
    """By mass, how each half fares under the other's calibration; and each reason why that is not well."""
    names, misses, pulls, flaws, total = halves[0][0].results[0].names, [], [], list[str](), 0.0
    for own, other in (pair for first, second in halves for pair in ((first, second), (second, first))):
        point = measure_point(other.results, other.truth, other.n_events, size)
        corrected, found = _pulls(own.results, own.truth, np.array(point.shift))
        independent = _independent(len(own.results), own.n_events, size)
        found /= np.sqrt(point.scale[names[0]] ** 2 + 1 / independent)
        misses.append(corrected - own.truth)
        pulls.append(found)
        total += independent
        flaws += _edge_flaws(own, independent)
        # A median's error is 1.25 times a mean's, and both halves have one.
        offsets = abs(np.median(found, axis=0)) * (own.truth > 0.05 * own.truth[-3])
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
