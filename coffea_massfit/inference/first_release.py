"""Results that the first release pickled, as ``coffea.util.save`` does."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coffea_massfit.inference.options import Options, build_model
from coffea_massfit.inference.result import Result
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.sample.provenance import Recipe


def migrated(state: dict[str, Any]) -> Result:
    """With today's model of the same events in the place of the pickled one."""
    old = state.pop("_objective", None)
    result = Result(**state, quotable=state["topology"].names * state["valid"], stored_version=1)
    if old is None:
        return result
    stored = result.provenance["options"]
    recipe = getattr(old.cost, "recipe", None) or Recipe(**result.provenance["settings"])
    sample = Sample(old.cost.columns, recipe.model_copy(update={"topology": result.topology}))
    cap = stored["cap"] or (None if result.intervals else math.inf)
    options = Options(
        result.method, combinations=stored["combinations"], cap=cap, use_weights=stored["use_weights"]
    )
    fixed = {name: result.estimates[name].value for name in result.fixed}
    model = build_model(sample, options, old.constraints, fixed)
    model = model.changed(
        constraint_scale=old.constraint_scale, distortion=partial(np.multiply, old.response)
    )
    return replace(result, model=model, best_values=np.array(result.masses))
