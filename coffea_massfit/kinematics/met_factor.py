"""The density of the MET for every pair of nodes, and its integral over the accepted MET."""

import math
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, leaf
from coffea_massfit.kinematics.elementary import larger, single, smaller
from coffea_massfit.kinematics.jet_factor import COVARIANCE, PLAIN, SHIFT, WEIGHT
from coffea_massfit.kinematics.nodes import cell
from coffea_massfit.kinematics.ring import MET_X, MET_Y

ARC_ROWS, ARC_STRIDE = 6, 64  # an arc's weight, mean and scale matrix, as a jet's first rows
_WITHIN = 0.85  # Student's t is wider than its scale matrix, so an arc's own extent counts for less

Symmetric = tuple[float, float, float]


@leaf
def add_met_moments(jet_rows: Array, share: float, count: int, moments: Array) -> None:
    for row in range(PLAIN):
        for i in range(count):
            moments[cell(row, i)] += single(share) * jet_rows[cell(row, i)]


@leaf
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
        moments[cell(SHIFT, i)] = nodes[cell(MET_X, i)] + shift_x
        moments[cell(SHIFT + 1, i)] = nodes[cell(MET_Y, i)] + shift_y
        moments[cell(COVARIANCE, i)] = xx
        moments[cell(COVARIANCE + 1, i)] = xy
        moments[cell(COVARIANCE + 2, i)] = yy


@inline
def _student(x: float, y: float, xx: float, xy: float, yy: float, determinant: float) -> Any:
    """2π times Student's t in two dimensions with 7 degrees of freedom, for the tails of real MET."""
    distance = larger(x * (x * yy - single(2) * y * xy) + y * y * xx, single(0))
    root = single(1) / math.sqrt(determinant + distance * single(1 / 7))
    ratio = larger(determinant * root * root, single(1e-4))
    return (ratio * ratio) * (ratio * ratio) * root


