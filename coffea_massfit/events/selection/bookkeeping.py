"""A chunk's sum of weights before any cut, and its mass points."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from coffea_massfit.events.io.branches import Branches
from coffea_massfit.events.io.formats import FileTotals
from coffea_massfit.events.schema.branch_map import id_branches
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.building.jagged import flatten
from coffea_massfit.sample.records.provenance import Recipe

TOTALS = "massfitFileTotals"  # in a chunk's metadata
MODEL_PREFIX = "GenModel_"
_GENERATOR_WEIGHT, SKIM_FACTOR = "genWeight", "skimRescaleGenWeight"
_SUM, _COUNT = "genEventSumw", "genEventCount"
_RECORDED_POINTS = 3


def mass_points(branches: Iterable[str]) -> tuple[str, ...]:
    """Those of a signal grid's flags."""
    return tuple(name.removeprefix(MODEL_PREFIX) for name in branches if name.startswith(MODEL_PREFIX))


def _values(branches: Branches, name: str) -> Array:
    if len(branches) == 0:
        return np.zeros(0)
    starts, _, content = flatten(branches[name])
    return np.asarray(np.nan_to_num(content[starts].astype(float), posinf=0, neginf=0))


def is_of_model(branches: Branches, model: str) -> Array:
    """Per event. A file has no flag for a point of which it has no events."""
    flag = MODEL_PREFIX + model
    return _values(branches, flag) > 0 if flag in branches else np.zeros(len(branches), bool)


def _in_runs(runs: Mapping[str, float], name: str, model: str) -> float | None:
    """NanoAODv6 ends the name with an underscore, and a grid has one for each point."""
    of_points = {key: value for key, value in runs.items() if key.startswith(f"{name}_") and key[-1] != "_"}
    if model:
        return of_points.get(f"{name}_{model}", 0.0) if of_points else None
    if total := runs.get(name) or runs.get(f"{name}_"):
        return total
    return sum(of_points.values()) if of_points else runs.get(name, runs.get(f"{name}_"))


def sum_in_runs(totals: FileTotals, weight: str | None, model: str) -> tuple[float | None, str]:
    """The whole file's sum for this ``weight`` from its Runs tree, and its origin or why there is none."""
    if weight not in (None, _GENERATOR_WEIGHT):
        return None, f"the Runs tree sums {_GENERATOR_WEIGHT}, but the weight is {weight}"
    name = _SUM if weight else _COUNT
    if (total := _in_runs(totals.runs, name, model)) is not None:
        return total, f"Runs.{name}"
    return None, f"the Runs tree has no {name}" + (f"_{model}" if model else "")


def _sum_before_cuts(branches: Branches, recipe: Recipe, model: str) -> tuple[float | None, str]:
    """For the weight that is really used; and its origin, or why there is none."""
    metadata, weight = branches.metadata, id_branches(branches, recipe, strict=False).get("weight")
    if weight is None and recipe.ntuple.weight:
        return None, f"the hook makes the weight {recipe.ntuple.weight}"
    totals: FileTotals | None = metadata.get(TOTALS)
    if totals is None:
        return None, "its file could not be asked whether it is a skim"
    n_read = metadata["entrystop"] - metadata["entrystart"]
    if totals.runs:
        total, origin = sum_in_runs(totals, weight, model)
        if total is not None:
            return total * (n_read / totals.n_entries if totals.n_entries else 1), origin
        if _in_runs(totals.runs, _COUNT, "") != totals.n_entries:  # it may be a skim
            return None, origin
    if len(branches) != n_read:
        return None, "its events were cut before they reached the processor"
    weights = _values(branches, weight) if weight else np.ones(len(branches))
    weights = weights * is_of_model(branches, model) if model else weights
    if SKIM_FACTOR not in branches:
        return float(weights.sum()), "the events"
    if weight != _GENERATOR_WEIGHT or model:
        return None, f"{SKIM_FACTOR} restores only the sum of {_GENERATOR_WEIGHT} over all events"
    return float(weights @ _values(branches, SKIM_FACTOR)), f"the events, times {SKIM_FACTOR}"


def bookkeeping(branches: Branches, recipe: Recipe, model: str) -> dict[str, Any]:
    """The fields of a ``Source``, from ``branches`` that no hook has touched."""
    total, origin = _sum_before_cuts(branches, recipe, model)
    points = [name for name in mass_points(branches) if name == model or not model]
    return {
        "sum_of_weights": total,
        "sum_origin": origin,
        "model": model,
        "mass_points": tuple(points[:_RECORDED_POINTS]),
    }
