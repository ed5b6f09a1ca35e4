"""One chain of one event: its nodes, and each jet's weight at each of them."""

import math

import numpy as np

from coffea_massfit.kinematics.angles import JET_TERMS, fill_angles, mean_density, weigh_angles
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
    ELECTRON_ENERGY,
    EXTRA_WIDTH,
    JET,
    JET_ENERGY,
    JET_RESOLUTION,
    MUON_ENERGY,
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
    mean_at_node,
    pair_density,
    place_nodes,
    project,
    radial_moments,
    ring_frame,
    sphere_frame,
)
from coffea_massfit.kinematics.thresholds import inverse_chance, passing_response

_PAIR_STEPS, _VETO_STEPS = 16, 48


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
def is_lepton(scale: int) -> bool:
    """Whether a particle with this column of the detector's factors is one."""
    return ELECTRON_ENERGY <= scale <= MUON_ENERGY


@inline
def lepton_threshold(model: RingModel, chain: Array, detector: Array, scale: int) -> float:
    """In true GeV; zero where the angles that it would bend are not modelled."""
    is_modelled = model.form == RING and is_lepton(scale) and chain[Z] > 0
    return float(model.least_pt[scale]) * math.exp(-detector[scale]) if is_modelled else 0.0


@inline
def _fill_orders(
    angles: Array, charges: tuple[int, int], chain: Array, block: int, m2: float, least_pt: float, out: Array
) -> float:
    """Fill the angular factors of both lepton orders, with a mean of 1; return the mean that they had."""
    masses, mean = (chain[Z], chain[Y], _block(chain, block)[0], chain[N]), 0.0
    for order in range(2):
        fill_angles(angles[charges[order]], masses, m2, least_pt, out[order])
        mean += 0.5 * mean_density(out[order])
    for k in range(2 * JET_TERMS):
        out[k // JET_TERMS, k % JET_TERMS] /= mean
    return mean


@inline
def _is_shaped(chain: Array, angles: Array, least_pt: float) -> bool:
    """Whether spins or thresholds bend its angles."""
    return bool(chain[Z] > 0 and (angles.shape[1] > 0 or least_pt > 0))


@inline
def accepted_pairs(model: RingModel, chain: Array, angles: Array, least_pt: float, work: Workspace) -> float:
    """The share of a chain's dileptons that pass the thresholds and the Z veto."""
    (low, high), total, vetoed = model.veto, 0.0, 0.0
    for block in range(model.blocks):
        x, share = _block(chain, block)
        for k in range(_PAIR_STEPS + _VETO_STEPS * (high > low)):
            if k < _PAIR_STEPS:
                m2 = edge_squared(model.form, chain[Y], x, chain[N]) * (k + 0.5) / _PAIR_STEPS
                part = share / _PAIR_STEPS
            else:
                m2 = low + (high - low) * (k - _PAIR_STEPS + 0.5) / _VETO_STEPS
                part = _block_density(model.form, chain, block, m2, 8e-4)[0] * (high - low) / _VETO_STEPS
            if _is_shaped(chain, angles, least_pt):
                part *= _fill_orders(angles, (0, 1), chain, block, m2, least_pt, work.angles[0, 0])
            total, vetoed = (total + part, vetoed) if k < _PAIR_STEPS else (total, vetoed + part)
    return max(total - vetoed, 0.02 * total)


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

    ``angles`` are its tables for a negative and a positive near lepton, which are empty for isotropic decays.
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
    least_pt = lepton_threshold(model, chain, detector, events.end_scale[n, c, 0])
    charges = events.is_positive[n, c, 0], events.is_positive[n, c, 1]
    first = total = 0.0
    for block in range(model.blocks):
        density, (shift, shift_sd, r, r_sd) = _block_density(model.form, chain, block, m2, variance)
        if _is_shaped(chain, angles, least_pt):
            true = m2 * math.exp(shift)
            density *= _fill_orders(angles, charges, chain, block, true, least_pt, work.angles[c, block])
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
def _weigh_directions(
    events: RingEvents,
    model: RingModel,
    chain: Array,
    detector: Array,
    n: int,
    c: int,
    j: int,
    work: Workspace,
) -> None:
    """Multiply ``work.factors`` by the density of the angles that one jet makes at each node."""
    jet, points = load(events.jets[n], j), model.points
    factor = math.exp(-detector[events.end_scale[n, c, 0]])
    for k in range(2 * model.blocks):
        block, order = k // 2, k % 2
        near = factor * dot(jet, load(events.ends[n, c], order))
        far = factor * dot(jet, load(events.ends[n, c], 1 - order))
        projected, own = (
            project(work.frames[c, block], MEANS, jet, 1 / chain[Y]),
            work.angles[c, block, order],
        )
        weigh_angles(own, near, far, projected, model.tables[c], k * points, (k + 1) * points, work.factors)


@inline
def _weigh_threshold(
    events: RingEvents,
    model: RingModel,
    chain: Array,
    passing: float,
    n: int,
    c: int,
    j: int,
    work: Workspace,
) -> None:
    """Fill ``work.factors`` with the chance that the jet passes its cut, over the mean chance ``passing``."""
    cut, per_block = single(model.least_pt[model.jet_scale[j]]), 2 * model.points
    for block in range(model.blocks):
        projected = project(work.frames[c, block], MEANS, load(events.jets[n], j), 1 / chain[Z])
        for i in range(block * per_block, (block + 1) * per_block):
            energy = larger(mean_at_node(model.tables[c], i, projected), single(1e-3))
            work.factors[np.uint64(i)] = single(1) / (single(passing) * inverse_chance(energy, cut))


@inline
def weigh_jets(
    events: RingEvents,
    model: RingModel,
    chain: Array,
    detector: Array,
    angles: Array,
    n: int,
    c: int,
    work: Workspace,
) -> None:
    """Fill each jet's rows, and its density over the reference's."""
    lost, per_block, nodes = events.jets.shape[1], 2 * model.points, work.nodes[c]
    count, unit = model.blocks * per_block, density_unit(chain[Z], chain[Y])
    is_shaped = _is_shaped(chain, angles, lepton_threshold(model, chain, detector, events.end_scale[n, c, 0]))
    for j in range(lost):
        work.density[c, j], rows = 0.0, work.jet_rows[c, j]
        if events.jet_share[n, c, JET, j] == 0:
            continue
        for row in range(JET_ROWS):
            for i in range(count):
                rows[cell(row, i)] = 0
        cut, passing = model.least_pt[model.jet_scale[j]], 0.0
        for other in range(1 + (chain[Z_SHARE] < 1)):
            parent = chain[OTHER_Z if other else Z]
            share = 1 - chain[Z_SHARE] if other else chain[Z_SHARE]
            response, variance = jet_response_at(
                events, model, detector, n, j, parent, chain[Y], chain[EXTRA_WIDTH]
            )
            energy, log_scale = (parent**2 - chain[Y] ** 2) / (2 * chain[Z]), detector[model.jet_scale[j]]
            spread = variance + chain[EXTRA_WIDTH] ** 2
            passing += share * (
                passing_response(events.responses[n, j], log_scale, spread, energy, cut) if cut else 1.0
            )
            for block in range(model.blocks):
                weigh_jet(
                    parent,
                    chain[Y],
                    share * density_unit(parent, chain[Y]) / unit,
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
        if cut > 0 or is_shaped:
            _weigh_threshold(events, model, chain, passing, n, c, j, work)
            if is_shaped:
                _weigh_directions(events, model, chain, detector, n, c, j, work)
            for row in range(JET_ROWS):
                for i in range(count):
                    rows[cell(row, i)] *= work.factors[i]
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
