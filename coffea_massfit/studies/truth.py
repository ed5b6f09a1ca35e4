"""Which chain and step each stored object came from. For scoring only."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.building.candidates import slot_layout
from coffea_massfit.sample.building.jagged import padded
from coffea_massfit.sample.building.particles import ELECTRON, MUON
from coffea_massfit.settings.topology import Topology
from coffea_massfit.toys.phase_space import ROLES
from coffea_massfit.toys.toy import Toy


def _by_slot(sample: Sample, jagged: Mapping[str, Any]) -> Array:
    columns = columns_of(sample)
    roles = np.zeros(columns.index.shape, int)
    for kind, slots in slot_layout(recipe_of(sample)).items():
        for name, flavour in (("electron", ELECTRON), ("muon", MUON)) if kind == "lepton" else ((kind, 0),):
            values = padded(jagged[name], columns.entry)[0]
            own = (
                (columns.flavour == flavour)
                & (columns.index >= 0)
                & np.isin(np.arange(columns.index.shape[-1]), slots)
            )
            roles[own] = values[np.argwhere(own)[:, 0], columns.index[own]]
    return roles


def toy_roles(toy: Toy, sample: Sample) -> Array:
    return _by_slot(
        sample, {name: toy.collection(name).truthRole for name in ("electron", "muon", *toy.topology.needs)}
    )


def file_roles(sample: Sample) -> Array | None:
    """From the ``*_truthRole`` branches, if the sample came from one file that still has them."""
    sources = history_of(sample).sources
    if (
        len(sources) != 1
        or (sample.column("entry") < 0).any()
        or not sample.topology.needs.keys() <= {"jet", "lepton"}
    ):
        return None
    from coffea_massfit.events.io.formats import open_input

    with suppress(InputError), open_input(sources[0].path, recipe_of(sample).ntuple.tree) as file:
        names = {kind: f"{kind.capitalize()}_truthRole" for kind in ("jet", "electron", "muon")}
        branches = file.branches(0, file.n_entries, {})
        if file.identity == sources[0].identity and all(name in branches for name in names.values()):
            return _by_slot(sample, {kind: branches[name] for kind, name in names.items()})
    return None


def is_correct(combination: Array, roles: Array, topology: Topology) -> Array:
    """Per event, whether every particle is in its true place; alike chains may be exchanged."""
    found = np.where(combination >= 0, roles[np.arange(len(roles))[:, None, None], combination], -1)
    truth = np.array(
        [[-1] * (4 - steps) + list(chain[-steps:]) for chain, steps in zip(ROLES, topology.steps)]
    )
    return np.asarray((found == truth).all(axis=(1, 2)) | (found[:, ::-1] == truth).all(axis=(1, 2)))
