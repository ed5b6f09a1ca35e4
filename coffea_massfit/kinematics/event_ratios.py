"""One event's likelihood ratios under each of the signal's cases, and its likeliest reconstruction."""

import math
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.kinematics.chain import (
    accepted_pairs,
    is_lepton,
    leave_to_other,
    lepton_threshold,
    place_chain,
    share_met,
    weigh_jets,
)
from coffea_massfit.kinematics.compiling import Array, Switch, inline, kernel
from coffea_massfit.kinematics.coordinates import G, Y, Z
from coffea_massfit.kinematics.elementary import larger
from coffea_massfit.kinematics.fourth_step import likeliest_upper_jets, weigh_upper_jets, without_shared_jets
from coffea_massfit.kinematics.layout import (
    ELECTRON_ENERGY,
    JET,
    JET_ENERGY,
    JET_RESOLUTION,
    MET_RESPONSE,
    MUON_ENERGY,
    SOFT_MET,
    UPPER_SHARE,
    RingEvents,
    RingModel,
    Workspace,
)
from coffea_massfit.kinematics.met_factor import (
    DENSITY,
    NOISE,
    NOISE_SQUARED,
    PAIR_ROWS,
    Symmetric,
    average,
    average_rows,
    pair_densities,
    recoil_density,
)
from coffea_massfit.kinematics.met_integral import (
    gather_arcs,
    overlap_arcs,
    pair_acceptances,
    summed_overlap,
)
from coffea_massfit.kinematics.nodes import PLACE, RING, cell
from coffea_massfit.kinematics.ring import MEANS

# The cases, each as a ratio to the reference. Add the number of lost jets to any of them.
CASCADE, CASCADE_WITHOUT_MET, FIRST_ALONE, SECOND_ALONE, CASES = 0, 3, 6, 8, 10
# A reconstruction's columns: the upper jet and the jet (−1 if lost), whether the ends swap, and p_Y.
UPPER_JET, LOWER_JET, SWAPPED, MOMENTUM, RECONSTRUCTION_COLUMNS = 0, 1, 2, 3, 7
# ``met_parts``: two covariances, the jets' summed momentum, and the least variance.
SOFT, OF_JETS, JET_SUM, FLOOR = 0, 3, 6, 8

_NEGLIGIBLE_PAIR = 1e-9
_NEGLIGIBLE_ASSIGNMENT = 1e-2
# Over a typical jet's pT². The normalisation would forgive masses that predict an absurd recoil.
_IMPOSSIBLE_RECOIL = 1e-6
_LEAST_ACCEPTANCE = 0.02  # mismeasured events pass a cut whatever their nodes


class _Met(NamedTuple):
    """A row's MET without its response, in GeV.

    The jet scale moves it by ``offset``. ``noise`` is the variance in each axis of the part of its ``errors``
    that no object shares, and so that comes after the chains' recoil.
    """

    value: tuple[float, float]
    offset: tuple[float, float]
    errors: Symmetric
    noise: float
    least: float
    jacobian: float


@inline
def _measured_met(events: RingEvents, model: RingModel, detector: Array, n: int) -> _Met:
    parts, inverse = events.met_parts[n], math.exp(-detector[MET_RESPONSE])
    soft = math.exp(2 * detector[SOFT_MET]) * inverse**2
    jets = math.exp(2 * detector[JET_RESOLUTION])
    errors = (
        soft * parts[SOFT] + jets * parts[OF_JETS],
        soft * parts[SOFT + 1] + jets * parts[OF_JETS + 1],
        soft * parts[SOFT + 2] + jets * parts[OF_JETS + 2],
    )
    excess = math.exp(-detector[JET_ENERGY]) - 1
    return _Met(
        (inverse * events.met[n, 0], inverse * events.met[n, 1]),
        (excess * parts[JET_SUM], excess * parts[JET_SUM + 1]),
        errors,
        soft * parts[FLOOR],
        inverse * model.least_met,
        inverse**2,
    )


