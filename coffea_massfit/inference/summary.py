"""From a model's minima and draws to a result."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from coffea_massfit.inference.evidence import cascade_score, goodness_of_fit
from coffea_massfit.inference.results import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.costs import Cost
from coffea_massfit.model.masses import Masses, named
from coffea_massfit.model.objective import Objective
from coffea_massfit.records import MET_RESPONSE_ERROR, Estimate, Goodness, Solution
from coffea_massfit.sample.accumulator import columns_of, history_of, recipe_of
from coffea_massfit.sample.merging import is_simulated_sample
from coffea_massfit.sample.normalisation import summary
from coffea_massfit.sample.provenance import Source
from coffea_massfit.search.minimisers import Minimum
from coffea_massfit.settings.detector import user_classes
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.calibration import Calibration, VariationShift
from coffea_massfit.setup.categories import Category
from coffea_massfit.setup.options import Options, has_likelihood
from coffea_massfit.uncertainty.correction import Applied
from coffea_massfit.uncertainty.posterior import Posterior
from coffea_massfit.uncertainty.sources import Gathered
from coffea_massfit.uncertainty.systematics import cost_axes, in_values, probes, pull_of
from coffea_massfit.version import __version__

if TYPE_CHECKING:
    from coffea_massfit.likelihood.cost import Likelihood

_DISTINCT = 0.03  # of a mass


def reported_masses(model: Objective, values: Array) -> Array:
    """The masses that a result gives, in GeV, from values along the last axis."""
    decay = model.cost.decay
    return values[..., [decay.masses.index(name) for name in decay.reported]]


def _estimates(
    model: Objective, values: Array, posterior: Posterior | None
) -> tuple[dict[str, Estimate], Array | None]:
    """Every quantity with its interval, and their covariance."""
    decay = model.cost.decay
    best = {name: float(value) for name, value in decay.quantities(values).items()}
    if posterior is None:
        return {name: Estimate(value) for name, value in best.items()}, None
    drawn = decay.quantities(posterior.draws)
    estimates = {
        name: Estimate(value, *posterior.interval(drawn[name], value)) for name, value in best.items()
    }
    return estimates, posterior.covariance(np.stack(list(drawn.values()), axis=1))


def _alternatives(model: Objective, minima: list[Minimum], spread: Array) -> Iterator[Solution]:
    """Minima nearly as deep as the best, whose masses its intervals do not already span."""
    best, *others = (reported_masses(model, model.values(minimum.point)) for minimum in minima)
    apart = np.maximum(spread, _DISTINCT * best.clip(np.median(best)))
    for masses, minimum in zip(others, minima[1:]):
        if minimum.value < model.cost.competing_cost(minima[0].value) and (abs(masses - best) > apart).any():
            yield Solution(named(model.cost.decay.reported, masses), minimum.value)


def _breakdown(model: Objective, posterior: Posterior, errors: Array) -> dict[str, Masses]:
    """The sources add in quadrature to the whole error."""
    parts = {name: abs(reported_masses(model, impact)) for name, impact in posterior.impacts.items()}
    assert posterior.statistical_variances is not None  # only stored results lack them
    least = reported_masses(model, posterior.statistical_variances)
    systematic = sum(part**2 for part in parts.values())
    statistical = np.sqrt(np.maximum(errors**2 - systematic, np.minimum(least, errors**2)))
    # The impacts are slopes at the best fit, and the draws feel the valley bend.
    parts = {
        name: part * np.sqrt((errors**2 - statistical**2).clip(0) / (systematic + 1e-300))
        for name, part in parts.items()
    }
    return {
        name: named(model.cost.decay.reported, part)
        for name, part in {"statistical": statistical, **parts}.items()
    }


def source_errors(result: Result, name: str) -> dict[str, float]:
    """``Result.breakdown`` for one mass, difference or edge, in GeV."""
    if name in result.names:
        return {source: float(getattr(errors, name)) for source, errors in result.breakdown.items()}
    if result.posterior is None or result.derived_covariance is None or result.model is None:
        return {}
    (model, values, _), place = result.live(), list(result.derived).index(name)
    quantities, parts = model.cost.decay.quantities, {}
    for source, impact in (result.posterior.components or result.posterior.impacts).items():
        moved = quantities(values + 0.01 * np.atleast_2d(impact))[name] - quantities(values)[name]
        parts[source] = float(np.linalg.norm(moved)) / 0.01
    rest = math.sqrt(
        max(result.derived_covariance[place, place] - sum(part**2 for part in parts.values()), 0)
    )
    # In an older result, a calibration's error can be a fixed share of the rest.
    of_rest = {source: max(errors) for source, errors in result.breakdown.items() if source not in parts}
    whole = math.hypot(*of_rest.values()) or 1.0
    return {
        source: parts[source] if source in parts else rest * of_rest[source] / whole
        for source in result.breakdown
    }


def quoted_errors(result: Result, name: str) -> dict[str, float]:
    """``source_errors``, scaled alike so that they add up to half the width of the interval."""
    errors, (_, low, high) = source_errors(result, name), result.estimates[name]
    whole = math.hypot(*errors.values())
    return {
        source: error * (high - low) / (2 * whole) if whole and low is not None and high is not None else 0.0
        for source, error in errors.items()
    }


def correlations(result: Result) -> tuple[list[str], Array]:
    """The names of the free masses, and their correlation matrix; none for ξ²."""
    if result.covariance is None:
        return [], np.zeros((0, 0))
    errors = np.sqrt(np.diag(result.covariance))
    free = [k for k, name in enumerate(result.names) if name not in result.fixed and errors[k] > 0]
    return [result.names[k] for k in free], result.covariance[np.ix_(free, free)] / np.outer(
        errors[free], errors[free]
    )


def _met_response_shift(model: Objective, point: Array, posterior: Posterior | None) -> Masses | None:
    """In GeV, how far the masses would move if the MET read higher; None if the cost cannot tell."""
    if posterior is None or len(point) == 0 or not has_likelihood(model):
        return None
    shift, axes = (
        {"met_response": math.log1p(MET_RESPONSE_ERROR)},
        cost_axes(model, posterior.cost_covariance, point),
    )
    around = model.near(point).cost.at(probes(model, point, axes))
    steps = (axes @ np.sum([pull_of(part.shifted(values, shift)) for part, values in around], axis=0))[None]
    masses: Masses = named(
        model.cost.decay.reported, reported_masses(model, in_values(model, point, steps)[0])
    )
    return masses


def _pulls(model: Objective, values: Array) -> dict[str, float]:
    """By each constraint's label, (fit − measured) / error."""
    labels = [label for constraint in model.constraints for label in constraint.labels()]
    labels = [label + f" ({k + 1})" * (labels.count(label) > 1) for k, label in enumerate(labels)]
    return dict(zip(labels, model.pulls(values[None])[0].tolist()))


