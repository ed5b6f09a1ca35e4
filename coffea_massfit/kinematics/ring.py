"""The ring on which two leptons and three mass shells leave p_Y, as a chain of Gaussian nodes.

With m² = 2 a·b for the near and far leptons a and b,

    p_Y(φ) = (1 + (X² − N²)/m²) a + ((Y² − X²)/m²) b + r (e₁ cos φ + e₂ sin φ),  r² = X² (edge²/m² − 1).

Each node has a mean and three spreads: along the ring, for the error on m², and for the error on
the ratio of the two lepton scales. Nodes live in rows of one flat array with a fixed stride, which
lets the compiler prove that loops over them can be vectorised.
"""

import math

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, leaf
from coffea_massfit.kinematics.elementary import exp_minus
from coffea_massfit.kinematics.fourvectors import Vector, add, combine, load, minkowski, scale

MAX_POINTS = 192
STRIDE = 2 * MAX_POINTS + 8  # both near/far orders; the padding keeps rows in different cache sets

# First rows of a chain's node array. The transverse rows are the invisible particle's share of the MET.
MEAN, ALONG, RADIAL, RATIO = 0, 4, 8, 12
MET_MEAN, MET_ALONG, MET_RADIAL, MET_RATIO = 16, 18, 20, 22
NODE_ROWS = 24

SPREAD = 0.5  # of a node along the ring, in spacings: the sum of the nodes then ripples by 1.4%
_RADIAL_STEPS = 32


def ring_basis(a: Array, b: Array) -> Array:
    """e₁ and e₂: unit spacelike vectors orthogonal to two massless momenta, along a new axis −2."""
    m2 = 2 * minkowski(a, b)[..., None]
    normal = np.concatenate([np.cross(a[..., :3], b[..., :3]), np.zeros_like(m2)], axis=-1)
    in_plane = np.array([0.0, 0.0, 0.0, 1.0]) - 2 * (b[..., 3:] * a + a[..., 3:] * b) / m2
    basis = np.stack([normal, in_plane], axis=-2)
    return np.asarray(basis / np.sqrt(-minkowski(basis, basis))[..., None])


@inline
def dilepton_density(m2: float, edge2: float, variance: float) -> float:
    """The density of the measured m², which is flat below edge² before the leptons are smeared.

    ``variance`` is that of ln m². A scale N(1, σ) has a mean logarithm of −σ²/2.
    """
    pull = (math.log(edge2 / m2) - 1.5 * variance) / math.sqrt(variance)
    return math.exp(variance) * 0.5 * math.erfc(-pull / math.sqrt(2.0)) / edge2


@leaf
def radial_moments(room: float, variance: float) -> tuple[float, float, float, float]:
    """Mean and deviation of x = ln(true m² / measured m²), and of r / X, given x < ``room``.

    The integral runs over t = √(room − x), in which r is smooth at the edge.
    """
    sigma = math.sqrt(variance)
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
def cell(row: int, i: int) -> np.uint64:
    """Unsigned, or the check for negative indices turns vector loads into gathers."""
    return np.uint64(row * STRIDE + i)


@inline
def node_vector(nodes: Array, row: int, i: int) -> Vector:
    return nodes[cell(row, i)], nodes[cell(row + 1, i)], nodes[cell(row + 2, i)], nodes[cell(row + 3, i)]


@inline
def _put_pair(nodes: Array, row: int, i: int, x: float, y: float) -> None:
    nodes[cell(row, i)] = x
    nodes[cell(row + 1, i)] = y


@inline
def _put(nodes: Array, row: int, met_row: int, i: int, value: Vector, leptons: Vector) -> None:
    _put_pair(nodes, row, i, value[0], value[1])
    _put_pair(nodes, row + 2, i, value[2], value[3])
    _put_pair(nodes, met_row, i, value[0] - leptons[0], value[1] - leptons[1])


