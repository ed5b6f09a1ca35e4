"""One event's likelihood ratios under each of the signal's cases, and its likeliest reconstruction."""

import math
from typing import NamedTuple

from coffea_massfit.kinematics.chain import (
    accepted_pairs,
    is_lepton,
    leave_to_other,
    lepton_threshold,
    likeliest_upper_jets,
    place_chain,
    share_met,
    weigh_jets,
    weigh_upper_jets,
    without_shared_jets,
)
from coffea_massfit.kinematics.compiling import Array, Switch, inline, kernel
from coffea_massfit.kinematics.elementary import larger
from coffea_massfit.kinematics.endpoints import G, Y, Z
from coffea_massfit.kinematics.layout import (
    CHAIN_COLUMNS,
    ELECTRON_ENERGY,
    JET,
    JET_ENERGY,
    JET_RESOLUTION,
    MET_RESPONSE,
    SOFT_MET,
    UPPER_SHARE,
    RingEvent,
    RingModel,
    Workspace,
)
from coffea_massfit.kinematics.met import (
    DENSITY,
    NOISE,
    NOISE_SQUARED,
    PAIR_ROWS,
    Symmetric,
    average,
    average_pairs,
    gather_arcs,
    overlap_arcs,
    pair,
    pair_acceptances,
    pair_densities,
    recoil_density,
    summed_overlap,
)
from coffea_massfit.kinematics.ring import MEANS, PLACE, RING, SEEN, cell
from coffea_massfit.kinematics.short_chain import fill_pair_law

# The cases, each as a ratio to the reference. Add the number of lost jets to any of them.
CASCADE, CASCADE_WITHOUT_MET, FIRST_ALONE, SECOND_ALONE, CASES = 0, 3, 6, 8, 10
# A reconstruction's columns: the upper jet and the jet (−1 if lost), whether the ends swap, and p_Y.
UPPER_JET, LOWER_JET, SWAPPED, MOMENTUM, RECONSTRUCTION_COLUMNS = 0, 1, 2, 3, 7
# ``met_parts``: two covariances, the jets' summed momentum, the least variance, and the momentum that the
# MET's response leaves alone.
SOFT, OF_JETS, JET_SUM, FLOOR, EXEMPT = 0, 3, 6, 8, 9

_NEGLIGIBLE_PAIR = 1e-9
_NEGLIGIBLE_ASSIGNMENT = 1e-2
# Over a typical jet's pT². The normalisation would forgive masses that predict an absurd recoil.
_IMPOSSIBLE_RECOIL = 1e-6
_LEAST_ACCEPTANCE = 0.02  # mismeasured events pass a cut whatever their nodes


class _Met(NamedTuple):
    """A row's MET without its response, in GeV.

    The jet scale moves it by ``offset``. ``noise`` is the variance in each axis of the part of its ``errors``
    that no object shares, and so that comes after the chains' recoil. So many of the ``PAIR_ROWS`` are
    needed.
    """

    value: tuple[float, float]
    offset: tuple[float, float]
    errors: Symmetric
    noise: float
    least: float
    jacobian: float
    rows: int


@inline
def _measured_met(event: RingEvent, model: RingModel, detector: Array) -> _Met:
    parts, inverse = event.met_parts, math.exp(-detector[MET_RESPONSE])
    soft = math.exp(2 * detector[SOFT_MET]) * inverse**2
    jets = math.exp(2 * detector[JET_RESOLUTION])
    errors = (
        soft * parts[SOFT] + jets * parts[OF_JETS],
        soft * parts[SOFT + 1] + jets * parts[OF_JETS + 1],
        soft * parts[SOFT + 2] + jets * parts[OF_JETS + 2],
    )
    excess = math.exp(-detector[JET_ENERGY]) - 1
    return _Met(
        (
            inverse * event.met[0] + (inverse - 1) * parts[EXEMPT],
            inverse * event.met[1] + (inverse - 1) * parts[EXEMPT + 1],
        ),
        (excess * parts[JET_SUM], excess * parts[JET_SUM + 1]),
        errors,
        soft * parts[FLOOR],
        inverse * model.least_met,
        inverse**2,
        PAIR_ROWS if parts[FLOOR] > model.least_noise else 1,
    )


