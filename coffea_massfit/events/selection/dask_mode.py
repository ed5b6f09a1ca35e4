"""The selection in coffea's dask mode."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.events.io.branches import Branches
from coffea_massfit.events.schema.branch_map import map_branches
from coffea_massfit.events.selection.selector import Selector
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.building.file_positions import located
from coffea_massfit.sample.building.partitions import is_lazy, over_partitions
from coffea_massfit.sample.records.columns import UNKNOWN_ENTRY

_BEFORE_HOOK = "before the hook"


def _select(selector: Selector, arrays: dict[str, Any]) -> Sample:
    before = arrays.pop(_BEFORE_HOOK, None)
    branches = Branches(arrays, arrays.__getitem__, len(next(iter(arrays.values()))), {})
    sample = selector.finish(*selector.start(branches, None if before is None else len(before)), check=True)
    # A partition does not know its place in its file.
    columns = replace(columns_of(sample), entry=np.full(len(sample), UNKNOWN_ENTRY))
    if before is not None:
        columns = located(columns, recipe_of(sample), {}, trusts_entry=True)
    return Sample(columns, recipe_of(sample), history_of(sample))


def lazy_sample(selector: Selector, events: Any) -> Any:
    """A Dask ``Delayed``, which reads only the branches that the settings need."""
    arrays, branches = {}, Branches.of_lazy_events(events)
    if selector.hook is not None:
        arrays[_BEFORE_HOOK] = branches["event" if "event" in branches else next(iter(branches))]
        outcome = selector.hook(events)
        if not is_lazy(outcome):
            raise SettingsError("a hook must return the events, or one True or False per event")
        branches = Branches.of_lazy_events(outcome if outcome.fields else events[outcome])
    names = map_branches(branches, selector.recipe)
    arrays |= {name: branches[name] for name in names.names}
    return over_partitions(partial(_select, selector), arrays)
