"""The density of the MET for every pair of nodes, and its integral over the accepted MET."""

import math
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum
from coffea_massfit.kinematics.elementary import larger, single, smaller
from coffea_massfit.kinematics.jet_factor import COVARIANCE, PLAIN, SHIFT, WEIGHT
from coffea_massfit.kinematics.ring import MET_X, MET_Y, cell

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
        first_x, first_y = single(met[0]) - first[cell(SHIFT, i)], single(met[1]) - first[cell(SHIFT + 1, i)]
        first_xx = single(errors[0]) + first[cell(COVARIANCE, i)]
        first_xy = single(errors[1]) + first[cell(COVARIANCE + 1, i)]
        first_yy = single(errors[2]) + first[cell(COVARIANCE + 2, i)]
        for k in range(count):
            x, y = first_x - second[cell(SHIFT, k)], first_y - second[cell(SHIFT + 1, k)]
            xx = larger(first_xx + second[cell(COVARIANCE, k)], least)
            xy = first_xy + second[cell(COVARIANCE + 1, k)]
            yy = larger(first_yy + second[cell(COVARIANCE + 2, k)], least)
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
def average_pairs(weights: Array, pairs: Array, rows: int, count: int, size: int, out: Array) -> None:
    """Average the first ``rows`` over ``size`` of the first chain's nodes, four at a time.

    BLAS would spend longer on packing so small a matrix.
    """
    for k in range(rows * count):
        out[k] = 0
    for i in range(0, size, 4):
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for k in range(rows * count):
            out[k] += (a * pairs[pair(0, i, k, count)] + b * pairs[pair(0, i + 1, k, count)]) + (
                c * pairs[pair(0, i + 2, k, count)] + d * pairs[pair(0, i + 3, k, count)]
            )


@inline_sum
def average(weights: Array, averaged: Array, row: int, count: int, size: int) -> float:
    """One row of ``average_pairs``, over so many of the second chain's nodes too."""
    total = single(0)
    for k in range(size):
        total += weights[k] * averaged[pair(row, 0, k, count)]
    return float(total)


# The integral of the MET's density times the recoil's, over the accepted MET. It would need every pair of
# nodes for every pair of jets, so the nodes under a jet are merged into arcs.


# A chain's arcs lie side by side, jet after jet. An arc has a weight, a mean and a scale matrix, as a
# jet's first rows, then its chain's visible momentum, the variance that a lost jet adds to the
# recoil, and its overlap with the other chain's jet.
VISIBLE, UNSEEN, OVERLAP, ARC_ROWS = 6, 8, 9, 10
ARC_STRIDE = 25 * 48 + 32  # three kinds of eight jets and a lost one, in two blocks, and padding
ROOM, PER_ROOM, ROOM_ROWS = 0, 1, 2
_LANES = 16  # a loop's remainder would cost more than its whole vectors
_WITHIN = 0.85  # Student's t is wider than its scale matrix, so an arc's own extent counts for less


@inline
def _arc(row: int, arc: int) -> np.uint64:
    return np.uint64(row * ARC_STRIDE + arc)


