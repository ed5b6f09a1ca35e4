"""Noticing momenta in MeV."""

import numpy as np

from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.sample.building.candidates import slot_kinds
from coffea_massfit.sample.building.particles import ELECTRON, MUON
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe

_BEAM_ENERGY = 7000.0  # GeV: no object at the LHC has more


def unit_notes(columns: Columns, recipe: Recipe, *, only_mixed: bool = False) -> list[str]:
    """A warning for each kind of object whose typical pT is impossible in GeV.

    With ``only_mixed``, it keeps silent if all are: a file's unit is then wrong, which is said elsewhere.
    """
    pt, kinds = transverse(columns.p4), slot_kinds(recipe)
    groups = {
        f"{kind}s": (kinds == kind) & columns.is_filled for kind in dict.fromkeys(kinds) if kind != "lepton"
    }
    groups |= {"electrons": columns.flavour == ELECTRON, "muons": columns.flavour == MUON}
    values = {name: pt[members] for name, members in groups.items()} | {"MET": transverse(columns.met)}
    in_mev = {name: np.median(seen) > _BEAM_ENERGY for name, seen in values.items() if len(seen)}
    if only_mixed and all(found for name, found in in_mev.items() if name != "MET"):
        return []
    return [
        f"The momenta of the {name} look like MeV, but are taken as GeV. Divide them by 1000."
        for name, found in in_mev.items()
        if found
    ]
