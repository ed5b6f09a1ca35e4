"""One event's likelihood ratios under each of the signal's cases, and its likeliest reconstruction."""

import math
import threading
from typing import Any, cast

import numpy as np

from coffea_massfit.kinematics.chain_weights import (
    ELECTRON_ENERGY,
    JET,
    JET_ENERGY,
    JET_RESOLUTION,
    MUON_ENERGY,
    SOFT_MET,
    UPPER_SHARE,
    RingEvents,
    RingModel,
    Workspace,
    leave_to_other,
    outside_veto,
    place_chain,
    share_met,
    weigh_jets,
    weigh_upper_jets,
)
from coffea_massfit.kinematics.compiling import Array, inline, kernel, leaf
from coffea_massfit.kinematics.coordinates import G, Y, Z
from coffea_massfit.kinematics.jet_factor import JET_ROWS
from coffea_massfit.kinematics.met_factor import (
    ARC_ROWS,
    ARC_STRIDE,
    Symmetric,
    accepted_recoil,
    pair_densities,
)
from coffea_massfit.kinematics.nodes import PLACE, RING, STRIDE, cell
from coffea_massfit.kinematics.ring import FRAME_ROWS, MEANS, NODE_ROWS

# The cases, each as a ratio to the reference. Add the number of lost jets to any of them.
CASCADE, CASCADE_WITHOUT_MET, FIRST_ALONE, SECOND_ALONE, CASES = 0, 3, 6, 8, 10
# A reconstruction's columns: the upper jet and the jet (−1 if lost), whether the ends swap, and p_Y.
UPPER_JET, LOWER_JET, SWAPPED, MOMENTUM, RECONSTRUCTION_COLUMNS = 0, 1, 2, 3, 7
# ``met_parts``: two covariances, the jets' summed momentum, and the least variance.
SOFT, OF_JETS, JET_SUM, FLOOR = 0, 3, 6, 8

_BY_THREAD = threading.local()
_NEGLIGIBLE_PAIR = 1e-9
_NEGLIGIBLE_ASSIGNMENT = 3e-3


@inline
def _weigh_met(
    events: RingEvents, detector: Array, n: int, work: Workspace
) -> tuple[tuple[float, float], Symmetric]:
    """Fill the pairs of nodes; return the MET's offset by the jet scale, and its noise."""
    parts, soft, jets = (
        events.met_parts[n],
        math.exp(2 * detector[SOFT_MET]),
        math.exp(2 * detector[JET_RESOLUTION]),
    )
    noise = (
        soft * parts[SOFT] + jets * parts[OF_JETS],
        soft * parts[SOFT + 1] + jets * parts[OF_JETS + 1],
        soft * parts[SOFT + 2] + jets * parts[OF_JETS + 2],
    )
    excess = math.exp(-detector[JET_ENERGY]) - 1
    offset = excess * parts[JET_SUM], excess * parts[JET_SUM + 1]
    met = events.met[n, 0] - offset[0], events.met[n, 1] - offset[1]
    pair_densities(work.moments[0], work.moments[1], met, noise, soft * parts[FLOOR], work.pairs)
    return offset, noise


@inline
def _visible(events: RingEvents, n: int, j: int, k: int, axis: int) -> float:
    ends, lost = events.ends, events.jets.shape[1]
    total: float = ends[n, 0, 0, axis] + ends[n, 0, 1, axis] + ends[n, 1, 0, axis] + ends[n, 1, 1, axis]
    return (
        total
        + (events.jets[n, j, axis] if j < lost else 0.0)
        + (events.jets[n, k, axis] if k < lost else 0.0)
    )


@leaf
def _sum_assignments(
    events: RingEvents,
    model: RingModel,
    chains: Array,
    n: int,
    offset: tuple[float, float],
    noise: Symmetric,
    pairs: float,
    work: Workspace,
    out: Array,
) -> None:
    """Both chains, with each jet found or lost. The MET's density is normalised within each of these."""
    lost, has_jet = events.jets.shape[1], chains[1, Z] > 0
    for case in range(4):
        first_lost, second_lost = case // 2, case % 2
        firsts = range(lost * first_lost, lost + first_lost)
        seconds = range(lost, lost + 1) if second_lost or not has_jet else range(lost)
        jets = with_met = without_met = 0.0
        for j in firsts:
            for k in seconds:
                jets += events.assignment_share[n, j, k] * work.density[0, j] * work.density[1, k]
        unseen = model.unseen_jet * (first_lost + second_lost * has_jet)
        for j in firsts:
            for k in seconds:
                share = events.assignment_share[n, j, k] * work.density[0, j] * work.density[1, k]
                share -= _NEGLIGIBLE_ASSIGNMENT * jets  # a taper, so that the cost stays continuous
                if share > 0:
                    seen = _visible(events, n, j, k, 0), _visible(events, n, j, k, 1)
                    with_met += share * work.met[j, k] * events.recoil_ratio[n, j, k]
                    without_met += share * accepted_recoil(
                        work.arcs[0, j],
                        work.arcs[1, k],
                        model.arcs,
                        offset,
                        seen,
                        noise,
                        model.recoil,
                        unseen,
                        model.least_met,
                    )
        both = pairs * jets * (1.0 if first_lost == second_lost else 0.5)
        out[CASCADE_WITHOUT_MET + first_lost + second_lost] += both
        out[CASCADE + first_lost + second_lost] += both * with_met / (without_met + 1e-300)


