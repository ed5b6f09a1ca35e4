"""The jet and MET factors of the ring likelihood, at every node. docs/methods.md derives them."""

import math

from coffea_massfit.kinematics.compiling import Array, inline, leaf
from coffea_massfit.kinematics.elementary import exp_minus, log_ratio
from coffea_massfit.kinematics.fourvectors import Vector, dot
from coffea_massfit.kinematics.ring import (
    ALONG,
    MEAN,
    MET_ALONG,
    MET_MEAN,
    MET_RADIAL,
    MET_RATIO,
    RADIAL,
    RATIO,
    cell,
    node_vector,
)

# Rows of a jet's array: its weight, the mean shift of the MET, and that shift's covariance.
WEIGHT, SHIFT, COVARIANCE, JET_ROWS = 0, 1, 3, 6

RECOIL_PEAKS = 3

Component = tuple[float, float, float]


@inline
def _component(response: Array, k: int, detector_variance: float, parent_width: float) -> Component:
    """One Gaussian of W(ln k), with the Jacobian 1/k² absorbed: its norm, mean and variance."""
    fraction, mean, width, widths_of_parent = response[k, 0], response[k, 1], response[k, 2], response[k, 3]
    variance = detector_variance + width**2 + min(widths_of_parent * parent_width, 0.5) ** 2
    mean -= 0.5 * detector_variance
    return fraction * math.exp(2 * (variance - mean)) / math.sqrt(2 * math.pi), mean - 2 * variance, variance


@inline
def _response(component: Component, log_k: float, blur: float) -> tuple[float, float, float]:
    """The weight w of a component at a node, and w times its first and second log-derivatives."""
    norm, mean, variance = component
    root = 1 / math.sqrt(variance + blur)
    precision = root * root
    slope = (log_k - mean) * precision
    weight = norm * root * exp_minus(0.5 * slope * (log_k - mean))
    return weight, weight * slope, weight * (slope * slope - precision)


@inline
def production_prior(inverse_gamma: float) -> float:
    """γ⁻⁵ per d³p/E: heavy particles are made near threshold."""
    square = inverse_gamma * inverse_gamma
    return square * square * inverse_gamma


@leaf
def weigh_jet(
    masses: Array,
    jet: Vector,
    sigma: float,
    response: Array,
    parent_width: float,
    follows: float,
    nodes: Array,
    count: int,
    out: Array,
) -> tuple[float, float]:
    """Fill a jet's rows; return its density per d³p/E times 2π, and its mean weight under the prior.

    At each node the Z shell fixes the response k = (d + √(d² + Δ m²))/Δ, with d = p_jet·p_Y and
    Δ = Z² − Y². The density is W(ln k) Y²/(4π d²).
    """
    gap = masses[0] ** 2 - masses[1] ** 2
    mass_term = gap * max(dot(jet, jet), 0.0)
    width = parent_width * masses[0] ** 2 / gap
    core = _component(response, 0, sigma**2, width)
    shoulder = _component(response, 1, sigma**2, width)
    tail = _component(response, 2, sigma**2, width)
    follow_x, follow_y = follows * sigma**2 * jet[0], follows * sigma**2 * jet[1]
    parent, norm = masses[0], 2 * masses[1] ** 2 / gap**2
    density = weighted = 0.0
    for i in range(count):
        p_y = node_vector(nodes, MEAN, i)
        d = max(dot(jet, p_y), 1e-9 * gap)
        root = math.sqrt(d * d + mass_term)
        along = dot(jet, node_vector(nodes, ALONG, i)) / root
        radial = dot(jet, node_vector(nodes, RADIAL, i)) / root
        ratio = dot(jet, node_vector(nodes, RATIO, i)) / root
        blur = along**2 + radial**2 + ratio**2
        log_k = log_ratio(d + root, gap) - 0.5 * blur
        w0, slope0, curve0 = _response(core, log_k, blur)
        w1, slope1, curve1 = _response(shoulder, log_k, blur)
        w2, slope2, curve2 = _response(tail, log_k, blur)
        total = w0 + w1 + w2
        slope = (slope0 + slope1 + slope2) / total
        curve = (curve0 + curve1 + curve2) / total - slope * slope
        density += total
        inverse_gamma = parent * (d + root) / (p_y[3] * (d + root) + jet[3] * gap)
        weight = norm * total * production_prior(min(inverse_gamma, 1.0))
        weighted += weight
        out[cell(WEIGHT, i)] = weight

        # The covariance of ln k with the MET turns the jet's misfit into a shift of the MET.
        x, y = follow_x, follow_y
        for gradient, row in ((along, MET_ALONG), (radial, MET_RADIAL), (ratio, MET_RATIO)):
            x += gradient * nodes[cell(row, i)]
            y += gradient * nodes[cell(row + 1, i)]
        shift_x, shift_y = -slope * x, -slope * y
        out[cell(SHIFT, i)] = shift_x
        out[cell(SHIFT + 1, i)] = shift_y
        out[cell(COVARIANCE, i)] = curve * x * x + shift_x * shift_x
        out[cell(COVARIANCE + 1, i)] = curve * x * y + shift_x * shift_y
        out[cell(COVARIANCE + 2, i)] = curve * y * y + shift_y * shift_y
    return norm * density / count, weighted / count


@leaf
def weigh_lost_jet(masses: Array, nodes: Array, count: int, out: Array) -> float:
    """The production prior at each node, averaged over the directions of an unseen jet; and its mean."""
    recoil, light = (masses[0] ** 2 + masses[1] ** 2) / (2 * masses[0] * masses[1]), masses[1]
    total = 0.0
    for i in range(count):
        gamma = max(nodes[cell(MEAN + 3, i)] / light, 1.0)
        # γ_Z is uniform between two ends, which have this sum and product.
        ends, product = 2 * gamma * recoil, gamma**2 + recoil**2 - 1
        out[i] = ends * (ends**2 - 2 * product) / (4 * product**4)
        total += out[i]
    return total / count


