"""Opposite-sign lepton pairs from the events that have one dilepton and are not in the mass fit."""

from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.events import cuts
from coffea_massfit.events.inputs import Files
from coffea_massfit.events.objects import identified, opposite_sign_pairs
from coffea_massfit.events.running import Chunk, announce, process_batches, run_over_files
from coffea_massfit.events.selector import Selector
from coffea_massfit.kinematics.compiling import Array


class Dileptons(NamedTuple):
    """One row per pair. ``identity`` is (run, block, event, pair) in collision data, and zeros otherwise."""

    mass: Array
    same_flavour: Array
    weight: Array
    identity: Array


def _pairs(selector: Selector, chunk: Any) -> Dileptons:
    events, reader = selector.start(chunk)
    used = (
        selector.finish(deepcopy(events), reader, check=False).column("entry") - chunk.metadata["entrystart"]
    )
    events.cut("not in the fit", ~np.isin(events.values.get("entry", events.rows), used))
    events.cut("two leptons", cuts.stored_leptons(events, reader) >= 2)
    events.objects["lepton"] = reader.leptons(events.rows)
    events.require_finite("finite leptons", ["lepton"])
    leptons = identified(events.objects.pop("lepton"))
    events.objects["isolated"] = leptons.leading(3)
    events.cut("two or three leptons", np.isin(leptons.count, (2, 3)))
    cuts.cut_on_jets_and_met(events, reader)

    _, _, mass, same_flavour = opposite_sign_pairs(events.objects["isolated"])
    row, pair = np.nonzero(np.isfinite(mass))
    ids = [events.values.get(name, 0 * events.rows)[row] for name in ("run", "luminosity_block", "event")]
    identity = (
        np.stack([column.astype(np.uint64) for column in (*ids, pair + 1)], axis=1)
        * (events.values["is_data"][row] & (ids[2] > 0))[:, None]
    )
    weight = events.values.get("weight", np.ones(len(mass)))[row].astype(float)
    return Dileptons(mass[row, pair], same_flavour[row, pair], weight, identity)


def _chunk_pairs(selector: Selector, chunk: Chunk) -> list[Dileptons]:
    return process_batches(selector, chunk, partial(_pairs, selector))


def select_dileptons(files: Files, selector: Selector, **running: Any) -> Dileptons:
    """The lepton, jet and MET cuts are the fit's own."""
    if not selector.recipe.topology.dilepton_chains:
        raise SettingsError("this topology has no dilepton, so there is no edge to measure")
    results, history = run_over_files(files, selector, partial(_chunk_pairs, selector), **running)
    announce(history)
    pairs = Dileptons(*map(np.concatenate, zip(*(batch for batches in results for batch in batches))))
    keep = (pairs.identity[:, -1] == 0) | (not selector.recipe.selection.remove_duplicates)
    keep[np.unique(pairs.identity, axis=0, return_index=True)[1]] = True
    return Dileptons(*(column[keep] for column in pairs))