@inline
def _fill_pairs(model: RingModel, met: _Met, with_noise: bool, work: Workspace) -> None:
    unshifted, (first, second) = (
        (met.value[0] - met.offset[0], met.value[1] - met.offset[1]),
        (work.moments[0], work.moments[1]),
    )
    pair_densities(
        first, second, unshifted, met.errors, met.noise, model.met_tail, model.count, with_noise, work.pairs
    )


@inline
def _recoil_at(
    model: RingModel,
    weights: Array,
    half: Array,
    size: int,
    visible: tuple[float, float],
    unseen: float,
    met: _Met,
) -> tuple[float, float]:
    """The MET's density, and the recoil's, averaged over the noise that the nodes suggest.

    ``half`` is averaged over the first chain's nodes, and ``size`` of the second's have these ``weights``.
    """
    density, noise_x, noise_y, blur = average(weights, half, DENSITY, model.count, size), 0.0, 0.0, 0.0
    if met.rows > 1:
        inverse = 1 / (density + 1e-37)
        noise_x = inverse * average(weights, half, NOISE, model.count, size)
        noise_y = inverse * average(weights, half, NOISE + 1, model.count, size)
        square = inverse * average(weights, half, NOISE_SQUARED, model.count, size)
        blur = 0.5 * larger(square - noise_x**2 - noise_y**2, 0.0)
    x, y = met.value[0] - noise_x + visible[0], met.value[1] - noise_y + visible[1]
    return density, recoil_density(x, y, blur + unseen, model.recoil, model.met_tail)


@inline
def _visible(event: RingEvent, model: RingModel, c: int, j: int) -> tuple[float, float]:
    """The transverse momentum of a chain's ends and of its jet j."""
    ends, (x, y) = event.ends[c], (event.jets[j, 0], event.jets[j, 1]) if j < model.places else (0.0, 0.0)
    return x + ends[0, 0] + ends[1, 0], y + ends[0, 1] + ends[1, 1]


@inline
def _overlap_chains(
    model: RingModel, first: tuple[int, int], second: tuple[int, int], met: _Met, work: Workspace
) -> None:
    """``overlap_arcs`` for these ranges of both chains' arcs."""
    errors = met.errors[0] - met.noise, met.errors[1], met.errors[2] - met.noise
    cut = met.least, met.noise
    overlap_arcs(
        work.arcs[0], first, work.arcs[1], second, met.offset, errors, model.recoil, model.met_tail, cut
    )


@inline
def _share_assignments(
    event: RingEvent, model: RingModel, fourth_step: Switch, has_jet: bool, work: Workspace
) -> None:
    """Fill the shares, and their totals ``of_jets``."""
    lost, totals = model.places, work.of_jets
    totals[0, 0] = totals[0, 1] = totals[1, 0] = totals[1, 1] = 0
    for j in range(lost + 1):
        for k in range(lost + 1):
            share = event.assignment_share[j, k] * work.density[0, j] * work.density[1, k]
            if fourth_step is not None:
                share *= without_shared_jets(event, model, j, k, work)
            work.shares[j, k] = share if has_jet or k == lost else 0.0
            totals[int(j == lost), int(k == lost)] += work.shares[j, k]
    for j in range(lost + 1):
        for k in range(lost + 1):  # a taper, so that the cost stays continuous
            least = _NEGLIGIBLE_ASSIGNMENT * totals[int(j == lost), int(k == lost)]
            work.shares[j, k] = larger(work.shares[j, k] - least, 0.0)
            work.met[j, k] = work.recoils[j, k] = 0.0