@inline
def _recoil_at(
    events: RingEvents, model: RingModel, n: int, j: int, k: int, unseen: float, met: _Met, work: Workspace
) -> float:
    """The recoil's density for the jets j and k, averaged over the noise that their nodes suggest.

    It fills the MET's density for them too, from ``work.half``.
    """
    weights, lost = work.weights[1, k], events.jets.shape[1]
    work.met[j, k] = average(weights, work.half[DENSITY])
    inverse = 1 / (work.met[j, k] + 1e-37)
    noise_x = inverse * average(weights, work.half[NOISE])
    noise_y = inverse * average(weights, work.half[NOISE + 1])
    blur = 0.5 * max(inverse * average(weights, work.half[NOISE_SQUARED]) - noise_x**2 - noise_y**2, 0.0)
    x, y = met.value[0] - noise_x, met.value[1] - noise_y
    for c, jet in enumerate((j, k)):
        x += events.ends[n, c, 0, 0] + events.ends[n, c, 1, 0]
        y += events.ends[n, c, 0, 1] + events.ends[n, c, 1, 1]
        if jet < lost:
            x, y = x + events.jets[n, jet, 0], y + events.jets[n, jet, 1]
    return recoil_density(x, y, blur + unseen, model.recoil, model.met_tail)


@inline
def _share_assignments(
    events: RingEvents, fourth_step: Switch, has_jet: bool, n: int, work: Workspace, totals: Array
) -> None:
    """Fill the shares, and their ``totals`` by [first chain has lost its jet, second has]."""
    lost = events.jets.shape[1]
    totals[0, 0] = totals[0, 1] = totals[1, 0] = totals[1, 1] = 0
    for j in range(lost + 1):
        for k in range(lost + 1):
            share = events.assignment_share[n, j, k] * work.density[0, j] * work.density[1, k]
            if fourth_step is not None:
                share *= without_shared_jets(events, n, j, k, work)
            work.shares[j, k] = share if has_jet or k == lost else 0.0
            totals[int(j == lost), int(k == lost)] += work.shares[j, k]
    for j in range(lost + 1):
        for k in range(lost + 1):  # a taper, so that the cost stays continuous
            least = _NEGLIGIBLE_ASSIGNMENT * totals[int(j == lost), int(k == lost)]
            work.shares[j, k] = larger(work.shares[j, k] - least, 0.0)
            work.met[j, k] = work.recoils[j, k] = 0.0


@inline
def _favour_passing_jets(work: Workspace, totals: Array) -> None:
    """Scale the ``totals`` by how much likelier their jets make it that the event passes the MET cut.

    ``work.pairs`` holds the nodes' acceptances.
    """
    lost = len(work.shares) - 1
    average_rows(work.weights[0, lost], work.pairs[DENSITY], work.half[DENSITY])
    without_jets = _LEAST_ACCEPTANCE + average(work.weights[1, lost], work.half[DENSITY])
    for case in range(3):
        a, b, passing, total = case // 2, case % 2, 0.0, 0.0
        for j in range(lost * a, lost + a):
            is_averaged = False
            for k in range(lost * b, lost + b):
                if work.shares[j, k] > 0:
                    if not is_averaged:
                        average_rows(work.weights[0, j], work.pairs[DENSITY], work.half[DENSITY])
                    is_averaged, total = True, total + work.shares[j, k]
                    passing += work.shares[j, k] * average(work.weights[1, k], work.half[DENSITY])
        totals[a, b] *= (_LEAST_ACCEPTANCE + passing / (total + 1e-300)) / without_jets


