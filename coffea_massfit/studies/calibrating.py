"""Making a calibration from simulation with known masses."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, cast

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.calibration.record import CALIBRATION, Calibration, CalibrationPoint
from coffea_massfit.inference.setup.building import distinct_events
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.limits import available_cores
from coffea_massfit.model.cost_interface import Setup
from coffea_massfit.model.decays.spins import Spin
from coffea_massfit.model.parameters.distortion import coordinates_around
from coffea_massfit.resources import Progress, Running, require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.merging import pooling_notes
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.sample.weights import effective_size, fit_weights
from coffea_massfit.studies.ensembles import Job, fit_one
from coffea_massfit.studies.learning.bias import DISJOINT_FOR_SCALE, Half, measure_closure, measure_point
from coffea_massfit.studies.learning.curves import learned_curves
from coffea_massfit.studies.learning.detector import learn_detector
from coffea_massfit.studies.learning.simulation import LEAST_EVENTS, Simulation
from coffea_massfit.studies.learning.true_met import why_not_credible, with_true_met
from coffea_massfit.toys.pseudo_data import PseudoData
from coffea_massfit.toys.sources import as_expected, drawable, in_turn, usable_backgrounds

_LEAST_DISJOINT = 4
_VARIATION_EVENTS = 20_000
Variation = tuple[Sample, Sample]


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
        if name in ("statistical", CALIBRATION) or any(
            s.topology != nominal[0].topology for pair in pairs for s in pair
        ):
            raise SettingsError(
                f"the variation {name!r} needs another name, or has another topology than the nominal"
            )
        found[str(name)] = pairs
    return found


def _notes(sizes: list[float], size: int, points: list[CalibrationPoint]) -> Iterator[str]:
    for n_events, point in zip(sizes, points):
        if n_events < DISJOINT_FOR_SCALE * size:
            left = "the intervals' scale" + " and the bias" * (not any(point.shift or ()))
            yield (
                f"The calibration's {n_events:.0f} simulated events are too few to measure {left} for "
                f"samples of {size}, so it left the default. Simulate at least {DISJOINT_FOR_SCALE * size}."
            )


def _with_credible_truth(sample: Sample) -> tuple[Columns, str | None]:
    """Its events, without their true MET if that is not credible; and then a note that names it."""
    columns = columns_of(sample)
    known = with_true_met(columns)
    if len(known) == 0 or (reason := why_not_credible(known)) is None:
        return columns, None
    branches = ", ".join(sorted({source.true_met for source in history_of(sample).sources} - {""}))
    return columns.without_truth(), (
        f"The simulation's true MET{f' from {branches}' * bool(branches)} is not credible, and was not used: "
        f"{reason}. Give the sum of all invisible particles as true_met, for a smaller calibration error."
    )


def _halves(point: Simulation) -> tuple[Simulation, Simulation]:
    """In file order, so that a simulation whose parts differ does not close."""
    is_first = np.cumsum(point.weights) <= point.weights.sum() / 2
    return point.rows(np.flatnonzero(is_first)), point.rows(np.flatnonzero(~is_first))


def _small_samples(half: Simulation, size: int, recipe: Recipe, backgrounds: tuple[Any, ...]) -> PseudoData:
    """Each is worth ``size`` signal events."""
    usable = half.weights > 0
    wanted = min(round(size * usable.sum() / effective_size(half.weights)), usable.sum())
    sources = (
        in_turn(half.columns, usable, wanted),
        as_expected(backgrounds, recipe, half.columns.weight[usable].mean()),
    )
    return PseudoData(recipe, sources, backgrounds)


def calibrate(
    simulated: Sample | Sequence[Sample],
    true_masses: Any,
    size: int = 25,
    *,
    method: str | None = None,
    n_samples: int = 200,
    spin: Spin = None,
    backgrounds: Iterable[Any] = (),
    variations: Mapping[str, Any] | None = None,
    identical: bool = True,
    tie: Sequence[str] = (),
    use_weights: bool = True,
    seed: int = 0,
    workers: int = 1,
    scheduler: Any = None,
    progress: Progress | bool | None = None,
) -> Calibration:
    """Learn the detector from simulation with known masses, and test what was learned.

    The detector is measured once from all points, with the true MET if the simulation has it. Then each half
    of the simulation is fitted in small samples, with the detector that the other half gives. Those fits are
    the ``closure``. They also measure the bias that remains and the factor that makes the intervals cover
    68%, both of which apply only near the simulated masses.

    Args:
        simulated: Signal events under the cuts of your data, or a list with one sample per spectrum.
            Negative weights are cancelled against similar events.
        true_masses: In GeV; a list for a list of samples.
        size: The effective number of signal events in the sample that you will fit. Each simulated
            sample needs at least four times as many.
        method: ``"likelihood"``, ``"chi2"`` or ``"relative_xi2"``; by default as for ``fit``.
        n_samples: The number of fits at each point, at least 10.
        spin: As for ``fit``.
        backgrounds: As for ``expect``: each small sample gets a Poisson number of their events.
        variations: By name, an (up, down) pair of varied copies of the simulation, or a list with a
            pair for each point. Half their difference becomes an uncertainty of every calibrated fit.
        identical: As for ``fit``.
        tie: As for ``fit``.
        use_weights: As for ``fit``.
        seed: For the shuffles that draw the samples.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        progress: True for a bar, or a function that is called as ``progress(done, total)`` after each fit.
    """
    is_one = isinstance(simulated, Sample)
    given, masses = (
        ([simulated], [true_masses]) if is_one else (list(cast(Any, simulated)), list(true_masses))
    )
    if not given or len(given) != len(masses):
        raise SettingsError(
            f"each simulated sample needs its true masses; got {len(given)} and {len(masses)}"
        )
    samples, weights = zip(*(drawable(distinct_events(sample)[0], use_weights) for sample in given))
    options = Options(method, identical=identical, tie=tie, use_weights=use_weights, spin=spin)
    recipe = recipe_of(samples[0])
    cost, decay = options.cost_type(recipe, columns_of(samples[0])), options.decay(recipe)
    if not cost.is_probabilistic:
        raise SettingsError(
            f"{cost.symbol} has no intervals to calibrate; use relative_xi2 or the likelihood"
        )
    require_count(n_samples, "n_samples", 10)
    require_count(seed, "seed", 0)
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

    checked = [_with_credible_truth(sample) for sample in samples]
    points = [
        Simulation(columns, fit_weights(columns, use_weights), truth)
        for (columns, _), truth in zip(checked, truths)
    ]
    notes = [note for _, note in checked if note] + [
        note for sample in samples for note in pooling_notes(sample)
    ]
    setup = Setup(recipe.replace(topology=decay.topology), decay, available_cores())
    halves = [_halves(point) for point in points]
    learned, of_halves, curves = None, [recipe.detector] * 2, {}
    if cost is Likelihood and sum(sizes) < LEAST_EVENTS - 0.5:
        notes.append(
            f"The calibration's {sum(sizes):.0f} simulated events are too few to measure the detector, so it "
            f"left the default. Simulate at least {LEAST_EVENTS}."
        )
    elif cost is Likelihood:
        learned = learn_detector(points, setup)
        of_halves = [learn_detector(part, setup, near=learned).detector for part in zip(*halves)]
        curves = learned_curves(points[0], setup, learned.detector)
    detector = recipe.detector if learned is None else learned.detector

    fitting = {
        "method": cost.name,
        "identical": identical,
        "tie": tie,
        "use_weights": use_weights,
        "spin": spin,
    }
    others, fitting = usable_backgrounds(backgrounds, recipe), fitting | {"checks": False}

    def jobs() -> Iterator[Job]:
        for side, half in (own for pair in halves for own in enumerate(pair)):
            experiments = _small_samples(half, size, recipe, others).experiments(2 * seed + side)
            for own in islice(experiments, (n_samples + 1 - side) // 2):
                yield own.sample, fitting | {"detector": of_halves[1 - side], "backgrounds": own.backgrounds}
        for sample in (sample for pairs in varied.values() for pair in pairs for sample in pair):
            yield drawable(sample[:_VARIATION_EVENTS], use_weights)[0], fitting | {"detector": detector}

    total = len(points) * (n_samples + 2 * len(varied))
    results = Running(workers, scheduler, progress).map(fit_one, jobs(), total)
    ends = [result.masses for result in results[len(points) * n_samples :]]
    by_variation = np.reshape(ends, (len(varied), len(samples), 2, len(decay.masses)))
    measured, fitted = [], []
    for k, (truth, n_events) in enumerate(zip(truths, sizes)):
        own, middle = results[k * n_samples : (k + 1) * n_samples], (n_samples + 1) // 2
        coordinates = coordinates_around(decay.topology, truth)
        moves = [(np.subtract(*coordinates.points(pair)) / 2).tolist() for pair in by_variation[:, k]]
        measured.append(
            measure_point(own, truth, n_events, size).replace(variations=dict(zip(varied, moves)))
        )
        fitted.append((Half(own[:middle], truth, n_events / 2), Half(own[middle:], truth, n_events / 2)))
    closure, flaws = measure_closure(fitted, size)
    return Calibration(
        method=cost.name,
        size=size,
        topology=decay.topology,
        recipe=recipe,
        jet_response=detector.jet_response,
        points=tuple(measured),
        notes=tuple(dict.fromkeys([*notes, *_notes([round(n) for n in sizes], size, measured)])),
        learned=learned and detector,
        errors=learned.errors if learned else (),
        spin=decay.angles.name,
        closure=closure,
        flaws=tuple(flaws),
        curves=curves,
    )
