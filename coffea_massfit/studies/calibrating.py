"""Measuring the jet response, the bias and the interval scale on simulation with known masses."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
from scipy.special import chdtri

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.calibration.record import Calibration, CalibrationPoint
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.setup.building import build_model, distinct_events
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.inference.uncertainty.posterior import COVERAGE
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.parameters.distortion import coordinates_around
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.studies.ensembles import Progress, fit_many
from coffea_massfit.studies.response import measure_response
from coffea_massfit.studies.subsamples import draw_rows, usable_weights

_LEAST_DISJOINT = 4
_DISJOINT_FOR_SCALE = 8
_VARIATION_EVENTS = 20_000
Variation = tuple[Sample, Sample]


def _significant_part(raw: Array, true: Array, is_ratio: Array, independent: float) -> Array:
    """The median shift, shrunk towards zero by its own noise: fully, unless it is significant."""
    shift = np.median(raw, axis=0) - true
    spread = np.quantile(abs(raw - np.median(raw, axis=0)), COVERAGE, axis=0)
    tamed = np.clip(raw - np.median(raw, axis=0), -3 * spread, 3 * spread)
    noise = (np.atleast_2d(np.cov(tamed.T)) + 1e-10 * np.eye(len(true))) * (np.pi / 2) / independent
    # The ratios move together along the valley, so they are kept or dropped together.
    for group in [np.flatnonzero(is_ratio), *np.flatnonzero(~is_ratio)[:, None]]:
        chi2 = shift[group] @ np.linalg.solve(noise[np.ix_(group, group)], shift[group])
        shift[group] *= max(1 - chdtri(len(group), 0.1) / max(chi2, 1e-9), 0)
    return np.asarray(shift)


def _measure_point(results: list[Result], truth: Array, n_events: float, size: int) -> CalibrationPoint:
    decay, raw = Cascade(results[0].topology), np.array([result.masses for result in results])
    coordinates = coordinates_around(decay.topology, truth)
    points, true = coordinates.points(raw), coordinates.points(truth[None])[0]
    independent = 1 / (size / n_events + 1 / len(results))
    shift = _significant_part(points, true, coordinates.is_ratio, independent * (1 - size / n_events))

    corrected = coordinates.masses(np.clip(points - shift, *coordinates.bounds.T))
    low, high = np.moveaxis(np.array([result.intervals for result in results]), -1, 0)
    pulls = abs(corrected - truth) / np.maximum(np.where(corrected < truth, high - raw, raw - low), 1e-9)
    trust = independent / (independent + 15) * (n_events >= _DISJOINT_FOR_SCALE * size)
    scale = float(np.quantile(pulls, COVERAGE).clip(0.3, 10) ** trust)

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
        bias=np.divide(seen - truth, truth, out=0 * truth, where=truth > 0).tolist(),
        error=error,
        scale=dict.fromkeys(error, scale),
        shift=shift.tolist(),
    )


def _read_variations(variations: Any, nominal: Sequence[Sample]) -> dict[str, list[Variation]]:
    """By name, an (up, down) pair for each point."""
    if not isinstance(variations or {}, Mapping):
        raise SettingsError(f'variations look like {{"JER": (up, down)}}, not {variations!r}')
    found = {}
    for name, given in (variations or {}).items():
        pairs = list(given) if isinstance(given, list | tuple) else []
        pairs = [pairs] if pairs and isinstance(pairs[0], Sample) else pairs
        if len(pairs) != len(nominal) or not all(
            isinstance(pair, list | tuple)
            and len(pair) == 2
            and all(isinstance(s, Sample) and len(s) for s in pair)
            for pair in pairs
        ):
            raise SettingsError(
                f"the variation {name!r} needs an (up, down) pair of samples with events for each of the "
                f"{len(nominal)} simulated points"
            )
        if name == "statistical" or any(s.topology != nominal[0].topology for pair in pairs for s in pair):
            raise SettingsError(
                f"the variation {name!r} needs another name, or has another topology than the nominal"
            )
        found[str(name)] = pairs
    return found


def _notes(sizes: list[float], size: int, points: list[CalibrationPoint]) -> Iterator[str]:
    for n_events, point in zip(sizes, points):
        if n_events < _DISJOINT_FOR_SCALE * size:
            left = "the intervals' scale" + " and the bias" * (not any(point.shift or ()))
            yield (
                f"The calibration's {n_events:.0f} simulated events are too few to measure {left} for "
                f"samples of {size}, so it left the default. Simulate at least {_DISJOINT_FOR_SCALE * size}."
            )


def calibrate(
    simulated: Sample | Sequence[Sample],
    true_masses: Any,
    size: int = 25,
    *,
    method: str | None = None,
    n_samples: int = 200,
    variations: Mapping[str, Any] | None = None,
    identical: bool = True,
    tie: Sequence[str] = (),
    use_weights: bool = True,
    seed: int = 0,
    workers: int = 1,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Calibration:
    """Measure the jet response, the bias and the intervals' scale on simulation with known masses.

    The response is measured once from all points. Blind fits at each point then measure the bias
    that remains, and the factor that makes the intervals cover 68%. Each is applied only as far as
    it stands out from its own noise; what the simulation is too small for is named in ``notes``.

    Args:
        simulated: Signal events under the cuts of your data, or a list with one sample per spectrum.
            Negative weights are cancelled against similar events.
        true_masses: In GeV; a list for a list of samples.
        size: The effective number of signal events in the sample that you will fit. Each simulated
            sample needs at least four times as many.
        method: ``"likelihood"`` or ``"chi2"``; by default as for ``fit``.
        n_samples: The number of fits at each point, at least 10.
        variations: By name, an (up, down) pair of varied copies of the simulation, or a list with a
            pair for each point. Half their difference becomes an uncertainty of every calibrated fit.
        identical: As for ``fit``.
        tie: As for ``fit``.
        use_weights: As for ``fit``.
        seed: For the shuffles that draw the samples.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        progress: Called as ``progress(done, total)`` after each fit.
    """
    is_one = isinstance(simulated, Sample)
    given, masses = (
        ([simulated], [true_masses]) if is_one else (list(cast(Any, simulated)), list(true_masses))
    )
    if not given or len(given) != len(masses):
        raise SettingsError(
            f"each simulated sample needs its true masses; got {len(given)} and {len(masses)}"
        )
    samples, weights = zip(*(usable_weights(distinct_events(sample)[0], use_weights) for sample in given))
    options = Options(method, identical=identical, tie=tie, use_weights=use_weights)
    cost, decay, recipe = options.cost_type(samples[0]), options.decay(samples[0]), recipe_of(samples[0])
    if not cost.is_probabilistic:
        raise SettingsError(f"{cost.symbol} has no intervals to calibrate; use the likelihood or chi2")
    require_count(n_samples, "n_samples", 10)
    truths = [decay.read(values, "true masses") for values in masses]
    sizes = [effective_size(w) for w in weights]
    varied = _read_variations(variations, samples)
    for sample, n_events in zip(samples, sizes):
        recipe.require_same(recipe_of(sample))
        if round(n_events) < _LEAST_DISJOINT * require_count(size, "size"):
            raise FitError(
                f"calibrating for {size} events needs at least {_LEAST_DISJOINT * size} simulated ones, not "
                f"{n_events:.0f}"
                + f" (the effective number of these {len(sample)})"
                * (round(n_events) < len(sample))
            )

    response, notes = measure_response([build_model(sample, options) for sample in samples], truths)
    measured = recipe.replace(detector=recipe.detector.replace(jet_response=response))
    fitting = {
        "method": cost.name,
        "identical": identical,
        "tie": tie,
        "use_weights": use_weights,
        "checks": False,
    }
    drawn = [
        columns_of(sample).take(rows)
        for sample, w, n_events in zip(samples, weights, sizes)
        for rows in draw_rows(w > 0, round(size * np.count_nonzero(w) / n_events), n_samples, seed)
    ]
    whole = [
        usable_weights(s[:_VARIATION_EVENTS], use_weights)[0]
        for pairs in varied.values()
        for p in pairs
        for s in p
    ]
    jobs = [(Sample(columns, measured), fitting) for columns in (*drawn, *map(columns_of, whole))]
    results = fit_many(jobs, workers, scheduler, progress)

    points = []
    ends = np.reshape(
        [r.masses for r in results[len(drawn) :]], (len(varied), len(samples), 2, len(decay.masses))
    )
    for k, (truth, n_events) in enumerate(zip(truths, sizes)):
        coordinates = coordinates_around(decay.topology, truth)
        halves = {
            name: (np.subtract(*coordinates.points(pair)) / 2).tolist()
            for name, pair in zip(varied, ends[:, k])
        }
        point = _measure_point(results[k * n_samples : (k + 1) * n_samples], truth, n_events, size)
        points.append(point.replace(variations=halves))
    return Calibration(
        method=cost.name,
        size=size,
        topology=decay.topology,
        recipe=recipe,
        jet_response=response,
        points=tuple(points),
        notes=(*notes, *_notes([round(n) for n in sizes], size, points)),
    )
