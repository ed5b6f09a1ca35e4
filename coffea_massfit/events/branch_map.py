"""Which of a file's branches the settings need, checked before any is read.

docs/inputs.md gives the sources of what changed between the versions of NanoAOD.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.events.formats import Branches
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.user_objects import NANOAOD_IDS
from coffea_massfit.settings.base import unknown_name
from coffea_massfit.settings.selection import Selection

JET_ID_INPUTS = ("neHEF", "neEmEF", "chHEF", "chEmEF", "muEF", "chMultiplicity", "neMultiplicity")
JET_ID_REPAIR = ("neHEF", "neEmEF", "chEmEF", "muEF")
_SINCE_RUN_3 = ("Jet_btagPNetB", "Jet_btagUParTAK4B", "PFMET_pt", "Rho_fixedGridRhoFastjetAll")
_TIGHT, _LEPTON_VETO = 2, 4


def has_puppi_jets(branches: Branches, era: str | None = None) -> bool:
    """Only jets without PUPPI have a puId."""
    is_recent = any(name in branches for name in _SINCE_RUN_3) or (era or "") >= "2022"
    return is_recent and "Jet_puId" not in branches


def met_collections(branches: Branches, era: str | None = None) -> list[str]:
    """The MET collections that the file has, the one that matches its jets first."""
    is_puppi = has_puppi_jets(branches, era)
    order = ("PuppiMET", "PFMET", "MET") if is_puppi else ("MET", "PFMET", "PuppiMET")
    return [name for name in order if f"{name}_pt" in branches]


def jet_id_bits(jets: Mapping[str, Array], era: str | None = None) -> Array:
    """``jetId`` as stored before v13, from the energy fractions, for PUPPI jets; by default Run 3's."""
    eta, hadrons, photons = abs(jets["eta"]), jets["neHEF"], jets["neEmEF"]
    charged, neutral = jets["chMultiplicity"], jets["neMultiplicity"]
    is_run_2, is_2016 = (era or "2022") < "2022", (era or "").startswith("2016")
    most_hadrons, least_charged, tracker = (
        (0.9, 0.0, 2.4 if is_2016 else 2.6) if is_run_2 else (0.99, 0.01, 2.6)
    )
    central = (hadrons < most_hadrons) & (photons < 0.9) & (charged + neutral > 1)
    central &= (jets["chHEF"] > least_charged) & (charged > 0)
    transition = (hadrons < (0.98 if is_2016 else 0.9)) & (photons < 0.99)
    endcap = neutral > 1 if is_2016 else hadrons < (0.9999 if is_run_2 else 0.99)
    forward = (neutral > 2) & (photons < 0.9) if is_run_2 else (neutral >= 2) & (photons < 0.4)
    tight = np.select([eta <= tracker, eta <= 2.7, eta <= 3.0], [central, transition, endcap], forward)
    no_lepton = (eta > (2.4 if is_2016 else 2.7)) | ((jets["muEF"] < 0.8) & (jets["chEmEF"] < 0.8))
    return np.asarray(tight * (_TIGHT + _LEPTON_VETO * no_lepton), float)


def repaired_jet_id(jets: Mapping[str, Array]) -> Array:
    """``jetId`` by CMS's recipe for v12, whose stored bits are too loose forward and for the lepton veto."""
    eta, is_stored_tight = abs(jets["eta"]), jets["id"].astype(int) & _TIGHT > 0
    tight = is_stored_tight & np.select(
        [eta <= 2.7, eta <= 3.0], [True, jets["neHEF"] < 0.99], jets["neEmEF"] < 0.4
    )
    no_lepton = (eta > 2.7) | ((jets["muEF"] < 0.8) & (jets["chEmEF"] < 0.8))
    return np.asarray(tight * (_TIGHT + _LEPTON_VETO * no_lepton), float)


_DELPHES_IDS = {"event": "Event.Number", "weight": "Event.Weight"}
_TRUE_METS = [
    {"pt": "GenMET_pt", "phi": "GenMET_phi"},
    {"pt": "Particle.PT", "phi": "Particle.Phi", "pdg_id": "Particle.PID", "status": "Particle.Status"},
    {"pt": "GenMissingET.MET", "phi": "GenMissingET.Phi"},
]
_OF_SIMULATION = ("genWeight", "Event.Weight")
_INIT = "; for other names, massfit init drafts a branch map"
_COLLECTIONS_FOR = {
    "lepton": ("electron", "muon"),
    "zboson": ("electron", "muon"),
    "jet": ("jet",),
    "bjet": ("jet",),
    "photon": ("photon",),
}
_USUAL_TAGGER = Selection.model_fields["btag"].default
_ERRORS = {"muon": {"pt_error": "Muon_ptErr"}, "electron": {"energy_error": "Electron_energyErr"}}


