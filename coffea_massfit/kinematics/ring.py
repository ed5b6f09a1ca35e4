"""The surface on which two visible particles and the lower mass shells leave p_Y.

With m² = 2 a·b for the near and far particles a and b, a decay through X leaves a ring,

    p_Y(φ) = (1 + (X² − N²)/m²) a + ((Y² − X²)/m²) b + r (e₁ cos φ + e₂ sin φ),  r² = X² (edge²/m² − 1),

and a decay without X leaves a sphere in the rest frame of a + b. A *frame* holds the vectors from
which a node table builds each node's mean and its three spreads: along the ring, for the error on
m², and across, which on a ring is for the error on the ratio of the two scales.
"""

import math
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum
from coffea_massfit.kinematics.elementary import exp_minus, single
from coffea_massfit.kinematics.fourvectors import Vector, add, combine, dot, load, minkowski, scale

# Where the Gaussian nodes of a ring or a sphere lie, before any event or mass is known. Nodes live in rows of
# one flat array with a fixed stride, which lets the compiler prove that loops over them can be vectorised.
# They come in blocks: a ring with both near/far orders, or a hemisphere. Within a block, nodes that follow
# each other are neighbours.


RING, SPHERE, BOSON = range(3)  # how Y decays: through an X, at once, or through a Z boson
MAX_POINTS = 160
STRIDE = 4 * MAX_POINTS + 16  # the padding keeps rows in different cache sets
SPREAD = 0.5  # of a node, in spacings: the sum of the nodes then ripples by 1.4%

# A node table's rows: the factors on a frame's vectors, and each node's share of its block.
PLACE, ALONG, ACROSS, AREA, TABLE_ROWS = 0, 3, 5, 9, 10


@inline
def cell(row: int, i: int) -> np.uint64:
    """Unsigned, or the check for negative indices turns vector loads into gathers."""
    return np.uint64(row * STRIDE + i)


def _ring(points: int, swappable: bool, turn: float) -> Array:
    """Both near/far orders have so many points. A chain with only one order has twice as many angles."""
    angles = points if swappable else 2 * points
    (swapped, place), step = np.divmod(np.arange(2 * points), angles), 2 * np.pi / angles
    phi, spread = (place + 0.5 + turn) * step, SPREAD * step
    x, y = np.exp(-0.5 * spread**2) * np.array([np.cos(phi), np.sin(phi)])  # an arc's centre lies inside
    area = np.full(len(phi), 0.5 / points)
    return np.array([swapped, x, y, -spread * y, spread * x, 1 + 0 * x, swapped, 0 * x, 0 * x, area])


