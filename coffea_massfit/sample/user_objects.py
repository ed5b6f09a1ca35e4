"""Reading the collections that a user selected in their own processor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, pseudorapidity
from coffea_massfit.sample.assembly import Survivors, build_columns
from coffea_massfit.sample.candidates import slot_layout, unit_notes
from coffea_massfit.sample.columns import UNKNOWN_ENTRY, UNKNOWN_INDEX, Columns, named_factors
from coffea_massfit.sample.normalisation import (
    GENERATOR_WEIGHT,
    per_event,
    root_totals,
    sum_before_cuts,
    unknown_sum,
    with_origin,
)
from coffea_massfit.sample.particles import ELECTRON, MUON, Particles, flatten, is_padding, padded
from coffea_massfit.sample.provenance import COLLISION_DATA, History, Recipe, declared
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import JET_KINDS

# Finding selected objects again in the file, after a user's code has cut or reordered them. Corrections
# change an object's energy but not its direction, so the direction identifies it.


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


def is_lazy(array: Any) -> bool:
    return hasattr(array, "to_delayed") and hasattr(array, "npartitions")


def _call(work: Callable[..., Any], names: Sequence[str], more: Sequence[Any], *parts: Any) -> Any:
    return work(dict(zip(names, parts)), *more)


def _added(*samples: Any) -> Any:
    return sum(samples[1:], samples[0])


def over_partitions(work: Callable[..., Any], arrays: Mapping[str, Any], *more: Sequence[Any]) -> Any:
    """A delayed sum, in order, of ``work`` on each partition. The arrays may differ in length.

    Each of ``more`` holds a further argument for every partition.
    """
    import dask

    if not all(map(is_lazy, arrays.values())) or len({a.npartitions for a in arrays.values()}) > 1:
        raise InputError("in dask mode, every collection must be a dask-awkward array of the same events")
    # Optimised together, so that each branch is read once and no other is read at all.
    parts = [array.to_delayed(optimize_graph=False) for array in dask.optimize(*arrays.values())]
    calls = [
        partial(_call, work, tuple(arrays), [further[k] for further in more]) for k in range(len(parts[0]))
    ]
    return dask.delayed(_added)(
        *(dask.delayed(call)(*partition) for call, partition in zip(calls, zip(*parts)))
    )


Maker = Callable[..., Any]
"""From columns, their recipe and history, coffea's metadata and the fields of a ``Source``, to a sample."""

_VARIED = "weights: "  # among the collections, it precedes the name of a variation
_LARGEST_SCALE_FACTOR = 2.0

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
    "significance": ("significance",),
}
_MET_FIELDS = {"pt", "phi"}, {"px", "py"}
NANOAOD_IDS = {
    "run": "run",
    "luminosity_block": "luminosityBlock",
    "event": "event",
    "weight": "genWeight",
}


def _stored_fields(records: Any) -> dict[str, str]:
    return {
        role: field for role, names in _FIELDS.items() for field in names[::-1] if field in records.fields
    }


def _read(
    name: str, records: Any, n_events: int, needs: tuple[set[str], set[str]]
) -> tuple[dict[str, Array], Array]:
    if not isinstance(records, ak.Array):
        raise InputError(f"{name} must be an awkward array of records, not a {type(records).__name__}")
    if len(records) != n_events:
        raise InputError(f"{name} has {len(records)} events and met has {n_events}; apply one mask to all")
    if "union[" in str(
        records.type
    ):  # as from ak.concatenate([electrons, muons]), which hides unshared fields
        records = ak.merge_union_of_records(records, axis=records.ndim - 1)
    found = _stored_fields(records)
    polar, cartesian = needs
    if polar <= found.keys():
        found = {role: field for role, field in found.items() if role not in ("px", "py", "pz")}
    elif not cartesian <= found.keys():
        raise InputError(
            f"{name} needs the fields {sorted(polar)} or {sorted(cartesian)}, and has {records.fields}"
        )
    read = {role: padded(records[field], np.arange(n_events), role) for role, field in found.items()}
    present = next(iter(read.values()))[1]
    if uneven := [
        found[role] for role, (_, is_filled) in read.items() if not np.array_equal(is_filled, present)
    ]:
        raise InputError(f"the field {uneven[0]} of {name} differs in length from the others")
    return {role: values for role, (values, _) in read.items()}, present


def _particles(name: str, records: Any, n_events: int, flavour: int = 0) -> Particles:
    charge = {"charge"} if flavour else set()
    needs = {"pt", "eta", "phi"} | charge, {"px", "py", "pz"} | charge
    return Particles.from_values(*_read(name, records, n_events, needs), flavour)


def _split_by_tag(jets: Any, tagged: Any, selection: Selection, n_events: int) -> dict[str, Particles]:
    """The b jets and the others. Jets without the selection's tagger are all taken as the user's b jets."""
    every = _particles("jet", jets, n_events)
    if tagged is not None:
        bjets = _particles("bjet", tagged, n_events)
        is_same = np.isclose(every["p4"][:, :, None], bjets["p4"][:, None], rtol=1e-4).all(axis=-1)
        return {"bjet": bjets, "jet": every.where((is_same & bjets.present[:, None]).sum(axis=-1) == 0)}
    if selection.btag not in jets.fields:
        return {"bjet": every}
    is_tagged = padded(jets[selection.btag], np.arange(n_events))[0] > selection.btag_threshold
    return {"bjet": every.where(is_tagged), "jet": every.where(~is_tagged)}