@leaf
def pair_densities(
    first: Array, second: Array, met: tuple[float, float], noise: Symmetric, floor: float, out: Array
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
            out[i, k] = _student(
                x - second[cell(SHIFT, k)], y - second[cell(SHIFT + 1, k)], xx, xy, yy, determinant
            )


@inline
def _arc(row: int, arc: int) -> np.uint64:
    return np.uint64(row * ARC_STRIDE + arc)


@inline
def _arc_room(weight: float) -> Any:
    return math.sqrt(math.sqrt(weight))


@leaf
def gather_arcs(weights: Array, moments: Array, count: int, arcs: Array) -> None:
    """Merge the nodes under one jet into ``count`` arcs, each with a weight, a mean and a scale matrix.

    Every arc holds the same sum of weight^¼, so they are short where the jet puts its weight. A node on
    a border is split, which keeps the cost continuous.
    """
    total = single(0)
    for i in range(len(weights)):
        total += _arc_room(weights[np.uint64(i)])
    size = free = total / single(count)
    i, left = 0, _arc_room(weights[0])
    for a in range(count):
        # Sums are taken around the arc's first node, or single precision would lose a short arc's width.
        first_x, first_y = moments[cell(SHIFT, i)], moments[cell(SHIFT + 1, i)]
        weight = x = y = xx = xy = yy = single(0)
        while True:
            taken, root = smaller(left, free), math.sqrt(weights[np.uint64(i)])
            part = taken * root * math.sqrt(root)
            dx, dy = moments[cell(SHIFT, i)] - first_x, moments[cell(SHIFT + 1, i)] - first_y
            weight, x, y = weight + part, x + part * dx, y + part * dy
            xx += part * (single(_WITHIN) * dx * dx + moments[cell(COVARIANCE, i)])
            xy += part * (single(_WITHIN) * dx * dy + moments[cell(COVARIANCE + 1, i)])
            yy += part * (single(_WITHIN) * dy * dy + moments[cell(COVARIANCE + 2, i)])
            if left > free or i == len(weights) - 1:
                left, free = left - taken, size
                break
            i, free = i + 1, free - taken
            left = _arc_room(weights[np.uint64(i)])
        inverse = single(1) / (weight + single(1e-30))
        x, y = x * inverse, y * inverse
        arcs[_arc(WEIGHT, a)] = weight
        arcs[_arc(SHIFT, a)], arcs[_arc(SHIFT + 1, a)] = first_x + x, first_y + y
        arcs[_arc(COVARIANCE, a)] = xx * inverse - single(_WITHIN) * x * x
        arcs[_arc(COVARIANCE + 1, a)] = xy * inverse - single(_WITHIN) * x * y
        arcs[_arc(COVARIANCE + 2, a)] = yy * inverse - single(_WITHIN) * y * y


@inline
def share_above(x: Any, y: Any, xx: Any, xy: Any, yy: Any, cut: Any) -> Any:
    """How much of a peak with this mean and scale matrix lies beyond the radius ``cut``.

    Its radius is taken to follow Student's t with 6 degrees of freedom.
    """
    trace = xx + yy
    radius2 = x * x + y * y + trace
    radial = (x * (x * xx + single(2) * y * xy) + y * y * yy + single(0.25) * trace * trace) / radius2
    depth = (
        np.sqrt(np.abs(radius2 - single(1.6) * radial + single(0.6) * radial * (x * x + y * y) / radius2))
        - cut
    )
    u = depth / np.sqrt(depth * depth + single(6) * np.abs(radial))
    rise = single(1) + u
    return rise * rise * rise * (single(8 / 16) - u * (single(9 / 16) - u * single(3 / 16)))


@inline
def _overlap(
    x: float, y: float, blur: Symmetric, variance: float, seen: tuple[float, float], cut: float, is_cut: bool
) -> Any:
    """Of one round peak of the recoil with a blurred point, as far as the MET passes the cut."""
    xx, xy, yy = larger(blur[0], single(0)) + variance, blur[1], larger(blur[2], single(0)) + variance
    determinant = larger(xx * yy - xy * xy, single(0.5) * variance * (xx + yy))
    density = _student(x, y, xx, xy, yy, determinant)
    if not is_cut:
        return density
    # The product of the two peaks is narrower than either, and lies between them.
    pull = variance / determinant
    return density * share_above(
        pull * (yy * x - xy * y) - seen[0],
        pull * (xx * y - xy * x) - seen[1],
        larger(variance - pull * variance * yy, single(1e-3)),
        pull * variance * xy,
        larger(variance - pull * variance * xx, single(1e-3)),
        cut,
    )


@inline
def _recoil_sum(
    first: Array,
    second: Array,
    count: int,
    offset: tuple[float, float],
    seen: tuple[float, float],
    noise: Symmetric,
    recoil: Array,
    unseen: float,
    cut: float,
    is_cut: bool,
) -> float:
    shares = single(recoil[0, 0]), single(recoil[1, 0]), single(recoil[2, 0])
    peaks = single(recoil[0, 1] + unseen), single(recoil[1, 1] + unseen), single(recoil[2, 1] + unseen)
    visible, limit, total = (single(seen[0]), single(seen[1])), single(cut), 0.0
    for a in range(count):
        own_x = first[_arc(SHIFT, a)] + single(offset[0] + seen[0])
        own_y = first[_arc(SHIFT + 1, a)] + single(offset[1] + seen[1])
        xx = first[_arc(COVARIANCE, a)] + single(noise[0])
        xy = first[_arc(COVARIANCE + 1, a)] + single(noise[1])
        yy = first[_arc(COVARIANCE + 2, a)] + single(noise[2])
        part = single(0)
        for b in range(count):
            x, y = own_x + second[_arc(SHIFT, b)], own_y + second[_arc(SHIFT + 1, b)]
            blur = (
                xx + second[_arc(COVARIANCE, b)],
                xy + second[_arc(COVARIANCE + 1, b)],
                yy + second[_arc(COVARIANCE + 2, b)],
            )
            part += second[_arc(WEIGHT, b)] * (
                shares[0] * _overlap(x, y, blur, peaks[0], visible, limit, is_cut)
                + shares[1] * _overlap(x, y, blur, peaks[1], visible, limit, is_cut)
                + shares[2] * _overlap(x, y, blur, peaks[2], visible, limit, is_cut)
            )
        total += first[_arc(WEIGHT, a)] * part
    return total


@leaf
def accepted_recoil(
    first: Array,
    second: Array,
    count: int,
    offset: tuple[float, float],
    seen: tuple[float, float],
    noise: Symmetric,
    recoil: Array,
    unseen: float,
    cut: float,
) -> float:
    """2π times the integral of the MET's density times the recoil's, over the MET above ``cut``.

    The MET is the two arcs' shares plus ``offset``, and the recoil is that plus ``seen``. Its
    density is three round peaks of (share, variance), each wider by ``unseen``. Their tails must be
    as heavy as the MET's, or masses that predict an absurd MET would gain by it.
    """
    if cut > 0:
        return _recoil_sum(first, second, count, offset, seen, noise, recoil, unseen, cut, True)
    return _recoil_sum(first, second, count, offset, seen, noise, recoil, unseen, cut, False)