@inline
def _gather_chain(
    events: RingEvents, model: RingModel, has_jet: bool, n: int, c: int, work: Workspace
) -> None:
    """Fill the arcs of each jet that has a share. A lost jet blurs the recoil, and so needs fewer."""
    lost, ends, starts = events.jets.shape[1], events.ends[n, c], work.first_arc[c]
    starts[0] = 0
    for j in range(lost + 1):
        share = 0.0
        for k in range(lost + 1):
            share += work.shares[k, j] if c else work.shares[j, k]
        is_unseen = has_jet and j == lost
        starts[j + 1] = starts[j] + (share > 0) * (model.arcs // 3 + 1 if is_unseen else model.arcs)
        if share > 0:
            x, y = (events.jets[n, j, 0], events.jets[n, j, 1]) if j < lost else (0.0, 0.0)
            gather_arcs(
                work.weights[c, j],
                work.moments[c],
                (x + ends[0, 0] + ends[1, 0], y + ends[0, 1] + ends[1, 1]),
                model.unseen_jet * is_unseen,
                starts[j],
                starts[j + 1],
                work.rooms,
                work.arcs[c],
            )


@inline
def _sum_assignments(
    events: RingEvents,
    model: RingModel,
    has_jet: bool,
    n: int,
    met: _Met,
    work: Workspace,
    with_met: Array,
    without_met: Array,
) -> None:
    """The MET's density and its integral, each by [first chain has lost its jet, second has]."""
    lost, own, other = events.jets.shape[1], work.first_arc[0], work.first_arc[1]
    for k in range(4):
        with_met[k // 2, k % 2] = without_met[k // 2, k % 2] = 0
    for j in range(lost + 1):
        start, stop = other[lost + 1], 0
        for k in range(lost + 1):
            if work.shares[j, k] > 0:
                start, stop = min(start, other[k]), other[k + 1]
        if stop == 0:
            continue
        for row in range(PAIR_ROWS):
            average_rows(work.weights[0, j], work.pairs[row], work.half[row])
        overlap_arcs(
            work.arcs[0],
            (own[j], own[j + 1]),
            work.arcs[1],
            (start, stop),
            met.offset,
            (met.errors[0] - met.noise, met.errors[1], met.errors[2] - met.noise),
            model.recoil,
            model.met_tail,
            (met.least, met.noise),
        )
        for k in range(lost + 1):
            share = work.shares[j, k]
            if share > 0:
                a, b = int(j == lost), int(k == lost)
                unseen = model.unseen_jet * (a + b * has_jet)
                recoil = _recoil_at(events, model, n, j, k, unseen, met, work)
                work.recoils[j, k] = met.jacobian * recoil / events.unrelated_met[n, j, k]
                with_met[a, b] += share * work.met[j, k] * work.recoils[j, k]
                without_met[a, b] += share * summed_overlap(work.arcs[1], other[k], other[k + 1])


@inline
def _reconstruct(
    events: RingEvents, model: RingModel, fourth_step: Switch, n: int, work: Workspace, out: Array
) -> None:
    """The likeliest jets, then the likeliest orders for them, and then the likeliest nodes."""
    lost, count, odds = events.jets.shape[1], work.pairs.shape[1], model.lost_jet / (1 - model.lost_jet)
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
                            * work.pairs[DENSITY, first, second]
                            * work.weights[1, k, second]
                        )
                        total += weight
                        if weight > peak:
                            peak, at = weight, (first, second)
                if share * total > best:
                    best, jets, orders, nodes = share * total, (j, k), order, at
    upper = (-1, -1)
    if fourth_step is not None:
        upper = likeliest_upper_jets(events, n, jets[0], jets[1], work)
    for c in range(2):
        out[c, UPPER_JET], out[c, LOWER_JET] = upper[c], jets[c] if jets[c] < lost else -1
        out[c, SWAPPED] = (model.form == RING) * (orders % 2 if c else orders // 2)
        frame, table = work.frames[c, nodes[c] // (2 * model.points)], model.tables[c]
        for axis in range(4):
            out[c, MOMENTUM + axis] = frame[MEANS, axis]
            for row in range(3):
                out[c, MOMENTUM + axis] += table[cell(PLACE + row, nodes[c])] * frame[MEANS + 1 + row, axis]


@kernel
def case_ratios(
    event_arrays: tuple[Any, ...],
    model_parts: tuple[Any, ...],
    work_arrays: tuple[Any, ...],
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

    ``reconstructions[row, chain]`` is filled too, unless it is empty. ``angles[point, chain]`` are the
    tables of ``place_chain``. The first three arguments are
    plain tuples, since numba takes longer to recognise a named one than to evaluate an event.
    """
    events, model, work = RingEvents(*event_arrays), RingModel(*model_parts), Workspace(*work_arrays)
    lost, pairs, accepted = events.jets.shape[1], np.empty(2), np.empty((2, 2))
    jets, with_met, without_met = np.empty((2, 2)), np.empty((2, 2)), np.empty((2, 2))
    least = _IMPOSSIBLE_RECOIL / model.unseen_jet
    for point in range(len(chains)):
        both, detector = chains[point], detectors[point]
        if not both[0, Y] > 0:
            continue
        for c in range(2):
            for row, column in enumerate((ELECTRON_ENERGY, MUON_ENERGY)):
                least_pt = lepton_threshold(model, both[c], detector, column)
                accepted[c, row] = accepted_pairs(model, both[c], angles[point, c], least_pt, work)
        for n in range(start, stop):
            ratios = out[point, n]
            for c in range(2):
                pairs[c] = place_chain(events, model, both[c], detector, angles[point, c], n, c, work)
                if is_lepton(events.end_scale[n, c, 0]):
                    pairs[c] /= accepted[c, events.end_scale[n, c, 0] - ELECTRON_ENERGY]
            is_cascade = pairs[0] * pairs[1] > _NEGLIGIBLE_PAIR or len(reconstructions) > 0
            if not is_cascade and max(pairs[0], pairs[1]) < _NEGLIGIBLE_PAIR:
                continue
            for c in range(2):
                weigh_jets(events, model, both[c], detector, angles[point, c], n, c, work)
            for c in range(2):
                leave_to_other(events, model, n, c, work, work.free[c])
            for c in range(2):
                for j in range(lost + 1):
                    work.upper_chance[c, j], work.upper_mean[c, j] = 0.0, 1.0
                if fourth_step is not None and both[c, G] > 0 and both[c, UPPER_SHARE] > 0:
                    weigh_upper_jets(events, model, both[c], detector, n, c, work.free[c], work)
                found = 0.0 if both[c, Z] > 0 else 1.0
                for j in range(lost):
                    found += events.jet_share[n, c, JET, j] * work.density[c, j]
                ratios[FIRST_ALONE + 2 * c] = events.row_share[n] * pairs[c] * found
                ratios[FIRST_ALONE + 2 * c + 1] = events.row_share[n] * pairs[c]
            if not is_cascade:
                continue
            for c in range(2):
                share_met(events, model, n, c, work.free[c], work)
            _share_assignments(events, fourth_step, both[1, Z] > 0, n, work, jets)
            met = _measured_met(events, model, detector, n)
            if met.least > 0:
                pair_acceptances(
                    work.moments[0], work.moments[1], met.offset, met.errors, met.least, work.pairs[DENSITY]
                )
                _favour_passing_jets(work, jets)
            unshifted = met.value[0] - met.offset[0], met.value[1] - met.offset[1]
            pair_densities(
                work.moments[0], work.moments[1], unshifted, met.errors, met.noise, model.met_tail, work.pairs
            )
            for c in range(2):
                _gather_chain(events, model, both[c, Z] > 0, n, c, work)
            _sum_assignments(events, model, both[1, Z] > 0, n, met, work, with_met, without_met)
            for case in range(4):  # the MET's density is normalised within each
                n_lost = case // 2 + case % 2
                a, b = case // 2, case % 2 if both[1, Z] > 0 else 1
                cascade = (
                    events.row_share[n] * pairs[0] * pairs[1] * jets[a, b] * (0.5 if n_lost == 1 else 1.0)
                )
                ratios[CASCADE_WITHOUT_MET + n_lost] += cascade
                ratios[CASCADE + n_lost] += (
                    cascade * with_met[a, b] / (without_met[a, b] + least * jets[a, b] + 1e-300)
                )
            if len(reconstructions):
                _reconstruct(events, model, fourth_step, n, work, reconstructions[n])