@inline_sum
def gather_arcs(
    weights: Array,
    count: int,
    moments: Array,
    visible: tuple[float, float],
    unseen: float,
    start: int,
    stop: int,
    rooms: Array,
    arcs: Array,
) -> None:
    """Merge the nodes under one jet into the arcs from ``start`` to ``stop``.

    Every arc holds the same sum of weight^¼, so they are short where the jet puts its weight. A node on
    a border is split, which keeps the cost continuous.
    """
    total = single(0)
    for i in range(count):
        root = math.sqrt(weights[np.uint64(i)])
        room = math.sqrt(root)
        rooms[cell(ROOM, i)], rooms[cell(PER_ROOM, i)] = room, root * room
        total += room
    size = free = total / single(stop - start)
    i, left = 0, rooms[cell(ROOM, 0)]
    for a in range(start, stop):
        # Sums are taken around the arc's first node, or single precision would lose a short arc's width.
        first_x, first_y = moments[cell(SHIFT, i)], moments[cell(SHIFT + 1, i)]
        weight = x = y = xx = xy = yy = single(0)
        while True:
            part = smaller(left, free) * rooms[cell(PER_ROOM, i)]
            dx, dy = moments[cell(SHIFT, i)] - first_x, moments[cell(SHIFT + 1, i)] - first_y
            weight, x, y = weight + part, x + part * dx, y + part * dy
            xx += part * (single(_WITHIN) * dx * dx + moments[cell(COVARIANCE, i)])
            xy += part * (single(_WITHIN) * dx * dy + moments[cell(COVARIANCE + 1, i)])
            yy += part * (single(_WITHIN) * dy * dy + moments[cell(COVARIANCE + 2, i)])
            if left > free or i == count - 1:
                left, free = larger(left - free, single(0)), size
                break
            i, free = i + 1, free - left
            left = rooms[cell(ROOM, i)]
        inverse = single(1) / (weight + single(1e-30))
        x, y = x * inverse, y * inverse
        arcs[_arc(WEIGHT, a)], arcs[_arc(UNSEEN, a)] = weight, unseen
        arcs[_arc(VISIBLE, a)], arcs[_arc(VISIBLE + 1, a)] = visible
        arcs[_arc(SHIFT, a)] = first_x + x + single(visible[0])
        arcs[_arc(SHIFT + 1, a)] = first_y + y + single(visible[1])
        # The rounding is that of the sums, which can be far larger than what the subtraction leaves.
        xx, yy = not_too_thin(xx * inverse, yy * inverse, 1e-5)
        arcs[_arc(COVARIANCE, a)] = xx - single(_WITHIN) * x * x
        arcs[_arc(COVARIANCE + 2, a)] = yy - single(_WITHIN) * y * y
        arcs[_arc(COVARIANCE + 1, a)] = xy * inverse - single(_WITHIN) * x * y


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
def pair_acceptances(
    first: Array,
    second: Array,
    offset: tuple[float, float],
    noise: Symmetric,
    cut: float,
    count: int,
    out: Array,
) -> None:
    """For every pair of nodes, the chance that the MET passes the ``cut``."""
    limit = single(cut)
    for i in range(count):
        x, y = single(offset[0]) + first[cell(SHIFT, i)], single(offset[1]) + first[cell(SHIFT + 1, i)]
        xx = single(noise[0]) + first[cell(COVARIANCE, i)]
        xy = single(noise[1]) + first[cell(COVARIANCE + 1, i)]
        yy = single(noise[2]) + first[cell(COVARIANCE + 2, i)]
        for k in range(count):
            out[pair(DENSITY, i, k, count)] = share_above(
                x + second[cell(SHIFT, k)],
                y + second[cell(SHIFT + 1, k)],
                larger(xx + second[cell(COVARIANCE, k)], single(1)),
                xy + second[cell(COVARIANCE + 1, k)],
                larger(yy + second[cell(COVARIANCE + 2, k)], single(1)),
                limit,
            )


@inline
def _overlap(
    x: float,
    y: float,
    blur: Symmetric,
    variance: float,
    seen: tuple[float, float],
    tail: float,
    cut: tuple[float, float],
    is_cut: bool,
) -> Any:
    """Of one round peak of the recoil with a blurred point, as far as the MET passes the cut.

    ``cut`` is the least MET, and the variance of the noise that is added before it is applied.
    """
    xx, xy, yy = larger(blur[0], single(0)) + variance, blur[1], larger(blur[2], single(0)) + variance
    determinant = larger(xx * yy - xy * xy, single(0.5) * variance * (xx + yy))
    density = student(x, y, xx, xy, yy, determinant, tail)
    if not is_cut:
        return density
    # The product of the two peaks is narrower than either, and lies between them.
    pull = variance / determinant
    return density * share_above(
        pull * (yy * x - xy * y) - seen[0],
        pull * (xx * y - xy * x) - seen[1],
        larger(variance - pull * variance * yy, single(1e-3)) + cut[1],
        pull * variance * xy,
        larger(variance - pull * variance * xx, single(1e-3)) + cut[1],
        cut[0],
    )


