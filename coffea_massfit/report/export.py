"""Reconstructed events, for spin studies."""

from pathlib import Path
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.files import PathLike, atomic
from coffea_massfit.inference.result import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import minkowski

PLACES = ("upper_jet", "jet", "near", "far")
_AXES = ("px", "py", "pz", "E")


def chosen_momenta(result: Result) -> Array:
    """(events, chain, place, 4) in the order of ``PLACES``; NaN for a lost or absent particle."""
    model, _, events = result.live()
    p4 = model.cost.columns.p4[np.arange(result.n_events)[:, None, None], events.combination]
    return np.where(events.combination[..., None] < 0, np.nan, p4)


def _cosine(a: Array, b: Array, frame: Array) -> Array:
    """Of the angle between a and b in the rest frame of ``frame``; NaN if that has none."""
    with np.errstate(all="ignore"):
        mass2 = np.where(minkowski(frame, frame) > 0, minkowski(frame, frame), np.nan)

        def across(p: Array, q: Array) -> Array:
            return np.asarray(minkowski(p, frame) * minkowski(q, frame) / mass2 - minkowski(p, q))

        return np.asarray(across(a, b) / np.sqrt(across(a, a) * across(b, b))).clip(-1, 1)


def decay_angles(result: Result) -> dict[str, Array]:
    """By (event, chain). Each is uniform in phase space.

    ``cos_theta_Y``: between the jet and the near particle, in Y's frame. ``cos_theta_X``: between
    the near and the far one, in X's. ``phi``: in X's frame, between the jet and the far particle
    about the near one's direction, from 0 to π.
    """
    _, jet, near, far = np.moveaxis(chosen_momenta(result), 2, 0)
    p_x = far + result.live().events.invisible
    near_far, jet_near, jet_far = _cosine(near, far, p_x), _cosine(jet, near, p_x), _cosine(jet, far, p_x)
    with np.errstate(all="ignore"):
        phi = np.arccos(
            ((jet_far - jet_near * near_far) / np.sqrt((1 - jet_near**2) * (1 - near_far**2))).clip(-1, 1)
        )
    return {"cos_theta_Y": _cosine(jet, near, near + p_x), "cos_theta_X": near_far, "phi": phi}


def reconstruct(result: Result) -> Any:
    """An awkward array with one record per event; docs/formats.md lists its fields.

    ``chain1`` and ``chain2`` hold the chosen objects and the parents as ``vector`` momenta.

    Args:
        result: From ``fit``.
    """
    import awkward as ak
    import vector

    model, _, events = result.live()
    columns, visible, angles = model.cost.columns, chosen_momenta(result), decay_angles(result)
    rows = np.arange(len(columns))

    def momentum(p4: Array, **more: Array) -> Any:
        fields = {**dict(zip(_AXES, p4.T.copy())), **more}
        return ak.zip(fields, with_name="Momentum4D", behavior=vector.backends.awkward.behavior)

    record = {
        name: getattr(columns, name) for name in ("run", "luminosity_block", "event", "entry", "weight")
    }
    record["cost"] = events.cost
    if events.signal_probability is not None:
        record["signal_probability"] = events.signal_probability
    for c, steps in enumerate(result.topology.steps):
        parent = events.invisible[:, c]
        chain = {"N": momentum(parent)}
        for place, name in zip((3, 2, 1, 0)[:steps], "XYZG"):
            slot, parent = events.combination[:, c, place], parent + visible[:, c, place]
            index, charge = (
                np.where(slot < 0, -1, columns.index[rows, slot]),
                columns.charge[rows, slot] * (slot >= 0),
            )
            flavour = columns.flavour[rows, slot] * (slot >= 0)
            chain[PLACES[place]] = momentum(visible[:, c, place], index=index, charge=charge, flavour=flavour)
            chain[name] = momentum(parent)
        record[f"chain{c + 1}"] = ak.zip(
            chain | {name: values[:, c].copy() for name, values in angles.items()}
        )
    return ak.zip(record, behavior=vector.backends.awkward.behavior)


def _flat(records: Any, prefix: str = "") -> dict[str, Array]:
    flat: dict[str, Array] = {}
    for name in records.fields:
        field = records[name]
        flat |= _flat(field, f"{prefix}{name}_") if field.fields else {prefix + name: np.asarray(field)}
    return flat


def export_events(result: Result, path: PathLike) -> None:
    """Write ``reconstruct(result)`` as .parquet, or as a flat TTree named Events in a .root file.

    Args:
        result: From ``fit``.
        path: The file; its suffix chooses the format.
    """
    import awkward as ak

    suffix = Path(path).suffix.lower()
    if suffix not in (".parquet", ".root"):
        raise SettingsError(f"{path}: events are exported to a .parquet or a .root file")
    records = reconstruct(result)
    with atomic(path) as scratch:
        if suffix == ".parquet":
            ak.to_parquet(records, scratch)
            return
        import uproot

        branches = _flat(records)
        with uproot.recreate(scratch) as file:
            file.mktree("Events", {name: values.dtype for name, values in branches.items()}).extend(branches)
