"""One chain of one event: its nodes, each jet's weight at each of them, and the factor of a fourth step."""

import math

import numpy as np

from coffea_massfit.kinematics.angles import (
    JET_TERMS,
    fill_angles,
    inverse_chance,
    mean_density,
    passing_response,
    weigh_angles,
)
from coffea_massfit.kinematics.compiling import Array, inline, inline_sum
from coffea_massfit.kinematics.elementary import larger, single
from coffea_massfit.kinematics.endpoints import G, N, X, Y, Z
from coffea_massfit.kinematics.fourvectors import Vector, dot, load
from coffea_massfit.kinematics.jet_factor import (
    COVARIANCE,
    JET_ROWS,
    PLAIN,
    SHIFT,
    WEIGHT,
    Response,
    density_unit,
    response_of,
    weigh_jet,
    weigh_lost_jet,
    weigh_upper_jet,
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
    TAU_SHARE,
    UPPER,
    UPPER_SHARE,
    X_SHARE,
    Z_SHARE,
    RingEvent,
    RingModel,
    Workspace,
)
from coffea_massfit.kinematics.met import add_met_moments, finish_met_moments
from coffea_massfit.kinematics.ring import (
    FRAME_ROWS,
    MEANS,
    PRIOR,
    RING,
    SEEN,
    SPREAD,
    cell,
    edge_squared,
    mean_at_node,
    pair_density,
    place_nodes,
    project,
    radial_moments,
    ring_frame,
    sphere_frame,
)
from coffea_massfit.kinematics.short_chain import (
    DENSITY,
    FOLLOWS,
    JET_BLOCKS,
    MEAN_BALANCED,
    MOMENTS,
    divide_trials,
    fill_tau_block,
    pair_shape_of,
    shape_with_taus,
    try_response,
)

_PAIR_STEPS, _VETO_STEPS = 16, 48


@inline
def _block(chain: Array, block: int) -> tuple[float, float]:
    """A block's X, and its share."""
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
def lepton_threshold(model: RingModel, detector: Array, scale: int) -> float:
    """In true GeV; zero where the angles that it would bend are not modelled."""
    is_modelled = model.form == RING and is_lepton(scale)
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
def accepted_pairs(
    model: RingModel, chain: Array, angles: Array, law: Array, least_pt: float, work: Workspace
) -> float:
    """The share of a chain's pairs that pass the leptons' thresholds and the Z boson veto."""
    low, high, total, vetoed = model.veto[0], model.veto[1], 0.0, 0.0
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
            elif chain[Z] == 0:
                share_of_edge = min(m2 / edge_squared(RING, chain[Y], x, chain[N]), 1.0)
                part *= shape_with_taus(pair_shape_of(chain, law, least_pt), share_of_edge, chain[TAU_SHARE])
            total, vetoed = (total + part, vetoed) if k < _PAIR_STEPS else (total, vetoed + part)
    return max(total - vetoed, 0.02 * total)


@inline
def _fill_short_blocks(
    event: RingEvent, model: RingModel, chain: Array, detector: Array, c: int, m2: float, work: Workspace
) -> None:
    """Fill ``work.blocks`` for a chain without Z. It allows for the threshold of the near particle."""
    scale, response = event.end_scale[c, 0], event.near_response[c]
    factor = math.exp(detector[JET_RESOLUTION]) if scale == JET_ENERGY else 1.0
    near_variance = max(event.near_sigma[c] * factor, model.least_sigma) ** 2
    shape = pair_shape_of(chain, work.pair_law[c], lepton_threshold(model, detector, event.end_scale[c, 1]))
    energy = (chain[Y] ** 2 - chain[X] ** 2) / (2 * chain[Y])
    cut = model.least_pt[scale] * math.exp(-detector[scale]) / event.near_core[c]
    room = math.log(edge_squared(RING, chain[Y], chain[X], chain[N]) / m2)
    missed = model.follows, model.invisible_loss, math.log(event.near_core[c])
    count = try_response(
        room, response, near_variance + work.sigma[1] ** 2, shape, (energy, cut), missed, work.trials
    )
    divide_trials(work.trials, count, min(model.blocks, JET_BLOCKS), work.blocks)
    if model.blocks > JET_BLOCKS:
        variance = work.sigma[0] ** 2 + work.sigma[1] ** 2
        fill_tau_block(room, variance, shape, (energy, cut), work.trials, work.blocks[JET_BLOCKS])
    accepted = m2 * passing_response(response, 0.0, near_variance, energy, cut)
    for block in range(model.blocks):
        work.blocks[block, DENSITY] *= (
            chain[TAU_SHARE] if block == JET_BLOCKS else 1 - chain[TAU_SHARE]
        ) / accepted


