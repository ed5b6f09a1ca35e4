"""Guessing a file's layout, as the first draft of its settings."""

import re
from dataclasses import dataclass, field
from typing import Any

from coffea_massfit.errors import InputError
from coffea_massfit.events.branch_map import met_collections
from coffea_massfit.events.formats import Branches, open_input
from coffea_massfit.events.inputs import USUAL_TREES
from coffea_massfit.events.objects import looks_like_mev, typical_pt, working_taggers
from coffea_massfit.events.selector import mass_points
from coffea_massfit.settings.ntuple import Ntuple

_ENTRIES = 2000
Roles = dict[str, tuple[str, ...]]

# What TreeMaker, PHYSLITE, PocketCoffea and scouting files put around an object's name.
_DECORATION = re.compile("fcoordinates_f|auxdyn|analysis|scouting|eventinfo|^events_|[^a-z0-9]")
_PREFIXES: Roles = {
    "jet": ("jetgood", "jet", "jets", "pfjet"),
    "electron": ("electrongood", "electron", "electrons", "ele", "el", "lep", "lepton"),
    "muon": ("muongood", "muon", "muons", "mu", "lep", "lepton"),
    "met": ("met", "missinget", "pfmet", "puppimet", "etmiss", "metcoremet"),
}
_DELPHES_COLLECTIONS: Roles = {
    "jet": ("JetPUPPI", "Jet"),
    "electron": ("Electron", "ElectronLoose", "ElectronMedium", "ElectronTight"),
    "muon": ("Muon", "MuonLoose", "MuonMedium", "MuonTight"),
}
_POLAR: Roles = {"pt": ("pt",), "eta": ("eta",), "phi": ("phi",)}
_CARTESIAN: Roles = {"px": ("px",), "py": ("py",), "pz": ("pz",)}
_OPTIONAL: Roles = {"mass": ("mass", "m"), "energy": ("e", "energy")}
_LEPTON: Roles = {"charge": ("charge", "q"), "pdg_id": ("type", "pdgid")}
_MET_FORMS: tuple[Roles, Roles] = (
    {"pt": ("pt", "et", "met", ""), "phi": ("phi",)},
    {"px": ("px", "x", "mpx"), "py": ("py", "y", "mpy")},
)
_IDS: Roles = {
    "run": ("run", "runnumber", "runnum"),
    "luminosity_block": ("luminosityblock", "lumi", "lumiblock", "lumiblocknum"),
    "event": ("event", "eventnumber", "evtnum"),
    "weight": ("genweight", "mcweight", "eventweight", "weight", "mceventweights"),
}


@dataclass
class Layout:
    """``ntuple`` holds the settings that differ from NanoAOD's; ``missing`` the collections not found."""

    n_entries: int
    ntuple: dict[str, Any] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    taggers: list[str] = field(default_factory=list)
    met_collections: list[str] = field(default_factory=list)
    cuts: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    mass_points: tuple[str, ...] = ()


def _find(names: dict[str, str], prefix: str, roles: Roles) -> dict[str, str]:
    return {
        role: names[prefix + end]
        for role, ends in roles.items()
        for end in ends[::-1]
        if prefix + end in names
    }


def _collection(names: dict[str, str], kind: str) -> dict[str, str] | None:
    for prefix in _PREFIXES[kind]:
        for form in _MET_FORMS if kind == "met" else (_POLAR, _CARTESIAN):
            found = _find(names, prefix, form)
            if len(found) < len(form):
                continue
            if kind != "met":
                found |= _find(names, prefix, _OPTIONAL | (_LEPTON if kind != "jet" else {}))
            shared_by_flavours = prefix.startswith("lep")
            if kind in ("jet", "met") or (
                "charge" in found and ("pdg_id" in found or not shared_by_flavours)
            ):
                return found
    return None


def _flat_layout(branches: Branches, layout: Layout) -> None:
    names = {_DECORATION.sub("", name.lower()): name for name in branches}
    layout.ntuple |= _find(names, "", _IDS)
    for kind in _PREFIXES:
        if (found := _collection(names, kind)) is None:
            layout.missing.append(kind)
        else:
            layout.ntuple[kind] = found
    layout.taggers = [name for key, name in names.items() if re.match("jets?.*(btag|mv2|dl1|gn2|csv)", key)]
    collections: dict[str, Any] = {
        kind: layout.ntuple[kind] for kind in ("electron", "muon", "jet") if kind in layout.ntuple
    }
    if "MET_Core" in str(layout.ntuple.get("met")):
        layout.notes.append(
            "MET_Core holds only the soft terms. Rebuild the MET, and name its branches above."
        )
    if len(branches) and looks_like_mev(typical_pt(branches, collections)):
        layout.ntuple["unit"] = "MeV"


def _delphes_layout(branches: Branches, layout: Layout) -> None:
    """CMS's Phase II cards name their collections otherwise, and have PUPPI jets with their own MET."""
    layout.ntuple, layout.cuts = {"preset": "delphes"}, {"cleaning": 0.5}
    layout.notes.append("Set cleaning to your card's jet radius: 0.5 in the CMS card, 0.6 in the ATLAS one.")
    for kind, options in _DELPHES_COLLECTIONS.items():
        name = next((name for name in options if f"{name}.PT" in branches), None)
        if name is None:
            layout.missing.append(kind)
        elif name != kind.capitalize():
            usual = getattr(Ntuple.delphes(), kind)
            layout.ntuple[kind] = {role: f"{name}.{branch.split('.')[1]}" for role, branch in usual if branch}
    mets = [name for name in ("MissingET", "PuppiMissingET") if f"{name}.MET" in branches]
    if "PuppiMissingET" in mets:
        layout.met_collections = mets[::-1] if "jet" in layout.ntuple else mets


def _likeliest_tree(path: str) -> str | None:
    """The first of the usual names that a ROOT file with several trees has."""
    for name in (None, *USUAL_TREES):
        try:
            with open_input(path, name):
                return name
        except InputError as error:
            if "no tree" not in str(error):
                break
    return None


def inspect_file(path: str, tree: str | None = None) -> Layout:
    with open_input(path, tree or _likeliest_tree(path)) as file:
        branches, layout = file.branches(0, min(file.n_entries, _ENTRIES), {}), Layout(file.n_entries)
        if file.tree not in (None, "Events"):
            layout.ntuple["tree"] = file.tree
        if all(name in branches for name in ("Jet_pt", "Muon_pfRelIso04_all", "Electron_cutBased")):
            layout.taggers = working_taggers(branches) if len(branches) else ["btagDeepFlavB"]
            layout.met_collections = met_collections(branches)
        elif file.tree == Ntuple.delphes().tree and ("Jet.PT" in branches or "JetPUPPI.PT" in branches):
            _delphes_layout(branches, layout)
        else:
            _flat_layout(branches, layout)
        layout.mass_points = mass_points(branches)
        if len(layout.missing) == len(_PREFIXES):
            raise InputError(
                f"no jets, leptons or MET were recognised among {', '.join(list(branches)[:20])}"
            )
        return layout