def summarise(
    model: Objective, minima: list[Minimum], posterior: Posterior | None, applied: Sequence[Applied]
) -> Result:
    """The result before its checks and warnings."""
    cost, values, names = model.cost, model.values(minima[0].point), model.cost.decay.reported
    estimates, covariance = _estimates(model, values, posterior)
    count = len(names)
    errors = np.zeros(count) if covariance is None else np.sqrt(np.diag(covariance)[:count])
    events = model.event_fits(values)
    others = list(enumerate(model.parameters.names))[model.parameters.n_masses :]
    fractions, yields = dict[str, float](), dict[str, tuple[float, float, float]]()
    if has_likelihood(model):
        from coffea_massfit.likelihood.cost import composition_of  # no other method loads the likelihood

        fractions, yields, _ = composition_of(model.cost, values)
    return Result(
        method=cost.kind.name,
        hypothesis=cost.decay.name,
        topology=cost.decay.topology,
        n_events=len(cost.weights),
        masses=named(names, reported_masses(model, values)),
        intervals=named(names, (estimates[name][1:] for name in names), "Intervals") if posterior else None,
        cost=minima[0].value,
        valid=True,
        warnings=(),
        covariance=None if covariance is None else covariance[:count, :count],
        derived={name: estimate for name, estimate in estimates.items() if name not in names},
        derived_covariance=None if covariance is None else covariance[count:, count:],
        parameters={
            name: Estimate(float(values[k]), *posterior.interval(posterior.draws[:, k], float(values[k])))
            for k, name in others
            if posterior
        },
        breakdown=_breakdown(model, posterior, errors) if posterior else {},
        alternatives=tuple(_alternatives(model, minima, errors)),
        goodness=Goodness(cascade_score(cost, values), goodness_of_fit(cost, values)),
        fractions=fractions,
        yields={name: Estimate(*numbers) for name, numbers in yields.items()},
        pulls=_pulls(model, values),
        calibrated=all(correction.is_calibrated for correction in applied),
        fixed=tuple(model.parameters.fixed),
        events=events,
        posterior=posterior,
        model=model,
        best_values=values,
        met_response_shift=None
        if all(correction.knows_met for correction in applied)
        else _met_response_shift(model, minima[0].point, posterior),
    )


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
    """The provenance of a fit of this category alone, with the ``shared`` options."""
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
            "backgrounds": cast("Likelihood", cost).described_backgrounds() if setup.backgrounds else [],
            "own_models": [*user_classes(recipe.detector), *(density.name for density in setup.densities)],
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
    calibrations = [record["calibration"] for record in records]
    options = {
        key: [item for record in records for item in record["options"][key]]
        for key in ("backgrounds", "own_models")
    }

    def largest(key: str) -> dict[str, float]:
        sizes = [pair for record in records for pair in record["options"][key].items()]
        return {name: max(size for other, size in sizes if other == name) for name, _ in sizes}

    return {
        **first,
        **{
            key: [item for record in records for item in record[key]]
            for key in ("inputs", "datasets", "skipped")
        },
        "cutflow": {
            cut: n
            for cut, n in counts["cutflow"].items()
            if all(cut in record["cutflow"] for record in records)
        },
        "dropped": dict(counts["dropped"]),
        "options": first["options"]
        | options
        | {key: largest(key) for key in ("uncertainties", "default_uncertainties")},
        "calibration": max(calibrations, key=lambda record: len(record["flaws"]) if record else 0.5),
        "variations": {
            f"{key} in {name}": shift
            for name, part in parts.items()
            for key, shift in part["variations"].items()
        },
        "is_simulation": all(record["is_simulation"] for record in records),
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
    cost, cap = model.cost, model.cost.setup.cap
    is_balanced = model.constraints and not cost.kind.is_probabilistic
    shared = {
        "combinations": options.combinations,
        "cap": None if cap == math.inf else cap,
        "xi2_max": options.xi2_max,
        "constraint_scale": model.constraint_scale if is_balanced else options.constraint_scale,
        "start": None if start is None else reported_masses(model, start).tolist(),
        "spin": cost.decay.angles.name,
        "built_in_backgrounds": options.built_in_backgrounds,
        "control_regions": [control.name for control in cost.setup.controls],
    }
    parts = {
        name: _of_category(category, part, shared, defaults, varied)
        for (name, category), part, defaults, varied in zip(
            categories.items(), cost.parts, sources.defaults, sources.backgrounds
        )
    }
    return parts[PLAIN] if PLAIN in parts else _joined(parts)