@inline
def _undo_tau_decay(shift: float, shift_sd: float, log_kept: float, work: Workspace) -> None:
    """Scale the ``ends`` to their true means, and give the far one most of the spread in ln m²."""
    for axis in range(4):
        work.ends[0, axis] *= math.exp(shift + log_kept)
        work.ends[1, axis] *= math.exp(-log_kept)
    work.sigma[1] = max(shift_sd, work.sigma[0])


@inline
def place_chain(
    event: RingEvent,
    model: RingModel,
    chain: Array,
    detector: Array,
    angles: Array,
    c: int,
    work: Workspace,
) -> float:
    """Fill a chain's frames and nodes; return the density of its pair's mass over the reference's.

    ``angles`` are its tables for a negative and a positive near lepton, which are empty for isotropic decays.
    """
    jacobian = 1.0
    for k in range(2):
        factor = math.exp(-detector[event.end_scale[c, k]])
        jacobian *= factor
        work.sigma[k] = max(event.end_sigma[c, k], model.least_sigma)
        for axis in range(4):
            work.ends[k, axis] = factor * event.ends[c, k, axis]
    m2, variance = jacobian * event.m2[c], work.sigma[0] ** 2 + work.sigma[1] ** 2
    angle_step = (2 if model.is_swappable[c] else 1) * math.pi / model.points
    curl, follows = (SPREAD * angle_step) ** 2, event.end_follows[c]
    least_pt = lepton_threshold(model, detector, event.end_scale[c, 0])
    charges = event.is_positive[c, 0], event.is_positive[c, 1]
    is_short, total = chain[Z] == 0 and is_lepton(event.end_scale[c, 1]), 0.0
    if is_short:
        _fill_short_blocks(event, model, chain, detector, c, m2, work)
    for block in range(model.blocks):
        found = work.blocks[block]
        if is_short:
            shift, shift_sd, r, r_sd = (
                found[MOMENTS],
                found[MOMENTS + 1],
                found[MOMENTS + 2],
                found[MOMENTS + 3],
            )
            follows = found[FOLLOWS]
            if block == JET_BLOCKS:  # the ring is the tau's, and the MET has its neutrinos
                _undo_tau_decay(shift, shift_sd, found[MEAN_BALANCED], work)
                m2, shift, follows = m2 * math.exp(shift), 0.0, 1.0
        else:
            found[DENSITY], (shift, shift_sd, r, r_sd) = _block_density(
                model.form, chain, block, m2, variance
            )
        if _is_shaped(chain, angles, least_pt):
            true = m2 * math.exp(shift)
            found[DENSITY] *= _fill_orders(
                angles, charges, chain, block, true, least_pt, work.angles[c, block]
            )
        total += found[DENSITY]
        frame, basis = work.frames[c, block], event.basis[c]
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
            frame[SEEN, axis] += follows * (event.ends[c, 0, axis] + event.ends[c, 1, axis])
        if is_short and block < JET_BLOCKS:  # the near particle's mean share is known better than that
            scale = math.exp(detector[event.end_scale[c, 0]])
            balanced = math.exp(shift + found[MEAN_BALANCED]) * (scale if model.follows else 1.0)
            for axis in range(2):
                frame[SEEN, axis] += (
                    balanced - (1 - follows) * math.exp(shift) - follows * scale
                ) * work.ends[0, axis]
    count = 2 * model.points
    for block in range(model.blocks):
        block_share = max((work.blocks[block, DENSITY] + 1e-300) / (total + 1e-300), 1e-6)
        place_nodes(
            work.frames[c, block],
            model.tables[c],
            block_share,
            block * count,
            (block + 1) * count,
            work.nodes[c],
        )
    ratio: float = jacobian * total / event.unrelated_m2[c]
    return ratio


@inline
def _jet_variance(event: RingEvent, model: RingModel, detector: Array, j: int) -> float:
    """The detector's part of the variance of its ln response."""
    factor = math.exp(detector[JET_RESOLUTION]) if model.jet_scale[j] == JET_ENERGY else 1.0
    return larger(event.jet_sigma[j] * factor, model.least_sigma) ** 2


@inline
def jet_response_at(
    event: RingEvent, model: RingModel, detector: Array, j: int, parent: float, daughter: float, extra: float
) -> Response:
    variance, width = (
        _jet_variance(event, model, detector, j),
        model.parent_width / (1 - (daughter / parent) ** 2),
    )
    return response_of(event.responses[j], detector[model.jet_scale[j]], variance, extra**2, width)


@inline
def _parent(chain: Array, other: int) -> tuple[float, float]:
    """One of its two Z, and that one's share."""
    return (chain[OTHER_Z], 1 - chain[Z_SHARE]) if other else (chain[Z], chain[Z_SHARE])


