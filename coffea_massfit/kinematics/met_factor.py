"""The density of the MET for every pair of nodes."""

import math
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum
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
def pair(row: int, i: int, k: int, count: int) -> np.uint64:
    """Where one of the ``PAIR_ROWS`` keeps the first chain's node i with the second's node k."""
    return np.uint64((i * PAIR_ROWS + row) * count + k)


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
    count: int,
    with_noise: bool,
    out: Array,
) -> None:
    """Fill the ``PAIR_ROWS``, or only the first, for every pair of nodes. The density is 2π times that of the
    measured MET.

    ``noise`` is the variance in each axis of that part of the ``errors`` which no object shares. It also
    guards the variances where both chains have drawn on one jet's error.
    """
    least = single(noise)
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
            out[pair(DENSITY, i, k, count)] = density
            if not with_noise:
                continue
            share = least / determinant
            noise_x, noise_y = share * (yy * x - xy * y), share * (xx * y - xy * x)
            unknown = least * (single(2) - share * (xx + yy))
            out[pair(NOISE, i, k, count)], out[pair(NOISE + 1, i, k, count)] = (
                density * noise_x,
                density * noise_y,
            )
            out[pair(NOISE_SQUARED, i, k, count)] = density * (
                noise_x * noise_x + noise_y * noise_y + unknown
            )


@inline
def recoil_density(x: float, y: float, blur: float, recoil: Array, tail: float) -> float:
    """Per GeV², for the three round peaks of (share, variance) in ``recoil``, each widened by ``blur``."""
    total = 0.0
    for k in range(3):
        variance = recoil[k, 1] + blur
        total += recoil[k, 0] * student(x, y, variance, 0.0, variance, variance * variance, tail)
    return total / (2 * math.pi)


@inline
def average_pairs(weights: Array, pairs: Array, rows: int, count: int, out: Array) -> None:
    """Average the first ``rows`` over the first chain's nodes, four at a time.

    BLAS would spend longer on packing so small a matrix.
    """
    for k in range(rows * count):
        out[k] = 0
    for i in range(0, count, 4):
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for k in range(rows * count):
            out[k] += (a * pairs[pair(0, i, k, count)] + b * pairs[pair(0, i + 1, k, count)]) + (
                c * pairs[pair(0, i + 2, k, count)] + d * pairs[pair(0, i + 3, k, count)]
            )


@inline_sum
def average(weights: Array, averaged: Array, row: int, count: int) -> float:
    """One row of ``average_pairs``, over the second chain's nodes too."""
    total = single(0)
    for k in range(count):
        total += weights[k] * averaged[pair(row, 0, k, count)]
    return float(total)
