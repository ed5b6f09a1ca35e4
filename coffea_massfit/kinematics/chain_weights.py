"""One chain of one event: its nodes, and each jet's weight at each of them."""

import math
from typing import NamedTuple

from coffea_massfit.kinematics.compiling import Array, inline
from coffea_massfit.kinematics.coordinates import G, N, X, Y, Z
from coffea_massfit.kinematics.elementary import larger, single
from coffea_massfit.kinematics.fourvectors import Vector, load
from coffea_massfit.kinematics.jet_factor import (
    JET_ROWS,
    PLAIN,
    WEIGHT,
    Response,
    density_unit,
    response_of,
    weigh_jet,
    weigh_lost_jet,
    weigh_upper_jet,
)
from coffea_massfit.kinematics.met_factor import add_met_moments, finish_met_moments
from coffea_massfit.kinematics.nodes import RING, SPREAD, cell
from coffea_massfit.kinematics.ring import (
    FRAME_ROWS,
    SEEN,
    edge_squared,
    pair_density,
    place_nodes,
    radial_moments,
    ring_frame,
    sphere_frame,
)

# A chain's numbers, after G, Z, Y, X and N. The shares are those of Z, of X and of a fourth step.
OTHER_Z, Z_SHARE, OTHER_X, X_SHARE, EXTRA_WIDTH, UPPER_SHARE, CHAIN_COLUMNS = range(5, 12)
# The logarithms of the detector's factors. The last is always zero.
JET_ENERGY, ELECTRON_ENERGY, MUON_ENERGY, JET_RESOLUTION, SOFT_MET, UNSCALED, DETECTOR_COLUMNS = range(7)
JET, UPPER = 0, 1  # the levels of a chain's jets


class RingEvents(NamedTuple):
    """What does not depend on the masses, in one row for each way to choose the chains' last two particles.

    These are the ``ends``. A ``jet`` is any object that can serve a higher step. ``*_scale`` names a
    column of the detector's factors, and the ``unrelated`` densities are those of the reference.
    """

    owner: Array
    row_share: Array
    ends: Array
    basis: Array
    m2: Array
    end_sigma: Array
    end_scale: Array
    end_follows: Array
    jets: Array
    jet_sigma: Array
    jet_share: Array
    assignment_share: Array
    met: Array
    met_parts: Array
    unrelated_m2: Array
    unrelated_jet: Array
    recoil_ratio: Array


class RingModel(NamedTuple):
    """What all events share. ``responses`` and ``jet_scale`` are by jet, and ``tables`` by chain."""

    form: int
    blocks: int
    points: int
    arcs: int
    tables: Array
    responses: Array
    jet_scale: Array
    recoil: Array
    unseen_jet: float
    parent_width: float
    follows: float
    lost_jet: float
    least_sigma: float
    least_met: float
    veto: tuple[float, float]


class Workspace(NamedTuple):
    """By chain. The index after the jets' stands for a lost jet.

    A jet's ``weights`` add up to 1, so the production prior cannot choose between jets.
    """

    ends: Array
    sigma: Array
    frames: Array
    nodes: Array
    jet_rows: Array
    density: Array
    free: Array
    weights: Array
    upper: Array
    upper_chance: Array
    upper_ratio: Array
    upper_mean: Array
    moments: Array
    shares: Array
    rooms: Array
    arcs: Array
    first_arc: Array
    pairs: Array
    half: Array
    met: Array


@inline
def _block(chain: Array, block: int) -> tuple[float, float]:
    """Its X, and its share."""
    return (chain[OTHER_X], 1 - chain[X_SHARE]) if block else (chain[X], chain[X_SHARE])


@inline
def _block_density(form: int, chain: Array, block: int, m2: float, variance: float) -> tuple[float, Vector]:
    x, share = _block(chain, block)
    moments = radial_moments(math.log(edge_squared(form, chain[Y], x, chain[N]) / m2), variance)
    return share * pair_density(form, chain[Y], x, chain[N], m2, variance, moments[2]), moments


