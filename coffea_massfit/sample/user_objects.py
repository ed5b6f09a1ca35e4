"""Reading the collections that a user selected in their own processor."""

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.building import Survivors
from coffea_massfit.sample.particles import ELECTRON, MUON, Particles, padded
from coffea_massfit.sample.provenance import Recipe

# Stored fields only, in order of preference. Derived attributes mislead: PFMET.px raises, and
# Delphes' MissingET.pt is wrong by cosh η.
_FIELDS = {
    "pt": ("MET", "pt", "PT", "rho"),
    "eta": ("eta", "Eta"),
    "phi": ("phi", "Phi"),
    "mass": ("mass", "Mass", "m", "M", "tau"),
    "px": ("px", "x"),
    "py": ("py", "y"),
    "pz": ("pz", "z"),
    "energy": ("energy", "E", "e", "t"),
    "charge": ("charge", "Charge"),
    "pt_error": ("ptErr",),
    "energy_error": ("energyErr",),
    "cov_xx": ("covXX",),
    "cov_xy": ("covXY",),
    "cov_yy": ("covYY",),
}
NANOAOD_IDS = {
    "run": "run",
    "luminosity_block": "luminosityBlock",
    "event": "event",
    "weight": "genWeight",
}


def _read(
    name: str, records: Any, n_events: int, needs: tuple[set[str], set[str]]
) -> tuple[dict[str, Array], Array]:
    if not isinstance(records, ak.Array):
        raise InputError(f"{name} must be an awkward array of records, not a {type(records).__name__}")
    if len(records) != n_events:
        raise InputError(f"{name} has {len(records)} events and met has {n_events}; apply one mask to all")
    found = {
        role: field for role, names in _FIELDS.items() for field in names[::-1] if field in records.fields
    }
    polar, cartesian = needs
    if polar <= found.keys():
        found = {role: field for role, field in found.items() if role not in ("px", "py", "pz")}
    elif not cartesian <= found.keys():
        raise InputError(
            f"{name} needs the fields {sorted(polar)} or {sorted(cartesian)}, and has {records.fields}"
        )
    read = {role: padded(records[field], np.arange(n_events)) for role, field in found.items()}
    return {role: values for role, (values, _) in read.items()}, next(iter(read.values()))[1]


def _particles(name: str, records: Any, n_events: int, flavour: int = 0) -> Particles:
    charge = {"charge"} if flavour else set()
    needs = {"pt", "eta", "phi"} | charge, {"px", "py", "pz"} | charge
    return Particles.from_values(*_read(name, records, n_events, needs), flavour)


def met_values(values: Mapping[str, Array], present: Array) -> dict[str, Array]:
    """``met`` and ``met_covariance`` from padded arrays named as in ``MetBranches``."""
    first = {role: np.where(present[:, 0], array[:, 0], np.nan) for role, array in values.items()}
    with np.errstate(invalid="ignore"):
        if "pt" in first and "phi" in first:
            first["px"], first["py"] = first["pt"] * np.cos(first["phi"]), first["pt"] * np.sin(first["phi"])
    found = {"met": np.stack([first["px"], first["py"]], axis=-1)}
    if {"cov_xx", "cov_xy", "cov_yy"} <= first.keys():
        found["met_covariance"] = np.stack([first["cov_xx"], first["cov_xy"], first["cov_yy"]], axis=-1)
    return found


def _event_values(events: Any, weights: Any, n_events: int) -> dict[str, Array]:
    fields = [] if events is None else events.fields
    values = {name: ak.to_numpy(events[field]) for name, field in NANOAOD_IDS.items() if field in fields}
    values["is_data"] = np.full(n_events, "event" in values and "weight" not in values)
    if weights is not None:
        values["weight"] = np.asarray(weights, dtype=float)
    if any(array.shape != (n_events,) for array in values.values()):
        raise InputError(f"events and weights must have one entry for each of met's {n_events} events")
    return values


def gather(collections: Mapping[str, Any], met: Any, events: Any, weights: Any, recipe: Recipe) -> Survivors:
    """The events that have the objects the topology needs. No other cut is applied."""
    n_events = len(met)
    found = Survivors.all(n_events)
    found.values = met_values(*_read("met", met, n_events, ({"pt", "phi"}, {"px", "py"})))
    found.values.update(_event_values(events, weights, n_events))
    for kind in recipe.topology.needs:
        names = ("electron", "muon") if kind == "lepton" else (kind,)
        if missing := [name for name in names if collections.get(name) is None]:
            raise InputError(f"the topology needs a {missing[0]} collection, and none was given")
        read = [
            _particles(n, collections[n], n_events, {"electron": ELECTRON, "muon": MUON}.get(n, 0))
            for n in names
        ]
        found.objects[kind] = read[0].beside(read[1]) if kind == "lepton" else read[0]
    found.require_finite("finite momenta", list(found.objects))
    found.require_dileptons(recipe)
    found.require_others(recipe)
    return found


def chunk_metadata(*arrays: Any) -> Mapping[str, Any]:
    """The metadata of the NanoEvents chunk that any of the arrays came from; empty if none did."""
    for array in arrays:
        factory = getattr(array, "attrs", {}).get("@events_factory")
        metadata = getattr(array if factory is None else factory.events(), "metadata", None)
        if isinstance(metadata, Mapping) and "entrystart" in metadata:
            return metadata
    return {}
