"""The inputs and the settings of a fit, as they were really used."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from coffea_massfit.inference.calibration.record import Calibration, VariationShift
from coffea_massfit.inference.setup.categories import Category
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.inference.summary import reported_masses
from coffea_massfit.inference.uncertainty.sources import Gathered
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost_interface import Cost
from coffea_massfit.model.objective import Objective
from coffea_massfit.sample.accumulator import columns_of, history_of, recipe_of
from coffea_massfit.sample.merging import is_simulated_sample
from coffea_massfit.sample.normalisation import summary
from coffea_massfit.sample.records.provenance import Source
from coffea_massfit.settings.detector import own_classes
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.version import __version__


def _described(source: Source) -> dict[str, Any]:
    """An input's record, without its hundred means of weights."""
    fields = asdict(source) | {"mass_points": list(source.mass_points)}
    return {name: value for name, value in fields.items() if name != "varied_means"}


def _of_category(
    category: Category,
    cost: Cost,
    shared: Mapping[str, Any],
    defaults: Mapping[str, float],
    varied: Mapping[str, VariationShift],
) -> dict[str, Any]:
    """That of a fit of this category alone, with the ``shared`` options."""
    sample, setup, calibration = category.sample, cost.setup, category.calibration
    history, recipe = (
        history_of(sample),
        recipe_of(sample).model_copy(update={"detector": setup.recipe.detector}),
    )
    described = calibration.describe() if isinstance(calibration, Calibration) else None
    variations = {name: shift.model_dump(mode="json") for name, shift in varied.items()}
    return {
        "version": __version__,
        "settings": recipe.model_dump(mode="json"),
        "options": {
            **shared,
            "use_weights": category.use_weights,
            "uncertainties": dict(category.uncertainties or {}),
            "default_uncertainties": dict(defaults),
            "backgrounds": cost.described_backgrounds(),
            "own_models": [*own_classes(recipe.detector), *(density.name for density in setup.densities)],
        },
        "calibration": described,
        "variations": (described or {}).get("variations", {}) | variations,
        "is_simulation": is_simulated_sample(sample),
        "cutflow": dict(history.cutflow),
        "dropped": history.cutflow.dropped,
        "inputs": [_described(source) for source in history.sources],
        "datasets": summary(columns_of(sample), history.sources),
        "skipped": list(history.skipped),
    }


def _joined(parts: Mapping[str, Any]) -> dict[str, Any]:
    """What holds for all categories. The settings are the first one's, and the calibration the worst."""
    records, (first, *_) = parts.values(), parts.values()
    counts = {key: Counter[str]() for key in ("cutflow", "dropped")}
    for record in records:
        for key, total in counts.items():
            total.update(record[key])
    calibrations = [own["calibration"] for own in records]
    options = {
        key: [item for own in records for item in own["options"][key]]
        for key in ("backgrounds", "own_models")
    }

    def largest(key: str) -> dict[str, float]:
        sizes = [pair for own in records for pair in own["options"][key].items()]
        return {name: max(size for other, size in sizes if other == name) for name, _ in sizes}

    return {
        **first,
        **{key: [item for own in records for item in own[key]] for key in ("inputs", "datasets", "skipped")},
        "cutflow": {
            cut: n for cut, n in counts["cutflow"].items() if all(cut in own["cutflow"] for own in records)
        },
        "dropped": dict(counts["dropped"]),
        "options": first["options"]
        | options
        | {key: largest(key) for key in ("uncertainties", "default_uncertainties")},
        "calibration": max(calibrations, key=lambda own: len(own["flaws"]) if own else 0.5),
        "variations": {
            f"{key} in {name}": own for name, part in parts.items() for key, own in part["variations"].items()
        },
        "is_simulation": all(own["is_simulation"] for own in records),
        "categories": dict(parts),
    }


def provenance(
    categories: Mapping[str, Category],
    model: Objective,
    options: Options,
    start: Array | None,
    sources: Gathered,
) -> dict[str, Any]:
    """``Result.provenance``."""
    cost, cap = model.cost, model.cost.parts[0].setup.cap
    is_balanced = model.constraints and not cost.kind.is_probabilistic
    shared = {
        "combinations": options.combinations,
        "cap": None if cap == math.inf else cap,
        "xi2_max": options.xi2_max,
        "constraint_scale": model.constraint_scale if is_balanced else options.constraint_scale,
        "start": None if start is None else reported_masses(model, start).tolist(),
        "spin": cost.decay.angles.name,
        "built_in_backgrounds": options.built_in_backgrounds,
        "control_regions": [control.name for control in cost.parts[0].setup.controls],
    }
    parts = {
        name: _of_category(category, part, shared, defaults, varied)
        for (name, category), part, defaults, varied in zip(
            categories.items(), cost.parts, sources.defaults, sources.backgrounds
        )
    }
    return parts[PLAIN] if PLAIN in parts else _joined(parts)
