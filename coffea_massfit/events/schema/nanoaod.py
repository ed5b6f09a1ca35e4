"""What changed between the versions of NanoAOD. docs/inputs.md gives the sources."""

from collections.abc import Mapping

import numpy as np

from coffea_massfit.events.io.branches import Branches
from coffea_massfit.kinematics.compiling import Array

JET_ID_INPUTS = ("neHEF", "neEmEF", "chHEF", "chEmEF", "muEF", "chMultiplicity", "neMultiplicity")
JET_ID_REPAIR = ("neHEF", "neEmEF", "chEmEF", "muEF")
_SINCE_RUN_3 = ("Jet_btagPNetB", "Jet_btagUParTAK4B", "PFMET_pt", "Rho_fixedGridRhoFastjetAll")
_TIGHT, _LEPTON_VETO = 2, 4


def has_puppi_jets(branches: Branches, era: str | None = None) -> bool:
    """Only jets without PUPPI have a puId."""
    is_recent = any(name in branches for name in _SINCE_RUN_3) or (era or "") >= "2022"
    return is_recent and "Jet_puId" not in branches


def met_collections(branches: Branches, era: str | None = None) -> list[str]:
    """Those that the file has, the one that matches its jets first."""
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