@leaf
def _reconstruct(events: RingEvents, model: RingModel, n: int, work: Workspace, out: Array) -> None:
    """The likeliest jets, then the likeliest orders for them, and then the likeliest nodes."""
    lost, count, odds = events.jets.shape[1], len(work.pairs), model.lost_jet / (1 - model.lost_jet)
    best, jets, orders, nodes, points = -1.0, (lost, lost), 0, (0, 0), model.points
    for j in range(lost + 1):
        for k in range(lost + 1):
            share = events.assignment_share[n, j, k] * work.density[0, j] * work.density[1, k]
            share *= (
                events.recoil_ratio[n, j, k] * (odds if j == lost else 1.0) * (odds if k == lost else 1.0)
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
                            * work.pairs[first, second]
                            * work.weights[1, k, second]
                        )
                        total += weight
                        if weight > peak:
                            peak, at = weight, (first, second)
                if share * total > best:
                    best, jets, orders, nodes = share * total, (j, k), order, at
    for c in range(2):
        out[c, UPPER_JET], out[c, LOWER_JET] = work.best_upper[c, jets[c]], jets[c] if jets[c] < lost else -1
        out[c, SWAPPED] = (model.form == RING) * (orders % 2 if c else orders // 2)
        frame, table = work.frames[c, nodes[c] // (2 * model.points)], model.tables[c]
        for axis in range(4):
            out[c, MOMENTUM + axis] = frame[MEANS, axis]
            for row in range(3):
                out[c, MOMENTUM + axis] += table[cell(PLACE + row, nodes[c])] * frame[MEANS + 1 + row, axis]


def workspace(places: int, count: int) -> tuple[Array, ...]:
    """This thread's own, as a plain tuple. Nothing in it is read before it is written."""
    made = vars(_BY_THREAD)
    if (key := f"{places} {count}") not in made:
        made[key] = tuple(_new_workspace(places, count))
    return cast(tuple[Array, ...], made[key])


def _new_workspace(places: int, count: int) -> Workspace:
    def rows(*shape: int) -> Array:
        return np.zeros(shape, np.float32)

    return Workspace(
        ends=np.zeros((2, 4)),
        sigma=np.zeros(2),
        frames=np.zeros((2, 2, FRAME_ROWS, 4)),
        nodes=rows(2, NODE_ROWS * STRIDE),
        jet_rows=rows(2, places + 1, JET_ROWS * STRIDE),
        density=np.zeros((2, places + 1)),
        free=np.zeros((2, places)),
        weights=rows(2, places + 1, count),
        upper=rows(count),
        best_upper=np.full((2, places + 1), -1),
        moments=rows(2, JET_ROWS * STRIDE),
        arcs=rows(2, places + 1, ARC_ROWS * ARC_STRIDE),
        pairs=rows(count, count),
        half=rows(places + 1, count),
        met=rows(places + 1, places + 1),
    )


@kernel
def case_ratios(
    event_arrays: tuple[Any, ...],
    model_parts: tuple[Any, ...],
    work_arrays: tuple[Any, ...],
    chains: Array,
    detectors: Array,
    start: int,
    stop: int,
    out: Array,
    reconstructions: Array,
) -> None:
    """Add to ``out[point, row, case]`` for the rows from ``start`` to ``stop``.

    ``reconstructions[row, chain]`` is filled too, unless it is empty. The first three arguments are
    plain tuples, since numba takes longer to recognise a named one than to evaluate an event.
    """
    events, model, work = RingEvents(*event_arrays), RingModel(*model_parts), Workspace(*work_arrays)
    first, second, lost = work.weights[0], work.weights[1].T, events.jets.shape[1]
    pairs, accepted = np.ones(2), np.ones(2)
    for point in range(len(chains)):
        both, detector = chains[point], detectors[point]
        if not both[0, Y] > 0:
            continue
        for c in range(2):
            accepted[c] = (
                outside_veto(model, both[c])
                if events.end_scale[0, c, 0] in (ELECTRON_ENERGY, MUON_ENERGY)
                else 1.0
            )
        for n in range(start, stop):
            ratios = out[point, n]
            for c in range(2):
                pairs[c] = place_chain(events, model, both[c], detector, n, c, work) / accepted[c]
            is_cascade = pairs[0] * pairs[1] > _NEGLIGIBLE_PAIR or len(reconstructions) > 0
            if not is_cascade and max(pairs[0], pairs[1]) < _NEGLIGIBLE_PAIR:
                continue
            for c in range(2):
                weigh_jets(events, model, both[c], detector, n, c, work)
            for c in range(2):
                leave_to_other(events, model, n, c, work, work.free[c])
            for c in range(2):
                for j in range(lost + 1):
                    work.best_upper[c, j] = -1
                if both[c, G] > 0 and both[c, UPPER_SHARE] > 0:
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
            offset, noise = _weigh_met(events, detector, n, work)
            np.dot(first, work.pairs, work.half)
            np.dot(work.half, second, work.met)
            _sum_assignments(
                events, model, both, n, offset, noise, events.row_share[n] * pairs[0] * pairs[1], work, ratios
            )
            if len(reconstructions):
                _reconstruct(events, model, n, work, reconstructions[n])