@dataclass(frozen=True)
class BranchMap:
    """Branch names by role."""

    collections: dict[str, dict[str, str]]
    met: dict[str, str]
    true_met: dict[str, str]
    ids: dict[str, str]
    triggers: tuple[str, ...]
    filters: tuple[str, ...]
    warnings: tuple[str, ...]
    varied_weights: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        groups = [*self.collections.values(), self.met, self.true_met, self.ids]
        further = *self.triggers, *self.filters, *self.varied_weights
        return list(dict.fromkeys([*(b for group in groups for b in group.values()), *further]))

    @property
    def used(self) -> dict[str, str]:
        """The choices that a reader of the result should be told."""
        met = self.met.get("pt") or self.met["px"]
        tagger = self.collections.get("jet", {}).get("btag", "none")
        return {"met": met, "tagger": tagger, "true_met": next(iter(self.true_met.values()), "")}


def quality_cuts(name: str, selection: Selection) -> dict[str, tuple[str, str]]:
    """For each role that an active cut reads: the cut's setting and NanoAOD's field."""
    cuts = {
        "electron": {"id": ("electron_id", "cutBased"), "iso": ("electron_iso", "pfRelIso03_all")},
        "muon": {"id": ("muon_id", f"{selection.muon_id}Id"), "iso": ("muon_iso", "pfRelIso04_all")},
        "jet": {"id": ("jet_id", "jetId"), "btag": ("btag", str(selection.btag).removeprefix("Jet_"))},
        "photon": {"id": ("photon_id", "cutBased")},
    }[name]
    return {role: cut for role, cut in cuts.items() if getattr(selection, cut[0]) is not None}


def _require(branches: Branches, name: str, purpose: str) -> str:
    if name not in branches:
        raise InputError(f"{unknown_name('branch', name, branches)} It is needed for {purpose}.")
    return name


def _collection(branches: Branches, name: str, recipe: Recipe, warnings: list[str]) -> dict[str, str]:
    mapped = getattr(recipe.ntuple, name)
    cuts = quality_cuts(name, recipe.selection)
    prefix = name.capitalize()
    if mapped is None:
        roles = ["pt", "eta", "phi", *{"jet": ["mass"], "photon": []}.get(name, ["mass", "charge"])]
        found = {role: f"{prefix}_{role}" for role in roles}
        optional = _ERRORS.get(name, {}) if recipe.detector.use_file_errors else {}
        found |= {role: branch for role, branch in optional.items() if branch in branches}
        if name != "jet" and found.get("mass", "") not in branches:
            found.pop("mass", None)
        found |= {role: f"{prefix}_{field}" for role, (_, field) in cuts.items()}
        if name == "jet" and "id" in cuts and all(f"Jet_{field}" in branches for field in JET_ID_INPUTS):
            del found["id"]
            found |= {field: f"Jet_{field}" for field in JET_ID_INPUTS}
        elif name == "jet" and "id" in cuts and has_puppi_jets(branches, recipe.selection.era):
            repair = {field: f"Jet_{field}" for field in JET_ID_REPAIR}
            found |= repair if all(branch in branches for branch in repair.values()) else {}
    else:
        found = {r: b for r, b in mapped if b and (r in cuts or r not in ("id", "iso", "btag"))}
        for role, (setting, _) in cuts.items():
            if role in found:
                continue
            if getattr(recipe.selection, setting) != Selection.model_fields[setting].default:
                raise InputError(f"selection.{setting} is set, but the {name} branch map has no {role!r}")
            if role == "btag" or not str(mapped.pt).endswith(".PT"):  # Delphes stores only objects that pass
                warnings.append(f"The cut {setting} was not applied: the {name} branch map has no {role!r}.")
    for role, branch in found.items():
        _require(branches, branch, (f"selection.{cuts[role][0]}" if role in cuts else f"the {name}s") + _INIT)
    return found


def _met(branches: Branches, recipe: Recipe, warnings: list[str]) -> dict[str, str]:
    ntuple = recipe.ntuple
    if ntuple.met is not None:
        found = {role: branch for role, branch in ntuple.met if branch}
        if (name := ntuple.met_collection) and str(ntuple.met.pt).endswith(".MET"):
            found = {"pt": f"{name}.MET", "phi": f"{name}.Phi"}
        elif name:
            warnings.append(f"ntuple.met names the MET's branches, so met_collection = {name!r} is not used.")
    else:
        name = ntuple.met_collection or [*met_collections(branches, recipe.selection.era), "MET"][0]
        found = {"pt": f"{name}_pt", "phi": f"{name}_phi"}
        covariance = {f"cov_{axes}": f"{name}_cov{axes.upper()}" for axes in ("xx", "xy", "yy")}
        if recipe.detector.use_file_errors and all(branch in branches for branch in covariance.values()):
            found |= covariance
            if f"{name}_significance" in branches:
                found["significance"] = f"{name}_significance"
    return {
        role: _require(branches, branch, "the missing momentum" + _INIT) for role, branch in found.items()
    }


