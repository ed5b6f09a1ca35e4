"""The search for a signal that soft events outnumber, as top pairs with leptons from b hadrons can."""

import numpy as np

from coffea_massfit.inference.search.descent import rough_minima
from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.inference.search.scoring import score_down
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import Y, Z
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.likelihood.reference import leading_pt
from coffea_massfit.model.objective import Objective

_LEAST_SIGNAL = 10  # events, to measure their recoil


def _jet_energy(cost: Likelihood, values: Array) -> float:
    """In GeV and in the frame of Z, the geometric mean over the chains that have a jet; zero if none has."""
    chains = cost.decay.chains(values[None])[0]
    z, y = chains[chains[:, Z] > 0][:, [Z, Y]].T
    return float(((z**2 - y**2) / (2 * z)).prod() ** (1 / len(z))) if len(z) else 0.0


def _of_hardest(model: Objective[Likelihood], best: Minimum) -> Minimum:
    """The minimum if the signal is among the hardest events. The soft ones can hide it from a search."""
    cost, rows = model.cost, model.cost.signal.events.rows
    count = cost.signal_size(model.values(best.point)) * len(cost.weights) / cost.weights.sum()
    hardest = np.sort(rows.by_event(leading_pt(rows))[cost.is_plausible])[-max(round(count), _LEAST_SIGNAL) :]
    return rough_minima(model.changed(cost=cost.among_soft_events(float(np.median(hardest)))))[0]


def among_soft_events(
    model: Objective[Likelihood], best: Minimum, searches: bool
) -> tuple[Objective[Likelihood], Minimum]:
    """The model with the soft events in its reference and the signal's own recoil, and its rough minimum."""
    cost = model.cost
    if searches and _jet_energy(cost, model.values(best.point)):
        # Odds that follow the masses would favour low ones, so they do not choose between the two.
        neutral = model.changed(cost=cost.among_soft_events(0.0).coarse)
        found = [score_down(neutral, start.point, 0.1) for start in (best, _of_hardest(model, best))]
        best = min(found, key=lambda minimum: minimum.value)
    for _ in range(2):
        values = model.values(best.point)
        own = cost.among_soft_events(_jet_energy(cost, values))
        own = own.with_own_recoil(values) if own.signal_size(values) >= _LEAST_SIGNAL else own
        best = score_down(model.changed(cost=own.coarse), best.point, 0.3)
    return model.changed(cost=own), best
