"""The factor of a fourth step, G → Z + jet, above each jet of a chain."""

from coffea_massfit.kinematics.chain import jet_response_at, row_sum
from coffea_massfit.kinematics.compiling import Array, inline
from coffea_massfit.kinematics.coordinates import G, Z
from coffea_massfit.kinematics.fourvectors import load
from coffea_massfit.kinematics.jet_factor import JET_ROWS, PLAIN, density_unit, weigh_upper_jet
from coffea_massfit.kinematics.layout import UPPER, UPPER_SHARE, RingEvent, RingModel, Workspace
from coffea_massfit.kinematics.nodes import cell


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