@leaf
def place_nodes(
    masses: Array,
    leptons: Array,
    basis: Array,
    m2: float,
    sigma: Array,
    follows: float,
    turn: Array,
    nodes: Array,
) -> None:
    """Fill one chain's nodes. ``turn`` holds cos φ, sin φ and the near/far order of each.

    If the MET ``follows`` the objects' errors (1, else 0), it misses p_Y less the measured leptons;
    otherwise p_Y less the true ones.
    """
    y2, x2, n2 = masses[1] ** 2, masses[2] ** 2, masses[3] ** 2
    upper, lower = (y2 - x2) / m2, (x2 - n2) / m2
    variance = sigma[0] ** 2 + sigma[1] ** 2
    shift, shift_sd, r, r_sd = radial_moments(math.log(upper * lower * m2 / x2), variance)
    share_a, share_b = sigma[0] ** 2 / variance, sigma[1] ** 2 / variance
    ratio_sd = sigma[0] * sigma[1] / math.sqrt(variance)

    # Means of each lepton's true scale and of its inverse, to second order in the errors.
    scale_a, scale_b = math.exp(share_a * shift), math.exp(share_b * shift)
    convex_a = 1 + 0.5 * ((share_a * shift_sd) ** 2 + ratio_sd**2)
    convex_b = 1 + 0.5 * ((share_b * shift_sd) ** 2 + ratio_sd**2)
    a, b = load(leptons, 0), load(leptons, 1)
    true_a, true_b = scale(scale_a * convex_a, a), scale(scale_b * convex_b, b)
    over_a, over_b = scale(convex_b / scale_b, a), scale(convex_a / scale_a, b)

    count = turn.shape[1]
    spread = SPREAD * 4 * math.pi / count
    r, r_sd = masses[2] * r, masses[2] * r_sd
    inner = r * math.exp(-0.5 * spread**2)  # an arc's centre of mass lies inside the ring
    r_sd = math.sqrt(r_sd**2 + 0.5 * (r * spread**2) ** 2)
    e1, e2 = load(basis, 0), load(basis, 1)
    seen_mean = combine(follows, add(a, b), 1 - follows, add(true_a, true_b))
    seen_radial = scale((1 - follows) * shift_sd, combine(share_a, true_a, share_b, true_b))
    seen_ratio = scale((1 - follows) * ratio_sd, combine(1.0, true_a, -1.0, true_b))
    for i in range(count):
        cos, sin, swapped = turn[0, i], turn[1, i], turn[2, i]
        outward = combine(cos, e1, sin, e2)
        # The near lepton carries 1 + lower and the far one upper.
        own_a, own_b = scale(1 - swapped, true_a), scale(swapped, true_b)
        via_a = scale(lower + swapped * (upper - lower), over_a)
        via_b = scale(upper + swapped * (lower - upper), over_b)
        rises_with_a, rises_with_b = combine(1.0, own_a, -1.0, via_b), combine(1.0, own_b, -1.0, via_a)
        mean = add(add(add(own_a, own_b), add(via_a, via_b)), scale(inner, outward))
        radial = combine(shift_sd, combine(share_a, rises_with_a, share_b, rises_with_b), -r_sd, outward)
        _put(nodes, MEAN, MET_MEAN, i, mean, seen_mean)
        _put(
            nodes,
            ALONG,
            MET_ALONG,
            i,
            scale(inner * spread, combine(cos, e2, -sin, e1)),
            (0.0, 0.0, 0.0, 0.0),
        )
        _put(nodes, RADIAL, MET_RADIAL, i, radial, seen_radial)
        _put(nodes, RATIO, MET_RATIO, i, combine(ratio_sd, rises_with_a, -ratio_sd, rises_with_b), seen_ratio)


def ring_turns(points: int) -> Array:
    """The ``turn`` argument of ``place_nodes`` for so many points per ring."""
    phi = np.tile(2 * np.pi * (np.arange(points) + 0.5) / points, 2)
    return np.stack([np.cos(phi), np.sin(phi), np.repeat([0.0, 1.0], points)])
