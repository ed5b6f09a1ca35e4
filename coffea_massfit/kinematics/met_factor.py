"""The density of the MET for every pair of nodes."""

import math
from typing import Any

from coffea_massfit.kinematics.compiling import Array, inline
from coffea_massfit.kinematics.elementary import larger, single
from coffea_massfit.kinematics.jet_factor import COVARIANCE, PLAIN, SHIFT, WEIGHT
from coffea_massfit.kinematics.nodes import cell
from coffea_massfit.kinematics.ring import MET_X, MET_Y

# For each pair of nodes: the density, and that times the noise's expected x, y and square.
DENSITY, NOISE, NOISE_SQUARED, PAIR_ROWS = 0, 1, 3, 4

Symmetric = tuple[float, float, float]


@inline
def not_too_thin(xx: float, yy: float, share: float) -> tuple[float, float]:
    """At absurd masses, single precision would lose the short axis, and with it the normalisation."""
    least = single(share) * (xx + yy)
    return xx + least, yy + least


@inline
def add_met_moments(jet_rows: Array, share: float, count: int, moments: Array) -> None:
    for row in range(PLAIN):
        for i in range(count):
            moments[cell(row, i)] += single(share) * jet_rows[cell(row, i)]


@inline
def finish_met_moments(nodes: Array, count: int, moments: Array) -> None:
    """Turn the sums over jets into each node's share of the MET and its covariance."""
    for i in range(count):
        inverse = single(1) / (moments[cell(WEIGHT, i)] + single(1e-30))
        shift_x, shift_y = moments[cell(SHIFT, i)] * inverse, moments[cell(SHIFT + 1, i)] * inverse
        xx = moments[cell(COVARIANCE, i)] * inverse - shift_x * shift_x
        xy = moments[cell(COVARIANCE + 1, i)] * inverse - shift_x * shift_y
        yy = moments[cell(COVARIANCE + 2, i)] * inverse - shift_y * shift_y
        for spread in range(1, 4):
            x, y = nodes[cell(MET_X + spread, i)], nodes[cell(MET_Y + spread, i)]
            xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
        xx, yy = not_too_thin(xx, yy, 1e-4)
        moments[cell(SHIFT, i)] = nodes[cell(MET_X, i)] + shift_x
        moments[cell(SHIFT + 1, i)] = nodes[cell(MET_Y, i)] + shift_y
        moments[cell(COVARIANCE, i)] = xx
        moments[cell(COVARIANCE + 1, i)] = xy
        moments[cell(COVARIANCE + 2, i)] = yy


@inline
def student(x: Any, y: Any, xx: Any, xy: Any, yy: Any, determinant: Any, tail: Any) -> Any:
    """2π times the density of the MET's error:

    Student's t with 7 degrees of freedom, and a ``tail`` with 3.
    """
    distance = larger(x * (x * yy - single(2) * y * xy) + y * y * xx, single(0))
    root = single(1) / math.sqrt(determinant + distance * single(1 / 7))
    ratio = larger(determinant * root * root, single(1e-4))
    square = ratio * ratio
    return square * ((single(1) - tail) * square + single(3 / 7) * tail) * root


@inline
def pair_densities(
    first: Array,
    second: Array,
    met: tuple[float, float],
    errors: Symmetric,
    noise: float,
    tail: float,
    out: Array,
) -> None:
    """Fill the ``PAIR_ROWS`` of every pair of nodes. The density is 2π times that of the measured MET.

    ``noise`` is the variance in each axis of that part of the ``errors`` which no object shares. It also
    guards the variances where both chains have drawn on one jet's error.
    """
    count, least = out.shape[1], single(noise)
    for i in range(count):
        own_x, own_y = single(met[0]) - first[cell(SHIFT, i)], single(met[1]) - first[cell(SHIFT + 1, i)]
        own_xx = single(errors[0]) + first[cell(COVARIANCE, i)]
        own_xy = single(errors[1]) + first[cell(COVARIANCE + 1, i)]
        own_yy = single(errors[2]) + first[cell(COVARIANCE + 2, i)]
        for k in range(count):
            x, y = own_x - second[cell(SHIFT, k)], own_y - second[cell(SHIFT + 1, k)]
            xx = larger(own_xx + second[cell(COVARIANCE, k)], least)
            xy = own_xy + second[cell(COVARIANCE + 1, k)]
            yy = larger(own_yy + second[cell(COVARIANCE + 2, k)], least)
            determinant = larger(single(1 + 1e-6) * xx * yy - xy * xy, single(0.5) * least * (xx + yy))
            density = student(x, y, xx, xy, yy, determinant, single(tail))
            share = least / determinant
            noise_x, noise_y = share * (yy * x - xy * y), share * (xx * y - xy * x)
            unknown = least * (single(2) - share * (xx + yy))
            out[DENSITY, i, k] = density
            out[NOISE, i, k], out[NOISE + 1, i, k] = density * noise_x, density * noise_y
            out[NOISE_SQUARED, i, k] = density * (noise_x * noise_x + noise_y * noise_y + unknown)


@inline
def recoil_density(x: float, y: float, blur: float, recoil: Array, tail: float) -> float:
    """Per GeV², for the three round peaks of (share, variance) in ``recoil``, each widened by ``blur``."""
    total = 0.0
    for k in range(3):
        variance = recoil[k, 1] + blur
        total += recoil[k, 0] * student(x, y, variance, 0.0, variance, variance * variance, tail)
    return total / (2 * math.pi)


@inline
def average_rows(weights: Array, pairs: Array, out: Array) -> None:
    """``weights @ pairs``, four rows at a time. BLAS would spend longer on packing so small a matrix."""
    count = len(out)
    for k in range(count):
        out[k] = 0
    for i in range(0, count, 4):
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for k in range(count):
            out[k] += (a * pairs[i, k] + b * pairs[i + 1, k]) + (c * pairs[i + 2, k] + d * pairs[i + 3, k])


@inline
def average(weights: Array, values: Array) -> float:
    total = single(0)
    for k in range(len(values)):
        total += weights[k] * values[k]
    return float(total)
