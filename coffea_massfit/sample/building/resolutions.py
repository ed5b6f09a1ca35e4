"""The errors of objects and of the MET: the file's where it has them, else the detector model's."""

from dataclasses import replace

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.kinematics.linear import solve_candidates
from coffea_massfit.sample.building.candidates import jet_mask, slot_kinds
from coffea_massfit.sample.building.particles import ELECTRON, MUON
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.detector import Detector, met_gain
from coffea_massfit.settings.topology import JET_KINDS

_WORST = 0.5  # beyond this a relative error is no longer Gaussian


def model_resolution(detector: Detector, kind: str, pt: Array, flavour: Array) -> Array:
    if kind in JET_KINDS:
        pt = np.maximum(pt, 1.0)
        variance = (detector.jet_noise / pt) ** 2 + detector.jet_stochastic**2 / pt + detector.jet_constant**2
        sigma = np.sqrt(variance)
    elif kind == "lepton":
        sigma = np.where(
            flavour == ELECTRON, detector.electron, np.hypot(detector.muon, detector.muon_slope * pt)
        )
    else:
        sigma = np.full(pt.shape, detector.other)
    return np.asarray(np.minimum(sigma, _WORST))


def _file_factor(detector: Detector, flavour: Array) -> Array:
    electron, muon, _ = detector.file_error_scales
    return np.select([flavour == ELECTRON, flavour == MUON], [electron, muon], 1.0)


def object_resolution(detector: Detector, kind: str, pt: Array, flavour: Array, stored: Array) -> Array:
    usable = detector.use_file_errors & np.isfinite(stored) & (stored > 0)
    stored = stored * _file_factor(detector, flavour)
    return np.where(usable, np.minimum(stored, _WORST), model_resolution(detector, kind, pt, flavour))


def scale_covariance(p: Array, sigma: Array | float) -> Array:
    """(xx, xy, yy) of a transverse momentum whose only error is a relative one on its scale."""
    x, y = sigma * p[..., 0], sigma * p[..., 1]
    return np.stack([x * x, x * y, y * y], axis=-1)


def is_usable(covariance: Array) -> Array:
    xx, xy, yy = np.where(np.isfinite(covariance).all(axis=1, keepdims=True), covariance, 0.0).T
    return np.asarray((xx > 0) & (xx * yy > xy**2))


def _with_noise_scaled(covariance: Array, factor: float, of_objects: Array) -> Array:
    """With ``factor`` on the part of the MET's error that is not ``of_objects``."""
    return np.asarray(of_objects + factor**2 * _raised(covariance, covariance - of_objects, 0.0)[0])


def met_covariance(
    detector: Detector, met: Array, p4: Array, resolution: Array, stored: Array | None
) -> Array:
    """(xx, xy, yy). A stored covariance already holds the objects' errors, so nothing is added to it."""
    noise = detector.met_model.noise(detector.met_soft, transverse(p4).sum(axis=1))
    model: Array = scale_covariance(met, detector.met_scale) + np.outer(noise**2, [1.0, 0.0, 1.0])
    if detector.met_follows_objects:
        model += scale_covariance(p4, resolution).sum(axis=1)
    if stored is None or not detector.use_file_errors:
        return model
    is_stored = is_usable(stored)[:, None]
    if (factor := detector.file_error_scales[2]) != 1:
        stored = _with_noise_scaled(
            stored, factor, detector.met_follows_objects * scale_covariance(p4, resolution).sum(axis=1)
        )
    return np.where(is_stored, stored, model)


def _eigenvalues(covariance: Array) -> tuple[Array, Array]:
    xx, xy, yy = covariance.T
    centre, radius = 0.5 * (xx + yy), np.hypot(0.5 * (xx - yy), xy)
    return centre - radius, centre + radius


def _raised(whole: Array, rest: Array, least: float) -> tuple[Array, Array]:
    low, high = _eigenvalues(rest)
    floor = np.maximum(least, 0.1 * _eigenvalues(whole)[0])
    new_low, new_high = np.maximum(low, floor), np.maximum(high, floor)
    stretch = (new_high - new_low) / np.maximum(high - low, 1e-300)
    identity = np.array([1.0, 0.0, 1.0])
    return new_low[:, None] * identity + stretch[:, None] * (rest - low[:, None] * identity), new_low


def met_remainder(columns: Columns, follows: bool, least: float) -> tuple[Array, Array]:
    """The MET covariance without the stored objects' share, and its smaller eigenvalue.

    A file's covariance and our resolutions need not agree, so the difference is raised to a
    variance of at least ``least`` in every direction, and to a tenth of the whole's smallest.
    """
    of_objects = follows * scale_covariance(columns.p4, columns.resolution).sum(axis=1)
    return _raised(columns.met_covariance, columns.met_covariance - of_objects, least)


def _slot_resolutions(columns: Columns, kinds: Array, detector: Detector) -> Array:
    pt = transverse(columns.p4)
    by_slot = [model_resolution(detector, k, pt[:, s], columns.flavour[:, s]) for s, k in enumerate(kinds)]
    return np.asarray(np.stack(by_slot, axis=1) * columns.is_filled)


def errors_from_file(columns: Columns, recipe: Recipe) -> tuple[Array, Array]:
    """By (event, slot) and by event, whether an object's error and the MET's came from the file.

    Those are the ones that the recipe's detector does not give.
    """
    modelled = _slot_resolutions(columns, slot_kinds(recipe), recipe.detector)
    covariance = met_covariance(recipe.detector, columns.met, columns.p4, columns.resolution, None)
    return (
        ~np.isclose(columns.resolution, modelled, rtol=1e-5, atol=0),
        np.asarray(~np.isclose(columns.met_covariance, covariance, rtol=1e-5, atol=0).all(axis=1)),
    )


def with_errors_of(detector: Detector, columns: Columns, recipe: Recipe) -> Columns:
    """The events of ``recipe`` as if they had been selected with this ``detector``."""
    old, (is_stored, is_met_stored) = recipe.detector, errors_from_file(columns, recipe)
    stored = columns.resolution * _file_factor(detector, columns.flavour) / _file_factor(old, columns.flavour)
    modelled = _slot_resolutions(columns, slot_kinds(recipe), detector)
    resolution = np.where(is_stored & detector.use_file_errors, stored, modelled)
    covariance = met_covariance(detector, columns.met, columns.p4, resolution, None)
    if detector.use_file_errors and is_met_stored.any():
        # The file's noise stays, beside the objects' new errors.
        factor = detector.file_error_scales[2] / old.file_error_scales[2]
        noise = factor**2 * met_remainder(columns, old.met_follows_objects, 0.0)[0]
        stored = noise + detector.met_follows_objects * scale_covariance(columns.p4, resolution).sum(axis=1)
        covariance = np.where(is_met_stored[:, None], stored, covariance)
    return replace(columns, resolution=resolution, met_covariance=covariance)


def without_responses(columns: Columns, recipe: Recipe) -> Columns:
    """With the detector's ``met_response`` and ``jet_scale`` divided out, and D and E solved again."""
    detector = recipe.detector
    if detector.met_response == detector.jet_scale == 1:
        return columns
    moved = (1 / detector.jet_scale - 1) * jet_mask(recipe)[:, None] * columns.p4
    met = columns.met / met_gain(detector) - detector.met_follows_objects * moved[..., :2].sum(axis=1)
    D, E, _ = solve_candidates(columns.p4 + moved, met, columns.owner, columns.slots)
    return replace(columns, p4=columns.p4 + moved, met=met, D=D, E=E)
