"""Making a calibration from simulation with known masses."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from coffea_massfit.calibration.bias import DISJOINT_FOR_SCALE, Half, measure_closure, measure_point
from coffea_massfit.calibration.detector import expected_met, learn_detector, why_not_credible, with_true_met
from coffea_massfit.calibration.simulation import LEAST_EVENTS, Nominal, Simulation, WholeFit, fit_whole
from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import EDGE, JET_SCALE, TOP_SCALE, Y, Z
from coffea_massfit.kinematics.fourvectors import invariant_mass, minkowski, transverse
from coffea_massfit.likelihood.cost import OF_SINGLE_LEPTONS, Likelihood
from coffea_massfit.model.angles import Spin
from coffea_massfit.model.costs import Setup
from coffea_massfit.model.decay import Cascade
from coffea_massfit.model.fit_parameters import coordinates_around, valley
from coffea_massfit.progress import Progress, reporter
from coffea_massfit.resources import Running, available_cores, require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.assembly import model_resolution, with_errors_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.merging import pooling_notes
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.variations import Member, Variation, as_variation, members_of, read_variations
from coffea_massfit.sample.weights import effective_size, fit_weights, some_rows
from coffea_massfit.settings.detector import DEGREES, TAIL_DEGREES, Detector, draw_response
from coffea_massfit.settings.topology import Topology
from coffea_massfit.setup.building import distinct_events, first_copies
from coffea_massfit.setup.calibration import Calibration, CalibrationPoint, Curve, contradictions
from coffea_massfit.setup.options import Options
from coffea_massfit.studies.ensembles import Job, fit_one
from coffea_massfit.toys.pseudo_data import (
    Experiment,
    PseudoData,
    as_expected,
    drawable,
    in_turn,
    usable_backgrounds,
)
from coffea_massfit.uncertainty.systematics import noise_note

_BINS = 6
_QUANTILES = 0.1587, 0.5, 0.8413
_DRAWS = 30  # of the learned detector, for each simulated value
_EDGE_WINDOW = np.linspace(0.9, 1.08, 13)


def _profiles(x: Array, simulated: Array, learned: Array, labels: tuple[str, str, str]) -> list[Curve]:
    """The median and the half-width of the central 68% in bins of ``x``. ``learned`` is by (draw, value)."""
    bins = np.array_split(np.argsort(x), _BINS)
    low, median, high = np.array([np.quantile(simulated[rows], _QUANTILES) for rows in bins]).T
    below, centre, above = np.array([np.quantile(learned[:, rows], _QUANTILES) for rows in bins]).T
    width = (high - low) / 2
    error = width / np.sqrt(len(x) / _BINS)
    parts = (labels[1], median, 1.25 * error, centre), (labels[2], width, error, (above - below) / 2)
    return [
        Curve(
            x_label=labels[0],
            y_label=label,
            x=tuple(float(np.median(x[rows])) for rows in bins),
            simulated=values.tolist(),
            error=errors.tolist(),
            learned=model.tolist(),
        )
        for label, values, errors, model in parts
    ]


def _of_met(
    columns: Columns, detector: Detector, topology: Topology, rng: np.random.Generator
) -> list[Curve]:
    size = np.maximum(transverse(columns.true_met), 1.0)
    along = columns.true_met / size[:, None]
    xx, xy, yy = columns.met_covariance.T
    sigma = np.sqrt(xx * along[:, 0] ** 2 + 2 * xy * along[:, 0] * along[:, 1] + yy * along[:, 1] ** 2)
    is_tail = rng.random((_DRAWS, len(size))) < detector.met_model.tail
    degrees = np.where(is_tail, TAIL_DEGREES, DEGREES)
    errors = sigma * rng.standard_t(degrees) * np.sqrt(DEGREES / degrees)
    learned = (expected_met(detector, columns, topology) * along).sum(axis=1) + errors
    labels = "true MET [GeV]", "measured / true MET", "its relative spread"
    return _profiles(size, (columns.met * along).sum(axis=1) / size, learned / size, labels)


def _of_jets(cost: Likelihood, masses: Array, rng: np.random.Generator) -> list[Curve]:
    """A jet's quark follows from the mass of Z, in each event's best reconstruction."""
    detector, values = cost.setup.recipe.detector, cost.decay.completed(masses)
    fits, chains = cost.events(values), cost.decay.chains(values)
    rows, chain = np.nonzero(
        (fits.combination[:, :, 1] >= 0) & (np.asarray(fits.signal_probability) > 0.5)[:, None]
    )
    jet, near, far = (cost.columns.p4[rows, fits.combination[rows, chain, place]] for place in (1, 2, 3))
    if len(rows) < 10 * _BINS:
        return []
    gap = chains[chain, Z] ** 2 - chains[chain, Y] ** 2
    product = minkowski(jet, near + far + fits.invisible[rows, chain])
    ratio = (product + np.sqrt(product**2 + gap * invariant_mass(jet) ** 2)) / gap
    sigma = model_resolution(detector, "jet", transverse(jet), 0 * rows)
    learned = [draw_response(detector.jet_response, jet, rng) * rng.normal(1, sigma) for _ in range(_DRAWS)]
    labels = "quark pT [GeV]", "jet / quark", "spread of jet / quark"
    return _profiles(transverse(jet) / ratio, ratio, detector.jet_scale * np.array(learned), labels)


def _of_leptons(cost: Likelihood, masses: Array) -> Curve:
    """Their resolution shows in the fall of the dilepton mass at its edge."""
    rows, values = cost.rows, cost.decay.completed(masses)
    edges = float(cost.decay.edges(masses)["mll"]) * _EDGE_WINDOW
    weights = cost.weights[rows.owner] * rows.row_share
    counts = sum(
        np.histogram(np.sqrt(m2), edges, weights=weights)[0] for m2 in rows.m2[:, rows.is_leptonic].T
    )
    below = cost.category.signal.pair_distribution(values).shares_below(np.tile(edges[:, None] ** 2, 2))
    return Curve(
        x_label="dilepton mass [GeV]",
        y_label="pairs",
        x=((edges[1:] + edges[:-1]) / 2).tolist(),
        simulated=np.asarray(counts).tolist(),
        error=np.sqrt(counts).tolist(),
        learned=(weights.sum() * np.diff(below.sum(axis=0))).tolist(),
    )


def learned_curves(point: Simulation, setup: Setup, detector: Detector) -> dict[str, Curve]:
    """By name, for one simulated spectrum that was selected with the recipe of ``setup``."""
    rng, columns = np.random.default_rng(0), with_errors_of(detector, point.columns, setup.recipe)
    measured_setup = replace(setup, recipe=setup.recipe.replace(detector=detector))
    cost = Likelihood.build(columns.without_truth(), point.weights, measured_setup)
    curves = dict(zip(("jet_response", "jet_resolution"), _of_jets(cost, point.masses, rng)))
    if len(known := with_true_met(columns)) >= 10 * _BINS:
        curves |= zip(
            ("met_response", "met_resolution"), _of_met(known, detector, setup.recipe.topology, rng)
        )
    return curves | (
        {"lepton_resolution": _of_leptons(cost, point.masses)}
        if setup.recipe.topology.dilepton_chains
        else {}
    )


# Whether a simulation bears out the masses that it is said to have. A learned detector takes up wrong masses,
# so they are compared with a fit whose detector knows nothing of them.


# How far the declared detector may be off before the masses are blamed. No detector that we learn moves the
# edge. Jets that read 12% off move the scale by 6%. Y follows the MET, which the true MET pins down.
_EDGE, _SCALE, _VALLEY, _VALLEY_WITHOUT_TRUE_MET = 0.015, 0.06, 0.05, 0.15
_ERRORS = 3.5


def unborne(
    whole: WholeFit, stated: Array, topology: Topology, *, knows_met: bool, is_unbiased: bool
) -> Iterator[str]:
    """A clause for the first thing that the events contradict.

    Unless the fit ``is_unbiased``, only the edge counts.
    """
    space, names = coordinates_around(topology, stated), topology.names
    miss = np.subtract(*space.points(np.array([whole.masses, stated])))

    def is_off(direction: Array, tolerance: float) -> bool:
        return bool(
            abs(miss @ direction) > max(tolerance, _ERRORS * float(np.linalg.norm(whole.errors @ direction)))
        )

    def listed(masses: tuple[str, ...]) -> str:
        given, found = (
            " / ".join(f"{spectrum[names.index(name)]:.4g}" for name in masses)
            for spectrum in (stated, whole.masses)
        )
        return f"the true {' / '.join(masses)} is stated as {given} GeV, and its events give {found} GeV"

    # An edge with a jet in it is off by the jets' scale and by the bias of the fit, and Y follows that edge.
    with_jet = (_SCALE + OF_SINGLE_LEPTONS.edge) * topology.has_single_leptons
    for direction, (chain, kind) in zip(np.eye(len(miss)), space.axes):
        if kind == EDGE and topology.has_single_leptons and is_off(direction, with_jet):
            yield f"{listed(names)}. If those are right, declare the detector's jet_scale or bjet_response"
            return
        if kind == EDGE and chain in topology.dilepton_chains and is_off(direction, _EDGE):
            given, found = Cascade(topology).endpoint("mll", chain, np.array([stated, whole.masses]))
            yield (
                f"its dilepton edge is at {found:.1f} GeV, and its stated masses give {given:.1f} GeV: "
                f"{listed(topology.masses[chain][-3:])}"
            )
            return
    if not is_unbiased:
        return
    if is_off(valley(topology, stated)[1], max(with_jet, _VALLEY if knows_met else _VALLEY_WITHOUT_TRUE_MET)):
        yield f"{listed(names)}. If those are right, declare the detector's met_response"
        return
    for direction, (chain, kind) in zip(np.eye(len(miss)), space.axes):
        if kind in (JET_SCALE, TOP_SCALE) and is_off(direction, _SCALE):
            parent = topology.masses[chain][-4 if kind == JET_SCALE else -5]
            yield f"{listed((parent,))}. If that is right, declare the detector's jet_scale or jet_response"


_LEAST_DISJOINT = 4
_SIDES = "first half", "second half"
_EVENTS_FOR_MASSES = 2000  # to test the stated masses; more would not narrow what a detector can excuse
Members = dict[str, tuple[str, list[Member]]]
"""By variation, how it combines and its members."""


def _variations(given: Any, samples: Sequence[Sample]) -> list[Members]:
    """The variations of each simulated point."""
    found = [Members() for _ in samples]
    for name, value in read_variations(given).items():
        is_list = isinstance(value, list | tuple)
        if isinstance(value, str) or (
            isinstance(value, Variation) and all(isinstance(m, str) for m in value.members)
        ):
            value = [value] * len(samples)  # every point keeps its own weights under these names
        elif len(samples) == 1 and not (is_list and len(value) == 1):
            value = [value]
        elif (
            not is_list
            or len(value) != len(samples)
            or (isinstance(value, tuple) and isinstance(value[0], Sample))
        ):
            raise SettingsError(
                f"the variation {name!r} needs a list with one entry for each of the {len(samples)} "
                "simulated points"
            )
        for by_name, variation, sample in zip(found, map(as_variation, value), samples):
            by_name[name] = variation.combine, members_of(name, variation, sample)
    return found


def _notes(points: Sequence[CalibrationPoint], size: int, topology: Topology) -> Iterator[str]:
    if (fewest := min(point.n_events for point in points)) < DISJOINT_FOR_SCALE * size:
        yield (
            f"The calibration's {fewest} simulated events{' at its smallest point' * (len(points) > 1)} "
            "are too "
            f"few to measure the intervals' scale for samples of {size}, so it left the default. Simulate at "
            f"least {DISJOINT_FOR_SCALE * size}."
        )
    for point in points:
        yield from (
            noise_note(name, shift, topology.names) for name, shift in point.varied.items() if shift.is_noise
        )


def _with_credible_truth(sample: Sample) -> tuple[Columns, str | None]:
    """A sample's events, without their true MET if that is not credible; and then a note that names it."""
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


