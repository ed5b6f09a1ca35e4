"""A chunk's sum of weights before any cut, and its mass points."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from coffea_massfit.events.io.branches import Branches
from coffea_massfit.events.schema.branch_map import id_branches
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.building.sums import per_event, sum_before_cuts, unknown_sum, varied_means
from coffea_massfit.sample.records.provenance import Recipe

TOTALS = "massfitFileTotals"  # in a chunk's metadata
MODEL_PREFIX = "GenModel_"
_RECORDED_POINTS = 3


def mass_points(branches: Iterable[str]) -> tuple[str, ...]:
    """Those of a signal grid's flags."""
    return tuple(name.removeprefix(MODEL_PREFIX) for name in branches if name.startswith(MODEL_PREFIX))


def is_of_model(branches: Branches, model: str) -> Array:
    """Per event. A file has no flag for a point of which it has no events."""
    flag = MODEL_PREFIX + model
    return (
        per_event(branches[flag]) > 0 if flag in branches and len(branches) else np.zeros(len(branches), bool)
    )


def _sum_before_cuts(branches: Branches, recipe: Recipe, model: str) -> dict[str, Any]:
    """For the weight that is really used."""
    metadata, weight = branches.metadata, id_branches(branches, recipe, strict=False).get("weight")
    if weight is None and recipe.ntuple.weight:
        return unknown_sum(f"the hook makes the weight {recipe.ntuple.weight}")

    def read(name: str) -> Array | None:
        if name not in branches:
            return None
        return per_event(branches[name]) if len(branches) else np.zeros(0)

    counted = is_of_model(branches, model) if model else np.ones(len(branches), bool)
    n_read = metadata.get("entrystop", 0) - metadata.get("entrystart", 0)
    return sum_before_cuts(read, counted, n_read, metadata.get(TOTALS), weight, model)


def bookkeeping(branches: Branches, recipe: Recipe, model: str) -> dict[str, Any]:
    """The fields of a ``Source``, from ``branches`` that no hook has touched."""
    # A slice of a grid keeps the flags of points of which it has no event.
    points = (
        name
        for name in mass_points(branches)
        if name == model or (not model and is_of_model(branches, name).any())
    )
    return _sum_before_cuts(branches, recipe, model) | {
        "model": model,
        "mass_points": tuple(islice(points, _RECORDED_POINTS)),
        "varied_means": varied_means(branches.metadata.get(TOTALS), recipe.ntuple.varied_weights, model),
    }
