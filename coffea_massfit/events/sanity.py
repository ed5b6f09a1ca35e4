"""Checks on values that would otherwise give a wrong selection without any error."""

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.events.branch_map import BranchMap
from coffea_massfit.events.branches import Branches
from coffea_massfit.sample.particles import flatten

_JETS_TO_JUDGE = 20  # a working tagger also gives the odd jet −1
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
        values = flatten(branches[collections[name].get("pt") or collections[name]["px"]])[2][:1000]
        if len(values := abs(values[np.isfinite(values)])):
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
