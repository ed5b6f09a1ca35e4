"""The errors of objects and of the MET: the file's where it has them, else the detector model's."""

from dataclasses import replace

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.sample.building.candidates import slot_kinds
from coffea_massfit.sample.building.particles import ELECTRON
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.detector import Detector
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


def object_resolution(detector: Detector, kind: str, pt: Array, flavour: Array, stored: Array) -> Array:
    usable = detector.use_file_errors & np.isfinite(stored) & (stored > 0)
    return np.where(usable, np.minimum(stored, _WORST), model_resolution(detector, kind, pt, flavour))


def scale_covariance(p: Array, sigma: Array | float) -> Array:
    """(xx, xy, yy) of a transverse momentum whose only error is a relative one on its scale."""
    x, y = sigma * p[..., 0], sigma * p[..., 1]
    return np.stack([x * x, x * y, y * y], axis=-1)


def is_usable(covariance: Array) -> Array:
    xx, xy, yy = np.where(np.isfinite(covariance).all(axis=1, keepdims=True), covariance, 0.0).T
    return np.asarray((xx > 0) & (xx * yy > xy**2))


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
    return np.where(is_usable(stored)[:, None], stored, model)


def met_remainder(columns: Columns, follows: bool, least: float) -> tuple[Array, Array]:
    """The MET covariance without the stored objects' share, and its smaller eigenvalue.

    A file's covariance and our resolutions need not agree, so the difference is raised to a
    variance of at least ``least`` in every direction, and to a tenth of the whole's smallest.
    """

    def eigenvalues(covariance: Array) -> tuple[Array, Array]:
        xx, xy, yy = covariance.T
        centre, radius = 0.5 * (xx + yy), np.hypot(0.5 * (xx - yy), xy)
        return centre - radius, centre + radius

    whole = columns.met_covariance
    rest = whole - follows * scale_covariance(columns.p4, columns.resolution).sum(axis=1)
    low, high = eigenvalues(rest)
    floor = np.maximum(least, 0.1 * eigenvalues(whole)[0])
    new_low, new_high = np.maximum(low, floor), np.maximum(high, floor)
    stretch = (new_high - new_low) / np.maximum(high - low, 1e-300)
    identity = np.array([1.0, 0.0, 1.0])
    return new_low[:, None] * identity + stretch[:, None] * (rest - low[:, None] * identity), new_low


def _slot_resolutions(columns: Columns, kinds: Array, detector: Detector) -> Array:
    pt = transverse(columns.p4)
    by_slot = [model_resolution(detector, k, pt[:, s], columns.flavour[:, s]) for s, k in enumerate(kinds)]
    return np.asarray(np.stack(by_slot, axis=1) * columns.is_filled)


def with_errors_of(detector: Detector, columns: Columns, recipe: Recipe) -> Columns:
    """The events of ``recipe`` as if they had been selected with this ``detector``.

    An error that is not the one that the old detector gives came from the file.
    """
    old, kinds = recipe.detector, slot_kinds(recipe)
    is_stored = ~np.isclose(columns.resolution, _slot_resolutions(columns, kinds, old), rtol=1e-5, atol=0)
    modelled = _slot_resolutions(columns, kinds, detector)
    resolution = np.where(is_stored & detector.use_file_errors, columns.resolution, modelled)
    expected = met_covariance(old, columns.met, columns.p4, columns.resolution, None)
    is_modelled = np.isclose(columns.met_covariance, expected, rtol=1e-5, atol=0).all(axis=1, keepdims=True)
    stored = np.where(is_modelled, np.nan, columns.met_covariance)
    covariance = met_covariance(detector, columns.met, columns.p4, resolution, stored)
    return replace(columns, resolution=resolution, met_covariance=covariance)
