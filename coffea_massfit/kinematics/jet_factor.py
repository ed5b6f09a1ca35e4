"""The density of a step's visible particle at every node. docs/methods.md derives it."""

import math

from coffea_massfit.kinematics.compiling import Array, inline, inline_sum
from coffea_massfit.kinematics.elementary import exp_single, larger, log_single, single, smaller
from coffea_massfit.kinematics.endpoints import G, Y, Z
from coffea_massfit.kinematics.fourvectors import Vector, dot
from coffea_massfit.kinematics.ring import ENERGY, MET_X, MET_Y, PRIOR, at_node, cell, projections

# A jet's rows: its weight under the production prior; that times the MET's shift, and times the
# shift's second moments; and its weight without the prior.
WEIGHT, SHIFT, COVARIANCE, PLAIN, JET_ROWS = 0, 1, 3, 6, 7

WIDEST_SPREAD = 0.65
# The parent's Breit-Wigner as three Gaussians, in half-widths. They take the response's fractions.
BREIT_WIGNER = (0.9, 3.0, 12.0)

Component = tuple[float, float, float]
Response = tuple[Component, Component, Component]


@inline
def _component(
    table: Array, k: int, log_scale: float, detector: float, extra: float, width: float
) -> Component:
    """One Gaussian of W(ln k), with the Jacobian 1/k² absorbed: its ln norm, mean and variance."""
    variance = detector + extra + table[k, 2] ** 2 + min(width, 0.5) ** 2
    mean = table[k, 1] + log_scale - 0.5 * detector
    return single(table[k, 0] + 2 * (variance - mean)), single(mean - 2 * variance), single(variance)


@inline
def response_of(table: Array, log_scale: float, detector: float, extra: float, width: float) -> Response:
    """``table`` has three rows of: ln fraction, mean and width. ``width`` is the parent's, in ln k.

    ``detector`` and ``extra`` are variances of ln k.
    """
    return (
        _component(table, 0, log_scale, detector, extra, BREIT_WIGNER[0] * width),
        _component(table, 1, log_scale, detector, extra, BREIT_WIGNER[1] * width),
        _component(table, 2, log_scale, detector, extra, BREIT_WIGNER[2] * width),
    )


@inline
def _gaussian(component: Component, log_k: float, blur: float) -> Component:
    """The weight w of a component at a node, and w times its first and second log-derivatives."""
    log_norm, mean, variance = component
    root = single(1) / math.sqrt(variance + blur)
    precision = root * root
    slope = (log_k - mean) * precision
    weight = root * exp_single(log_norm - single(0.5) * slope * (log_k - mean))
    return weight, weight * slope, weight * (slope * slope - precision)


@inline
def _weigh(response: Response, k: float, blur: float) -> Component:
    log_k = log_single(k) - single(0.5) * blur
    a = _gaussian(response[0], log_k, blur)
    b = _gaussian(response[1], log_k, blur)
    c = _gaussian(response[2], log_k, blur)
    return a[0] + b[0] + c[0], a[1] + b[1] + c[1], a[2] + b[2] + c[2]


@inline
def _on_shell(product: Vector, mass_term: float) -> Vector:
    """The response k that the parent's shell needs, and the three spreads of ln k.

    A spread is limited: the true k has a lower bound, and a wide Gaussian in ln k would invent density there.
    """
    d = larger(product[0], single(1e-9))
    root = math.sqrt(d * d + mass_term)
    spread = math.sqrt(product[1] * product[1] + product[2] * product[2] + product[3] * product[3])
    inverse = single(1) / larger(root, spread * single(1 / WIDEST_SPREAD))
    return d + root, product[1] * inverse, product[2] * inverse, product[3] * inverse


@inline
def density_unit(parent: float, daughter: float) -> float:
    """Turns a sum of ``PLAIN`` into 2π times the density per d³p/E."""
    return 2 * daughter**2 / (parent**2 - daughter**2) ** 2 / math.sqrt(2 * math.pi)