def met_values(values: Mapping[str, Array], present: Array) -> dict[str, Array]:
    """``met`` and ``met_covariance`` from padded arrays named as in ``MetBranches``."""
    with np.errstate(invalid="ignore"):
        is_real = (present & ~is_padding(values))[:, 0]
        first = {role: np.where(is_real, array[:, 0], np.nan) for role, array in values.items()}
        if "pt" in first and "phi" in first:
            first["px"], first["py"] = first["pt"] * np.cos(first["phi"]), first["pt"] * np.sin(first["phi"])
    found = {"met": np.stack([first["px"], first["py"]], axis=-1)}
    if {"cov_xx", "cov_xy", "cov_yy"} <= first.keys():
        found["met_covariance"] = np.stack([first["cov_xx"], first["cov_xy"], first["cov_yy"]], axis=-1)
        # CMS stores its significance beside a covariance that has no term for the leptons.
        found["covariance_lacks_leptons"] = np.full(len(is_real), "significance" in first)
    return found


def _event_values(
    events: Any, weights: Any, n_events: int, recipe: Recipe
) -> tuple[dict[str, Array], list[str]]:
    fields = [] if events is None else events.fields
    given = {name: events[field] for name, field in NANOAOD_IDS.items() if field in fields}
    if weights is not None:
        given["user_weights"] = (
            weights if isinstance(weights, ak.Array) or np.ndim(weights) == 0 else ak.Array(weights)
        )
    if any(
        not isinstance(array, ak.Array) or array.ndim != 1 or len(array) != n_events
        for array in given.values()
    ):
        raise InputError(
            f"events and weights must have one entry for each of met's {n_events} events. "
            "With coffea's Weights, leave every collection uncut and give your cuts as mask"
        )
    ids = {name: flatten(array)[2] for name, array in given.items()}
    given_weights = ids.pop("user_weights", None)
    values, notes = with_origin(ids, n_events, recipe.selection.is_data)
    return values if given_weights is None else values | {"weight": given_weights.astype(float)}, notes


def _passing(mask: Any, n_events: int) -> Array:
    """A missing entry fails, as it does in awkward's own cuts."""
    given = mask if isinstance(mask, ak.Array) or np.ndim(mask) != 1 else ak.Array(mask)
    if isinstance(given, ak.Array) and given.ndim == 1 and len(given) == n_events:
        passes = ak.to_numpy(ak.fill_none(given, False))
        if passes.dtype == bool or n_events == 0:
            return np.asarray(passes, bool)
    raise InputError(
        f"mask must be true or false for each of met's {n_events} events; cut nothing else by it"
    )


def _gather(
    collections: Mapping[str, Any], met: Any, ids: Mapping[str, Array], mask: Any, recipe: Recipe
) -> Survivors:
    """The events in the ``mask`` that have the objects the topology needs. No other cut is applied."""
    n_events = len(met)
    found = Survivors.all(n_events)
    found.values = {**met_values(*_read("met", met, n_events, _MET_FIELDS)), **ids}
    if (true := collections.get("true_met")) is not None:
        found.values["true_met"] = met_values(*_read("true_met", true, n_events, _MET_FIELDS))["met"]
    varied = {
        name.removeprefix(_VARIED): np.divide(
            factors, ids["weight"], out=np.ones(n_events), where=ids["weight"] != 0
        )
        for name, factors in (
            (name, np.asarray(collection))
            for name, collection in collections.items()
            if name.startswith(_VARIED)
        )
    }
    found.values["varied_weights"] = named_factors(varied, n_events)
    if recipe.topology.takes_one_tag and collections.get("jet") is not None:
        found.objects |= _split_by_tag(
            collections["jet"], collections.get("bjet"), recipe.selection, n_events
        )
    for kind in (kind for kind in recipe.topology.needs if kind not in found.objects):
        names = ("electron", "muon") if kind == "lepton" else (kind,)
        if missing := [name for name in names if collections.get(name) is None]:
            raise InputError(f"the topology needs a {missing[0]} collection, and none was given")
        read = [
            _particles(n, collections[n], n_events, {"electron": ELECTRON, "muon": MUON}.get(n, 0))
            for n in names
        ]
        found.objects[kind] = read[0].beside(read[1]) if kind == "lepton" else read[0]
    if mask is not None:
        found.cut("your mask", _passing(mask, n_events))
    found.require_finite("finite momenta", list(found.objects))
    found.require_dileptons(recipe)
    found.require_others(recipe)
    return found


def _chunk(*arrays: Any) -> Any:
    """The NanoEvents that any of the arrays came from, untouched if coffea still has them; else None."""
    for array in arrays:
        factory = getattr(array, "attrs", {}).get("@events_factory")
        events = array if factory is None else factory.events()
        metadata = getattr(events, "metadata", None)
        if isinstance(metadata, Mapping) and "entrystart" in metadata:
            return events
    return None


