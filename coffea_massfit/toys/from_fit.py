"""Events from each component of a fitted mixture."""

from dataclasses import replace

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.costs.interface import EventFits
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.sample.accumulator import columns_of
from coffea_massfit.sample.positive_weights import with_positive_weights
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.weights import weight_per_event
from coffea_massfit.toys.redecay import redecayed

BUILT_IN_PART = "built-in backgrounds"


def _resampled(columns: Columns, chance: Array, size: int) -> Columns:
    """Evenly, so that the draw adds as little noise as it can."""
    running = np.cumsum(chance)
    return columns.take(np.searchsorted(running, (np.arange(size) + 0.5) / size * running[-1]))


def draw_components(
    cost: Likelihood, best: Array, values: Array, events: EventFits, size: int, seed: int
) -> dict[str, Columns]:
    """About ``size`` events by component, in the yields of ``best``, with the signal's at ``values``.

    Their weights add up to the sample's size. A component without any is left out.
    """
    found, accepted = cost.membership(best), cost.signal.events.reference.accepted
    total = cost.weights.sum() / weight_per_event(cost.weights)
    simulated = {background.name: background.sample for background in cost.setup.backgrounds}
    chances = {name: found.chance(name) * cost.weights for name in ("signal", *simulated)}
    chances[BUILT_IN_PART] = (cost.weights - sum(chances.values())).clip(0)
    parts = {}
    for name, chance in chances.items():
        share = chance.sum() / cost.weights.sum()
        if (count := round(size * share)) == 0:
            continue
        if name == "signal":
            lost, tried = found.fractions()["lost_jet"], 2 * count + 50
            # The number that is tried must not depend on ``values``, or one seed would give other events.
            tried *= 3 if accepted.least_met else 1
            columns = redecayed(cost, values, events, accepted, lost, tried, seed)
            columns = columns.take(np.arange(min(count, len(columns))))
        elif name in simulated:
            own = columns_of(with_positive_weights(simulated[name]))
            columns = _resampled(own, own.weight, count)
        else:
            columns = _resampled(cost.columns, chance, count)
        if len(columns):
            parts[name] = replace(columns, weight=np.full(len(columns), total * share / len(columns)))
    return parts
