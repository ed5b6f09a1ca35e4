"""The selection of one chunk, from its branches to its sample."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.events import cuts
from coffea_massfit.events.branch_map import id_branches, map_branches
from coffea_massfit.events.cuts import LumiMask
from coffea_massfit.events.formats import Branches, totals_of
from coffea_massfit.events.hooks import (
    ENTRY,
    Hook,
    apply_hook,
    hook_digest,
    read_hook,
    unused_corrections,
    was_cut,
)
from coffea_massfit.events.objects import ObjectReader, check_values, fatal_cuts
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, of_chunk
from coffea_massfit.sample.assembly import Survivors, build_columns
from coffea_massfit.sample.candidates import slot_layout, unit_notes
from coffea_massfit.sample.normalisation import per_event, sum_before_cuts, unknown_sum, varied_means
from coffea_massfit.sample.provenance import COLLISION_DATA, History, Recipe
from coffea_massfit.sample.user_objects import located

TOTALS = "massfitFileTotals"  # in a chunk's metadata
MODEL_PREFIX = "GenModel_"
_RECORDED_POINTS = 3


def mass_points(branches: Iterable[str]) -> tuple[str, ...]:
    """The mass points of a signal grid's flags."""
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


def _with_totals(metadata: Mapping[str, Any]) -> Mapping[str, Any]:
    """coffea's Runner says which file a chunk is from, but not whether that is a skim."""
    if TOTALS in metadata or not {"filename", "entrystart"} <= metadata.keys():
        return metadata
    found = totals_of(str(metadata["filename"]), metadata.get("treename"))
    return {**metadata, TOTALS: found and found[0]}


@pickled_by_name
class Selector:
    """Holds everything that a worker needs, so that it opens no file but its input."""

    model = ""  # for those that were pickled without one

    def __init__(self, hook: Hook | str | None = None, model: str | None = None, **settings: Any) -> None:
        recipe = Recipe.of(**settings)
        slot_layout(recipe)  # refuses impossible settings before any file is opened
        self.hook = hook = read_hook(hook)
        if not isinstance(model, str | None):
            raise SettingsError(f'model is the name of a mass point, such as "T6_540_96", not {model!r}')
        self.model = (model or "").strip().removeprefix(MODEL_PREFIX).removeprefix("GenModel.")
        given = settings.get("selection")
        mask = recipe.selection.lumi_mask and dict(given or {}).get("lumi_mask", recipe.selection.lumi_mask)
        self.lumi_mask = LumiMask(mask) if mask else None
        self.recipe = recipe.replace(
            hook=hook_digest(hook) if hook else None,
            lumi_mask=self.lumi_mask.digest if self.lumi_mask else None,
        )

    def start(self, chunk: Any, before_hook: Branches | None = None) -> tuple[Survivors, ObjectReader]:
        """Run the hook and the event flags, on ``Branches`` or NanoEvents.

        ``before_hook`` is given if the hook has been run.
        """
        events, metadata = Survivors.all(len(chunk)), _with_totals(getattr(chunk, "metadata", None) or {})
        branches = chunk if isinstance(chunk, Branches) else Branches.of_events(chunk, metadata)
        events.bookkeeping = bookkeeping(
            branches if before_hook is None else before_hook, self.recipe, self.model
        )
        if before_hook is not None:
            events.steps = {"all events": len(before_hook), "hook": len(chunk)}
        elif self.hook is not None:
            chunk, untouched = apply_hook(self.hook, chunk), branches
            events.rows = np.arange(len(chunk))
            events.values["entry"] = np.asarray(chunk[ENTRY])
            events.steps["hook"] = len(chunk)
            branches = Branches.of_events(chunk, metadata)
            branches.untouched = untouched
        reader = ObjectReader(branches, map_branches(branches, self.recipe), self.recipe)
        if branches.untouched is not None and len(branches):
            is_cut = was_cut(chunk, len(branches.untouched))
            events.warnings += unused_corrections(branches, branches.untouched, reader.branch_map, is_cut)
        cuts.read_origin(events, reader, self.lumi_mask is not None)
        if len(events.rows) and events.values["is_data"].all():
            events.bookkeeping |= unknown_sum(COLLISION_DATA) | {"stated_sum": None}
        if self.model:
            events.cut("mass point", is_of_model(branches, self.model))
        cuts.cut_on_flags(events, reader, self.lumi_mask)
        return events, reader

    def __call__(self, chunk: Any, *, check: bool = True) -> Sample:
        """``check`` looks for dead taggers and wrong units; a caller may do that once per file instead."""
        return self.finish(*self.start(chunk), check=check)

    def finish(self, events: Survivors, reader: ObjectReader, *, check: bool) -> Sample:
        """Apply the remaining cuts to ``events``, in place."""
        branches, warnings = reader.branches, [*reader.branch_map.warnings, *events.warnings]
        warnings += branches.notes
        if check and len(branches):
            warnings += check_values(branches, reader.branch_map, self.recipe.ntuple.unit)
        cuts.cut_on_leptons(events, reader)
        cuts.cut_on_jets_and_met(events, reader)
        columns, cutflow = build_columns(events, self.recipe)
        warnings += unit_notes(columns, self.recipe, only_mixed=True)
        if len(columns) == 0 and len(branches) and not branches.metadata.get("entrystart"):
            warnings += fatal_cuts(reader, cutflow)
        if (untouched := branches.untouched) is not None and len(columns):
            directions = {
                name: (untouched[roles["eta"]], untouched[roles["phi"]])
                for name, roles in reader.branch_map.collections.items()
                if "eta" in roles and roles["eta"] in untouched and roles["phi"] in untouched
            }
            columns = located(columns, self.recipe, directions, trusts_entry=True)
        return of_chunk(
            columns,
            self.recipe,
            History(cutflow, warnings=tuple(warnings)),
            branches.metadata,
            **events.bookkeeping,
            **reader.branch_map.used,
        )
