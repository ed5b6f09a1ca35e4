"""Endpoints of one jet-lepton-lepton chain, and coordinates in which a fit's valley is nearly straight."""

import math

import numpy as np
from numpy.typing import ArrayLike

from coffea_massfit.kinematics.compiling import Array, inline, kernel

ENDPOINTS = ("mll", "mjll", "mjl_low", "mjl_high", "mjll_threshold")


def dilepton_edge(Y: Array, X: Array, N: Array) -> Array:
    edge: Array = np.sqrt((Y**2 - X**2) * (X**2 - N**2)) / X
    return edge


def chain_endpoints(masses: ArrayLike) -> Array:
    """The five ``ENDPOINTS`` along the last axis, from Z, Y, X, N along it.

    The threshold is the lowest m_jll of the pairs with m_ll above the edge / √2.

    >>> chain_endpoints([600, 400, 250, 120]).round(1).tolist()
    [273.9, 480.0, 294.9, 392.3, 301.6]
    """
    Z, Y, X, N = np.moveaxis(np.asarray(masses, dtype=float), -1, 0)
    z, y, x, n = Z**2, Y**2, X**2, N**2
    jll = np.select(
        [y < Z * N, x * Z < y * N, x > Z * N],
        [(z - y) * (y - n) / y, (z * x - y * n) * (y - x) / (y * x), (z - x) * (x - n) / x],
        (Z - N) ** 2,
    )
    near = (z - y) * (y - x) / y
    low = np.minimum(near, (z - y) * (x - n) / (2 * x - n))
    high = np.maximum(near, (z - y) * (x - n) / x)
    root = np.sqrt(np.maximum((y + x) ** 2 * (x + n) ** 2 - 16 * y * x**2 * n, 0))
    threshold = ((z + y) * (y - x) * (x - n) + 2 * x * (z - y) * (y - n) - (z - y) * root) / (4 * x * y)
    squares = np.stack([(y - x) * (x - n) / x, jll, low, high, threshold], axis=-1)
    endpoints: Array = np.sqrt(np.maximum(squares, 0))
    return endpoints


# Coordinates in which a fit's valley is nearly straight, the same at every mass scale. Per chain: ln edge,
# artanh(X/Y), artanh(N/X), ln √((Z² − Y²)(1 − N²/Y²)), and the same for G above Z. Any values keep the masses
# in order. A mass that is already known, because it is fixed or shared with the first chain, takes away one
# coordinate.


EDGE, UPPER_RATIO, LOWER_RATIO, JET_SCALE, TOP_SCALE = range(5)
# A first guess adds another place for the edge, and the two edges and the upper one's share if there are two.
RIVAL_EDGE, LOWER_EDGE, UPPER_EDGE, UPPER_EDGE_SHARE, GUESS_COLUMNS = range(5, 10)
G, Z, Y, X, N = range(5)

# By whether Y, X and N are known.
LOWER_COORDINATES = {
    (False, False, False): (EDGE, UPPER_RATIO, LOWER_RATIO),
    (True, False, False): (EDGE, UPPER_RATIO),
    (False, True, False): (EDGE, LOWER_RATIO),
    (False, False, True): (EDGE, UPPER_RATIO),
    (False, True, True): (EDGE,),
    (True, True, False): (EDGE,),
    (True, False, True): (UPPER_RATIO,),
    (True, True, True): (),
}


@inline
def _tanh(x: float) -> float:
    return 1 - 2 / (math.exp(2 * x) + 1)


@inline
def _lower_masses(u: Array, y: float, x: float, n: float) -> tuple[float, float, float]:
    """Y, X and N, where a negative one is not yet known."""
    edge2, upper, lower = math.exp(2 * u[EDGE]), _tanh(u[UPPER_RATIO]), _tanh(u[LOWER_RATIO])
    if y >= 0:
        if x < 0 and n < 0:  # the ratio shares edge²/Y² between the two steps
            x = y * math.sqrt(1 - min(edge2 / y**2, 0.999) ** upper)
        elif x < 0:
            x = n + upper * (y - n)
        return y, x, x * math.sqrt(max(1 - edge2 / (y * y - x * x), 0.0)) if n < 0 else n
    if x < 0 and n < 0:
        x = upper * math.sqrt(edge2 / ((1 - upper**2) * (1 - lower**2)))
    elif x < 0:
        x = math.sqrt(n * n + edge2 * upper**2 / (1 - upper**2))
    n = lower * x if n < 0 else n
    return x * math.sqrt(1 + edge2 / (x * x - n * n)), x, n


@inline
def reflect(value: float, low: float, high: float) -> float:
    if low <= value <= high:
        return value
    return high - abs((value - low) % (2 * (high - low)) - (high - low))


@kernel
def unfold(points: Array, bounds: Array, place: Array, name: Array, known: Array) -> Array:
    """The masses by name, (points, masses); all NaN where out of order.

    ``place[chain]`` gives each coordinate's column in ``points``, and ``name[chain]`` each mass's
    index in ``known``; both are −1 for none, as ``known`` is for a free mass. ``points`` is
    reflected into ``bounds``.
    """
    found, u, masses = np.empty((len(points), len(known))), np.zeros(5), np.empty(len(known) + 1)
    for point in range(len(points)):
        for k in range(len(known)):
            masses[k] = known[k]
        masses[-1] = 0.0
        ordered = True
        for c in range(2):
            has_coordinates = False
            for k in range(5):
                column = place[c, k]
                has_coordinates |= column >= 0
                u[k] = (
                    reflect(points[point, column], bounds[column, 0], bounds[column, 1])
                    if column >= 0
                    else 1.0
                )
            g = masses[name[c, G]]
            z = masses[name[c, Z]]
            y = masses[name[c, Y]]
            x = masses[name[c, X]]
            n = masses[name[c, N]]
            if has_coordinates:
                y, x, n = _lower_masses(u, y, x, n)
                if z < 0:
                    z = y * math.sqrt(1 + math.exp(2 * u[JET_SCALE]) / (y * y - n * n))
                if g < 0:
                    g = z * math.sqrt(1 + math.exp(2 * u[TOP_SCALE]) / (z * z - y * y))
            for k, mass in enumerate((g, z, y, x, n)):
                masses[name[c, k]] = mass
            ordered &= (name[c, G] < 0 or g > z) and (name[c, Z] < 0 or z > y) and y > x > n >= 0
        for k in range(len(known)):
            found[point, k] = masses[k] if ordered else np.nan
    return found


def fold(chain: Array, known: tuple[bool, ...]) -> Array:
    """All five coordinates of one chain's masses, given which of its Y, X and N are known.

    Both run along the first axis.
    """
    g, z, y, x, n = chain
    with np.errstate(all="ignore"):  # absent masses give values that nothing reads
        edge2, upper = (y * y - x * x) * (1 - (n / x) ** 2), x / y
        if known == (True, False, False):
            upper = np.log(1 - upper**2) / np.log(edge2 / y**2)
        elif known == (True, False, True):
            upper = (x - n) / (y - n)
        scales = np.log([(z * z - y * y) * (1 - (n / y) ** 2), (g * g - z * z) * (1 - (y / z) ** 2)]) / 2
        return np.array([np.log(edge2) / 2, np.arctanh(upper), np.arctanh(n / x), *scales])
