"""Where the Gaussian nodes of a ring or a sphere lie, before any event or mass is known.

Nodes live in rows of one flat array with a fixed stride, which lets the compiler prove that loops
over them can be vectorised. They come in blocks: a ring with both near/far orders, or a hemisphere.
Within a block, nodes that follow each other are neighbours.
"""

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline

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


def _ring(points: int, swappable: bool) -> Array:
    (swapped, place), step = np.divmod(np.arange(2 * points), points), 2 * np.pi / points
    phi, spread = (place + 0.5) * step, SPREAD * step
    x, y = np.exp(-0.5 * spread**2) * np.array([np.cos(phi), np.sin(phi)])  # an arc's centre lies inside
    area = np.full(len(phi), 0.5 / points) if swappable else (1 - swapped) / points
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


def node_table(form: int, points: int, swappable: bool) -> Array:
    """Two blocks, each of twice ``points`` nodes. A single ring uses only the first."""
    blocks = [_ring(points, swappable) if form == RING else _hemisphere(points, sign) for sign in (1, -1)]
    table = np.zeros((TABLE_ROWS, STRIDE), np.float32)
    table[:, : 4 * points] = np.hstack(blocks)
    return table.ravel()
