"""Applying a calibration: one map from true masses to those that the events seem to have."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.calibration.record import Calibration, CalibrationPoint
from coffea_massfit.inference.results.parts import Finding
from coffea_massfit.inference.search.descent import polished
from coffea_massfit.inference.search.minimisers import Minimum, error_axes, first_axes
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.distortion import Distortion, coordinates_around
from coffea_massfit.model.parameters.space import Parameter, Parameters
from coffea_massfit.sample.records.provenance import Recipe, differences
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.selection import DATA_ONLY
from coffea_massfit.settings.topology import Topology

_NEARBY = 0.25
_SIZE_FACTOR = 2.0
_LARGEST_CORRECTION = 3.0  # in errors of the fit


class Applied(NamedTuple):
    """What a calibration did.

    Its own error is ``shifts`` of nuisances, or a ``share`` of the cost's variance.
    """

    is_calibrated: bool = False
    findings: tuple[Finding, ...] = ()
    shifts: tuple[Mapping[str, float], ...] = ()
    share: float = 0.0
    knows_met: bool = False


def _distances(calibration: Calibration, masses: Array) -> Array:
    """In ln of each step's difference, half ln Y, and N/Y. A small sample knows the last two poorly."""

    def shape(values: Any) -> Array:
        by_name = dict(zip(calibration.topology.names, values))
        chains = [np.array([by_name[name] for name in chain]) for chain in calibration.topology.ladders]
        return np.concatenate([[*np.log(-np.diff(c)), 0.5 * np.log(c[-3]), c[-1] / c[-3]] for c in chains])

    return np.array([abs(shape(masses) - shape(point.masses)).max() for point in calibration.points])


def _shift(point: CalibrationPoint, topology: Topology) -> Array:
    """A point's bias, with one number for each of the search's coordinates."""
    if point.shift is not None:
        return np.array(point.shift)
    true = np.array(point.masses)
    raw, nominal = coordinates_around(topology, true).points(np.stack([true * np.add(1, point.bias), true]))
    return np.asarray(np.nan_to_num(raw - nominal))


def _mismatches(calibration: Calibration, recipe: Recipe) -> Iterator[str]:
    """A warning for each way in which the calibration does not suit this sample."""
    for flaw in calibration.flaws:
        yield f"The calibration does not close, so this result is not calibrated: {flaw}."
    yield from calibration.notes
    # A learned detector replaces the sample's.
    compared = {"selection"} if calibration.learned else {"selection", "detector"}
    mine, theirs = (
        own.model_dump(include=compared, exclude={"selection": DATA_ONLY})
        for own in (calibration.recipe, recipe)
    )
    if changes := list(differences(mine, theirs)):
        yield f"The calibration and the sample have different settings ({changes[0]}). Use the same for both."


def calibrated_detector(calibration: Calibration, given: Detector | None, own: Detector) -> Detector:
    """The one to fit with, if the user has ``given`` one or not, and the sample has its ``own``."""
    if calibration.learned is None:
        return (given or own).replace(jet_response=calibration.jet_response)
    if given is not None and given != calibration.detector:
        raise SettingsError("the calibration has learned a detector of its own; give either it or detector")
    return calibration.detector


def _is_alike(calibration: Calibration, size: float) -> bool:
    """Whether it was made for about so many signal events."""
    return 1 / _SIZE_FACTOR <= size / calibration.size <= _SIZE_FACTOR


def _stretch(calibration: Calibration, weights: Array, model: Objective, size: float) -> tuple[float, float]:
    """The measured scale with the bias's statistical error added, and that error's share of the variance."""
    scales = [
        np.mean([point.scale[name] for name in calibration.topology.names]) for point in calibration.points
    ]
    scale = float(weights @ scales)
    if model.constraints or model.parameters.fixed or not _is_alike(calibration, size):  # unlike its fits
        scale = max(scale, 1.0)
    events = np.array([min(point.n_events, point.n_fits * calibration.size) for point in calibration.points])
    added = float(size * (weights**2 / events).sum())
    return (scale**2 + added) ** 0.5, added / (scale**2 + added)


