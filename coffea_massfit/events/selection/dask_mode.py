"""The selection in coffea's dask mode."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from coffea_massfit.errors import MassFitWarning, SettingsError
from coffea_massfit.events.io.branches import Branches
from coffea_massfit.events.io.formats import totals_of
from coffea_massfit.events.schema.branch_map import id_branches, map_branches
from coffea_massfit.events.selection.bookkeeping import MODEL_PREFIX, TOTALS, mass_points
from coffea_massfit.events.selection.selector import Selector
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.building.file_positions import located
from coffea_massfit.sample.building.partitions import is_lazy, over_partitions
from coffea_massfit.sample.building.sums import SUM_BRANCHES
from coffea_massfit.sample.records.columns import UNKNOWN_ENTRY
from coffea_massfit.sample.records.provenance import IDLE_HOOK

_BEFORE_HOOK = "before the hook: "


def _places(events: Any) -> list[tuple[Any, ...] | None]:
    """For each partition, uproot's (file, tree, start, stop, whether those are entries rather than steps)."""
    found = [layer.inputs for layer in events.dask.layers.values() if hasattr(layer, "inputs")]
    is_known = len(found) == 1 and len(found[0]) == events.npartitions
    if is_known and all(isinstance(place, tuple) and len(place) == 5 for place in found[0]):
        return list(found[0])
    return [None] * events.npartitions


def _metadata(of_dataset: Mapping[str, Any], place: tuple[Any, ...] | None) -> dict[str, Any]:
    """What coffea's Runner would say of the same chunk; nothing if its file is unknown."""
    if place is None or (found := totals_of(str(place[0]), place[1])) is None:
        return {}
    (path, _, start, stop, is_range), (totals, identity) = place, found
    if not is_range:
        size = math.ceil(totals.n_entries / stop)
        start, stop = start * size, (start + 1) * size
    start, stop = (min(int(entry), totals.n_entries) for entry in (start, stop))
    own = {
        "filename": str(path),
        "fileuuid": identity,
        "entrystart": start,
        "entrystop": stop,
        TOTALS: totals,
    }
    return {"dataset": "events", **of_dataset, **own}


def _branches(arrays: dict[str, Any], metadata: Mapping[str, Any], unread: Iterable[str] = ()) -> Branches:
    return Branches([*arrays, *unread], arrays.__getitem__, len(next(iter(arrays.values()))), metadata)


def _select(
    selector: Selector, of_dataset: Mapping[str, Any], flags: list[str], arrays: dict[str, Any], place: Any
) -> Sample:
    """``flags`` are the branches of which only the names matter."""
    metadata = _metadata(of_dataset, place)
    before = {k.removeprefix(_BEFORE_HOOK): arrays.pop(k) for k in list(arrays) if k.startswith(_BEFORE_HOOK)}
    started = selector.start(
        _branches(arrays, metadata, flags), _branches(before, metadata, flags) if before else None
    )
    sample = selector.finish(*started, check=True)
    # The user may have cut events from the partition.
    columns = replace(columns_of(sample), entry=np.full(len(sample), UNKNOWN_ENTRY))
    if before:
        columns = located(columns, recipe_of(sample), {}, trusts_entry=True)
    return Sample(columns, recipe_of(sample), history_of(sample))


def _for_sums(selector: Selector, branches: Branches) -> dict[str, Any]:
    """The branches that the bookkeeping reads."""
    names = [*id_branches(branches, selector.recipe, strict=False).values(), *SUM_BRANCHES]
    return {name: branches[name] for name in (*names, MODEL_PREFIX + selector.model) if name in branches}


def lazy_sample(selector: Selector, events: Any) -> Any:
    """A Dask ``Delayed``, which reads only the branches that the settings need."""
    arrays, branches = {}, Branches.of_lazy_events(events)
    if selector.hook is not None:
        before = _for_sums(selector, branches) or {(name := next(iter(branches))): branches[name]}
        arrays = {_BEFORE_HOOK + name: array for name, array in before.items()}
        graph, outcome = events.name, selector.hook(events)
        if not is_lazy(outcome):
            raise SettingsError("a hook must return the events, or one True or False per event")
        if outcome.name == graph:
            warnings.warn(IDLE_HOOK, MassFitWarning, stacklevel=2)
        outcome = outcome if outcome.fields else events[outcome]
        branches = Branches.of_lazy_events(
            outcome[~ak.is_none(outcome)] if outcome.layout.is_option else outcome
        )
    arrays |= {name: branches[name] for name in map_branches(branches, selector.recipe).names}
    arrays |= _for_sums(selector, branches)
    flags = [MODEL_PREFIX + name for name in mass_points(branches)]
    work = partial(_select, selector, dict(getattr(events, "metadata", None) or {}), flags)
    return over_partitions(work, arrays, _places(events))
