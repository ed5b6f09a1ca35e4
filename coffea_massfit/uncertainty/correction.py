"""What a calibration says of one category at the fitted masses: its bias, its error and its variations."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.fit_parameters import Distortion, carried, coordinates_around
from coffea_massfit.model.objective import Objective
from coffea_massfit.records import Finding
from coffea_massfit.search.minimisers import Minimum
from coffea_massfit.search.starts import polished, precision_for
from coffea_massfit.settings.topology import Topology
from coffea_massfit.setup.calibration import Calibration, CalibrationPoint, mismatches
from coffea_massfit.setup.categories import Category, about
from coffea_massfit.setup.options import Options

_NEARBY = 0.25
_SIZE_FACTOR = 2.0
LARGE_FOR_SHORT = (
    200  # events of two short chains: larger samples share their bias, so one calibration serves all
)
_LARGEST_CORRECTION = 3.0  # in errors of the fit
# Of the median mass: the model's own bias, which even the largest sample must have corrected.
_LEAST_ERROR = 0.02
_NO_ERROR = 1e-9  # of a mass that is fixed


class Applied(NamedTuple):
    """What a calibration does to a category.

    Its own error has three parts: ``steps`` of the coordinates, ``shifts`` of nuisances, and a ``share`` of
    the variance of the fit. The ``variations`` are steps too. It ``moves`` the masses by so many GeV.
    """

    is_calibrated: bool = False
    findings: tuple[Finding, ...] = ()
    knows_met: bool = False
    distortion: Distortion | None = None
    steps: tuple[Array, ...] = ()
    shifts: tuple[Mapping[str, float], ...] = ()
    share: float = 0.0
    variations: Mapping[str, Array] = {}
    moves: Array | None = None

    @property
    def is_corrected(self) -> bool:
        """Whether it has measured what an uncalibrated fit must allow for."""
        return self.is_calibrated and (self.knows_met or self.distortion is not None)


def _distances(calibration: Calibration, masses: Array) -> Array:
    """In ln of each step's difference, half ln Y, and N/Y. A small sample knows the last two poorly."""

    def shape(values: Any) -> Array:
        by_name = dict(zip(calibration.topology.names, values))
        chains = [np.array([by_name[name] for name in chain]) for chain in calibration.topology.ladders]
        return np.concatenate([[*np.log(-np.diff(c)), 0.5 * np.log(c[-3]), c[-1] / c[-3]] for c in chains])

    return np.array([abs(shape(masses) - shape(point.masses)).max() for point in calibration.points])


def _shift(point: CalibrationPoint, topology: Topology) -> Array:
    """The bias of a point's small samples, with one number for each of the search's coordinates."""
    if point.shift is not None:
        return np.array(point.shift)
    true = np.array(point.masses)
    raw, nominal = coordinates_around(topology, true).points(np.stack([true * np.add(1, point.bias), true]))
    return np.asarray(np.nan_to_num(raw - nominal))


def _carried(steps: Any, point: CalibrationPoint, topology: Topology, masses: Array) -> Array:
    """Rows of steps that were measured at a point, for a fit that gave these ``masses``."""
    true = np.array(point.masses)
    space = coordinates_around(topology, true)
    seen = space.masses(space.points(true[None]) + (point.residual or 0.0))[0]
    return carried(np.reshape(steps, (-1, len(space))), topology, seen, masses)


def _variations(calibration: Calibration, weights: Array, masses: Array) -> dict[str, Array]:
    """By name, its steps at these ``masses``. The points are averaged component by component."""
    found = {}
    for name in calibration.points[0].variations:
        by_point = [
            _carried(
                point.varied[name].steps if name in point.varied else point.variations[name],
                point,
                calibration.topology,
                masses,
            )
            for point in calibration.points
        ]
        count = max(map(len, by_point))
        found[name] = np.tensordot(
            weights, [np.pad(steps, [(0, count - len(steps)), (0, 0)]) for steps in by_point], 1
        )
    return found


def _is_alike(calibration: Calibration, size: float) -> bool:
    """Whether it was made for about so many signal events."""
    return 1 / _SIZE_FACTOR <= size / calibration.size <= _SIZE_FACTOR


def overcorrection(applied: Applied, masses: Array, errors: Array) -> Iterator[Finding]:
    """A finding if it moves a mass by more than a few ``errors``, which only a wrong model could need."""
    allowed = _LARGEST_CORRECTION * np.maximum(errors, _LEAST_ERROR * np.median(masses))
    if applied.moves is not None and (applied.moves > allowed)[errors > _NO_ERROR * masses].any():
        message = (
            f"The calibration moves a mass by more than {_LARGEST_CORRECTION:g} of its errors, so the result "
            "rests on the simulation more than on the events. Find the cause, such as an undeclared cut."
        )
        yield Finding(message, is_fatal=True)