def _per_sample(half: Simulation, size: int) -> int:
    """How many of its events are worth ``size`` of equal weight."""
    usable = int(np.count_nonzero(half.weights))
    return min(round(size * usable / effective_size(half.weights)), usable)


def _used(half: Simulation, size: int, n_samples: int) -> Simulation:
    """The events that so many small samples need."""
    return half.rows(np.flatnonzero(half.weights)[: n_samples * _per_sample(half, size)])


def _small_samples(
    half: Simulation, size: int, recipe: Recipe, backgrounds: tuple[Any, ...], seed: int
) -> Iterator[Experiment]:
    """Each is worth ``size`` signal events."""
    sources = (
        in_turn(half.columns, half.weights > 0, _per_sample(half, size)),
        # A thinly simulated background is no reason to go without a calibration of the signal.
        as_expected(backgrounds, recipe, seed, half.columns.weight.mean(), may_repeat=True),
    )
    return PseudoData(recipe, sources, backgrounds).experiments(seed)


def _mark(sample: Sample) -> str:
    """The least checksum of any event's leptons, so two samples have the same one as often as they
    share an event.
    """
    columns = columns_of(sample)
    ends = np.sort(columns.p4[columns.last_two([0])][:, 0, :, 3])
    return f"{min(zlib.crc32(end.tobytes()) for end in ends):08x}"


