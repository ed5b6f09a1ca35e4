"""One event's likelihood ratios under each hypothesis, and its most probable reconstruction."""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array, inline, kernel, leaf
from coffea_massfit.kinematics.fourvectors import load
from coffea_massfit.kinematics.ring import MEAN, NODE_ROWS, STRIDE, cell, dilepton_density, place_nodes
from coffea_massfit.kinematics.ring_factors import (
    JET_ROWS,
    add_met_moments,
    finish_met_moments,
    mean_met_share,
    pair_densities,
    recoil_density,
    weigh_jet,
    weigh_lost_jet,
)

# The hypotheses, each as a ratio to pure background. Add the number of lost jets to any of them.
CASCADE, CASCADE_WITHOUT_MET, ONE_CHAIN, HYPOTHESES = 0, 3, 6, 8


class RingEvents(NamedTuple):
    """What does not depend on the masses. There is one row per pairing of an event's leptons."""

    owner: Array
    pairing_share: Array
    leptons: Array
    basis: Array
    m2: Array
    lepton_sigma: Array
    n_jets: Array
    jets: Array
    jet_sigma: Array
    jet_share: Array
    assignment_share: Array
    met: Array
    met_covariance: Array
    met_floor: Array
    unrelated_m2: Array
    unrelated_jet: Array
    recoil: Array
    recoil_ratio: Array
    unseen_jet: float


class RingModel(NamedTuple):
    """``response`` has three rows of: fraction, mean, width, and the parent's share of the width."""

    response: Array
    parent_width: float
    follows: float
    lost_jet: float
    turn: Array


class _Workspace(NamedTuple):
    """The index after the jets' stands for a lost jet.

    A jet's ``weights`` add up to its ``density``, so the production prior cannot choose between jets.
    """

    nodes: Array
    jet_rows: Array
    moments: Array
    weights: Array
    density: Array
    pairs: Array
    half: Array
    parents: Array
    met: Array


@kernel
def _workspace(places: int, count: int) -> _Workspace:
    return _Workspace(
        np.empty((2, NODE_ROWS * STRIDE)),
        np.zeros((2, places + 1, JET_ROWS * STRIDE)),
        np.empty((2, JET_ROWS * STRIDE)),
        np.zeros((2, places + 1, count)),
        np.zeros((2, places + 1)),
        np.empty((count, count)),
        np.empty((places + 1, count)),
        np.zeros((2, places + 1, 5)),
        np.empty((places + 1, places + 1)),
    )


@inline
def _weigh_chain(
    events: RingEvents, model: RingModel, masses: Array, n: int, c: int, work: _Workspace
) -> None:
    count, lost, nodes = model.turn.shape[1], events.jets.shape[1], work.nodes[c]
    sigma = events.lepton_sigma[n, c]
    place_nodes(
        masses,
        events.leptons[n, c],
        events.basis[n, c],
        events.m2[n, c],
        sigma,
        model.follows,
        model.turn,
        nodes,
    )
    for j in range(events.n_jets[n]):
        jet, rows = load(events.jets[n], j), work.jet_rows[c, j]
        density, prior = weigh_jet(
            masses,
            jet,
            events.jet_sigma[n, j],
            model.response,
            model.parent_width,
            model.follows,
            nodes,
            count,
            rows,
        )
        work.density[c, j] = density / events.unrelated_jet[n, c, j]
        factor = work.density[c, j] / (prior * count + 1e-300)
        for i in range(count):
            work.weights[c, j, i] = factor * rows[i]
        mean_met_share(nodes, rows, count, work.parents[c, j])
        work.parents[c, j, 0] += jet[0]
        work.parents[c, j, 1] += jet[1]
    work.density[c, lost] = 1.0
    factor = 1 / (weigh_lost_jet(masses, nodes, count, work.jet_rows[c, lost]) * count + 1e-300)
    for i in range(count):
        work.weights[c, lost, i] = factor * work.jet_rows[c, lost, i]
    mean_met_share(nodes, work.jet_rows[c, lost], count, work.parents[c, lost])
    work.parents[c, lost, 2] += events.unseen_jet
    work.parents[c, lost, 4] += events.unseen_jet


@inline
def _met_moments(events: RingEvents, model: RingModel, n: int, c: int, work: _Workspace) -> None:
    """Average each node's MET over the jets, less likely those that the other chain wants."""
    count, lost, moments = model.turn.shape[1], events.jets.shape[1], work.moments[c]
    found = 1 - model.lost_jet
    other = model.lost_jet
    for j in range(events.n_jets[n]):
        other += found * events.jet_share[n, j] * work.density[1 - c, j]
    for i in range(count):
        moments[i] = model.lost_jet * work.weights[c, lost, i]
    for row in range(1, JET_ROWS):
        for i in range(count):
            moments[cell(row, i)] = 0.0
    for j in range(events.n_jets[n]):
        free = max(1 - found * events.jet_share[n, j] * work.density[1 - c, j] / other, 0.0)
        share = found * free * events.jet_share[n, j]
        add_met_moments(work.jet_rows[c, j], work.weights[c, j], share, moments)
    finish_met_moments(work.nodes[c], count, moments)


@leaf
def _evaluate(events: RingEvents, model: RingModel, masses: Array, n: int, work: _Workspace) -> None:
    for c in range(2):
        _weigh_chain(events, model, masses[c], n, c, work)
    for c in range(2):
        _met_moments(events, model, n, c, work)
    pair_densities(
        work.moments[0],
        work.moments[1],
        events.met[n],
        events.met_covariance[n],
        events.met_floor[n],
        work.pairs,
    )