def _true_met(branches: Branches, recipe: Recipe) -> dict[str, str]:
    """The true MET's branches of the first source that the file has. Collision data has none, and may share
    the settings.
    """
    mapped = recipe.ntuple.true_met
    options = _TRUE_METS if mapped is None else [{role: branch for role, branch in mapped if branch}]
    return next((found for found in options if all(name in branches for name in found.values())), {})


def _flag(branches: Branches, name: str, prefix: str) -> str:
    return name if name in branches or name.startswith(prefix) else prefix + name


def _is_simulated(branches: Branches, recipe: Recipe) -> bool:
    """As far as the names of the branches tell."""
    stated = recipe.selection.is_data
    return any(name in branches for name in _OF_SIMULATION) if stated is None else not stated


def _flags(branches: Branches, recipe: Recipe, warnings: list[str]) -> tuple[tuple[str, ...], ...]:
    """The triggers and the filters. Fast simulation has no triggers at all, and lacks some filters."""
    wanted = [_flag(branches, name, "HLT_") for name in recipe.selection.triggers]
    # Trigger menus change between runs, so a file needs only one of the paths.
    triggers, is_simulated = (
        tuple(name for name in wanted if name in branches),
        _is_simulated(branches, recipe),
    )
    if triggers:
        warnings += [
            f"The trigger {name} is missing from some files." for name in wanted if name not in triggers
        ]
    elif wanted and is_simulated and not any(name.startswith("HLT_") for name in branches):
        warnings.append(
            f"Some simulated files have no triggers, like fast simulation, so all their events count as "
            f"passing {', '.join(wanted)}. Put the trigger's efficiency into their weights."
        )
    elif wanted:
        _require(branches, wanted[0], "selection.triggers")
    filters = []
    for name in (_flag(branches, name, "Flag_") for name in recipe.selection.filters):
        if name in branches or not is_simulated:
            filters.append(_require(branches, name, "selection.filters"))
        else:
            warnings.append(f"Some simulated files have no {name}, so all their events count as passing it.")
    return triggers, tuple(filters)


def id_branches(branches: Branches, recipe: Recipe, *, strict: bool = True) -> dict[str, str]:
    """The branches of the event's numbers and weight that the file has.

    If ``strict``, it must have those that are named; but collision data need no weight.
    """
    ids = {}
    for role, default in NANOAOD_IDS.items():
        chosen = getattr(recipe.ntuple, role)
        options = [chosen] if chosen else [default, _DELPHES_IDS.get(role, default)]
        if chosen and strict and (role != "weight" or _is_simulated(branches, recipe)):
            _require(branches, chosen, f"ntuple.{role}")
        if found := [name for name in options if name in branches]:
            ids[role] = found[0]
    return ids


def map_branches(branches: Branches, recipe: Recipe) -> BranchMap:
    selection, warnings = recipe.selection, list[str]()
    for kind in recipe.topology.needs:
        if kind not in _COLLECTIONS_FOR:
            raise unknown_name(
                "particle to select from files (Sample.from_objects takes any):", kind, _COLLECTIONS_FOR
            )
    names = dict.fromkeys(name for kind in recipe.topology.needs for name in _COLLECTIONS_FOR[kind])
    if selection.cleaning is not None:
        names |= dict.fromkeys(("electron", "muon"))
    collections = {name: _collection(branches, name, recipe, warnings) for name in names}
    if "bjet" in recipe.topology.needs and "btag" not in collections["jet"]:
        raise InputError("the topology has b jets, so it needs a b tagger")

    ids = id_branches(branches, recipe)
    is_own_threshold = selection.era or recipe.ntuple.jet or "btag_threshold" in selection.model_fields_set
    if selection.btag not in (None, _USUAL_TAGGER, f"Jet_{_USUAL_TAGGER}") and not is_own_threshold:
        warnings.append(
            f"The tagger {selection.btag} is cut at the default of {selection.btag_threshold:g}, which is "
            "none of its working points. Set selection.btag_threshold, or an era."
        )
    if selection.lumi_mask and "weight" not in ids and selection.is_data is not False:
        for role in ("run", "luminosity_block"):
            _require(branches, ids.get(role, NANOAOD_IDS[role]), "the luminosity mask")

    triggers, filters = _flags(branches, recipe, warnings)
    met = _met(branches, recipe, warnings)
    return BranchMap(
        collections,
        met,
        _true_met(branches, recipe),
        ids,
        triggers,
        filters,
        tuple(warnings),
        tuple(name for name in recipe.ntuple.varied_weights if name in branches),
    )
