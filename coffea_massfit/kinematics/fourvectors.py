"""Four-vector arithmetic: on numpy arrays along the last axis, and on tuples inside kernels."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline

Vector = tuple[float, float, float, float]


def minkowski(a: Array, b: Array) -> Array:
    product: Array = a[..., 3] * b[..., 3] - np.einsum("...i,...i->...", a[..., :3], b[..., :3])
    return product


def invariant_mass(p: Array) -> Array:
    mass: Array = np.sqrt(np.maximum(minkowski(p, p), 0))
    return mass


def transverse(p: Array) -> Array:
    pt: Array = np.hypot(p[..., 0], p[..., 1])
    return pt


def pseudorapidity(p: Array) -> Array:
    eta: Array = np.arcsinh(p[..., 2] / np.maximum(transverse(p), 1e-30))
    return eta


def azimuth(p: Array) -> Array:
    phi: Array = np.arctan2(p[..., 1], p[..., 0])
    return phi


def massless(p: Array) -> Array:
    """The same momenta with E = |p|."""
    return np.concatenate([p[..., :3], np.linalg.norm(p[..., :3], axis=-1, keepdims=True)], axis=-1)


def boost_from_rest(p: Array, frame: Array) -> Array:
    """``p``, given in the rest frame of ``frame``, as seen where that has the momentum ``frame``."""
    mass = invariant_mass(frame)
    energy = (p * frame).sum(axis=-1) / mass
    along = (p[..., 3] + energy) / (frame[..., 3] + mass)
    return np.concatenate([p[..., :3] + along[..., None] * frame[..., :3], energy[..., None]], axis=-1)


def _cosine(a: Array, b: Array, frame: Array) -> Array:
    """Of the angle between a and b in the rest frame of ``frame``; NaN if that has none."""
    with np.errstate(all="ignore"):
        mass2 = np.where(minkowski(frame, frame) > 0, minkowski(frame, frame), np.nan)

        def across(p: Array, q: Array) -> Array:
            return np.asarray(minkowski(p, frame) * minkowski(q, frame) / mass2 - minkowski(p, q))

        return np.asarray(across(a, b) / np.sqrt(across(a, a) * across(b, b))).clip(-1, 1)


def chain_angles(jet: Array, near: Array, far: Array, invisible: Array) -> tuple[Array, Array, Array]:
    """cos θ_Y, cos θ_X and φ, which are uniform in phase space.

    θ_Y lies between the jet and the near particle in Y's frame, and θ_X between the near and the far one in
    X's. φ lies between the jet and the far particle about the near one's direction, from 0 to π.
    """
    p_x = far + invisible
    near_far, jet_near, jet_far = _cosine(near, far, p_x), _cosine(jet, near, p_x), _cosine(jet, far, p_x)
    with np.errstate(all="ignore"):
        cos_phi = (jet_far - jet_near * near_far) / np.sqrt((1 - jet_near**2) * (1 - near_far**2))
    return _cosine(jet, near, near + p_x), near_far, np.arccos(cos_phi.clip(-1, 1))


@inline
def load(rows: Array, row: int) -> Vector:
    return rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3]


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2]


@inline
def add(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@inline
def scale(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2], factor * a[3]


@inline
def combine(x: float, a: Vector, y: float, b: Vector) -> Vector:
    return add(scale(x, a), scale(y, b))
