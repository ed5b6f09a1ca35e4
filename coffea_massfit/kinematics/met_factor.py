"""The density of the MET for every pair of nodes."""

import math
from typing import Any

from coffea_massfit.kinematics.compiling import Array, inline
from coffea_massfit.kinematics.elementary import larger, single
from coffea_massfit.kinematics.jet_factor import COVARIANCE, PLAIN, SHIFT, WEIGHT
from coffea_massfit.kinematics.nodes import cell
from coffea_massfit.kinematics.ring import MET_X, MET_Y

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
    noise: Symmetric,
    floor: float,
    tail: float,
    out: Array,
) -> None:
    """2π times the density of the measured MET for every pair of nodes.

    ``floor`` guards the variances where both chains have drawn on one jet's error.
    """
    count, least = len(out), single(floor)
    for i in range(count):
        x, y = single(met[0]) - first[cell(SHIFT, i)], single(met[1]) - first[cell(SHIFT + 1, i)]
        own_xx = single(noise[0]) + first[cell(COVARIANCE, i)]
        own_xy = single(noise[1]) + first[cell(COVARIANCE + 1, i)]
        own_yy = single(noise[2]) + first[cell(COVARIANCE + 2, i)]
        for k in range(count):
            xx = larger(own_xx + second[cell(COVARIANCE, k)], least)
            xy = own_xy + second[cell(COVARIANCE + 1, k)]
            yy = larger(own_yy + second[cell(COVARIANCE + 2, k)], least)
            determinant = larger(single(1 + 1e-6) * xx * yy - xy * xy, single(0.25) * least * (xx + yy))
            out[i, k] = student(
                x - second[cell(SHIFT, k)],
                y - second[cell(SHIFT + 1, k)],
                xx,
                xy,
                yy,
                determinant,
                single(tail),
            )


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
