"""The shift of the masses under a change of the jet energy scale."""

from dataclasses import replace

import numpy as np

from coffea_massfit.fitting.objective import Minimum, Objective
from coffea_massfit.fitting.searching import descend
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.candidates import JET_KINDS, slot_layout
from coffea_massfit.sample.provenance import Recipe

_EVENTS = 2000  # the shift hardly depends on which events measure it


def jet_scale_shift(objective: Objective, best: Minimum, recipe: Recipe, uncertainty: float) -> Array:
    """Half the change of each mass between jets scaled down and up, with the MET following if it does."""
    objective = objective.on_at_most(_EVENTS)
    columns, is_jet = objective.cost.columns, np.zeros((objective.cost.columns.p4.shape[1], 1))
    for kind, slots in slot_layout(recipe).items():
        is_jet[slots.start : slots.stop] = kind in JET_KINDS

    def refit(change: float) -> Array:
        moved = change * is_jet * columns.p4
        met = columns.met - recipe.detector.met_follows_objects * moved[..., :2].sum(axis=1)
        # The weight column carries the fit's weights through, in case an event turns singular.
        shifted = replace(columns, p4=columns.p4 + moved, met=met, weight=objective.cost.weights).solved()
        changed = objective.changed(cost=objective.cost.on(shifted, shifted.weight))
        return objective.masses(descend(changed, best.point).point)

    return np.asarray((refit(uncertainty) - refit(-uncertainty)) / 2)