@inline
def outside_veto(model: RingModel, chain: Array) -> float:
    """The share of a chain's dileptons that pass the Z veto."""
    (low, high), inside = model.veto, 0.0
    for k in range(48 * model.blocks * (high > low)):
        m2 = low + (high - low) * (k % 48 + 0.5) / 48
        inside += _block_density(model.form, chain, k // 48, m2, 8e-4)[0] * (high - low) / 48
    return max(1 - inside, 0.02)


@inline
def place_chain(
    events: RingEvents, model: RingModel, chain: Array, detector: Array, n: int, c: int, work: Workspace
) -> float:
    """Fill a chain's frames and nodes; return the density of its pair's mass over the reference's."""
    jacobian = 1.0
    for k in range(2):
        factor = math.exp(-detector[events.end_scale[n, c, k]])
        jacobian *= factor
        work.sigma[k] = max(events.end_sigma[n, c, k], model.least_sigma)
        for axis in range(4):
            work.ends[k, axis] = factor * events.ends[n, c, k, axis]
    m2, variance = jacobian * events.m2[n, c], work.sigma[0] ** 2 + work.sigma[1] ** 2
    curl, follows = (SPREAD * 2 * math.pi / model.points) ** 2, events.end_follows[n, c]
    first = total = 0.0
    for block in range(model.blocks):
        density, (shift, shift_sd, r, r_sd) = _block_density(model.form, chain, block, m2, variance)
        first, total = first if block else density, total + density
        frame, basis = work.frames[c, block], events.basis[n, c]
        if model.form == RING:  # a node's arc bends inwards, which adds to its radial spread
            moments = shift, shift_sd, r, math.sqrt(r_sd**2 + 0.5 * (r * curl) ** 2)
            ring_frame(
                chain[Y], _block(chain, block)[0], chain[N], work.ends, basis, m2, work.sigma, moments, frame
            )
        else:
            moments = shift, shift_sd, r, math.sqrt(r_sd**2 + 4 * (r * curl) ** 2)
            sphere_frame(chain[Y], chain[N], work.ends, basis, m2, moments, frame)
        # If the MET follows the particles' errors, it misses p_Y less the measured ones, and not the true.
        for axis in range(2):
            for row in range(SEEN, FRAME_ROWS):
                frame[row, axis] *= 1 - follows
            frame[SEEN, axis] += follows * (events.ends[n, c, 0, axis] + events.ends[n, c, 1, axis])
    share, count = (first + 1e-300) / (total + 1e-300), 2 * model.points
    for block in range(model.blocks):
        own = max(1 - share if block else share, 1e-6)
        place_nodes(
            work.frames[c, block], model.tables[c], own, block * count, (block + 1) * count, work.nodes[c]
        )
    ratio: float = jacobian * total / events.unrelated_m2[n, c]
    return ratio


@inline
def _jet_response(
    events: RingEvents,
    model: RingModel,
    detector: Array,
    n: int,
    j: int,
    parent: float,
    daughter: float,
    extra: float,
) -> tuple[Response, float]:
    """And the detector's part of its variance."""
    scale = model.jet_scale[j]
    sigma = events.jet_sigma[n, j] * (math.exp(detector[JET_RESOLUTION]) if scale == JET_ENERGY else 1.0)
    variance, width = max(sigma, model.least_sigma) ** 2, model.parent_width / (1 - (daughter / parent) ** 2)
    return response_of(model.responses[j], detector[scale], variance, extra**2, width), variance


@inline
def _row_sum(rows: Array, row: int, count: int) -> float:
    total = single(0)
    for i in range(count):
        total += rows[cell(row, i)]
    return float(total)


@inline
def weigh_jets(
    events: RingEvents, model: RingModel, chain: Array, detector: Array, n: int, c: int, work: Workspace
) -> None:
    """Fill each jet's rows, and its density over the reference's."""
    lost, per_block, nodes = events.jets.shape[1], 2 * model.points, work.nodes[c]
    count, unit = model.blocks * per_block, density_unit(chain[Z], chain[Y])
    for j in range(lost):
        work.density[c, j], rows = 0.0, work.jet_rows[c, j]
        if events.jet_share[n, c, JET, j] == 0:
            continue
        for row in range(JET_ROWS):
            for i in range(count):
                rows[cell(row, i)] = 0
        for other in range(1 + (chain[Z_SHARE] < 1)):
            parent = chain[OTHER_Z if other else Z]
            share = (1 - chain[Z_SHARE] if other else chain[Z_SHARE]) * density_unit(parent, chain[Y]) / unit
            response, variance = _jet_response(
                events, model, detector, n, j, parent, chain[Y], chain[EXTRA_WIDTH]
            )
            for block in range(model.blocks):
                weigh_jet(
                    parent,
                    chain[Y],
                    share,
                    load(events.jets[n], j),
                    response,
                    model.follows * variance,
                    work.frames[c, block],
                    model.tables[c],
                    nodes,
                    block * per_block,
                    (block + 1) * per_block,
                    rows,
                )
        work.density[c, j] = unit * _row_sum(rows, PLAIN, count) / events.unrelated_jet[n, c, JET, j]
    work.density[c, lost] = 1.0
    weigh_lost_jet(max(chain[Z], chain[Y]), chain[Y], nodes, count, work.jet_rows[c, lost])


@inline
def leave_to_other(
    events: RingEvents, model: RingModel, n: int, c: int, work: Workspace, free: Array
) -> None:
    """By jet, the chance that the other chain does not take it."""
    found, total = 1 - model.lost_jet, model.lost_jet
    for j in range(events.jets.shape[1]):
        free[j] = found * events.jet_share[n, 1 - c, JET, j] * work.density[1 - c, j]
        total += free[j]
    for j in range(events.jets.shape[1]):
        free[j] = max(1 - free[j] / total, 1e-6)


@inline
def weigh_upper_jets(
    events: RingEvents,
    model: RingModel,
    chain: Array,
    detector: Array,
    n: int,
    c: int,
    free: Array,
    work: Workspace,
) -> None:
    """Multiply each jet's rows by the factor of a fourth step, summed over the ``free`` jets.

    That does for the shape of the rows. For its size, each upper jet's own ratio is kept.
    """
    places, count, unit = events.jets.shape[1], len(work.upper), density_unit(chain[G], chain[Z])
    for j in range(places):
        rows, available = work.jet_rows[c, j], 0.0
        for t in range(places):
            available += (t != j) * events.jet_share[n, c, UPPER, t] * free[t]
        if work.density[c, j] < 1e-9 or available == 0:
            continue
        # Where the other chain wants every jet that is left, the upper one is likely lost.
        work.upper_chance[c, j] = chain[UPPER_SHARE] * (1 - model.lost_jet) ** 2
        seen, before = work.upper_chance[c, j] * available / (available + 0.02), _row_sum(rows, PLAIN, count)
        for i in range(count):
            work.upper[i] = 1 - seen
        for t in range(places):
            if t != j and events.jet_share[n, c, UPPER, t] > 0:
                share = seen * events.jet_share[n, c, UPPER, t] * free[t] / available
                part = weigh_upper_jet(
                    chain,
                    min(share * unit / events.unrelated_jet[n, c, UPPER, t], 1e12),
                    load(events.jets[n], t),
                    load(events.jets[n], j),
                    _jet_response(events, model, detector, n, t, chain[G], chain[Z], 0.0)[0],
                    work.frames[c, 0],
                    model.tables[c],
                    rows,
                    work.upper,
                )
                work.upper_ratio[c, j, t] = part / (share * before)
        for row in range(JET_ROWS):
            for i in range(count):
                rows[cell(row, i)] *= work.upper[i]
        work.upper_mean[c, j] = _row_sum(rows, PLAIN, count) / before
        work.density[c, j] *= work.upper_mean[c, j]


@inline
def without_shared_jets(events: RingEvents, n: int, j: int, k: int, work: Workspace) -> float:
    """The factor on the densities of the jets j and k, when no jet serves two steps."""
    p, q = work.upper_chance[0, j], work.upper_chance[1, k]
    if p + q == 0:
        return 1.0
    firsts = seconds = commons = first = second = common = 0.0
    for t in range(events.jets.shape[1]):
        if t != j and t != k:
            serves_first = p > 0 and events.jet_share[n, 0, UPPER, t] > 0
            serves_second = q > 0 and events.jet_share[n, 1, UPPER, t] > 0
            a = work.upper_ratio[0, j, t] if serves_first else 0.0
            b = work.upper_ratio[1, k, t] if serves_second else 0.0
            firsts, seconds = firsts + serves_first, seconds + serves_second
            commons += serves_first and serves_second
            first, second, common = first + a, second + b, common + a * b
    # Neither chain's upper jet is seen, or one, or both, as far as there are jets for that.
    total = chances = (1 - p) * (1 - q) + 1e-12
    for chance, ratios, choices in (
        (p * (1 - q), first, firsts),
        (q * (1 - p), second, seconds),
        (p * q, max(first * second - common, 0.0), firsts * seconds - commons),
    ):
        if choices > 0:
            total, chances = total + chance * ratios / choices, chances + chance
    return float(total / (chances * work.upper_mean[0, j] * work.upper_mean[1, k]))


@inline
def _upper_odds(events: RingEvents, n: int, c: int, j: int, t: int, work: Workspace) -> float:
    """That the jet t serves the step above the jet j; −1 stands for none."""
    chance: float = work.upper_chance[c, j]
    if t < 0:
        return 1 - chance
    return float(chance * events.jet_share[n, c, UPPER, t] * work.upper_ratio[c, j, t]) if chance else 0.0


@inline
def likeliest_upper_jets(events: RingEvents, n: int, j: int, k: int, work: Workspace) -> tuple[int, int]:
    """Above the jets j and k, with no jet in two steps."""
    best, found = 0.0, (-1, -1)
    for t in range(-1, events.jets.shape[1]):
        for u in range(-1, events.jets.shape[1]):
            if t != j and t != k and u != j and u != k and (t != u or t < 0):
                odds = _upper_odds(events, n, 0, j, t, work) * _upper_odds(events, n, 1, k, u, work)
                if odds > best:
                    best, found = odds, (t, u)
    return found


@inline
def share_met(events: RingEvents, model: RingModel, n: int, c: int, free: Array, work: Workspace) -> None:
    """Fill the weights and the moments. A node's MET is averaged over the jets that are ``free``."""
    lost, count, moments = events.jets.shape[1], len(work.upper), work.moments[c]
    total = model.lost_jet
    for j in range(lost):
        total += (1 - model.lost_jet) * free[j] * events.jet_share[n, c, JET, j] * work.density[c, j]
    for row in range(PLAIN):
        for i in range(count):
            moments[cell(row, i)] = 0
    for j in range(lost + 1):
        if work.density[c, j] > 0:
            rows = work.jet_rows[c, j]
            inverse = single(1 / (_row_sum(rows, WEIGHT, count) + 1e-30))
            for i in range(count):
                work.weights[c, j, i] = larger(inverse * rows[cell(WEIGHT, i)], single(1e-10))
            if j == lost:
                for i in range(count):
                    moments[cell(WEIGHT, i)] += single(model.lost_jet / total) * work.weights[c, j, i]
            else:
                share = (1 - model.lost_jet) * free[j] * events.jet_share[n, c, JET, j] * work.density[c, j]
                add_met_moments(rows, share / total * inverse, count, moments)
    finish_met_moments(work.nodes[c], count, moments)