@inline
def weigh_jet(
    parent: float,
    daughter: float,
    share: float,
    jet: Vector,
    response: Response,
    followed: float,
    frame: Array,
    table: Array,
    nodes: Array,
    priors: Array,
    start: int,
    stop: int,
    out: Array,
) -> None:
    """Add one block and one parent to a jet's rows. The MET follows a variance ``followed`` of ln k.

    At each node the parent's shell fixes the response k = (d + √(d² + Δ m²))/Δ, with d = p_jet·p_Y and
    Δ = Z² − Y². The density is W(ln k) Y²/(4π d²).
    """
    gap = parent**2 - daughter**2
    projected, mass_term = projections(frame, jet, 1 / gap), single(max(dot(jet, jet), 0.0) / gap)
    follow_x, follow_y = single(followed * jet[0]), single(followed * jet[1])
    mass, energy, factor = single(parent), single(jet[3]), single(share)
    for i in range(start, stop):
        k, along, radial, across = _on_shell(at_node(table, i, projected), mass_term)
        total, slope, curve = _weigh(response, k, along * along + radial * radial + across * across)
        plain = factor * total * priors[cell(0, i)]
        # Heavy particles are made near threshold: γ⁻⁵ per d³p/E.
        slow = larger(smaller(mass * k / (nodes[cell(ENERGY, i)] * k + energy), single(1)), single(0.02))
        weight = plain * (slow * slow) * (slow * slow) * slow

        # The covariance of ln k with the MET turns the jet's misfit into a shift of the MET.
        x = follow_x + along * nodes[cell(MET_X + 1, i)] + radial * nodes[cell(MET_X + 2, i)]
        y = follow_y + along * nodes[cell(MET_Y + 1, i)] + radial * nodes[cell(MET_Y + 2, i)]
        x, y = x + across * nodes[cell(MET_X + 3, i)], y + across * nodes[cell(MET_Y + 3, i)]
        part = weight / total
        slope, curve = part * slope, part * curve
        out[cell(WEIGHT, i)] += weight
        out[cell(SHIFT, i)] -= slope * x
        out[cell(SHIFT + 1, i)] -= slope * y
        out[cell(COVARIANCE, i)] += curve * x * x
        out[cell(COVARIANCE + 1, i)] += curve * x * y
        out[cell(COVARIANCE + 2, i)] += curve * y * y
        out[cell(PLAIN, i)] += plain


@inline
def weigh_lost_jet(parent: float, daughter: float, nodes: Array, count: int, out: Array) -> None:
    """The production prior at each node, averaged over the directions of an unseen jet."""
    recoil, inverse = single((parent**2 + daughter**2) / (2 * parent * daughter)), single(1 / daughter)
    for i in range(count):
        gamma = smaller(larger(nodes[cell(ENERGY, i)] * inverse, single(1)), single(50))
        # γ_Z is uniform between two ends, which have this sum and product.
        ends, product = single(2) * gamma * recoil, gamma * gamma + recoil * recoil - single(1)
        prior = ends * (ends * ends - single(2) * product) / ((product * product) * (product * product))
        out[cell(WEIGHT, i)], out[cell(PLAIN, i)] = prior * nodes[cell(PRIOR, i)], nodes[cell(PRIOR, i)]


@inline_sum
def weigh_upper_jet(
    masses: Array,
    share: float,
    upper: Vector,
    jet: Vector,
    response: Response,
    frame: Array,
    table: Array,
    rows: Array,
    count: int,
    out: Array,
) -> float:
    """Add the fourth step's density at each node to ``out``; return its sum under the ``rows`` of ``jet``.

    It is one more jet factor, with p_Z = p_Y + p_jet / k in the place of p_Y.
    """
    gap, upper_gap = masses[Z] ** 2 - masses[Y] ** 2, masses[G] ** 2 - masses[Z] ** 2
    projected, mass_term = projections(frame, jet, 1 / gap), single(max(dot(jet, jet), 0.0) / gap)
    of_upper = projections(frame, upper, 1 / upper_gap)
    upper_term = single(max(dot(upper, upper), 0.0) / upper_gap)
    between, factor, total = single(dot(upper, jet) / upper_gap), single(share), single(0)
    for i in range(count):
        k, along, radial, across = _on_shell(at_node(table, i, projected), mass_term)
        d, more = at_node(table, i, of_upper), between / k
        k, along, radial, across = _on_shell(
            (d[0] + more, d[1] - more * along, d[2] - more * radial, d[3] - more * across), upper_term
        )
        density = factor * _weigh(response, k, along * along + radial * radial + across * across)[0]
        out[i] += density
        total += density * rows[cell(PLAIN, i)]
    return float(total)
