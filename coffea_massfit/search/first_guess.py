"""Where the search starts: the edge and the jet scales, which the events fix almost alone."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import (
    EDGE,
    GUESS_COLUMNS,
    JET_SCALE,
    LOWER_EDGE,
    RIVAL_EDGE,
    TOP_SCALE,
)
from coffea_massfit.kinematics.fourvectors import minkowski, transverse
from coffea_massfit.model.background_shapes import falling_density
from coffea_massfit.model.objective import Summed
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.weights import some_rows, weighted_median
from coffea_massfit.settings.topology import Topology
from coffea_massfit.webber.relative import flat_below

SOFTER_JETS = 0.75  # by how much in ln the guess overshoots when other jets are much harder than the chain's
_TYPICAL_RATIO = 0.9
_EVENTS, _FEWEST_HARD = 500, 8


def log_edges(m2: Array, sigma: Array, weights: Array) -> tuple[float, float]:
    """The best edge for pair masses whose square is flat below it, and a rival's; NaN if there is none."""
    median = weighted_median(m2, weights)
    log_m2, sigma = np.log(m2), np.maximum(sigma, 0.01)
    background = falling_density(m2, median)

    def scores(grid: Array) -> Array:
        signal = flat_below(grid[:, None], log_m2, sigma)
        mixed = [np.log((1 - share) * signal + share * background) @ weights for share in (0.03, 0.25, 0.6)]
        return np.asarray(np.max(mixed, axis=0))

    def refined(log_edge2: float) -> float:
        near = log_edge2 + np.linspace(-0.04, 0.04, 17)
        return float(near[scores(near).argmax()]) / 2

    grid = np.log(median) + np.arange(-1, 5, 0.04)
    values = scores(grid)
    best = values.argmax()
    is_peak = (values >= np.roll(values, 1)) & (values >= np.roll(values, -1))
    gains = values - np.log(background) @ weights
    rivals = np.where(is_peak & (abs(grid - grid[best]) > 0.3), gains, 0)
    has_rival = rivals.max() > max(0.3 * gains[best], 4)
    return refined(grid[best]), refined(grid[rivals.argmax()]) if has_rival else np.nan


def two_log_edges(m2: Array, sigma: Array, weights: Array, first: float) -> tuple[float, float, float]:
    """ln of the lower and the upper of two edges in GeV, and the upper one's share.

    One lies near ``first``.
    """
    grid = 2 * first + np.arange(-2.4, 2.4, 0.04)
    triangles = 0.95 * flat_below(grid[:, None], np.log(m2), np.maximum(sigma, 0.02))
    triangles += 0.05 * falling_density(m2, weighted_median(m2, weights))
    found, shares = [len(grid) // 2] * 2, np.array([0.15, 0.3, 0.5, 0.7, 0.85])[:, None, None]
    for turn in (1, 0):  # each edge in turn, with the other held
        scores = np.log(shares * triangles + (1 - shares) * triangles[found[1 - turn]]) @ weights
        scores[:, abs(grid - grid[found[1 - turn]]) < 0.15] = -np.inf
        share, found[turn] = (int(place) for place in np.unravel_index(scores.argmax(), scores.shape))
    first_share = float(shares[share, 0, 0])
    return grid[min(found)] / 2, grid[max(found)] / 2, first_share if found[0] > found[1] else 1 - first_share


def _log_median(a: Array, b: Array, weights: Array) -> float:
    """ln of the median of √(2 a·b) in GeV, for rows of four-momenta."""
    return float(np.log(weighted_median(np.maximum(2 * minkowski(a, b), 1e-12), weights))) / 2


def guess_coordinates(columns: Columns, topology: Topology, weights: Array) -> Array:
    """Per chain, the ``GUESS_COLUMNS``: five coordinates, and what the dileptons say of further edges.

    Chains with the same lowest masses share an edge.
    """
    guess = np.full((2, GUESS_COLUMNS), _TYPICAL_RATIO)
    guess[:, RIVAL_EDGE:] = np.nan
    together = topology.masses[0][-3:] == topology.masses[1][-3:]
    owner, pairs = columns.end_choices()
    for chain in (0, 1):
        pooled = [0, 1] if together else [chain]
        cells = owner[:, None, None], pairs[:, pooled]
        p4, sigma = columns.p4[cells].reshape(-1, 2, 4), columns.resolution[cells].reshape(-1, 2)
        shared = np.repeat(weights[owner] / np.bincount(owner)[owner], len(pooled))
        if together and chain == 1:
            guess[1] = guess[0]
        elif "lepton" in topology.visible[chain]:
            spectrum = 2 * minkowski(p4[:, 0], p4[:, 1]), np.hypot(*sigma.T), shared
            guess[chain, [EDGE, RIVAL_EDGE]] = log_edges(*spectrum)
            guess[chain, LOWER_EDGE:] = two_log_edges(*spectrum, guess[chain, EDGE])
        else:  # most pairs are wrong, so the edge is not sharp
            guess[chain, EDGE] = _log_median(p4[:, 0], p4[:, 1], shared) + 0.3

        top, jet, a, b = columns.p4[columns.owner[:, None], columns.slots[:, chain]].swapaxes(0, 1)
        harder = (weights / columns.n_candidates)[columns.owner] * np.hypot(jet[:, 0], jet[:, 1])
        guess[chain, JET_SCALE] = _log_median(jet, a + b, harder) + 0.35
        guess[chain, TOP_SCALE] = _log_median(top, jet, harder) + 0.2
        if topology.optional_step:
            guess[chain, TOP_SCALE] = guess[chain, JET_SCALE] - 0.2
    return guess


def _hardness(columns: Columns) -> Array:
    """Per event, the mean ln pT of its MET and of the last two particles of its chains."""
    pt = np.c_[transverse(columns.p4[columns.last_two()]).reshape(-1, 4), transverse(columns.met)]
    return np.asarray(np.log(pt + 1e-9).mean(axis=1))


def guess_for(cost: Summed) -> Array:
    """``guess_coordinates`` on some of the events that may be signal.

    Soft events, such as top pairs with leptons from b hadrons, can outnumber the signal. So the hardest ones
    supply a rival edge, and keep the jet scale from lying far below their own.
    """
    rows = some_rows(cost.columns, cost.is_plausible, _EVENTS)
    columns, weights = cost.columns.take(rows), (cost.weights * (cost.signal_chance + 1e-3))[rows]
    guess = guess_coordinates(columns, cost.decay.topology, weights)
    if len(hardest := np.argsort(-_hardness(columns))[: len(rows) // 6]) >= _FEWEST_HARD:
        hard = guess_coordinates(columns.take(hardest), cost.decay.topology, weights[hardest])
        is_other = abs(hard[:, EDGE] - guess[:, EDGE]) > 0.1
        guess[is_other, RIVAL_EDGE] = hard[is_other, EDGE]
        guess[:, JET_SCALE] = np.maximum(guess[:, JET_SCALE], hard[:, JET_SCALE] - 0.25)
    return guess
