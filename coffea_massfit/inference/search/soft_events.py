"""The search for a signal that soft events outnumber, as top pairs with leptons from b hadrons can."""

import numpy as np

from coffea_massfit.inference.search.descent import polish, rough_minima
from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.inference.search.scoring import score_down
from coffea_massfit.inference.setup.first_guess import guess_for
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.space import Parameters
from coffea_massfit.model.preparation.soft_events import leading_pt

_LEAST_SIGNAL = 10  # events, to measure their recoil
_MARGIN = 3.0  # in the cost: the finer likelihood may still prefer such a minimum
_SEARCHED = 1.5  # times as many of the hardest events as seem to be signal


def _of_hardest(model: Objective[Likelihood], best: Minimum) -> list[Minimum]:
    """The lowest minima of the hardest events. The soft ones can hide those from a search."""
    cost, space, rows = model.cost, model.parameters, model.cost.signal.events.rows
    share = cost.signal_size(model.values(best.point)) / cost.weights.sum()
    count = max(share * len(cost.weights), _LEAST_SIGNAL)
    pt = rows.by_event(leading_pt(rows)) * cost.is_plausible
    hardest = np.sort(np.argsort(-pt)[: min(round(_SEARCHED * count), cost.is_plausible.sum())])
    few = cost.among_soft_events(float(np.quantile(pt[hardest], 1 - 0.5 / _SEARCHED)))
    few = few.on(cost.columns.take(hardest), cost.weights[hardest])
    own = Parameters(cost.decay.coordinates(space.fixed, guess_for(few)), space.others, space.held)
    minima = rough_minima(model.changed(cost=few, parameters=own), thorough=True)[:2]
    return [minimum._replace(point=space.point(own.values(minimum.point[None])[0])) for minimum in minima]


def among_soft_events(
    model: Objective[Likelihood], best: Minimum, searches: bool
) -> tuple[Objective[Likelihood], list[Minimum]]:
    """The model with the soft events in its reference and the signal's own recoil, and its rough minima."""
    cost, minima = model.cost, [best]
    if searches and cost.jet_energy(model.values(best.point)):
        # Odds that follow the masses would favour low ones, so they do not choose the jets' energy.
        neutral = model.changed(cost=cost.among_soft_events(0.0).coarse)
        hardest = _of_hardest(model, best)
        found = [score_down(neutral, start.point, 0.3) for start in (best, *hardest)]
        minima = [min(found, key=lambda minimum: minimum.value), *hardest]
    for _ in range(2):
        values = model.values(minima[0].point)
        own = cost.among_soft_events(cost.jet_energy(values))
        own = own.with_own_recoil(values) if own.signal_size(values) >= _LEAST_SIGNAL else own
        minima = polish(model.changed(cost=own.coarse), minima, within=0.3, margin=_MARGIN)
    return model.changed(cost=own), minima
