"""The events of a fit: reconstructed at its masses, or drawn from its model."""

from dataclasses import replace
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.files.addresses import PathLike, name_of
from coffea_massfit.files.writing import writing
from coffea_massfit.inference.results import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import chain_angles
from coffea_massfit.model.costs import reordered
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.columns import UNKNOWN_ENTRY, UNKNOWN_INDEX
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.options import has_likelihood
from coffea_massfit.toys.from_data import as_fitted
from coffea_massfit.toys.pseudo_data import Experiment, PseudoData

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


_EVENTS = 2000


def can_predict(result: Result) -> bool:
    """Whether events can be drawn from this result."""
    return bool(result.yields)


def predicted(result: Result, size: int, seed: int, values: Array | None = None) -> list[Experiment]:
    """One for each category, with the signal first, at ``values`` if they are given.

    Each component has about its share of ``size`` events.
    """
    model, best, events = result.live()
    if not has_likelihood(model):
        raise FitError("only the likelihood is a model that events can be drawn from; fit with that method")
    cost, found = model.cost, []
    for k, (placing, rows) in enumerate(zip(cost.placings, cost.split(np.arange(len(cost.weights))))):
        at, part = placing.apparent(best if values is None else values), cost.parts[k]
        category_size = max(size * len(rows) // len(cost.weights), 1)
        source = as_fitted(part, placing.apparent(best), at, reordered(events, rows), category_size)
        found.append(next(PseudoData(part.setup.recipe, [source], stream=k).experiments(seed)))
    return found


def _anonymous(sample: Sample, seed: int) -> Sample:
    """The same events in a random order, without any trace of those that they were made from."""
    size = len(sample)
    columns = columns_of(sample).take(np.random.default_rng(seed).permutation(size))
    anonymous = replace(
        columns,
        run=np.zeros(size, np.uint32),
        luminosity_block=np.zeros(size, np.uint32),
        event=np.arange(1, size + 1, dtype=np.uint64),
        entry=np.full(size, UNKNOWN_ENTRY),
        index=np.where(columns.is_filled, UNKNOWN_INDEX, columns.index),
        is_data=np.zeros(size, bool),
    )
    return Sample(anonymous, recipe_of(sample))


def predict(result: Result, n_events: int = _EVENTS, *, seed: int = 0) -> Any:
    """Events from the fitted model, after the same cuts, with weights that add up to the fitted yields.

    The signal takes its parents' momenta and its other jets from the fitted events, and is decayed
    and measured anew. A ``Background`` is drawn from its simulation. The built-in backgrounds have
    no generator, so they are drawn from the fitted events that belong to them.

    Args:
        result: From ``fit``, by the likelihood.
        n_events: About how many to draw.
        seed: The same one gives the same events.

    Returns:
        A ``Sample``; or for a fit of categories, one for each by name.
    Examples:
        >>> import coffea_massfit as mf
        >>> result = mf.fit(mf.generate((540, 177, 143, 96), 30, smearing=0.05).sample())
        >>> round(float(mf.predict(result).column("weight").sum()))
        30
    """
    drawn = predicted(result, require_count(n_events, "n_events"), seed)
    samples = {
        placing.name: _anonymous(one.sample, seed)
        for placing, one in zip(result.live().model.cost.placings, drawn)
    }
    return samples.get(PLAIN, samples)
