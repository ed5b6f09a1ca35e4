"""Whether the events hold a cascade at all."""

import math

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost_interface import Cost
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.webber.mixing import mixed_events

CLEAR_MARGIN = 0.5  # a score this far above the least is beyond doubt
_TESTED_EVENTS, _MIXED_EVENTS = 1000, 500


def cascade_score(cost: Cost, values: Array) -> float:
    """The score of a rank test against mixed events, in which the best-fitting ones count most.

    It is a linear rank statistic in units of its deviation (Hájek and Šidák, Theory of Rank Tests, 1967). It
    is no significance, because the masses were fitted to the same events; ``mf.significance`` gives one.
    """
    cost = cost.for_ranking(values).part(_TESTED_EVENTS)
    weights = cost.weights
    mixed = mixed_events(cost.columns, weights, cost.decay.topology, math.ceil(_MIXED_EVENTS / len(weights)))
    if len(mixed) == 0:
        return 0.0
    real, chance = cost.scores(values), cost.on(mixed, np.ones(len(mixed))).scores(values)
    order = np.argsort(chance)
    below = np.append(0, np.cumsum(mixed.weight[order])) / mixed.weight.sum()
    rank = sum(below[np.searchsorted(chance[order], real, side)] for side in ("left", "right")) / 2
    # The cube of a uniform rank has a mean of 1/4 and a variance of 9/112.
    variance = 9 / 112 * (1 / effective_size(weights) + 1 / effective_size(mixed.weight))
    return float((np.average(rank**3, weights=weights) - 1 / 4) / np.sqrt(variance))
