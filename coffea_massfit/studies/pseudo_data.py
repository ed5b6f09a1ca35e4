"""Stand-ins for the data: simulated signal and backgrounds, in a detector that is a little off."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, MassFitWarning
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.model.backgrounds.simulated import Background, read_backgrounds
from coffea_massfit.model.parameters.nuisances import NUISANCES
from coffea_massfit.sample.accumulator import Sample, cached, columns_of, recipe_of
from coffea_massfit.sample.building.candidates import slot_kinds
from coffea_massfit.sample.building.particles import ELECTRON, MUON
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.positive_weights import with_positive_weights
from coffea_massfit.sample.records.columns import concatenate
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.topology import JET_KINDS

_MOST_DRAWN = 0.75  # of a background's simulation; the rest describes it to the fit


def drawn_rows(weights: Array, count: int, rng: np.random.Generator, what: str) -> Array:
    """So many distinct rows, each with a chance that follows its weight."""
    if count > np.count_nonzero(weights):
        raise FitError(
            f"a pseudo-experiment needs {count} events of {what}, but it has only "
            f"{np.count_nonzero(weights)}; simulate more"
        )
    return np.sort(rng.choice(len(weights), count, replace=False, p=weights / weights.sum()))


def usable_backgrounds(given: Any, recipe: Recipe) -> tuple[Any, ...]:
    """A user's backgrounds, with a warning for each one of which no events can be drawn."""
    simulated, densities = read_backgrounds(given, recipe)
    for name in [own.name for own in simulated if own.expected is None] + [own.name for own in densities]:
        message = f"The background {name!r} has no expected yield, so pseudo-experiments hold none of it."
        warnings.warn(message, MassFitWarning, stacklevel=3)
    return (*simulated, *densities)


def with_backgrounds(
    signal: Sample, backgrounds: Iterable[Any], rng: np.random.Generator
) -> tuple[Sample, list[Any]]:
    """The signal and then a Poisson number of each background's events; and the backgrounds without those.

    Each expected yield is first drawn within its uncertainty.
    """
    recipe, columns = recipe_of(signal), columns_of(signal)
    parts, remaining = [columns], []
    for own in backgrounds:
        if not isinstance(own, Background) or own.expected is None:
            remaining.append(own)
            continue
        pool = cached(own.sample, "positive", partial(with_positive_weights, own.sample))
        mean = own.expected * (rng.gamma(own.uncertainty**-2) * own.uncertainty**2 if own.uncertainty else 1)
        if (count := int(rng.poisson(mean))) > _MOST_DRAWN * len(pool):
            raise FitError(
                f"a pseudo-experiment needs {count} events of the background {own.name!r}, which leaves "
                f"too few of its {len(pool)} to describe it; simulate more"
            )
        rows = drawn_rows(pool.column("weight"), count, rng, own.name)
        events = with_errors_of(recipe.detector, columns_of(pool).take(rows), recipe_of(pool))
        parts.append(replace(events, weight=np.full(count, columns.weight.mean() if len(columns) else 1.0)))
        remaining.append(replace(own, sample=pool[np.delete(np.arange(len(pool)), rows)]))
    return (Sample(concatenate(parts), recipe) if len(parts) > 1 else signal), remaining


def with_nuisances(sample: Sample, factors: Mapping[str, float]) -> Sample:
    """As a detector would record it that is off by these ``factors``, by the name of a nuisance.

    A resolution that is worse than declared is stood in for by declaring a better one.
    """
    columns, recipe, by = columns_of(sample), recipe_of(sample), dict.fromkeys(NUISANCES, 1.0) | dict(factors)
    is_jet = np.isin(slot_kinds(recipe), list(JET_KINDS)) & columns.is_filled
    kinds = [is_jet, columns.flavour == ELECTRON, columns.flavour == MUON]
    scales = np.select(kinds, [by[f"{name}_scale"] for name in ("jet", "electron", "muon")], 1.0)
    moved = (scales - 1)[..., None] * columns.p4
    xx, xy, yy = columns.met_covariance.T
    noise = np.minimum(recipe.detector.met_soft**2, (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy))
    changed = replace(
        columns,
        p4=columns.p4 + moved,
        met=by["met_response"] * (columns.met - moved[..., :2].sum(axis=1)),
        resolution=columns.resolution / np.where(is_jet, by["jet_resolution"], 1.0),
        met_covariance=columns.met_covariance + (by["met_soft"] ** -2 - 1) * np.outer(noise, [1, 0, 1]),
    )
    passes = transverse(changed.met) > (recipe.selection.min_met or 0)
    return Sample(changed.take(np.flatnonzero(passes)).solved(), recipe)
