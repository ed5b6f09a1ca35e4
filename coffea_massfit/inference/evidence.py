"""The figures on which a fit is judged: its score against mixed events, and its goodness of fit."""

import math
from collections.abc import Callable, Sequence
from operator import methodcaller

import numpy as np
from scipy.special import chdtrc

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.model.costs import Cost
from coffea_massfit.model.objective import Summed
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.webber.relative import mixed_events

_TESTED_EVENTS, _MIXED_EVENTS = 1000, 500
# For each event of two short chains, which says so little that noise must not add to that.
_MIXED_FOR_SHORT = 5
CLEAR_MARGIN = 0.5  # a score this far above the least is beyond doubt


def _ranks(cost: Cost, mixed: Columns, scores: Callable[[Cost], Array]) -> tuple[Array, Array, Array]:
    """Each event's rank among the ``mixed`` events, from 0 to 1; and the weights of both."""
    if len(mixed) == 0:
        return np.zeros(0), np.zeros(0), np.zeros(0)
    real, chance = scores(cost), scores(cost.on(mixed, np.ones(len(mixed))))
    order = np.argsort(chance)
    below = np.append(0, np.cumsum(mixed.weight[order])) / mixed.weight.sum()
    rank = sum(below[np.searchsorted(chance[order], real, side)] for side in ("left", "right")) / 2
    return np.asarray(rank), cost.weights, mixed.weight * cost.weights.sum() / mixed.weight.sum()


def _rank_score(cost: Summed, scores: Sequence[Callable[[Cost], Array]], *, only_met: bool = False) -> float:
    """The score of a rank test of each category's ``scores``, in which the highest count most.

    It is a linear rank statistic in units of its deviation (Hájek and Šidák, Theory of Rank Tests, 1967).
    """
    cost, topology = cost.part(_TESTED_EVENTS), cost.decay.topology
    per_event = max(math.ceil(_MIXED_EVENTS / len(cost.weights)), _MIXED_FOR_SHORT * topology.is_short)
    found = [
        _ranks(
            part, mixed_events(part.columns, part.weights, topology, per_event, only_met=only_met), of_part
        )
        for part, of_part in zip(cost.parts, scores)
    ]
    rank, weights, of_mixed = map(np.concatenate, zip(*found))
    if len(rank) == 0:
        return 0.0
    # The cube of a uniform rank has a mean of 1/4 and a variance of 9/112.
    variance = 9 / 112 * (1 / effective_size(weights) + 1 / effective_size(of_mixed))
    return float((np.average(rank**3, weights=weights) - 1 / 4) / np.sqrt(variance))


def cascade_score(cost: Summed, values: Array) -> float:
    """How much better the events fit a cascade at these ``values`` than mixed events do.

    It is no significance, because the masses were fitted to the same events; ``mf.significance`` gives one.
    """
    ranked = cost.with_parts([part.for_ranking(apparent) for part, apparent in cost.at(values)])
    return _rank_score(ranked, [methodcaller("scores", apparent) for _, apparent in cost.at(values)])


def balance_score(cost: Summed) -> float:
    """How much better each event's MET balances its chains' last particles than another event's does."""

    def balance(part: Cost) -> Array:
        visible = part.columns.p4[part.columns.last_two()][..., :2].sum(axis=(1, 2))
        return np.asarray(
            -transverse(part.columns.met + visible) / (transverse(part.columns.met) + transverse(visible))
        )

    return _rank_score(cost, [balance] * len(cost.parts), only_met=True)


def goodness_of_fit(cost: Summed, values: Array) -> float | None:
    """The p-value of the fit, if the cost has one. Categories join by Fisher's method."""
    if (misfit := cost.misfit(values)) is not None:
        return misfit.p_value()
    found = [p for part, apparent in cost.at(values) if (p := part.p_value(apparent)) is not None]
    return float(chdtrc(2 * len(found), -2 * np.log(np.add(found, 1e-300)).sum())) if found else None
