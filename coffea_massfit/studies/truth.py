"""What needs each object's true role: the scoring of assignments, and the paper's model of a detector."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.assembly import scale_covariance
from coffea_massfit.sample.candidates import slot_layout
from coffea_massfit.sample.particles import ELECTRON, MUON, padded
from coffea_massfit.sample.provenance import Cutflow
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.topology import Topology
from coffea_massfit.toys.generation import MIN_SCALE, ROLES
from coffea_massfit.toys.toy import Toy


def _by_slot(sample: Sample, jagged: Mapping[str, Any]) -> Array:
    columns = columns_of(sample)
    roles = np.zeros(columns.index.shape, int)
    for kind, slots in slot_layout(recipe_of(sample)).items():
        for name, flavour in (("electron", ELECTRON), ("muon", MUON)) if kind == "lepton" else ((kind, 0),):
            values = padded(jagged[name], columns.entry)[0]
            is_member = (
                (columns.flavour == flavour)
                & (columns.index >= 0)
                & np.isin(np.arange(columns.index.shape[-1]), slots)
            )
            roles[is_member] = values[np.argwhere(is_member)[:, 0], columns.index[is_member]]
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
    from coffea_massfit.events.formats import open_input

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


def smear(sample: Sample, resolution: float, *, seed: int = 0) -> Sample:
    """A parton-level sample with each object and the MET scaled by its own N(1, ``resolution``).

    Args:
        sample: Without any smearing.
        resolution: A fraction; the paper uses 0.05 and 0.1.
        seed: The same one gives the same events.
    """
    detector = Detector.uniform(resolution, parent_width=sample.detector.parent_width)
    columns, rng = columns_of(sample), np.random.default_rng(seed)
    scales = np.maximum(rng.normal(1, resolution, (len(columns), columns.p4.shape[1] + 1)), MIN_SCALE)
    met = columns.met * scales[:, :1]
    columns = replace(
        columns,
        p4=columns.p4 * scales[:, 1:, None],
        resolution=resolution * columns.is_filled.astype(float),
        met=met,
        met_covariance=scale_covariance(met, resolution),
    )
    history = replace(history_of(sample), cutflow=Cutflow())
    return Sample(columns.solved(), recipe_of(sample).replace(detector=detector), history)
