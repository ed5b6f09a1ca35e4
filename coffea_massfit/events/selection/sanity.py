"""Checks on values that would otherwise give a wrong selection without any error."""

from collections.abc import Iterator, Mapping

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.events.io.branches import Branches
from coffea_massfit.events.schema.branch_map import BranchMap, quality_cuts
from coffea_massfit.events.selection.objects import ObjectReader
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.building.jagged import flatten

_JETS_TO_JUDGE = 20  # a working tagger also gives the odd jet −1
_ENOUGH_TO_BLAME, _EXAMINED_EVENTS = 10, 2000
_MEV_THRESHOLD = 2000.0  # no lepton spectrum has a median pT near this in GeV, nor below it in MeV


def holds_placeholders(branches: Branches, name: str) -> bool:
    scores = flatten(branches[name])[2]
    if len(scores) == 0 or scores.dtype.kind != "f" or (scores >= 0).any():
        return False
    constant = len(scores) >= _JETS_TO_JUDGE and (scores == scores[0]).all()
    return bool(constant or not (scores > -100).any())


def working_taggers(branches: Branches) -> list[str]:
    """NanoAOD's b-against-light scores that hold real values."""
    names = [n for n in branches if n.startswith("Jet_btag") and n.endswith(("B", "CSVV2", "CMVA"))]
    return [n.removeprefix("Jet_") for n in names if "Cv" not in n and not holds_placeholders(branches, n)]


def typical_pt(branches: Branches, collections: dict[str, dict[str, str]]) -> float:
    """The median over the first objects of the first lepton collection that has any."""
    for name in sorted(collections, key=lambda name: name == "jet"):
        values = flatten(branches[collections[name].get("pt") or collections[name]["px"]])[2][:5000]
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        if len(values := abs(distinct[counts <= max(0.1 * len(values), 3)])):  # what repeats is padding
            return float(np.median(values))
    return float("nan")


def check_values(branches: Branches, branch_map: BranchMap, unit: str) -> list[str]:
    """Raise on a dead tagger; return warnings on a doubtful unit."""
    tagger = branch_map.collections.get("jet", {}).get("btag")
    if tagger and holds_placeholders(branches, tagger):
        raise InputError(
            f"the b tagger {tagger} holds only placeholders. Set selection.btag, with its btag_threshold, "
            f"to one of: {', '.join([*working_taggers(branches), 'none'])}"
        )
    pt = typical_pt(branches, branch_map.collections)
    if unit == "GeV" and looks_like_mev(pt):
        return ['The momenta look like MeV but were read as GeV. Set ntuple.unit = "MeV".']
    if unit == "MeV" and pt < _MEV_THRESHOLD / 4:
        return ['The momenta look like GeV but were read as MeV. Set ntuple.unit = "GeV".']
    return []


def looks_like_mev(pt: float) -> bool:
    return pt > _MEV_THRESHOLD


def _held(values: Array) -> str:
    distinct = np.unique(values)
    if len(distinct) <= 4:
        return "only " + ", ".join(
            f"{value:g}" if distinct.dtype != bool else str(value) for value in distinct
        )
    return f"values from {np.nanmin(distinct):.4g} to {np.nanmax(distinct):.4g}"


def fatal_cuts(reader: ObjectReader, cutflow: Mapping[str, int]) -> Iterator[str]:
    """For a chunk of which nothing is left: each cut that nothing passes, with its branch's values."""
    names, selection, branches = reader.branch_map, reader.recipe.selection, reader.branches
    rows = np.arange(min(len(branches), _EXAMINED_EVENTS))

    def blame(setting: str, what: str, branch: str) -> str:
        values = _held(flatten(branches[branch])[2])
        return (
            f"selection.{setting} = {getattr(selection, setting)!r} removes every {what}: {branch} "
            f"holds {values}."
        )

    for name, roles in names.collections.items():
        found = reader.particles(name, rows)
        real, passes = found.present & (found["pt"] > 0), reader.passes(name, found)
        settings = {role: cut[0] for role, cut in quality_cuts(name, selection).items()}
        if "btag" in found.values and "bjet" not in reader.recipe.topology.needs:
            passes["btag"], settings["btag"] = ~(found["btag"] > selection.btag_threshold), "btag_threshold"
        for role, passed in passes.items():
            if real.sum() >= _ENOUGH_TO_BLAME and not passed[real].any():
                yield blame(
                    settings.get(role, f"{name}_{role}"), name, roles.get(role) or next(iter(roles.values()))
                )
        if (
            "charge" in roles
            and real.sum() >= 2 * _ENOUGH_TO_BLAME
            and not {-1, 1} <= {*found["charge"][real]}
        ):
            yield (
                f"No two {name}s have opposite charges: {roles['charge']} holds "
                f"{_held(flatten(branches[roles['charge']])[2])}."
            )
    if len(rows) < _ENOUGH_TO_BLAME:
        return
    is_dead = {flag: not (flatten(branches[flag])[2] > 0).any() for flag in (*names.triggers, *names.filters)}
    yield from (blame("filters", "event", flag) for flag in names.filters if is_dead[flag])
    if all(is_dead[flag] for flag in names.triggers):
        yield from (blame("triggers", "event", flag) for flag in names.triggers)
    met = np.hypot(*reader.met(np.arange(len(branches)))["met"].T)
    if selection.min_met is not None and not (met > selection.min_met).any():
        yield blame("min_met", "event", names.used["met"])
    if selection.lumi_mask and "run" in names.ids and cutflow.get("luminosity mask") == 0:
        yield blame("lumi_mask", "event", names.ids["run"])