@inline
def _dilepton_ratio(events: RingEvents, masses: Array, n: int, c: int) -> float:
    edge2 = (masses[c, 1] ** 2 - masses[c, 2] ** 2) * (1 - (masses[c, 3] / masses[c, 2]) ** 2)
    variance = events.lepton_sigma[n, c, 0] ** 2 + events.lepton_sigma[n, c, 1] ** 2
    ratio: float = dilepton_density(events.m2[n, c], edge2, variance) / events.unrelated_m2[n, c]
    return ratio


@inline
def _without_met(events: RingEvents, n: int, j: int, k: int, work: _Workspace) -> float:
    """The integral over the MET, which normalises its density: the chance of a plausible recoil."""
    x, y = work.parents[0, j, 0] + work.parents[1, k, 0], work.parents[0, j, 1] + work.parents[1, k, 1]
    for c in range(2):
        x += events.leptons[n, c, 0, 0] + events.leptons[n, c, 1, 0]
        y += events.leptons[n, c, 0, 1] + events.leptons[n, c, 1, 1]
    xx = events.met_covariance[n, 0] + work.parents[0, j, 2] + work.parents[1, k, 2]
    xy = events.met_covariance[n, 1] + work.parents[0, j, 3] + work.parents[1, k, 3]
    yy = events.met_covariance[n, 2] + work.parents[0, j, 4] + work.parents[1, k, 4]
    return recoil_density(x, y, xx, xy, yy, events.recoil)


@leaf
def _sum_hypotheses(events: RingEvents, masses: Array, n: int, work: _Workspace, out: Array) -> None:
    lost = events.jets.shape[1]
    dileptons = _dilepton_ratio(events, masses, n, 0), _dilepton_ratio(events, masses, n, 1)
    out[n, ONE_CHAIN] = out[n, ONE_CHAIN + 1] = 0.0
    for n_lost in range(3):
        jets = with_met = without_met = 0.0
        for j in range(lost + 1):
            for k in range(lost + 1):
                share = events.assignment_share[n, j, k]
                if share > 0 and (j == lost) + (k == lost) == n_lost:
                    pair = share * work.density[0, j] * work.density[1, k]
                    jets += pair
                    with_met += share * work.met[j, k] * events.recoil_ratio[n, j, k]
                    without_met += pair * _without_met(events, n, j, k, work)
        both = events.pairing_share[n] * dileptons[0] * dileptons[1] * jets
        out[n, CASCADE_WITHOUT_MET + n_lost] = both
        out[n, CASCADE + n_lost] = both * with_met / (without_met + 1e-200)
    for c in range(2):
        one = 0.5 * events.pairing_share[n] * dileptons[c]
        out[n, ONE_CHAIN + 1] += one
        for j in range(events.n_jets[n]):
            out[n, ONE_CHAIN] += one * events.jet_share[n, j] * work.density[c, j]


@kernel
def hypothesis_ratios(
    events: RingEvents, model: RingModel, masses: Array, start: int, stop: int, out: Array
) -> None:
    """Fill ``out[row, hypothesis]`` for the rows from ``start`` to ``stop``. ``masses`` is (2, 4)."""
    work = _workspace(events.jets.shape[1], model.turn.shape[1])
    first, second = work.weights[0], work.weights[1].T
    for n in range(start, stop):
        _evaluate(events, model, masses, n, work)
        np.dot(first, work.pairs, work.half)
        np.dot(work.half, second, work.met)
        _sum_hypotheses(events, masses, n, work, out)


@kernel
def best_reconstructions(events: RingEvents, model: RingModel, masses: Array) -> tuple[Array, Array, Array]:
    """Per row and chain: the likeliest jet (−1 if lost), whether the leptons swap, and p_Y."""
    rows, lost, count = len(events.owner), events.jets.shape[1], model.turn.shape[1]
    jets, swapped, parents = (
        np.zeros((rows, 2), np.int64),
        np.zeros((rows, 2), np.int64),
        np.zeros((rows, 2, 4)),
    )
    work, points = _workspace(lost, count), count // 2
    odds = model.lost_jet / (1 - model.lost_jet)
    for n in range(rows):
        _evaluate(events, model, masses, n, work)
        best, first, second = -1.0, 0, 0
        for a in range(2):
            half = np.zeros((lost + 1, count))
            for j in range(lost + 1):
                for i in range(a * points, (a + 1) * points):
                    weight = work.weights[0, j, i]
                    for k in range(count):
                        half[j, k] += weight * work.pairs[i, k]
            for b in range(2):
                for j in range(lost + 1):
                    for k in range(lost + 1):
                        n_lost = (j == lost) + (k == lost)
                        total = 0.0
                        for i in range(b * points, (b + 1) * points):
                            total += half[j, i] * work.weights[1, k, i]
                        total *= events.assignment_share[n, j, k] * events.recoil_ratio[n, j, k]
                        total *= (1.0, 2 * odds, odds**2)[n_lost]
                        if total > best:
                            best, first, second, swapped[n, 0], swapped[n, 1] = total, j, k, a, b
        best = -1.0
        for i in range(swapped[n, 0] * points, (swapped[n, 0] + 1) * points):
            for k in range(swapped[n, 1] * points, (swapped[n, 1] + 1) * points):
                weight = work.weights[0, first, i] * work.pairs[i, k] * work.weights[1, second, k]
                if weight > best:
                    best = weight
                    for x in range(4):
                        parents[n, 0, x] = work.nodes[0, cell(MEAN + x, i)]
                        parents[n, 1, x] = work.nodes[1, cell(MEAN + x, k)]
        jets[n, 0], jets[n, 1] = (-1 if first == lost else first), (-1 if second == lost else second)
    return jets, swapped, parents
