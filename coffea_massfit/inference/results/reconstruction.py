"""Reconstructed events, for spin studies."""

from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.files.addresses import PathLike, name_of
from coffea_massfit.files.writing import writing
from coffea_massfit.inference.results.result import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import chain_angles

PLACES = ("upper_jet", "jet", "near", "far")
_AXES = ("px", "py", "pz", "E")


def chosen_momenta(result: Result) -> Array:
    """(events, chain, place, 4) in the order of ``PLACES``; NaN for a lost or absent particle."""
    model, _, events = result.live()
    p4 = model.cost.columns.p4[np.arange(result.n_events)[:, None, None], events.combination]
    return np.where(events.combination[..., None] < 0, np.nan, p4)


def decay_angles(result: Result) -> dict[str, Array]:
    """The ``chain_angles`` of the best combinations by name, each shaped (events, chains)."""
    _, jet, near, far = np.moveaxis(chosen_momenta(result), 2, 0)
    angles = chain_angles(jet, near, far, result.live().events.invisible)
    return dict(zip(("cos_theta_Y", "cos_theta_X", "phi"), angles))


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
    if result.categories:
        places = [list(result.categories).index(placing.name) for placing in model.cost.placings]
        record["category"] = np.repeat(places, [len(part.weights) for part in model.cost.parts])
    if events.signal_probability is not None:
        record["signal_probability"] = events.signal_probability
    for c, steps in enumerate(result.topology.steps):
        parent = events.invisible[:, c]
        chain = {"N": momentum(parent)}
        for place, name in zip((3, 2, 1, 0)[:steps], "XYZG"):
            slot, parent = events.combination[:, c, place], parent + visible[:, c, place]
            index = np.where(slot < 0, -1, columns.index[rows, slot])
            charge = columns.charge[rows, slot] * (slot >= 0)
            flavour = columns.flavour[rows, slot] * (slot >= 0)
            chain[PLACES[place]] = momentum(visible[:, c, place], index=index, charge=charge, flavour=flavour)
            chain[name] = momentum(parent)
        record[f"chain{c + 1}"] = ak.zip(
            chain | {name: values[:, c].copy() for name, values in angles.items()}
        )
    return ak.zip(record, behavior=vector.backends.awkward.behavior)[model.in_sample_order()]


def _flat(records: Any, prefix: str = "") -> dict[str, Array]:
    """Nested records as plain arrays, under their joined names."""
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

    suffix = name_of(path).suffix.lower()
    if suffix not in (".parquet", ".root"):
        raise SettingsError(f"{path}: events are exported to a .parquet or a .root file")
    with writing(path, "export of events") as scratch:
        records = reconstruct(result)
        if suffix == ".parquet":
            ak.to_parquet(records, scratch)
            return
        import uproot

        branches = _flat(records)
        with uproot.recreate(scratch) as file:
            file.mktree("Events", {name: values.dtype for name, values in branches.items()}).extend(branches)