@inline
def _add_overlaps(
    first: Array,
    arcs: tuple[int, int],
    second: Array,
    others: tuple[int, int],
    offset: tuple[float, float],
    errors: Symmetric,
    recoil: Array,
    tail: float,
    cut: tuple[float, float],
    is_cut: bool,
) -> None:
    shares = single(recoil[0, 0]), single(recoil[1, 0]), single(recoil[2, 0])
    peaks, limit = (
        (single(recoil[0, 1]), single(recoil[1, 1]), single(recoil[2, 1])),
        (single(cut[0]), single(cut[1])),
    )
    for a in range(arcs[0], arcs[1]):
        first_x = first[_arc(SHIFT, a)] + single(offset[0])
        first_y = first[_arc(SHIFT + 1, a)] + single(offset[1])
        xx = first[_arc(COVARIANCE, a)] + single(errors[0])
        xy = first[_arc(COVARIANCE + 1, a)] + single(errors[1])
        yy = first[_arc(COVARIANCE + 2, a)] + single(errors[2])
        weight, seen_x, seen_y = first[_arc(WEIGHT, a)], first[_arc(VISIBLE, a)], first[_arc(VISIBLE + 1, a)]
        first_unseen = first[_arc(UNSEEN, a)]
        for b in range(others[0], others[1]):
            unseen = first_unseen + second[_arc(UNSEEN, b)]
            x, y = first_x + second[_arc(SHIFT, b)], first_y + second[_arc(SHIFT + 1, b)]
            seen = seen_x + second[_arc(VISIBLE, b)], seen_y + second[_arc(VISIBLE + 1, b)]
            blur = (
                xx + second[_arc(COVARIANCE, b)],
                xy + second[_arc(COVARIANCE + 1, b)],
                yy + second[_arc(COVARIANCE + 2, b)],
            )
            second[_arc(OVERLAP, b)] += weight * (
                shares[0] * _overlap(x, y, blur, peaks[0] + unseen, seen, single(tail), limit, is_cut)
                + shares[1] * _overlap(x, y, blur, peaks[1] + unseen, seen, single(tail), limit, is_cut)
                + shares[2] * _overlap(x, y, blur, peaks[2] + unseen, seen, single(tail), limit, is_cut)
            )


@inline
def overlap_arcs(
    first: Array,
    arcs: tuple[int, int],
    second: Array,
    others: tuple[int, int],
    offset: tuple[float, float],
    errors: Symmetric,
    recoil: Array,
    tail: float,
    cut: tuple[float, float],
) -> None:
    """For a range of the second chain's arcs, the integral over the MET above ``cut`` with one jet's
    ``arcs``.

    The recoil is the two arcs' means plus ``offset``, and the MET is that less their visible momenta. The
    recoil's density is three round peaks of (share, variance). Their tails must be as heavy as the
    MET's, or masses that predict an absurd MET would gain by it.
    """
    padded = others[0], others[1] + (others[0] - others[1]) % _LANES
    for b in range(padded[0], padded[1]):
        second[_arc(OVERLAP, b)] = 0
    if cut[0] > 0:
        _add_overlaps(first, arcs, second, padded, offset, errors, recoil, tail, cut, True)
    else:
        _add_overlaps(first, arcs, second, padded, offset, errors, recoil, tail, cut, False)


@inline_sum
def summed_overlap(second: Array, start: int, stop: int) -> float:
    """2π times the integral for one jet of each chain."""
    total = single(0)
    for b in range(start, stop):
        total += second[_arc(WEIGHT, b)] * second[_arc(OVERLAP, b)]
    return float(total)
