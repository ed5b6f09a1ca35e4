"""One chain of one event: its nodes, and each jet's weight at each of them."""

import math

from coffea_massfit.kinematics.angles import JET_TERMS, reduce_table, weigh_angles
from coffea_massfit.kinematics.compiling import Array, inline
from coffea_massfit.kinematics.coordinates import N, X, Y, Z
from coffea_massfit.kinematics.elementary import larger, single
from coffea_massfit.kinematics.fourvectors import Vector, dot, load
from coffea_massfit.kinematics.jet_factor import (
    JET_ROWS,
    PLAIN,
    WEIGHT,
    Response,
    density_unit,
    response_of,
    weigh_jet,
    weigh_lost_jet,
)
from coffea_massfit.kinematics.layout import (
    EXTRA_WIDTH,
    JET,
    JET_ENERGY,
    JET_RESOLUTION,
    OTHER_X,
    OTHER_Z,
    X_SHARE,
    Z_SHARE,
    RingEvents,
    RingModel,
    Workspace,
)
from coffea_massfit.kinematics.met_factor import add_met_moments, finish_met_moments
from coffea_massfit.kinematics.nodes import RING, SPREAD, cell
from coffea_massfit.kinematics.ring import (
    FRAME_ROWS,
    MEANS,
    SEEN,
    edge_squared,
    pair_density,
    place_nodes,
    project,
    radial_moments,
    ring_frame,
    sphere_frame,
)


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
def _reduce_angles(
    events: RingEvents, angles: Array, chain: Array, block: int, m2: float, n: int, c: int, work: Workspace
) -> float:
    """Fill the angular factors of both orders, with a mean of 1; return the factor on the pair's density."""
    own, mean = work.angles[c, block], 0.0
    for order in range(2):
        table = angles[events.is_positive[n, c, order]]
        mean += 0.5 * reduce_table(table, chain[Y], _block(chain, block)[0], chain[N], m2, own[order])
    for k in range(2 * JET_TERMS):
        own[k // JET_TERMS, k % JET_TERMS] /= mean
    return mean


@inline
def place_chain(
    events: RingEvents,
    model: RingModel,
    chain: Array,
    detector: Array,
    angles: Array,
    n: int,
    c: int,
    work: Workspace,
) -> float:
    """Fill a chain's frames and nodes; return the density of its pair's mass over the reference's.

    ``angles`` are its tables for a negative and a positive near lepton, or empty for isotropic decays.
    """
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
        if len(angles):
            density *= _reduce_angles(events, angles, chain, block, m2 * math.exp(shift), n, c, work)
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
def jet_response_at(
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
    return response_of(events.responses[n, j], detector[scale], variance, extra**2, width), variance


@inline
def row_sum(rows: Array, row: int, count: int) -> float:
    total = single(0)
    for i in range(count):
        total += rows[cell(row, i)]
    return float(total)


@inline
def _apply_angles(events: RingEvents, model: RingModel, n: int, c: int, j: int, work: Workspace) -> None:
    """Multiply one jet's rows by the angular density."""
    jet, points, rows = load(events.jets[n], j), model.points, work.jet_rows[c, j]
    count = 2 * points * model.blocks
    for i in range(count):
        work.factors[i] = 1
    for k in range(2 * model.blocks):
        block, order = k // 2, k % 2
        near, far = dot(jet, load(events.ends[n, c], order)), dot(jet, load(events.ends[n, c], 1 - order))
        projected, own = project(work.frames[c, block], MEANS, jet, 1.0), work.angles[c, block, order]
        weigh_angles(own, near, far, projected, model.tables[c], k * points, (k + 1) * points, work.factors)
    for row in range(JET_ROWS):
        for i in range(count):
            rows[cell(row, i)] *= work.factors[i]


@inline
def weigh_jets(
    events: RingEvents,
    model: RingModel,
    chain: Array,
    detector: Array,
    has_angles: bool,
    n: int,
    c: int,
    work: Workspace,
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
            response, variance = jet_response_at(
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
        if has_angles:
            _apply_angles(events, model, n, c, j, work)
        work.density[c, j] = unit * row_sum(rows, PLAIN, count) / events.unrelated_jet[n, c, JET, j]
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
            inverse = single(1 / (row_sum(rows, WEIGHT, count) + 1e-30))
            for i in range(count):
                work.weights[c, j, i] = larger(inverse * rows[cell(WEIGHT, i)], single(1e-10))
            if j == lost:
                for i in range(count):
                    moments[cell(WEIGHT, i)] += single(model.lost_jet / total) * work.weights[c, j, i]
            else:
                share = (1 - model.lost_jet) * free[j] * events.jet_share[n, c, JET, j] * work.density[c, j]
                add_met_moments(rows, share / total * inverse, count, moments)
    finish_met_moments(work.nodes[c], count, moments)
