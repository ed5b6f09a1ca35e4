"""The coffea processor, in eager and in dask mode."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import awkward as ak
import hist
import numpy as np
from coffea.processor import ProcessorABC

from coffea_massfit.errors import MassFitWarning, SettingsError
from coffea_massfit.events.branch_map import id_branches, map_branches
from coffea_massfit.events.formats import Branches, totals_of
from coffea_massfit.events.hooks import Hook
from coffea_massfit.events.selector import MODEL_PREFIX, TOTALS, Selector, mass_points
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.columns import UNKNOWN_ENTRY
from coffea_massfit.sample.merging import pooling_notes, without_duplicates
from coffea_massfit.sample.normalisation import SUM_BRANCHES
from coffea_massfit.sample.provenance import IDLE_HOOK
from coffea_massfit.sample.spectra import spectra
from coffea_massfit.sample.user_objects import is_lazy, located, over_partitions
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology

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
    by_role = {
        "filename": str(path),
        "fileuuid": identity,
        "entrystart": start,
        "entrystop": stop,
        TOTALS: totals,
    }
    return {"dataset": "events", **of_dataset, **by_role}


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


_AXES = {
    "m_ll": hist.axis.Regular(300, 0, 600, name="m_ll", label=r"$m_{\ell\ell}$ [GeV]"),
    "m_jll": hist.axis.Regular(250, 0, 2500, name="m_jll", label=r"$m_{j\ell\ell}$ [GeV]"),
    "m_jl": hist.axis.Regular(200, 0, 2000, name="m_jl", label=r"$m_{j\ell}$ [GeV]"),
    "met": hist.axis.Regular(200, 0, 2000, name="met", label=r"$p_T^\mathrm{miss}$ [GeV]"),
    "n_jets": hist.axis.Integer(0, 16, name="n_jets", label="jets"),
}


def _output(sample: Sample) -> dict[str, Any]:
    histograms = {
        name: hist.Hist(_AXES[name], storage=hist.storage.Weight()).fill(values, weight=weights)
        for name, (values, weights) in spectra(columns_of(sample)).items()
    }
    return {"sample": sample, "cutflow": sample.cutflow, **histograms}


@pickled_by_name
class MassFitProcessor(ProcessorABC):  # type: ignore[misc]
    """Selects events and precomputes D and E.

    Its output holds, per dataset, ``"sample"``, ``"cutflow"``, and the histograms ``"m_ll"``,
    ``"m_jll"``, ``"m_jl"``, ``"met"`` and ``"n_jets"``. In dask mode each is a Dask ``Delayed``.

    Args:
        selection: The cuts.
        detector: The resolutions; CMS-like by default.
        topology: The chains; by default two of jet, lepton, lepton.
        ntuple: The branch names, if they are not NanoAOD's.
        hook: ``hook(events)`` runs first, and returns corrected or fewer events, or a mask. It may be named,
            as ``"file.py:function"``.
        model: One mass point of a signal grid, such as ``"T6_540_96"``: the events with that ``GenModel``
            flag, and their own sum of weights.
    """

    def __init__(
        self,
        selection: Selection | None = None,
        detector: Detector | None = None,
        *,
        topology: Topology | None = None,
        ntuple: Ntuple | None = None,
        hook: Hook | str | None = None,
        model: str | None = None,
    ) -> None:
        self._selector = Selector(
            hook, model, selection=selection, detector=detector, topology=topology, ntuple=ntuple
        )

    def process(self, events: Any) -> dict[str, dict[str, Any]]:
        """Select one chunk of ``events``, or in dask mode a whole dataset."""
        dataset = (getattr(events, "metadata", None) or {}).get("dataset", "events")
        if not is_lazy(events):
            return {dataset: _output(self._selector(events))}
        import dask

        output = dask.delayed(_output)(dask.delayed(without_duplicates)(lazy_sample(self._selector, events)))
        return {dataset: {name: output[name] for name in ("sample", "cutflow", *_AXES)}}

    def postprocess(self, accumulator: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        """Put each dataset of ``accumulator`` in file order, without duplicate events."""
        for dataset, output in accumulator.items():
            sample = without_duplicates(output["sample"])
            sources, model = history_of(sample).sources, self._selector.model
            if model and not any(source.mass_points for source in sources):
                warnings.warn(
                    f"No input of {dataset} has the mass point {model}.", MassFitWarning, stacklevel=2
                )
            changed = len(sample) < len(output["sample"])
            output.update(_output(sample) if changed else {"sample": sample, "cutflow": sample.cutflow})
            for message in (*history_of(sample).warnings, *pooling_notes(sample, of_weights=False)):
                warnings.warn(message, MassFitWarning, stacklevel=2)
        return accumulator