@inline
def _favour_passing_jets(model: RingModel, work: Workspace) -> None:
    """Scale ``of_jets`` by how much likelier their jets make it that the event passes the MET cut.

    ``work.pairs`` holds the nodes' acceptances.
    """
    lost = model.places
    average_pairs(work.weights[0, lost], work.pairs, 1, model.count, model.count, work.half)
    without_jets = _LEAST_ACCEPTANCE + average(
        work.weights[1, lost], work.half, DENSITY, model.count, model.count
    )
    for case in range(3):
        a, b, passing, total = case // 2, case % 2, 0.0, 0.0
        for j in range(lost * a, lost + a):
            is_averaged = False
            for k in range(lost * b, lost + b):
                if work.shares[j, k] > 0:
                    if not is_averaged:
                        average_pairs(work.weights[0, j], work.pairs, 1, model.count, model.count, work.half)
                    is_averaged, total = True, total + work.shares[j, k]
                    passing += work.shares[j, k] * average(
                        work.weights[1, k], work.half, DENSITY, model.count, model.count
                    )
        work.of_jets[a, b] *= (_LEAST_ACCEPTANCE + passing / (total + 1e-300)) / without_jets


@inline
def _gather_chain(event: RingEvent, model: RingModel, has_jet: bool, c: int, work: Workspace) -> None:
    """Fill the arcs of each jet that has a share. A lost jet blurs the recoil, and so needs fewer."""
    lost, starts = model.places, work.first_arc[c]
    starts[0] = 0
    for j in range(lost + 1):
        share = 0.0
        for k in range(lost + 1):
            share += work.shares[k, j] if c else work.shares[j, k]
        is_unseen = has_jet and j == lost
        starts[j + 1] = starts[j] + (share > 0) * (model.arcs // 3 + 1 if is_unseen else model.arcs)
        if share > 0:
            gather_arcs(
                work.weights[c, j],
                model.count,
                work.moments[c],
                _visible(event, model, c, j),
                model.unseen_jet * is_unseen,
                starts[j],
                starts[j + 1],
                work.rooms,
                work.arcs[c],
            )


@inline
def _sum_assignments(
    event: RingEvent,
    model: RingModel,
    has_jet: bool,
    met: _Met,
    work: Workspace,
) -> None:
    """Fill ``with_met`` and ``without_met``."""
    with_met, without_met = work.with_met, work.without_met
    lost, first, other = model.places, work.first_arc[0], work.first_arc[1]
    for k in range(4):
        with_met[k // 2, k % 2] = without_met[k // 2, k % 2] = 0
    for j in range(lost + 1):
        start, stop = other[lost + 1], 0
        for k in range(lost + 1):
            if work.shares[j, k] > 0:
                start, stop = min(start, other[k]), other[k + 1]
        if stop == 0:
            continue
        average_pairs(work.weights[0, j], work.pairs, met.rows, model.count, model.count, work.half)
        _overlap_chains(model, (first[j], first[j + 1]), (start, stop), met, work)
        for k in range(lost + 1):
            share = work.shares[j, k]
            if share > 0:
                a, b = int(j == lost), int(k == lost)
                unseen = model.unseen_jet * (a + b * has_jet)
                (x, y), (other_x, other_y) = _visible(event, model, 0, j), _visible(event, model, 1, k)
                work.met[j, k], recoil = _recoil_at(
                    model, work.weights[1, k], work.half, model.count, (x + other_x, y + other_y), unseen, met
                )
                work.recoils[j, k] = met.jacobian * recoil / event.unrelated_met[j, k]
                with_met[a, b] += share * work.met[j, k] * work.recoils[j, k]
                without_met[a, b] += share * summed_overlap(work.arcs[1], other[k], other[k + 1])


@inline
def _balanced(frame: Array) -> tuple[tuple[float, float], float]:
    """What the MET does not miss of one block's p_Y, and the variance of that in each axis."""
    spreads = (
        frame[SEEN + 1, 0] ** 2 + frame[SEEN + 1, 1] ** 2 + frame[SEEN + 2, 0] ** 2 + frame[SEEN + 2, 1] ** 2
    )
    return (frame[SEEN, 0], frame[SEEN, 1]), 0.5 * spreads


@inline
def _sum_blocks(event: RingEvent, model: RingModel, met: _Met, work: Workspace) -> None:
    """As ``_sum_assignments``, for two short chains. Each energy of their jets gives another recoil."""
    size, arcs, with_met = 2 * model.points, model.arcs // model.blocks, 0.0
    for c in range(2):
        for block in range(model.blocks):
            (visible, blur), start = _balanced(work.frames[c, block]), block * size
            weights, moments = work.weights[c, 0, start:], work.moments[c, start:]
            gather_arcs(
                weights,
                size,
                moments,
                visible,
                blur,
                block * arcs,
                (block + 1) * arcs,
                work.rooms,
                work.arcs[c],
            )
    _overlap_chains(model, (0, model.arcs), (0, model.arcs), met, work)
    for block in range(model.blocks):
        ((x, y), blur), pairs = (
            _balanced(work.frames[0, block]),
            work.pairs[pair(0, block * size, 0, model.count) :],
        )
        average_pairs(work.weights[0, 0, block * size :], pairs, met.rows, model.count, size, work.half)
        for other in range(model.blocks):
            ((other_x, other_y), other_blur), start = _balanced(work.frames[1, other]), other * size
            weights, visible = work.weights[1, 0, start:], (x + other_x, y + other_y)
            density, recoil = _recoil_at(
                model, weights, work.half[start:], size, visible, blur + other_blur, met
            )
            with_met += density * recoil
    work.met[0, 0], work.recoils[0, 0] = with_met, met.jacobian / event.unrelated_met[0, 0]
    work.with_met[1, 1] = with_met * work.recoils[0, 0]
    work.without_met[1, 1] = summed_overlap(work.arcs[1], 0, model.arcs)


@inline
def _reconstruct(
    event: RingEvent, model: RingModel, fourth_step: Switch, work: Workspace, out: Array
) -> None:
    """The likeliest jets, then the likeliest orders for them, and then the likeliest nodes."""
    lost, count, odds = model.places, model.count, model.lost_jet / (1 - model.lost_jet)
    best, jets, orders, nodes, points = -1.0, (lost, lost), 0, (0, 0), model.points
    for j in range(lost + 1):
        for k in range(lost + 1):
            share = work.shares[j, k] * (
                work.recoils[j, k] * (odds if j == lost else 1.0) * (odds if k == lost else 1.0)
            )
            for order in range(4 * (share * work.met[j, k] > best)):
                total, peak, at = 0.0, -1.0, (0, 0)
                for a in range(count // 2):
                    first = a + (a // points + order // 2) * points
                    for b in range(count // 2):
                        second = b + (b // points + order % 2) * points
                        weight = (
                            1.0
                            * work.weights[0, j, first]
                            * work.pairs[pair(DENSITY, first, second, count)]
                            * work.weights[1, k, second]
                        )
                        total += weight
                        if weight > peak:
                            peak, at = weight, (first, second)
                if share * total > best:
                    best, jets, orders, nodes = share * total, (j, k), order, at
    upper = (-1, -1)
    if fourth_step is not None:
        upper = likeliest_upper_jets(event, model, jets[0], jets[1], work)
    for c in range(2):
        out[c, UPPER_JET], out[c, LOWER_JET] = upper[c], jets[c] if jets[c] < lost else -1
        out[c, SWAPPED] = (model.form == RING) * model.is_swappable[c] * (orders % 2 if c else orders // 2)
        frame, table = work.frames[c, nodes[c] // (2 * model.points)], model.tables[c]
        for axis in range(4):
            out[c, MOMENTUM + axis] = frame[MEANS, axis]
            for row in range(3):
                out[c, MOMENTUM + axis] += table[cell(PLACE + row, nodes[c])] * frame[MEANS + 1 + row, axis]


@kernel
def case_ratios(
    events: Array,
    places: Array,
    models: Array,
    space: tuple[Array, Array, Array],
    fourth_step: Switch,
    chains: Array,
    detectors: Array,
    angles: Array,
    start: int,
    stop: int,
    out: Array,
    reconstructions: Array,
) -> None:
    """Add to ``out[point, row, case]`` for the rows from ``start`` to ``stop``.

    ``events`` are their records as words, which belong at these ``word_places`` of the ``workspace``.
    ``reconstructions[row, chain]`` is filled too, unless it is empty. ``angles[point, chain]`` are the
    tables of ``place_chain``.
    """
    model, event, words, work = models[0], space[0][0], space[1], space[2][0]
    lost, pairs, least = model.places, work.pair_ratio, _IMPOSSIBLE_RECOIL / model.unseen_jet
    for point in range(len(chains)):
        both, detector = chains[point], detectors[point]
        if not both[0, Y] > 0:
            continue
        are_twins = True
        for column in range(CHAIN_COLUMNS):
            are_twins &= both[0, column] == both[1, column]
        for c in range(2):
            fill_pair_law(angles[point, c], work.pair_law[c])
            for row in range(2):
                least_pt = lepton_threshold(model, detector, ELECTRON_ENERGY + row)
                work.accepted[c, row] = accepted_pairs(
                    model, both[c], angles[point, c], work.pair_law[c], least_pt, work
                )
        for n in range(start, stop):
            ratios = out[point, n]
            for k in range(len(places)):
                words[places[k]] = events[n, k]
            for c in range(2):
                pairs[c] = place_chain(event, model, both[c], detector, angles[point, c], c, work)
                if is_lepton(event.end_scale[c, 1]):
                    pairs[c] /= work.accepted[c, event.end_scale[c, 1] - ELECTRON_ENERGY]
            is_cascade = pairs[0] * pairs[1] > _NEGLIGIBLE_PAIR or len(reconstructions) > 0
            if not is_cascade and max(pairs[0], pairs[1]) < _NEGLIGIBLE_PAIR:
                continue
            for c in range(2):
                weigh_jets(event, model, both[c], detector, angles[point, c], are_twins and c == 1, c, work)
            for c in range(2):
                leave_to_other(event, model, c, work, work.free[c])
            for c in range(2):
                for j in range(lost + 1):
                    work.upper_chance[c, j], work.upper_mean[c, j] = 0.0, 1.0
                if fourth_step is not None and both[c, G] > 0 and both[c, UPPER_SHARE] > 0:
                    weigh_upper_jets(event, model, both[c], detector, c, work.free[c], work)
                found = 0.0 if both[c, Z] > 0 else 1.0
                for j in range(lost):
                    found += event.jet_share[c, JET, j] * work.density[c, j]
                ratios[FIRST_ALONE + 2 * c] = event.row_share * pairs[c] * found
                ratios[FIRST_ALONE + 2 * c + 1] = event.row_share * pairs[c]
            if not is_cascade:
                continue
            for c in range(2):
                share_met(event, model, c, work.free[c], work)
            _share_assignments(event, model, fourth_step, both[1, Z] > 0, work)
            met, first, second = _measured_met(event, model, detector), work.moments[0], work.moments[1]
            if met.least > 0:
                pair_acceptances(first, second, met.offset, met.errors, met.least, model.count, work.pairs)
                _favour_passing_jets(model, work)
            if met.rows > 1:  # a constant argument gives each case a loop of its own
                _fill_pairs(model, met, True, work)
            else:
                _fill_pairs(model, met, False, work)
            if both[0, Z] > 0:
                for c in range(2):
                    _gather_chain(event, model, both[c, Z] > 0, c, work)
                _sum_assignments(event, model, both[1, Z] > 0, met, work)
            else:
                _sum_blocks(event, model, met, work)
            for case in range(4):  # the MET's density is normalised within each
                n_lost = case // 2 + case % 2
                a, b = case // 2 if both[0, Z] > 0 else 1, case % 2 if both[1, Z] > 0 else 1
                jets = work.of_jets[a, b]
                cascade = event.row_share * pairs[0] * pairs[1] * jets * (0.5 if n_lost == 1 else 1.0)
                ratios[CASCADE_WITHOUT_MET + n_lost] += cascade
                ratios[CASCADE + n_lost] += (
                    cascade * work.with_met[a, b] / (work.without_met[a, b] + least * jets + 1e-300)
                )
            if len(reconstructions):
                _reconstruct(event, model, fourth_step, work, reconstructions[n])
