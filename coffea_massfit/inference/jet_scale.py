"""The shift of the masses under a change of the jet energy scale."""

import math
from dataclasses import replace

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.search.descent import descend
from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.inference.summary import reported_masses
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost_interface import Cost
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.masses import named
from coffea_massfit.model.parameters.nuisances import Shift

_EVENTS = 2000  # the shift hardly depends on which events measure it


def require_jet_scale(uncertainty: float | None) -> None:
    """Raises unless it is None or a sensible fraction."""
    if uncertainty is not None and not 0 < uncertainty < 0.5:
        raise SettingsError(f"jet_scale_uncertainty is a fraction such as 0.02, not {uncertainty!r}")


def with_jet_scale_shift(
    result: Result, model: Objective, best: Minimum, uncertainty: float | None
) -> Result:
    """Half the change of each mass between jets scaled down and up, with the MET following if it does."""
    if uncertainty is None:
        return result
    model = model.on_at_most(_EVENTS)

    def shifted(cost: Cost, change: float) -> Cost:
        # The weight column carries the fit's weights through, in case an event turns singular.
        columns = replace(cost.columns, weight=cost.weights)
        columns = Shift(jet_scale=math.log1p(change)).of_events(columns, cost.setup.recipe)
        return cost.on(columns, columns.weight)

    def refit(change: float) -> Array:
        changed = model.changed(cost=model.cost.each(lambda cost: shifted(cost, change)))
        return reported_masses(model, model.values(descend(changed, best.point).point))

    shift = named(result.names, (refit(uncertainty) - refit(-uncertainty)) / 2)
    return replace(result, jet_scale_uncertainty=uncertainty, jet_scale_shift=shift)