def _too_large(model: Objective, raw: Minimum, distortion: Distortion) -> bool:
    """Whether a mass moves by more than a few errors, which only a wrong model could need."""
    size, count = model.signal_size(raw.point), model.parameters.n_masses
    if model.parameters.n_mass_axes == 0:
        return False
    axes = error_axes(model, raw.point, error_axes(model, raw.point, first_axes(model, size)))
    masses = model.values(raw.point)[:count]
    errors = np.sqrt(
        np.nansum((model.parameters.values(raw.point + axes.T)[:, :count] - masses) ** 2, axis=0)
    )
    moved = abs(distortion.coordinates.masses((distortion.pivot - distortion.shift)[None])[0] - masses)
    least = 0.01 * np.median(masses)
    return bool(
        (moved > _LARGEST_CORRECTION * np.maximum(distortion.stretch * errors, least))[errors > 0].any()
    )


def calibrated(
    model: Objective, minima: list[Minimum], calibration: Calibration | None, recipe: Recipe
) -> tuple[Objective, list[Minimum], Applied]:
    """The model in true masses, with the calibration's variations among its nuisances."""
    if calibration is None:
        return model, minima, Applied()
    size, topology = model.signal_size(minima[0].point), calibration.topology
    findings = list(map(Finding, _mismatches(calibration, recipe)))
    parameters, count = model.parameters, model.parameters.n_masses
    raw = model.values(minima[0].point)[:count]
    is_learned = calibration.learned is not None
    holds_anywhere = is_learned and not calibration.flaws
    if model.cost.decay.name != Options.hypothesis:
        message = "This calibration has only a jet response for other hypotheses. Calibrate again."
        findings += [Finding(message)] * (not is_learned)
        return model, minima, Applied(holds_anywhere, tuple(findings), calibration.errors, 0.0, is_learned)

    distances = _distances(calibration, raw)
    weights = 1 / (distances**2 + 0.03**2)
    weights /= weights.sum()
    coordinates = coordinates_around(topology, raw)
    is_near = bool(distances.min() <= _NEARBY) and calibration.spin == model.cost.decay.angles.name
    stretch, share = _stretch(calibration, weights, model, size) if is_near else (1.0, 0.0)
    names = list(calibration.points[0].variations)
    if clash := set(names) & set(parameters.names):
        raise SettingsError(
            f"{min(clash)!r} is both a parameter of the fit and a variation of the calibration"
        )
    variations = np.array(
        [weights @ [point.variations[name] for point in calibration.points] for name in names]
    )
    distortion = Distortion(
        coordinates,
        is_near * weights @ [_shift(point, topology) for point in calibration.points],
        variations.reshape(len(names), len(coordinates)),
        coordinates.points(raw[None])[0],
        stretch,
    )
    if is_near and not _is_alike(calibration, size):
        wanted = max(round(size), 1)
        message = f"The calibration is for samples of {calibration.size} events and this one has {wanted}."
        findings.append(Finding(f"{message} Calibrate again with size={wanted}."))
    if not is_near and not is_learned:
        findings.append(
            Finding(
                "The fitted masses are far from every point of the calibration, so only its jet response and "
                "variations were used. Simulate a point near them and calibrate again."
            )
        )
    elif is_near and _too_large(model, minima[0], distortion):
        message = (
            f"The calibration moves a mass by more than {_LARGEST_CORRECTION:g} of its errors, so the result "
            "rests on the simulation more than on the events. Find the cause, such as an undeclared cut."
        )
        findings.append(Finding(message, is_fatal=True))

    # Near a point, the error of the bias that is corrected holds the detector's too.
    is_calibrated = holds_anywhere or (is_near and not calibration.flaws)
    applied = Applied(
        is_calibrated, tuple(findings), () if is_near else calibration.errors, share, is_learned
    )
    if not is_near and not names:
        return model, minima, applied
    others = (*parameters.others, *(Parameter.nuisance(name, 1.0) for name in names))
    held = parameters.held | dict.fromkeys(names, 0.0)
    true = model.changed(parameters=Parameters(parameters.coordinates, others, held), distortion=distortion)
    starts = parameters.values(np.array([minimum.point for minimum in minima[:3]]))
    undone = distortion.pivot + distortion.stretch * (
        coordinates.points(starts[:, :count]) - distortion.pivot
    )
    starts[:, :count] = coordinates.masses(np.clip(undone - distortion.shift, *coordinates.bounds.T))
    return true, polished(true, list(true.parameters.points(starts))), applied
