"""Endpoints of the invariant masses of one jet-lepton-lepton chain, for massless visible particles."""

import numpy as np
from numpy.typing import ArrayLike

from coffea_massfit.kinematics.compiling import Array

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
