"""Applying a calibration: one map from true masses to those that the events seem to have."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.calibration.record import Calibration, CalibrationPoint
from coffea_massfit.inference.results.parts import Finding
from coffea_massfit.inference.search.minimisers import Minimum, distinct, error_axes, first_axes
from coffea_massfit.inference.search.strategies import descend
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.distortion import Distortion, coordinates_around
from coffea_massfit.model.parameters.space import Parameter, Parameters
from coffea_massfit.sample.records.provenance import Recipe, differences
from coffea_massfit.settings.selection import DATA_ONLY
from coffea_massfit.settings.topology import Topology

_NEARBY = 0.25
_SIZE_FACTOR = 2.0
_LARGEST_CORRECTION = 3.0  # in errors of the fit
_MOST_FITS = 200


class Applied(NamedTuple):
    is_corrected: bool = False
    findings: tuple[Finding, ...] = ()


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


def _mismatches(calibration: Calibration, size: int, recipe: Recipe) -> Iterator[str]:
    """A warning for each way in which the calibration does not suit this sample."""
    yield from calibration.notes
    if not 1 / _SIZE_FACTOR <= size / calibration.size <= _SIZE_FACTOR:
        yield (
            f"The calibration is for samples of {calibration.size} events and this one has {size}. "
            f"Calibrate again with size={size}."
        )
    mine, theirs = (
        r.model_dump(include={"selection", "detector"}, exclude={"selection": DATA_ONLY})
        for r in (calibration.recipe, recipe)
    )
    if changes := list(differences(mine, theirs)):
        yield f"The calibration and the sample have different settings ({changes[0]}). Use the same for both."


def _stretch(calibration: Calibration, weights: Array, model: Objective, size: float) -> float:
    """The measured scale, with the calibration's own statistical error added."""
    scales = [
        np.mean([point.scale[name] for name in calibration.topology.names]) for point in calibration.points
    ]
    scale = float(weights @ scales)
    if model.constraints or model.parameters.fixed:  # it was measured without them
        scale = max(scale, 1.0)
    events = np.array([min(point.n_events, _MOST_FITS * calibration.size) for point in calibration.points])
    return float(np.sqrt(scale**2 + size * (weights**2 / events).sum()))


def _too_large(model: Objective, raw: Minimum, distortion: Distortion) -> bool:
    """Whether a mass moves by more than a few errors, which only a wrong model could need."""
    size, count = model.cost.size, model.parameters.n_masses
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
    size, topology = model.cost.signal_size(model.values(minima[0].point)), calibration.topology
    findings = list(map(Finding, _mismatches(calibration, max(round(size), 1), recipe)))
    parameters, count = model.parameters, model.parameters.n_masses
    raw = model.values(minima[0].point)[:count]
    if model.cost.decay.name != Options.hypothesis:
        message = "A calibration measures the plain cascade, so this hypothesis takes only its jet response."
        return model, minima, Applied(False, (*findings, Finding(message)))

    distances = _distances(calibration, raw)
    weights = 1 / (distances**2 + 0.03**2)
    weights /= weights.sum()
    coordinates, is_near = coordinates_around(topology, raw), bool(distances.min() <= _NEARBY)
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
        _stretch(calibration, weights, model, size) if is_near else 1.0,
    )
    if not is_near:
        findings.append(
            Finding(
                "The fitted masses are far from every point of the calibration, so only its jet response and "
                "variations were used. Simulate a point near them and calibrate again."
            )
        )
    elif _too_large(model, minima[0], distortion):
        message = (
            f"The calibration moves a mass by more than {_LARGEST_CORRECTION:g} of its errors, so the result "
            "rests on the simulation more than on the events. Find the cause, such as an undeclared cut."
        )
        findings.append(Finding(message, is_fatal=True))

    others = (*parameters.others, *(Parameter.nuisance(name, 1.0) for name in names))
    held = parameters.held | dict.fromkeys(names, 0.0)
    true = model.changed(parameters=Parameters(parameters.coordinates, others, held), distortion=distortion)
    starts = parameters.values(np.array([minimum.point for minimum in minima[:3]]))
    undone = distortion.pivot + distortion.stretch * (
        coordinates.points(starts[:, :count]) - distortion.pivot
    )
    starts[:, :count] = coordinates.masses(np.clip(undone - distortion.shift, *coordinates.bounds.T))
    found = [descend(true, point) for point in true.parameters.points(starts)]
    return true, distinct(found, true.parameters, 0.04), Applied(is_near, tuple(findings))
