"""Whether the events that a fit sets aside hold a cascade of their own.

A rival shares most masses with the fitted cascade. A spectrum that shares none passes for background.
"""

from dataclasses import replace

import numpy as np

from coffea_massfit.inference.checks.evidence import CLEAR_MARGIN, cascade_score
from coffea_massfit.inference.checks.rivals import refitted
from coffea_massfit.inference.records.parts import SECOND_CASCADE_CHECK, Check
from coffea_massfit.inference.search.starts import basins
from coffea_massfit.inference.setup.building import objective_of
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.backgrounds.built_in import SOFT_EVENTS
from coffea_massfit.model.objective import Objective
from coffea_massfit.sample.weights import some_rows

_FEWEST, _MOST = 15, 150  # of the events that are set aside, to be searched
_LEAST_SHARE = 0.15  # of the signal: any true cascade has a few such events


def _moves_without(model: Objective[Likelihood], values: Array, is_aside: Array) -> Array:
    """How far the masses at ``values`` move in GeV, if those events are left out."""
    fitted = dict(zip(model.parameters.names, values))
    found = []
    for part in (model.cost, model.cost.where(~is_aside)):
        objective, best = refitted(model.changed(cost=part), fitted)
        found.append(objective.values(best.point))
    return np.asarray(found[1] - found[0])


def doubt_about_second_cascade(model: Objective[Likelihood], values: Array) -> Check | None:
    """A doubt if the events that neither the signal nor a background of its own shape explains are
    clearly a cascade.
    """
    cost, members = model.cost, [part.category.membership(own) for part, own in model.cost.at(values)]
    chance = np.concatenate(
        [member.chance(member.remainder) + member.chance(SOFT_EVENTS) for member in members]
    )
    is_aside = (chance > 0.5) & (cost.weights > 0)
    is_slight = cost.weights[is_aside].sum() < _LEAST_SHARE * cost.signal_size(values)
    if is_slight or not _FEWEST <= is_aside.sum() < len(is_aside):
        return None
    aside = cost.where(np.isin(np.arange(len(is_aside)), some_rows(cost.columns, is_aside, _MOST)))
    second = objective_of(
        aside.each(
            lambda likelihood: likelihood.build(
                likelihood.columns,
                likelihood.weights,
                replace(likelihood.setup, backgrounds=(), controls=(), has_built_in=True),
            )
        )
    )
    at = second.values(basins(second)[0].point)
    if (score := cascade_score(second.cost, at)) < second.cost.kind.least_score + CLEAR_MARGIN:
        return None
    names = cost.decay.masses
    masses = ", ".join(f"{name} = {mass:.0f}" for name, mass in zip(names, at))
    moves = zip(names, _moves_without(model, values, is_aside))
    sentence = (
        f"It is doubtful that there is only one cascade: the {is_aside.sum()} events that the fit sets aside "
        f"have one of their own, near {masses} GeV, with a score of {score:.1f}. Leaving them out would move "
        f"{', '.join(f'{name} by {move:+.0f}' for name, move in moves)} GeV. Separate the two with a cut, or "
        "declare a simulation of the other as a background."
    )
    return Check(SECOND_CASCADE_CHECK, "doubtful", score, sentence)