@leaf
def add_met_moments(jet_rows: Array, weights: Array, share: float, moments: Array) -> None:
    for i in range(len(weights)):
        weight = share * weights[i]
        moments[cell(WEIGHT, i)] += weight
        for row in range(SHIFT, JET_ROWS):
            moments[cell(row, i)] += weight * jet_rows[cell(row, i)]


@leaf
def finish_met_moments(nodes: Array, count: int, moments: Array) -> None:
    """Turn the sums over jets into each node's share of the MET and its covariance."""
    for i in range(count):
        inverse = 1 / (moments[cell(WEIGHT, i)] + 1e-200)
        shift_x, shift_y = moments[cell(SHIFT, i)] * inverse, moments[cell(SHIFT + 1, i)] * inverse
        xx = moments[cell(COVARIANCE, i)] * inverse - shift_x * shift_x
        xy = moments[cell(COVARIANCE + 1, i)] * inverse - shift_x * shift_y
        yy = moments[cell(COVARIANCE + 2, i)] * inverse - shift_y * shift_y
        for row in (MET_ALONG, MET_RADIAL, MET_RATIO):
            x, y = nodes[cell(row, i)], nodes[cell(row + 1, i)]
            xx += x * x
            xy += x * y
            yy += y * y
        moments[cell(SHIFT, i)] = nodes[cell(MET_MEAN, i)] + shift_x
        moments[cell(SHIFT + 1, i)] = nodes[cell(MET_MEAN + 1, i)] + shift_y
        moments[cell(COVARIANCE, i)] = xx
        moments[cell(COVARIANCE + 1, i)] = xy
        moments[cell(COVARIANCE + 2, i)] = yy


@inline
def met_density(x: float, y: float, xx: float, xy: float, yy: float, floor: float) -> float:
    """Student's t in two dimensions with 7 degrees of freedom, for the tails of real MET.

    ``floor`` guards the variances where both chains have drawn on one jet's error.
    """
    xx, yy = max(xx, floor), max(yy, floor)
    determinant = max(xx * yy - xy * xy, floor * 0.25 * (xx + yy))
    inverse = 1 / (determinant + max(x * x * yy - 2 * x * y * xy + y * y * xx, 0.0) / 7)
    ratio = determinant * inverse
    return (ratio * ratio) * (ratio * ratio) * math.sqrt(inverse) / (2 * math.pi)


@leaf
def pair_densities(
    first: Array, second: Array, met: Array, covariance: Array, floor: float, out: Array
) -> None:
    """The density of the measured MET for every pair of nodes."""
    count = len(out)
    for i in range(count):
        x, y = met[0] - first[cell(SHIFT, i)], met[1] - first[cell(SHIFT + 1, i)]
        xx = covariance[0] + first[cell(COVARIANCE, i)]
        xy = covariance[1] + first[cell(COVARIANCE + 1, i)]
        yy = covariance[2] + first[cell(COVARIANCE + 2, i)]
        for k in range(count):
            out[i, k] = met_density(
                x - second[cell(SHIFT, k)],
                y - second[cell(SHIFT + 1, k)],
                xx + second[cell(COVARIANCE, k)],
                xy + second[cell(COVARIANCE + 1, k)],
                yy + second[cell(COVARIANCE + 2, k)],
                floor,
            )


@leaf
def mean_met_share(nodes: Array, jet_rows: Array, count: int, out: Array) -> None:
    """Mean and covariance of a chain's share of the MET over the whole ring, for one jet."""
    total = sum_x = sum_y = xx = xy = yy = 0.0
    for i in range(count):
        weight = jet_rows[cell(WEIGHT, i)]
        x, y = nodes[cell(MET_MEAN, i)], nodes[cell(MET_MEAN + 1, i)]
        shift_x, shift_y = jet_rows[cell(SHIFT, i)], jet_rows[cell(SHIFT + 1, i)]
        node_xx = jet_rows[cell(COVARIANCE, i)] + x * (x + 2 * shift_x)
        node_xy = jet_rows[cell(COVARIANCE + 1, i)] + x * (y + shift_y) + y * shift_x
        node_yy = jet_rows[cell(COVARIANCE + 2, i)] + y * (y + 2 * shift_y)
        for row in (MET_ALONG, MET_RADIAL, MET_RATIO):
            dx, dy = nodes[cell(row, i)], nodes[cell(row + 1, i)]
            node_xx += dx * dx
            node_xy += dx * dy
            node_yy += dy * dy
        total += weight
        sum_x += weight * (x + shift_x)
        sum_y += weight * (y + shift_y)
        xx += weight * node_xx
        xy += weight * node_xy
        yy += weight * node_yy
    inverse = 1 / (total + 1e-200)
    x, y = sum_x * inverse, sum_y * inverse
    out[0], out[1], out[2], out[3], out[4] = (
        x,
        y,
        xx * inverse - x * x,
        xy * inverse - x * y,
        yy * inverse - y * y,
    )


@inline
def recoil_density(x: float, y: float, xx: float, xy: float, yy: float, recoil: Array) -> float:
    """The recoil's density, a sum of round peaks given as (share, variance), blurred by a covariance.

    Its tails must be as heavy as the MET's, or masses that predict an absurd MET would gain by it.
    """
    density = 0.0
    for k in range(RECOIL_PEAKS):
        variance = recoil[k, 1]
        density += recoil[k, 0] * met_density(x, y, xx + variance, xy, yy + variance, variance)
    return density