def _hemisphere(points: int, sign: int) -> Array:
    patch, within = np.divmod(np.arange(2 * points), points // 8)
    bands = 2 if points <= 64 else 4
    columns = points // 8 // bands
    polar_step, step = np.pi / 4 / bands, np.pi / 4 / columns
    band = patch // 8 * bands + within % bands
    theta, phi = (band + 0.5) * polar_step, (patch % 8 * columns + within // bands + 0.5 * (band % 2)) * step
    # Gaussians with these spreads are smoother than the cells, and must keep the sphere's own moments.
    polar, spread = 0.8 * SPREAD * polar_step, 0.8 * SPREAD * step
    u, rho = np.exp(-0.5 * polar**2) * np.array([np.cos(theta), np.sin(theta)])
    cos, sin = np.exp(-0.5 * spread**2) * np.array([np.cos(phi), np.sin(phi)])
    across = polar * np.array([0 * u, -sign * rho, u * cos, u * sin])
    place = [sign * u, rho * cos, rho * sin]
    return np.array([*place, -spread * rho * sin, spread * rho * cos, *across, rho / rho.sum()])


def node_table(form: int, points: int, swappable: bool, blocks: int) -> Array:
    """So many ``blocks``, each of twice ``points`` nodes. Rings of one order are staggered."""
    parts = [
        _ring(points, swappable, 0 if swappable else k / blocks)
        if form == RING
        else _hemisphere(points, 1 - 2 * k)
        for k in range(blocks)
    ]
    table = np.zeros((TABLE_ROWS, STRIDE), np.float32)
    table[:, : 2 * points * blocks] = np.hstack(parts)
    return table.ravel()


# A frame's first rows. The last three are what the MET does not miss of the mean and of two spreads.
MEANS, RADIALS, ACROSSES, SEEN, FRAME_ROWS = 0, 4, 8, 12, 15

Z_BOSON, Z_BOSON_WIDTH = 91.19, 2.495
_RADIAL_STEPS, _FAR_FROM_EDGE = 32, 7


def ring_basis(a: Array, b: Array) -> Array:
    """e₁ and e₂: unit spacelike vectors orthogonal to two massless momenta, along a new axis −2."""
    m2 = 2 * minkowski(a, b)[..., None]
    normal = np.concatenate([np.cross(a[..., :3], b[..., :3]), np.zeros_like(m2)], axis=-1)
    in_plane = np.array([0.0, 0.0, 0.0, 1.0]) - 2 * (b[..., 3:] * a + a[..., 3:] * b) / m2
    basis = np.stack([normal, in_plane], axis=-2)
    return np.asarray(basis / np.sqrt(-minkowski(basis, basis))[..., None])


@inline
def edge_squared(form: int, y: float, x: float, n: float) -> float:
    return (y * y - x * x) * (1 - (n / x) ** 2) if form == RING else (y - n) ** 2


@inline
def z_peak(m2: Any, variance: Any) -> Any:
    """The density of a Z boson's measured m², for a ``variance`` of ln m²: a pseudo-Voigt and its tail."""
    mass, gauss = m2**0.5, 0.5 * 2.355 * Z_BOSON * variance**0.5
    width = 0.5346 * Z_BOSON_WIDTH + (0.2166 * Z_BOSON_WIDTH**2 + gauss**2) ** 0.5
    share, pull2 = Z_BOSON_WIDTH / width, (2 * (mass - Z_BOSON) / width) ** 2
    share = share * (1.366 - share * (0.477 - 0.111 * share))
    peak = (share * 0.6366 / (1 + pull2) + (1 - share) * 0.9394 * 0.5**pull2) / width
    radiated = 0.06366 / (1 + ((mass - 82) / 10) ** 2) ** 2
    return (0.93 * peak + 0.07 * radiated) / (2 * mass)


@inline
def pair_density(form: int, y: float, x: float, n: float, m2: float, variance: float, radius: float) -> float:
    """The density of the measured m². Through an X, it is flat below edge² before the smearing.

    ``variance`` is that of ln m², and ``radius`` is from ``radial_moments``. A scale N(1, σ) has a
    mean logarithm of −σ²/2.
    """
    edge2 = edge_squared(form, y, x, n)
    below = 0.5 * math.erfc((1.5 * variance - math.log(edge2 / m2)) / math.sqrt(2 * variance))
    if form == RING:
        return math.exp(variance) * below / edge2
    if form == BOSON:
        return float(below * z_peak(m2, variance))
    phase_space = (y**4 - n**4) / 2 - 2 * (y * n) ** 2 * math.log(y / max(n, 1e-9))
    true = min(m2, edge2)
    return math.exp(2 * variance) * below * radius * math.sqrt(true * ((y + n) ** 2 - true)) / phase_space


@inline_sum
def radial_moments(room: float, variance: float) -> tuple[float, float, float, float]:
    """Mean and deviation of x = ln(true m² / measured m²), and of r / X, given x < ``room``.

    The integral runs over t = √(room − x), in which r is smooth at the edge.
    """
    sigma = math.sqrt(variance)
    if room - 1.5 * variance > _FAR_FROM_EDGE * sigma:  # x is Gaussian, and three points of it will do
        left, step = room - 1.5 * variance, math.sqrt(3) * sigma
        middle = math.sqrt(math.expm1(left))
        above, below = (
            math.sqrt(math.expm1(left + step)) - middle,
            math.sqrt(math.expm1(left - step)) - middle,
        )
        excess = (above + below) / 6
        return 1.5 * variance, sigma, middle + excess, math.sqrt((above**2 + below**2) / 6 - excess**2)
    depth = max(room - 1.5 * variance, -6 * sigma)
    first, last = math.sqrt(max(depth - 5 * sigma, 0.0)), math.sqrt(max(depth, 0.0) + 5 * sigma)
    step = (last - first) / _RADIAL_STEPS
    total = sum_x = sum_xx = sum_r = sum_rr = 0.0
    for k in range(_RADIAL_STEPS):
        t = first + (k + 0.5) * step
        x = depth - t * t
        weight = t * exp_minus(0.5 * x * x / variance)
        rr = 1 / exp_minus(t * t) - 1
        total += weight
        sum_x += weight * x
        sum_xx += weight * x * x
        sum_r += weight * math.sqrt(rr)
        sum_rr += weight * rr
    x, r = sum_x / total, sum_r / total
    deviations = math.sqrt(max(sum_xx / total - x * x, 0.0)), math.sqrt(max(sum_rr / total - r * r, 0.0))
    return x + room - depth, deviations[0], r, deviations[1]


@inline
def _put(frame: Array, row: int, vector: Vector) -> None:
    frame[row, 0], frame[row, 1], frame[row, 2], frame[row, 3] = vector


@inline
def ring_frame(
    y: float,
    x: float,
    n: float,
    ends: Array,
    basis: Array,
    m2: float,
    sigma: Array,
    moments: Vector,
    out: Array,
) -> None:
    """All but the MET's rows, which get the true particles' sum and its two spreads."""
    upper, lower = (y * y - x * x) / m2, (x * x - n * n) / m2
    variance = sigma[0] ** 2 + sigma[1] ** 2
    shift, shift_sd, r, r_sd = moments
    share_a, share_b = sigma[0] ** 2 / variance, sigma[1] ** 2 / variance
    ratio_sd = sigma[0] * sigma[1] / math.sqrt(variance)

    # Means of each particle's true scale and of its inverse, to second order in the errors.
    scale_a, scale_b = math.exp(share_a * shift), math.exp(share_b * shift)
    convex_a = 1 + 0.5 * ((share_a * shift_sd) ** 2 + ratio_sd**2)
    convex_b = 1 + 0.5 * ((share_b * shift_sd) ** 2 + ratio_sd**2)
    a, b = load(ends, 0), load(ends, 1)
    true_a, true_b = scale(scale_a * convex_a, a), scale(scale_b * convex_b, b)
    over_a, over_b = scale(convex_b / scale_b, a), scale(convex_a / scale_a, b)
    for swap in range(2):  # the usual order, and then what a swap adds to it
        direct_a, direct_b = scale(1.0 - 2 * swap, true_a), scale(1.0 * swap, true_b)
        via_a = scale(upper - lower if swap else lower, over_a)
        via_b = scale(lower - upper if swap else upper, over_b)
        with_a, with_b = combine(1.0, direct_a, -1.0, via_b), combine(1.0, direct_b, -1.0, via_a)
        _put(out, MEANS + swap, add(add(direct_a, direct_b), add(via_a, via_b)))
        _put(out, RADIALS + swap, combine(shift_sd * share_a, with_a, shift_sd * share_b, with_b))
        _put(out, ACROSSES + swap, combine(ratio_sd, with_a, -ratio_sd, with_b))
    for k in range(2):
        _put(out, MEANS + 2 + k, scale(x * r, load(basis, k)))
        _put(out, RADIALS + 2 + k, scale(-x * r_sd, load(basis, k)))
        _put(out, ACROSSES + 2 + k, (0.0, 0.0, 0.0, 0.0))
    _put(out, SEEN, add(true_a, true_b))
    _put(out, SEEN + 1, combine(shift_sd * share_a, true_a, shift_sd * share_b, true_b))
    _put(out, SEEN + 2, combine(ratio_sd, true_a, -ratio_sd, true_b))


@inline
def sphere_frame(
    y: float, n: float, ends: Array, basis: Array, m2: float, moments: Vector, out: Array
) -> None:
    """As ``ring_frame``. The poles lie along the two particles."""
    shift, shift_sd, r, r_sd = moments
    a, b, measured = load(ends, 0), load(ends, 1), math.sqrt(m2)
    mass, rest = measured * math.exp(shift / 2), combine(1 / measured, a, 1 / measured, b)
    recoil, unit = (y * y - n * n) / (2 * mass), 0.5 * math.sqrt(max((y + n) ** 2 - mass**2, 0.0))
    _put(out, MEANS, scale(mass / 2 + recoil, rest))
    _put(out, RADIALS, scale(0.5 * shift_sd * (mass / 2 - recoil), rest))
    _put(out, ACROSSES, (0.0, 0.0, 0.0, 0.0))
    for k in range(3):
        axis = load(basis, k - 1) if k else combine(1 / measured, a, -1 / measured, b)
        _put(out, MEANS + 1 + k, scale(unit * r, axis))
        _put(out, RADIALS + 1 + k, scale(-unit * r_sd, axis))
        _put(out, ACROSSES + 1 + k, scale(unit * r, axis))
    _put(out, SEEN, scale(mass, rest))
    _put(out, SEEN + 1, scale(0.5 * shift_sd * mass, rest))
    _put(out, SEEN + 2, (0.0, 0.0, 0.0, 0.0))


@inline
def project(frame: Array, row: int, onto: Vector, factor: float) -> Vector:
    """The products of ``onto`` with four of a frame's vectors.

    Only their results can bear single precision.
    """
    return (
        single(factor * dot(load(frame, row), onto)),
        single(factor * dot(load(frame, row + 1), onto)),
        single(factor * dot(load(frame, row + 2), onto)),
        single(factor * dot(load(frame, row + 3), onto)),
    )


@inline
def projections(frame: Array, onto: Vector, factor: float) -> tuple[Vector, Vector, Vector]:
    return (
        project(frame, MEANS, onto, factor),
        project(frame, RADIALS, onto, factor),
        project(frame, ACROSSES, onto, factor),
    )


@inline
def mean_at_node(table: Array, i: int, mean: Vector) -> float:
    """The product with a node's mean, from the products ``mean`` with a frame's four."""
    u, x, y = table[cell(PLACE, i)], table[cell(PLACE + 1, i)], table[cell(PLACE + 2, i)]
    product: float = mean[0] + u * mean[1] + x * mean[2] + y * mean[3]
    return product


@inline
def at_node(table: Array, i: int, projected: tuple[Vector, Vector, Vector]) -> Vector:
    """The product with a node's mean, and with its three spreads."""
    mean, radial, across = projected
    u, x, y = table[cell(PLACE, i)], table[cell(PLACE + 1, i)], table[cell(PLACE + 2, i)]
    return (
        mean_at_node(table, i, mean),
        table[cell(ALONG, i)] * mean[2] + table[cell(ALONG + 1, i)] * mean[3],
        radial[0] + u * radial[1] + x * radial[2] + y * radial[3],
        table[cell(ACROSS, i)] * across[0]
        + table[cell(ACROSS + 1, i)] * across[1]
        + table[cell(ACROSS + 2, i)] * across[2]
        + table[cell(ACROSS + 3, i)] * across[3],
    )


# The rows of a chain's nodes: its share of the MET with three spreads, for x and for y; E_Y; the prior.
MET_X, MET_Y, ENERGY, PRIOR, NODE_ROWS = 0, 4, 8, 9, 10


@inline
def place_nodes(frame: Array, table: Array, share: float, start: int, stop: int, nodes: Array) -> None:
    """Fill one block, which has this ``share`` of the chain's prior."""
    for axis in range(2):
        projected = projections(frame, (-1.0 + axis, -1.0 * axis, 0.0, 0.0), 1.0)
        seen = single(frame[SEEN, axis]), single(frame[SEEN + 1, axis]), single(frame[SEEN + 2, axis])
        rows = nodes[(MET_Y if axis else MET_X) * STRIDE :]
        for i in range(start, stop):
            mean, along, radial, across = at_node(table, i, projected)
            rows[cell(0, i)], rows[cell(1, i)] = mean - seen[0], along
            rows[cell(2, i)], rows[cell(3, i)] = radial - seen[1], across - seen[2]
    projected = projections(frame, (0.0, 0.0, 0.0, 1.0), 1.0)
    for i in range(start, stop):
        nodes[cell(ENERGY, i)] = at_node(table, i, projected)[0]
        nodes[cell(PRIOR, i)] = single(share) * table[cell(AREA, i)]