@inline
def _passing(event: RingEvent, model: RingModel, chain: Array, detector: Array, j: int) -> float:
    """The mean chance that a chain's jet passes its cut, if it has the response of the jet j."""
    scale, total = model.jet_scale[j], 0.0
    variance = _jet_variance(event, model, detector, j) + chain[EXTRA_WIDTH] ** 2
    for other in range(1 + (chain[Z_SHARE] < 1)):
        parent, share = _parent(chain, other)
        energy = (parent**2 - chain[Y] ** 2) / (2 * chain[Z])
        total += share * passing_response(
            event.responses[j], detector[scale], variance, energy, model.least_pt[scale]
        )
    return total


@inline_sum
def row_sum(rows: Array, row: int, count: int) -> float:
    total = single(0)
    for i in range(count):
        total += rows[cell(row, i)]
    return float(total)


@inline
def _weigh_directions(
    event: RingEvent,
    model: RingModel,
    chain: Array,
    detector: Array,
    c: int,
    j: int,
    work: Workspace,
) -> None:
    """Multiply ``work.factors`` by the density of the angles that one jet makes at each node."""
    jet, points = load(event.jets, j), model.points
    factor = math.exp(-detector[event.end_scale[c, 0]])
    for k in range(2 * model.blocks):
        block, order = k // 2, k % 2
        near = factor * dot(jet, load(event.ends[c], order))
        far = factor * dot(jet, load(event.ends[c], 1 - order))
        projected, terms = (
            project(work.frames[c, block], MEANS, jet, 1 / chain[Y]),
            work.angles[c, block, order],
        )
        weigh_angles(terms, near, far, projected, model.tables[c], k * points, (k + 1) * points, work.factors)


@inline
def _weigh_threshold(
    event: RingEvent,
    model: RingModel,
    chain: Array,
    passing: float,
    c: int,
    j: int,
    work: Workspace,
) -> None:
    """Fill ``work.factors`` with each node's prior, times the jet's chance of passing over the mean one."""
    cut, per_block = single(model.least_pt[model.jet_scale[j]]), 2 * model.points
    for block in range(model.blocks):
        projected = project(work.frames[c, block], MEANS, load(event.jets, j), 1 / chain[Z])
        for i in range(block * per_block, (block + 1) * per_block):
            energy = larger(mean_at_node(model.tables[c], i, projected), single(1e-3))
            work.factors[np.uint64(i)] = work.nodes[c, cell(PRIOR, i)] / (
                single(passing) * inverse_chance(energy, cut)
            )


@inline
def weigh_jets(
    event: RingEvent,
    model: RingModel,
    chain: Array,
    detector: Array,
    angles: Array,
    is_twin: bool,
    c: int,
    work: Workspace,
) -> None:
    """Fill each jet's rows, and its density over the reference's. A twin has the first chain's masses."""
    lost, per_block, nodes = model.places, 2 * model.points, work.nodes[c]
    count, unit = model.blocks * per_block, density_unit(chain[Z], chain[Y])
    is_shaped = _is_shaped(chain, angles, lepton_threshold(model, detector, event.end_scale[c, 0]))
    for j in range(lost):
        work.density[c, j], rows = 0.0, work.jet_rows[c, j]
        if event.jet_share[c, JET, j] == 0:
            continue
        if not (is_twin and event.jet_share[0, JET, j] > 0):
            work.passing[j] = _passing(event, model, chain, detector, j)
        _weigh_threshold(event, model, chain, work.passing[j], c, j, work)
        if is_shaped:
            _weigh_directions(event, model, chain, detector, c, j, work)
        for i in range(count):
            rows[cell(WEIGHT, i)] = rows[cell(PLAIN, i)] = rows[cell(SHIFT, i)] = rows[cell(SHIFT + 1, i)] = 0
            rows[cell(COVARIANCE, i)] = rows[cell(COVARIANCE + 1, i)] = rows[cell(COVARIANCE + 2, i)] = 0
        for other in range(1 + (chain[Z_SHARE] < 1)):
            parent, share = _parent(chain, other)
            response = jet_response_at(event, model, detector, j, parent, chain[Y], chain[EXTRA_WIDTH])
            for block in range(model.blocks):
                weigh_jet(
                    parent,
                    chain[Y],
                    share * density_unit(parent, chain[Y]) / unit,
                    load(event.jets, j),
                    response,
                    model.follows * _jet_variance(event, model, detector, j),
                    work.frames[c, block],
                    model.tables[c],
                    nodes,
                    work.factors,
                    block * per_block,
                    (block + 1) * per_block,
                    rows,
                )
        work.density[c, j] = unit * row_sum(rows, PLAIN, count) / event.unrelated_jet[c, JET, j]
    work.density[c, lost] = 1.0
    weigh_lost_jet(max(chain[Z], chain[Y]), chain[Y], nodes, count, work.jet_rows[c, lost])


