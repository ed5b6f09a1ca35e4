"""Finding selected objects again in the file, after a user's code has cut or reordered them.

Corrections change an object's energy but not its direction, so the direction identifies it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, pseudorapidity
from coffea_massfit.sample.building.candidates import slot_layout
from coffea_massfit.sample.building.jagged import flatten, padded
from coffea_massfit.sample.building.particles import ELECTRON, MUON
from coffea_massfit.sample.records.columns import UNKNOWN_ENTRY, UNKNOWN_INDEX, Columns
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.topology import JET_KINDS

Directions = Mapping[str, tuple[Any, Any]]
"""By collection, the jagged η and φ of the untouched chunk."""

_SAME = 1e-5


def _collection_names(columns: Columns, recipe: Recipe) -> Array:
    kinds = ["jet" if k in JET_KINDS else k for k, slots in slot_layout(recipe).items() for _ in slots]
    names = np.where(
        columns.flavour == ELECTRON, "electron", np.where(columns.flavour == MUON, "muon", kinds)
    )
    return np.where(columns.is_filled, names, "")


def _points(eta: Array, phi: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(
            np.nan_to_num(np.stack([eta, np.cos(phi), np.sin(phi)], axis=-1).astype(float), nan=9.0).clip(
                -99, 99
            )
        )


def _indices(points: Array, names: Array, entry: Array, originals: Directions) -> Array:
    index = np.full(names.shape, UNKNOWN_INDEX, np.int32)
    for name, (eta, phi) in originals.items():
        row, slot = np.nonzero((names == name) & (entry >= 0)[:, None])
        (etas, present), (phis, _) = padded(eta, entry[row]), padded(phi, entry[row])
        apart = np.where(present, abs(_points(etas, phis) - points[row, slot, None]).max(axis=-1), np.inf)
        index[row, slot] = np.where(apart.min(axis=1) < _SAME, apart.argmin(axis=1), UNKNOWN_INDEX)
    return index


def _entries(points: Array, names: Array, originals: Directions) -> Array:
    """The event in which most of the objects are found. Rounded directions can agree by chance."""
    from scipy.spatial import KDTree

    votes = np.full(names.shape, UNKNOWN_ENTRY)
    for name, (eta, phi) in originals.items():
        starts, counts, etas = flatten(eta)
        if counts.any():
            owner = np.repeat(np.arange(len(counts)), counts)
            places = (starts - np.cumsum(counts) + counts)[owner] + np.arange(len(owner))
            tree = KDTree(_points(etas[places], flatten(phi)[2][places]), balanced_tree=False)
            nearest = tree.query(points[names == name], distance_upper_bound=2 * _SAME)[1]
            votes[names == name] = np.append(owner, UNKNOWN_ENTRY)[nearest]
    agreeing = (votes[:, :, None] == votes[:, None, :]).sum(axis=-1) * (votes >= 0)
    return np.where(
        agreeing.max(axis=1) > 1, votes[np.arange(len(votes)), agreeing.argmax(axis=1)], UNKNOWN_ENTRY
    )


def located(columns: Columns, recipe: Recipe, originals: Directions, *, trusts_entry: bool) -> Columns:
    """With ``entry`` and ``index`` as places in the untouched chunk, or marked as unknown."""
    if len(columns) == 0:
        return columns
    names, entry = _collection_names(columns, recipe), columns.entry.copy()
    with np.errstate(all="ignore"):
        points = _points(pseudorapidity(columns.p4), azimuth(columns.p4))
    if not trusts_entry:
        entry[entry >= min((len(eta) for eta, _ in originals.values()), default=0)] = UNKNOWN_ENTRY
        if (is_lost := (_indices(points, names, entry, originals) >= 0).sum(axis=1) < 2).any():
            entry[is_lost] = _entries(points[is_lost], names[is_lost], originals)
    index = np.where(columns.is_filled, _indices(points, names, entry, originals), columns.index)
    return replace(columns, entry=entry, index=index)