def _directions(chunk: Any) -> Directions:
    if len(chunk) != chunk.metadata["entrystop"] - chunk.metadata["entrystart"]:
        return {}
    names = [name for name in ("Jet", "Electron", "Muon", "Photon") if name in chunk.fields]
    stored = {name: _stored_fields(chunk[name]) for name in names}
    return {
        name.lower(): (chunk[name][fields["eta"]], chunk[name][fields["phi"]])
        for name, fields in stored.items()
        if {"eta", "phi"} <= fields.keys()
    }


def _sum_of_chunk(chunk: Any, columns: Columns) -> dict[str, Any]:
    """The fields of a ``Source`` that give the sum of weights of the events before the user's cuts."""
    if len(columns) and columns.is_data.all():
        return unknown_sum(COLLISION_DATA)
    metadata, weight = chunk.metadata, GENERATOR_WEIGHT if GENERATOR_WEIGHT in chunk.fields else None

    def read(name: str) -> Array | None:
        return per_event(chunk[name]) if name in chunk.fields else None

    # Weights that already hold the cross-section must not get it a second time.
    if len(columns):
        generated = per_event(chunk[weight]) if weight else np.ones(len(chunk))
        generated = generated[columns.entry] if (columns.entry >= 0).all() else generated
        factor = abs(columns.weight).mean() / (abs(generated).mean() or np.inf)
        if not 1 / _LARGEST_SCALE_FACTOR < factor < _LARGEST_SCALE_FACTOR:
            return unknown_sum(f"its weights are not {GENERATOR_WEIGHT} times scale factors")
    totals = root_totals(str(metadata.get("filename")), metadata.get("treename", "Events"))
    n_read = metadata["entrystop"] - metadata["entrystart"]
    return sum_before_cuts(read, np.ones(len(chunk), bool), n_read, totals, weight)


def _of_partition(make: Maker, recipe: Recipe, parts: dict[str, Any]) -> Any:
    met, weights, mask = parts.pop("met"), parts.pop("weights", None), parts.pop("mask", None)
    ids = {field: parts.pop(field) for field in NANOAOD_IDS.values() if field in parts}
    return _of_arrays(
        make, parts, met, ak.zip(ids) if ids else None, weights, mask, recipe, is_partition=True
    )


def _of_arrays(
    make: Maker,
    collections: Mapping[str, Any],
    met: Any,
    events: Any,
    weights: Any,
    mask: Any,
    recipe: Recipe,
    is_partition: bool = False,
) -> Any:
    if not isinstance(met, ak.Array):
        raise InputError(f"met must be an awkward array of records, not a {type(met).__name__}")
    ids, notes = _event_values(events, weights, len(met), recipe)
    columns, cutflow = build_columns(_gather(collections, met, ids, mask, recipe), recipe)
    chunk = None if is_partition else _chunk(events, met, *collections.values())
    if is_partition or chunk is not None:
        columns = located(columns, recipe, {} if chunk is None else _directions(chunk), trusts_entry=False)
    history = History(cutflow, warnings=(*notes, *unit_notes(columns, recipe)))
    if chunk is None:
        return make(columns, recipe, history, {})
    return make(columns, recipe, history, chunk.metadata, **_sum_of_chunk(chunk, columns))


def _of_dataset(make: Maker, metadata: Mapping[str, Any], *parts: Any) -> Any:
    return make(
        *parts[:3], metadata, **unknown_sum("in dask mode, from_objects sees only the events that passed")
    )


def sample_of_objects(
    make: Maker,
    collections: Mapping[str, Any],
    met: Any,
    events: Any,
    weights: Any,
    mask: Any,
    recipe: Recipe,
) -> Any:
    """A sample, or in dask mode a delayed one. ``make`` wraps the columns in one."""
    if callable(getattr(weights, "weight", None)):  # coffea's Weights
        varied = {_VARIED + name: weights.weight(name) for name in sorted(getattr(weights, "variations", ()))}
        weights = weights.weight()
    else:
        varied = {}
    if not is_lazy(met):
        return _of_arrays(make, {**collections, **varied}, met, events, weights, mask, recipe)
    given = {name: records for name, records in {**collections, "met": met}.items() if records is not None}
    arrays = {name: records[list(_stored_fields(records).values())] for name, records in given.items()}
    arrays |= {
        field: events[field]
        for field in NANOAOD_IDS.values()
        if events is not None and field in events.fields
    }
    metadata = getattr(events, "metadata", None) or {}
    if any(declared(metadata).values()):  # a partition does not know its file, so this stands for all of them
        whole = {**metadata, "fileuuid": metadata.get("dataset"), "entrystart": 0, "entrystop": 0}
        make = partial(_of_dataset, make, whole)
    arrays |= {name: value for name, value in {"weights": weights, "mask": mask}.items() if value is not None}
    return over_partitions(partial(_of_partition, make, recipe), arrays | varied)
