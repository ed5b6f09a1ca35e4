"""The event selection, in the order that reads least: flags, leptons, and only then jets."""

import hashlib
from functools import reduce

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.events.objects import (
    ObjectReader,
    cleaned,
    distance_to_z,
    identified,
    split_z_boson,
)
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import read_json
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.assembly import Survivors
from coffea_massfit.sample.normalisation import with_origin
from coffea_massfit.sample.particles import Particles, unwrapped
from coffea_massfit.settings.base import unknown_name


@pickled_by_name
class LumiMask:
    def __init__(self, path: PathLike) -> None:
        content = read_json(path)
        try:
            ranges = [
                ((int(run) << 32) + int(first), (int(run) << 32) + int(last))
                for run, blocks in content.items()
                for first, last in blocks
            ]
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f'{path}: a luminosity mask looks like {{"run": [[first, last], ...]}}'
            ) from error
        self._bounds = np.sort(np.array(ranges, np.int64).reshape(-1, 2), axis=0)
        self.digest = hashlib.sha256(self._bounds.tobytes()).hexdigest()[:16]

    def __call__(self, run: Array, luminosity_block: Array) -> Array:
        key = (run.astype(np.int64) << 32) + luminosity_block.astype(np.int64)
        opened = np.searchsorted(self._bounds[:, 0], key, side="right")
        return np.asarray(opened > np.searchsorted(self._bounds[:, 1], key, side="left"))


def _certified(events: Survivors, lumi_mask: LumiMask, is_stated: bool) -> Array:
    is_data = events.values["is_data"]
    if not is_data.all() and not is_stated:
        events.warnings.append(
            "The luminosity mask was not applied to events that look simulated, by their run numbers and "
            "weights. State what they are with selection.is_data."
        )
    if not is_data.any():
        return ~is_data
    if not {"run", "luminosity_block"} <= events.values.keys():
        raise InputError("the luminosity mask needs the branches of the run and of the luminosity block")
    return np.asarray(~is_data | lumi_mask(events.values["run"], events.values["luminosity_block"]))


def read_origin(events: Survivors, reader: ObjectReader, has_mask: bool) -> None:
    """What tells data from simulation is read for every event; the other numbers wait for the survivors."""
    names, wanted = reader.branch_map.ids, ("run", "weight", *["luminosity_block"] * has_mask)
    ids = {role: reader.scalar(names[role], events.rows) for role in wanted if role in names}
    values, notes = with_origin(ids, len(events.rows), reader.recipe.selection.is_data)
    if (weight := reader.recipe.ntuple.weight) and "weight" not in names and len(events.rows):
        if not values["is_data"].all():
            raise InputError(
                f"{unknown_name('branch', weight, reader.branches)} It is needed for ntuple.weight."
            )
        notes.append(f"Collision data have no {weight}, so each of their events counts once.")
    events.values |= values
    events.warnings += notes


def cut_on_flags(events: Survivors, reader: ObjectReader, lumi_mask: LumiMask | None) -> None:
    names = reader.branch_map
    if lumi_mask is not None:
        events.cut(
            "luminosity mask", _certified(events, lumi_mask, reader.recipe.selection.is_data is not None)
        )
    selection = reader.recipe.selection
    for step, wanted, flags, combine in (
        ("trigger", selection.triggers, names.triggers, np.any),
        ("MET filters", selection.filters, names.filters, np.all),
    ):
        if wanted:  # a file without the flags still counts in this row of the cutflow
            passes = [reader.scalar(flag, events.rows) > 0 for flag in flags]
            events.cut(step, combine(passes or [np.ones(len(events.rows), bool)], axis=0))


def stored_leptons(events: Survivors, reader: ObjectReader) -> Array:
    """How many each event has before any cut, which takes two branches to tell."""
    return (reader.count("electron") + reader.count("muon"))[events.rows] if len(events.rows) else events.rows


def cut_on_leptons(events: Survivors, reader: ObjectReader) -> None:
    if "muon" not in reader.branch_map.collections:
        return
    recipe, selection = reader.recipe, reader.recipe.selection
    needs = recipe.topology.needs
    events.cut("enough leptons", stored_leptons(events, reader) >= needs["lepton"] + 2 * needs["zboson"])
    events.objects["lepton"] = reader.leptons(events.rows)
    events.require_finite("finite leptons", ["lepton"])
    leptons = identified(events.objects["lepton"])
    leptons = events.objects["isolated"] = leptons.leading(leptons.count.max(initial=2))
    bosons = []
    for _ in range(needs["zboson"]):
        boson, leptons = split_z_boson(leptons, selection.z_window)
        bosons.append(boson)
    if bosons:
        events.objects["zboson"] = reduce(Particles.beside, bosons)
    events.objects["lepton"] = leptons
    events.require_dileptons(recipe)
    if selection.z_veto is not None:
        events.cut("Z veto", distance_to_z(events.objects["lepton"])[2] > selection.z_veto)


def cut_on_jets_and_met(events: Survivors, reader: ObjectReader) -> None:
    selection, names = reader.recipe.selection, reader.branch_map
    kinds: list[str] = [kind for kind in ("photon", "jet") if kind in names.collections]
    events.objects |= {kind: reader.particles(kind, events.rows) for kind in kinds}
    events.values |= reader.met(events.rows)
    for role in names.ids.keys() - events.values.keys():
        events.values[role] = unwrapped(reader.scalar(names.ids[role], events.rows))
    events.require_finite("finite jets and MET", kinds)
    for kind in kinds:
        particles = identified(events.objects[kind])
        for other in {"isolated", "photon"} & events.objects.keys() - {kind}:
            particles = cleaned(particles, events.objects[other], selection.cleaning)
        events.objects[kind] = particles

    jets = events.objects.get("jet")
    if jets is not None and "btag" in jets.values:
        tagged = jets["btag"] > selection.btag_threshold
        events.objects["bjet"] = jets.where(tagged)
        if "bjet" in reader.recipe.topology.needs:
            events.objects["jet"] = jets.where(~tagged)
    events.require_others(reader.recipe)
    if selection.btag is not None and jets is not None and "bjet" not in reader.recipe.topology.needs:
        tags = events.objects["bjet"].count if "bjet" in events.objects else np.zeros(len(events.rows))
        events.cut("b veto", tags == 0)
    if selection.min_met is not None:
        events.cut("MET", transverse(events.values["met"]) > selection.min_met)
    if names.true_met:
        events.values["true_met"] = reader.true_met(events.rows)
    events.values["varied_weights"] = reader.varied_weights(events.rows)