@inline
def leave_to_other(event: RingEvent, model: RingModel, c: int, work: Workspace, free: Array) -> None:
    """By jet, the chance that the other chain does not take it."""
    found, total = 1 - model.lost_jet, model.lost_jet
    for j in range(model.places):
        free[j] = found * event.jet_share[1 - c, JET, j] * work.density[1 - c, j]
        total += free[j]
    for j in range(model.places):
        free[j] = max(1 - free[j] / total, 1e-6)


@inline
def share_met(event: RingEvent, model: RingModel, c: int, free: Array, work: Workspace) -> None:
    """Fill the weights and the moments. A node's MET is averaged over the jets that are ``free``."""
    lost, count, moments = model.places, model.count, work.moments[c]
    total = model.lost_jet
    for j in range(lost):
        total += (1 - model.lost_jet) * free[j] * event.jet_share[c, JET, j] * work.density[c, j]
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
                share = (1 - model.lost_jet) * free[j] * event.jet_share[c, JET, j] * work.density[c, j]
                add_met_moments(rows, share / total * inverse, count, moments)
    finish_met_moments(work.nodes[c], count, moments)


@inline
def weigh_upper_jets(
    event: RingEvent,
    model: RingModel,
    chain: Array,
    detector: Array,
    c: int,
    free: Array,
    work: Workspace,
) -> None:
    """Multiply each jet's rows by the factor of a fourth step, summed over the ``free`` jets.

    That does for the shape of the rows. For its size, each upper jet's own ratio is kept.
    """
    places, count, unit = model.places, model.count, density_unit(chain[G], chain[Z])
    for j in range(places):
        rows, available = work.jet_rows[c, j], 0.0
        for t in range(places):
            available += (t != j) * event.jet_share[c, UPPER, t] * free[t]
        if work.density[c, j] < 1e-9 or available == 0:
            continue
        # Where the other chain wants every jet that is left, the upper one is likely lost.
        work.upper_chance[c, j] = chain[UPPER_SHARE] * (1 - model.lost_jet) ** 2
        seen, before = work.upper_chance[c, j] * available / (available + 0.02), row_sum(rows, PLAIN, count)
        for i in range(count):
            work.upper[i] = 1 - seen
        for t in range(places):
            if t != j and event.jet_share[c, UPPER, t] > 0:
                share = seen * event.jet_share[c, UPPER, t] * free[t] / available
                part = weigh_upper_jet(
                    chain,
                    min(share * unit / event.unrelated_jet[c, UPPER, t], 1e12),
                    load(event.jets, t),
                    load(event.jets, j),
                    jet_response_at(event, model, detector, t, chain[G], chain[Z], 0.0),
                    work.frames[c, 0],
                    model.tables[c],
                    rows,
                    count,
                    work.upper,
                )
                work.upper_ratio[c, j, t] = part / (share * before)
        for row in range(JET_ROWS):
            for i in range(count):
                rows[cell(row, i)] *= work.upper[i]
        work.upper_mean[c, j] = row_sum(rows, PLAIN, count) / before
        work.density[c, j] *= work.upper_mean[c, j]


@inline
def without_shared_jets(event: RingEvent, model: RingModel, j: int, k: int, work: Workspace) -> float:
    """The factor on the densities of the jets j and k, when no jet serves two steps."""
    p, q = work.upper_chance[0, j], work.upper_chance[1, k]
    if p + q == 0:
        return 1.0
    firsts = seconds = commons = first = second = common = 0.0
    for t in range(model.places):
        if t != j and t != k:
            serves_first = p > 0 and event.jet_share[0, UPPER, t] > 0
            serves_second = q > 0 and event.jet_share[1, UPPER, t] > 0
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
def _upper_odds(event: RingEvent, c: int, j: int, t: int, work: Workspace) -> float:
    """That the jet t serves the step above the jet j; −1 stands for none."""
    chance: float = work.upper_chance[c, j]
    if t < 0:
        return 1 - chance
    return float(chance * event.jet_share[c, UPPER, t] * work.upper_ratio[c, j, t]) if chance else 0.0


@inline
def likeliest_upper_jets(
    event: RingEvent, model: RingModel, j: int, k: int, work: Workspace
) -> tuple[int, int]:
    """Above the jets j and k, with no jet in two steps."""
    best, found = 0.0, (-1, -1)
    for t in range(-1, model.places):
        for u in range(-1, model.places):
            if t != j and t != k and u != j and u != k and (t != u or t < 0):
                odds = _upper_odds(event, 0, j, t, work) * _upper_odds(event, 1, k, u, work)
                if odds > best:
                    best, found = odds, (t, u)
    return found
