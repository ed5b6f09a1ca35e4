"""Events drawn from a fitted model."""

from dataclasses import replace

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.setup.methods import has_likelihood
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, columns_of
from coffea_massfit.sample.records.columns import UNKNOWN_ENTRY, UNKNOWN_INDEX
from coffea_massfit.toys.pseudo_data import Experiment, PseudoData
from coffea_massfit.toys.redecay import as_fitted

_EVENTS = 2000


def can_predict(result: Result) -> bool:
    """Whether events can be drawn from this result."""
    return bool(result.yields)


def predicted(result: Result, size: int, seed: int, values: Array | None = None) -> Experiment:
    """The signal first, at ``values`` if they are given. Each has about its share of ``size`` events."""
    model, best, events = result.live()
    if not has_likelihood(model):
        raise FitError("only the likelihood is a model that events can be drawn from; fit with that method")
    at = model.apparent(best if values is None else values)
    source = as_fitted(model.cost, model.apparent(best), at, events, size)
    return next(PseudoData(model.cost.setup.recipe, [source]).experiments(seed))


def predict(result: Result, n_events: int = _EVENTS, *, seed: int = 0) -> Sample:
    """Events from the fitted model, after the same cuts, with weights that add up to the fitted yields.

    The signal takes its parents' momenta and its other jets from the fitted events, and is decayed
    and measured anew. A ``Background`` is drawn from its simulation. The built-in backgrounds have
    no generator, so they are drawn from the fitted events that belong to them.

    Args:
        result: From ``fit``, by the likelihood.
        n_events: About how many to draw.
        seed: The same one gives the same events.

    Examples:
        >>> import coffea_massfit as mf
        >>> result = mf.fit(mf.generate((540, 177, 143, 96), 30, smearing=0.05).sample())
        >>> round(float(mf.predict(result).column("weight").sum()))
        30
    """
    columns = columns_of(predicted(result, require_count(n_events, "n_events"), seed).sample)
    columns, size = columns.take(np.random.default_rng(seed).permutation(len(columns))), len(columns)
    anonymous = replace(
        columns,
        run=np.zeros(size, np.uint32),
        luminosity_block=np.zeros(size, np.uint32),
        event=np.arange(1, size + 1, dtype=np.uint64),
        entry=np.full(size, UNKNOWN_ENTRY),
        index=np.where(columns.is_filled, UNKNOWN_INDEX, columns.index),
        is_data=np.zeros(size, bool),
    )
    return Sample(anonymous, result.live().model.cost.setup.recipe)
