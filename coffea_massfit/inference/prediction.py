"""Events drawn from a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.inference.costs.methods import has_likelihood
from coffea_massfit.inference.results.result import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost_interface import reordered
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.records.columns import UNKNOWN_ENTRY, UNKNOWN_INDEX
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.toys.pseudo_data import Experiment, PseudoData
from coffea_massfit.toys.redecay import as_fitted

_EVENTS = 2000


def can_predict(result: Result) -> bool:
    """Whether events can be drawn from this result."""
    return bool(result.yields)


def predicted(result: Result, size: int, seed: int, values: Array | None = None) -> list[Experiment]:
    """One for each category, with the signal first, at ``values`` if they are given.

    Each component has about its share of ``size`` events.
    """
    model, best, events = result.live()
    if not has_likelihood(model):
        raise FitError("only the likelihood is a model that events can be drawn from; fit with that method")
    cost, found = model.cost, []
    for k, (placing, rows) in enumerate(zip(cost.placings, cost.split(np.arange(len(cost.weights))))):
        at, part = placing.apparent(best if values is None else values), cost.parts[k]
        own_size = max(size * len(rows) // len(cost.weights), 1)
        source = as_fitted(part, placing.apparent(best), at, reordered(events, rows), own_size)
        found.append(next(PseudoData(part.setup.recipe, [source], stream=k).experiments(seed)))
    return found


def _anonymous(sample: Sample, seed: int) -> Sample:
    """The same events in a random order, without any trace of those that they were made from."""
    size = len(sample)
    columns = columns_of(sample).take(np.random.default_rng(seed).permutation(size))
    anonymous = replace(
        columns,
        run=np.zeros(size, np.uint32),
        luminosity_block=np.zeros(size, np.uint32),
        event=np.arange(1, size + 1, dtype=np.uint64),
        entry=np.full(size, UNKNOWN_ENTRY),
        index=np.where(columns.is_filled, UNKNOWN_INDEX, columns.index),
        is_data=np.zeros(size, bool),
    )
    return Sample(anonymous, recipe_of(sample))


def predict(result: Result, n_events: int = _EVENTS, *, seed: int = 0) -> Any:
    """Events from the fitted model, after the same cuts, with weights that add up to the fitted yields.

    The signal takes its parents' momenta and its other jets from the fitted events, and is decayed
    and measured anew. A ``Background`` is drawn from its simulation. The built-in backgrounds have
    no generator, so they are drawn from the fitted events that belong to them.

    Args:
        result: From ``fit``, by the likelihood.
        n_events: About how many to draw.
        seed: The same one gives the same events.

    Returns:
        A ``Sample``; or for a fit of categories, one for each by name.
    Examples:
        >>> import coffea_massfit as mf
        >>> result = mf.fit(mf.generate((540, 177, 143, 96), 30, smearing=0.05).sample())
        >>> round(float(mf.predict(result).column("weight").sum()))
        30
    """
    drawn = predicted(result, require_count(n_events, "n_events"), seed)
    samples = {
        placing.name: _anonymous(one.sample, seed)
        for placing, one in zip(result.live().model.cost.placings, drawn)
    }
    return samples.get(PLAIN, samples)