def _fit(job: tuple[bool, Job]) -> Any:
    is_whole, arguments = job
    return fit_whole(*arguments) if is_whole else fit_one(arguments)


def _fittable(sample: Sample, use_weights: bool) -> tuple[Sample, Array, Array]:
    """A sample's distinct events without negative weights; their places in it, and their weights there."""
    rows = first_copies(columns_of(sample))
    distinct = distinct_events(sample)[0]
    weights = distinct.column("weight") if use_weights else np.ones(len(distinct))
    return drawable(distinct, use_weights)[0], rows, weights


def largest_size(sample: Sample, use_weights: bool) -> int:
    """The most events per fit for which this simulation can be calibrated."""
    return (
        round(effective_size(drawable(_fittable(sample, use_weights)[0], use_weights)[1])) // _LEAST_DISJOINT
    )


def _require_enough(samples: Sequence[Sample], sizes: Sequence[float], size: int) -> None:
    """Raises unless the ``samples``, of these effective ``sizes``, are alike and large enough."""
    for sample, n_events in zip(samples, sizes):
        recipe_of(samples[0]).require_same(recipe_of(sample))
        if round(n_events) < _LEAST_DISJOINT * require_count(size, "size"):
            raise FitError(
                f"calibrating for {size} events needs at least {_LEAST_DISJOINT * size} simulated ones, not "
                f"{n_events:.0f}"
                + f" (the effective number of these {len(sample)})"
                * (round(n_events) < len(sample))
            )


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

    The detector is measured once from all points, with the true MET if the simulation has it. A fit of each
    whole point then gives the bias that remains, which is corrected at any masses as a ratio. Last, each half
    of the simulation is fitted in small samples, with the calibration that the other half gives. Those fits
    are the ``closure``. They also measure the further bias of samples of that size, and the factor that
    makes the intervals cover 68%. That factor applies only near the simulated masses.

    Args:
        simulated: Signal events under the cuts of your data, or a list with one sample per spectrum.
            Negative weights are cancelled against similar events.
        true_masses: In GeV; a list for a list of samples. Masses that the events contradict are a flaw.
        size: The effective number of signal events in the sample that you will fit. Each simulated
            sample needs at least four times as many.
        method: ``"likelihood"``, ``"chi2"`` or ``"relative_xi2"``; by default as for ``fit``.
        n_samples: The number of fits at each point, at least 10.
        spin: As for ``fit``.
        backgrounds: As for ``expect``: each small sample gets a Poisson number of their events.
        variations: By name: another simulation, an (up, down) pair, the name of weights that the sample has
            kept, or a ``Variation``. For several points, give a list with one for each. How far it moves the
            masses becomes an uncertainty of every calibrated fit.
        identical: As for ``fit``.
        tie: As for ``fit``.
        use_weights: As for ``fit``.
        seed: For the shuffles that draw the samples.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        progress: By default a bar shows in a terminal or a notebook, and False silences it. A function is
            called as ``progress(done, total)`` after each fit.
    """
    given, masses = (
        ([simulated], [true_masses])
        if isinstance(simulated, Sample)
        else (list(simulated), list(true_masses))
    )
    if not given or len(given) != len(masses):
        raise SettingsError(
            f"each simulated sample needs its true masses; got {len(given)} and {len(masses)}"
        )
    fittable = [_fittable(sample, use_weights) for sample in given]
    samples = [sample for sample, _, _ in fittable]
    options = Options(method, identical=identical, tie=tie, spin=spin)
    recipe = recipe_of(samples[0])
    cost, decay = options.cost_type(recipe, columns_of(samples[0])), options.decay(recipe)
    if not cost.is_probabilistic:
        raise SettingsError(
            f"{cost.symbol} has no intervals to calibrate; use relative_xi2 or the likelihood"
        )
    require_count(n_samples, "n_samples", 10)
    require_count(seed, "seed", 0)
    truths = [decay.read(values, "true masses") for values in masses]
    sizes = [effective_size(drawable(sample, use_weights)[1]) for sample in samples]
    varied = _variations(variations, given)
    _require_enough(samples, sizes, size)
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
    learned, of_halves, curves = None, [recipe.detector] * 2, dict[str, Curve]()
    if cost is Likelihood and sum(sizes) < LEAST_EVENTS - 0.5:
        notes.append(
            f"The calibration's {sum(sizes):.0f} simulated events are too few to measure the detector, so it "
            f"left the default. Simulate at least {LEAST_EVENTS}."
        )
    elif cost is Likelihood:
        with reporter(False if callable(progress) else progress, "Learning the detector"):
            learned = learn_detector(points, setup)
            of_halves = [learn_detector(part, setup, with_errors=False).detector for part in zip(*halves)]
            curves = learned_curves(points[0], setup, learned.detector)
    detector = recipe.detector if learned is None else learned.detector

    notes += [
        f"The calibration has replaced a declared value: {clause}."
        for clause in contradictions(recipe.detector, Detector(), detector)
    ]

    others, counts = usable_backgrounds(backgrounds, recipe), ((n_samples + 1) // 2, n_samples // 2)
    used = [[_used(half, size, count) for half, count in zip(pair, counts)] for pair in halves]
    copies = {
        (k, name, place): _fittable(member, use_weights)
        for k, by_name in enumerate(varied)
        for name, (_, members) in by_name.items()
        for place, member in enumerate(members)
        if isinstance(member, Sample)
    }

    def job(sample: Sample, detector: Detector, **more: Any) -> Job:
        shared = {"identical": identical, "tie": tie, "use_weights": use_weights, "spin": spin}
        return sample, {
            "method": cost.name,
            "detector": detector,
            "checks": False,
            "has_allowances": False,
            **shared,
            **more,
        }

    wholes: dict[tuple[str, Any], Job] = {
        ("all", k): job(sample, detector) for k, sample in enumerate(samples)
    }
    wholes |= {("varied", key): job(copy[0], detector) for key, copy in copies.items()}
    for k, (sample, pair) in enumerate(zip(samples, used)):
        wholes |= {
            (side, k): job(Sample(half.columns, recipe), detector)
            for side, half, detector in zip(_SIDES, pair, of_halves)
        }
        if learned is not None:
            wholes |= {
                (f"{side}, as its small samples", k): job(Sample(half.columns, recipe), detector)
                for side, half, detector in zip(_SIDES, pair, of_halves[::-1])
            }
            wholes["blind", k] = job(
                sample[some_rows(columns_of(sample), points[k].weights > 0, _EVENTS_FOR_MASSES)],
                learned.without_masses,
            )

    def jobs() -> Iterator[tuple[bool, Job]]:
        yield from ((True, whole) for whole in wholes.values())
        for side, half in (numbered for pair in used for numbered in enumerate(pair)):
            for experiment in islice(
                _small_samples(half, size, recipe, others, 2 * seed + side), counts[side]
            ):
                yield False, job(experiment.sample, of_halves[1 - side], backgrounds=experiment.backgrounds)

    outcomes = iter(
        Running(workers, scheduler, progress).map(_fit, jobs(), len(wholes) + len(points) * n_samples)
    )
    whole, measured, fitted, flaws = dict(zip(wholes, outcomes)), [], [], list[str]()
    for k, (truth, (sample, rows, weights)) in enumerate(zip(truths, fittable)):
        first, second = (
            Half(
                list(islice(outcomes, count)),
                whole[side, k],
                whole.get((f"{side}, as its small samples", k), whole[side, k]),
                truth,
                effective_size(half.weights),
            )
            for side, half, count in zip(_SIDES, used[k], counts)
        )
        nominal = Nominal(sample, weights, whole["all", k], coordinates_around(decay.topology, truth))
        shifts = {}
        for name, (combine, members) in varied[k].items():
            others_fitted = [
                Nominal(copy[0], copy[2], whole["varied", (k, name, place)], nominal.coordinates)
                if (copy := copies.get((k, name, place)))
                else np.asarray(member)[rows]
                for place, member in enumerate(members)
            ]
            shifts[name] = nominal.shift(others_fitted, combine)
        point = measure_point((first, second), nominal.whole, sizes[k], size)
        measured.append(
            point.replace(varied=shifts, variations={name: shift.steps[0] for name, shift in shifts.items()})
        )
        fitted.append((first, second))
        knows_met = learned is not None and learned.without_masses != recipe.detector
        blind = whole.get(("blind", k), nominal.whole)
        flaws += unborne(blind, truth, decay.topology, knows_met=knows_met, is_unbiased=cost is Likelihood)
    closure, open_ends = measure_closure(fitted, measured, size)
    return Calibration(
        method=cost.name,
        size=size,
        topology=decay.topology,
        recipe=recipe,
        jet_response=detector.jet_response,
        points=tuple(measured),
        notes=tuple(dict.fromkeys([*notes, *_notes(measured, size, decay.topology)])),
        learned=learned and detector,
        errors=learned.errors if learned else (),
        spin=decay.angles.name,
        closure=closure,
        flaws=(*flaws, *open_ends),
        curves=curves,
        simulation=_mark(samples[0]),
        trend_errors=learned.trend_errors if learned else (),
    )
