"""From selected objects to a sample's columns."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import massless
from coffea_massfit.sample.building.candidates import find_candidates, has_dileptons, slot_layout
from coffea_massfit.sample.building.particles import Particles
from coffea_massfit.sample.building.resolutions import (
    is_usable,
    met_covariance,
    object_resolution,
    scale_covariance,
)
from coffea_massfit.sample.records.columns import EMPTY_SLOT, Columns, named_factors
from coffea_massfit.sample.records.cutflow import Cutflow
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.topology import JET_KINDS

_EVENT_COLUMNS = {
    "run": (np.uint32, 0),
    "luminosity_block": (np.uint32, 0),
    "event": (np.uint64, 0),
    "dataset": (np.uint32, 0),
    "weight": (np.float64, 1),
    "is_data": (np.bool_, False),
}


@dataclass
class Survivors:
    """The events that have passed so far, with what has been read for them."""

    rows: Array
    objects: dict[str, Particles] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    steps: dict[str, int] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    bookkeeping: dict[str, Any] = field(default_factory=dict)  # for their ``Source``

    @classmethod
    def all(cls, n_events: int) -> "Survivors":
        return cls(np.arange(n_events), steps={"all events": n_events})

    def cut(self, name: str, passes: Array) -> None:
        if not passes.all():
            self.rows = self.rows[passes]
            self.objects = {kind: particles.events(passes) for kind, particles in self.objects.items()}
            self.values = {key: array[passes] for key, array in self.values.items()}
        self.steps[name] = len(self.rows)

    def require_finite(self, name: str, kinds: list[str]) -> None:
        """Drop events with a NaN or infinite value, and single objects without momentum."""
        finite = np.ones(len(self.rows), bool)
        for kind in kinds:
            finite &= self.objects[kind].finite
        for key in {"met", "weight"} & self.values.keys() if "met" in self.values else ():
            finite &= np.isfinite(self.values[key]).reshape(len(finite), 2 if key == "met" else 1).all(axis=1)
        self.dropped["events with NaN or infinite values"] += int((~finite).sum())
        self.cut(name, finite)
        for kind in kinds:
            particles = self.objects[kind]
            self.objects[kind] = particles.where(particles["pt"] > 0)
            self.dropped["objects without momentum"] += int(
                (particles.count - self.objects[kind].count).sum()
            )

    def require_dileptons(self, recipe: Recipe) -> None:
        needed = recipe.topology.needs["lepton"]
        if needed:
            pairs = "two dileptons" if recipe.selection.same_flavour else "e+e- mu+mu-"
            self.cut(pairs if needed == 4 else "one dilepton", has_dileptons(self.objects["lepton"], recipe))

    def require_others(self, recipe: Recipe) -> None:
        for kind, needed in recipe.topology.needs.items():
            if kind != "lepton":
                self.cut(f"at least {needed} {kind}{'s' * (needed > 1)}", self.objects[kind].count >= needed)


def _rescale_momentum(p4: Array) -> Array:
    stretch = p4[..., 3:] / np.maximum(massless(p4)[..., 3:], 1e-300)
    return np.concatenate([p4[..., :3] * stretch, p4[..., 3:]], axis=-1)


JET_MASS_TREATMENTS: Mapping[str, Callable[[Array], Array]] = {
    "keep": np.asarray,
    "rescale_momentum": _rescale_momentum,
    "rescale_energy": massless,
}


def _fill_slots(events: Survivors, recipe: Recipe) -> Particles:
    groups = []
    for kind, slots in slot_layout(recipe).items():
        group = events.objects[kind].leading(len(slots))
        sigma = object_resolution(recipe.detector, kind, group["pt"], group["flavour"], group["error"])
        group.values["resolution"] = sigma * group.present
        group.values["index"][~group.present] = EMPTY_SLOT
        if kind in JET_KINDS:
            group.values["p4"] = JET_MASS_TREATMENTS[recipe.selection.jet_mass](group["p4"])
        groups.append(group)
    return reduce(Particles.beside, groups)


def build_columns(events: Survivors, recipe: Recipe) -> tuple[Columns, Cutflow]:
    """Find and solve the candidates. ``events.values`` holds ``met`` and whatever else is known."""
    objects = _fill_slots(events, recipe)
    n_candidates, slots = find_candidates(objects, recipe)
    n_events, values = len(events.rows), events.values
    p4, met = np.ascontiguousarray(objects["p4"]), np.ascontiguousarray(values["met"])
    jets = events.objects.get("jet")
    is_data = values.get("is_data", np.zeros(n_events, bool))
    stored = values.get("met_covariance")
    if stored is not None and recipe.detector.met_follows_objects:
        is_missing = (
            values["covariance_lacks_leptons"][:, None]
            & (objects["flavour"] != 0)
            & is_usable(stored)[:, None]
        )
        stored = stored + scale_covariance(p4, objects["resolution"] * is_missing).sum(axis=1)
    columns = Columns(
        **{
            name: np.asarray(values.get(name, np.full(n_events, default))).astype(dtype)
            for name, (dtype, default) in _EVENT_COLUMNS.items()
        },
        entry=values.get("entry", events.rows).astype(np.int64),
        n_jets=(np.zeros(n_events) if jets is None else jets.count).astype(np.int32),
        met=met,
        met_covariance=met_covariance(recipe.detector, met, p4, objects["resolution"], stored),
        true_met=np.where(is_data[:, None], np.nan, values.get("true_met", np.nan * met)),
        varied_weights=values.get("varied_weights", named_factors({}, n_events)),
        p4=p4,
        charge=objects["charge"],
        flavour=objects["flavour"],
        resolution=objects["resolution"],
        index=objects["index"],
        n_candidates=n_candidates,
        slots=slots,
        D=np.empty((0, 8, 8)),
        E=np.empty((0, 8)),
    ).solved()
    events.dropped["singular or collinear candidates"] += len(slots) - len(columns.slots)
    return columns, Cutflow({**events.steps, "solvable": len(columns)}, events.dropped)