def _findings(
    calibration: Calibration, is_near: bool, is_carried: bool, sizes: tuple[float, float]
) -> Iterator[Finding]:
    """``sizes`` are the numbers of signal events in the whole fit and in this category."""
    is_asymptotic = calibration.topology.is_short and min(sizes[0], 2 * calibration.size) >= LARGE_FOR_SHORT
    if is_near and not is_asymptotic and not any(_is_alike(calibration, size) for size in sizes):
        wanted = max(round(sizes[0]), 1)
        message = f"The calibration is for samples of {calibration.size} events and this one has {wanted}."
        yield Finding(f"{message} Calibrate again with size={wanted}.")
    if not is_near and calibration.learned is None:
        used = "bias" if is_carried else "jet response"
        yield Finding(
            f"The fitted masses are far from every point of the calibration, so only its {used} and "
            "variations were used. Simulate a point near them and calibrate again."
        )


def _applied(calibration: Calibration, model: Objective, raw: Minimum, category_size: float) -> Applied:
    """For a category with ``category_size`` signal events at the ``raw`` minimum of the whole model."""
    topology, points, decay = calibration.topology, calibration.points, model.cost.decay
    is_learned, closes = calibration.learned is not None, not calibration.flaws
    if decay.name != Options.hypothesis:
        message = "This calibration has only a jet response for other hypotheses. Calibrate again."
        return Applied(
            is_learned and closes,
            (Finding(message),) * (not is_learned),
            is_learned,
            shifts=calibration.errors,
        )

    size, masses = model.signal_size(raw.point), model.values(raw.point)[: model.parameters.n_masses]
    distances = _distances(calibration, masses)
    weights = 1 / (distances**2 + 0.03**2)
    weights /= weights.sum()
    is_near = bool(distances.min() <= _NEARBY) and calibration.spin == decay.angles.name
    is_carried = all(point.residual is not None and point.shift is not None for point in points)
    of_small = _is_alike(calibration, size) if is_carried else is_near

    shift, steps, share, stretch = np.zeros(len(masses)), list[Array](), 0.0, 1.0
    for weight, point in zip(weights, points):
        if is_carried:
            shift += (
                weight * _carried(point.shift if of_small else point.residual, point, topology, masses)[0]
            )
            steps += [*weight * _carried(point.residual_errors, point, topology, masses)]
        else:
            shift += weight * is_near * _shift(point, topology)
        fitted = point.n_fits * calibration.size
        share += of_small * weight**2 * size / (fitted if is_carried else min(point.n_events, fitted))
    if is_near:
        stretch = float(
            weights @ [np.mean([point.scale[name] for name in topology.names]) for point in points]
        )
    if model.constraints or model.parameters.fixed or not _is_alike(calibration, size):  # unlike its fits
        stretch = max(stretch, 1.0)

    coordinates = coordinates_around(topology, masses)
    distortion = Distortion(coordinates, shift, coordinates.points(masses[None])[0], stretch)
    findings = [*_findings(calibration, is_near, is_carried, (size, category_size))]
    moves = abs(coordinates.masses((distortion.pivot - shift)[None])[0] - masses)
    return Applied(
        closes and (is_learned or is_near),
        tuple(findings),
        is_learned,
        distortion if is_near or is_carried else None,
        tuple(steps),
        () if is_near else calibration.trend_errors if is_carried else calibration.errors,
        share,
        _variations(calibration, weights, masses),
        moves if is_learned or is_near else None,
    )


def calibrated(
    model: Objective, minima: list[Minimum], categories: Mapping[str, Category]
) -> tuple[Objective, list[Minimum], list[Applied]]:
    """The model in true masses, its minima, and what was applied to each category."""
    applied, raw = list[Applied](), minima[0]
    for (name, category), (part, values) in zip(categories.items(), model.cost.at(model.values(raw.point))):
        if not isinstance(calibration := category.calibration, Calibration):
            applied.append(Applied())
            continue
        correction = _applied(calibration, model, raw, part.signal_size(values))
        findings = [*mismatches(calibration, category.sample), *correction.findings]
        applied.append(
            correction._replace(findings=tuple(f._replace(message=about(name, f.message)) for f in findings))
        )
    if not (distortions := [correction.distortion for correction in applied if correction.distortion]):
        return model, minima, applied

    true = model.changed(cost=model.cost.distorted([correction.distortion for correction in applied]))
    coordinates, count = distortions[0].coordinates, model.parameters.n_masses
    starts = model.parameters.values(np.array([minimum.point for minimum in minima[:3]]))
    undone = [distortion.undone(coordinates.points(starts[:, :count])) for distortion in distortions]
    starts[:, :count] = coordinates.masses(np.clip(np.mean(undone, axis=0), *coordinates.bounds.T))
    return true, polished(true, list(true.parameters.points(starts)), precision_for(true)), applied
