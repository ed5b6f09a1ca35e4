"""What changed between the versions of NanoAOD. docs/inputs.md gives the sources."""

from collections.abc import Mapping

import numpy as np

from coffea_massfit.events.io.branches import Branches
from coffea_massfit.kinematics.compiling import Array

JET_ID_INPUTS = ("neHEF", "neEmEF", "chHEF", "chEmEF", "muEF", "chMultiplicity", "neMultiplicity")
_SINCE_RUN_3 = ("Jet_btagPNetB", "Jet_btagUParTAK4B", "PFMET_pt", "Rho_fixedGridRhoFastjetAll")
_TIGHT, _LEPTON_VETO = 2, 4


def met_collections(branches: Branches, era: str | None = None) -> list[str]:
    """Those that the file has, the one that matches its jets first. Only jets without PUPPI have a puId."""
    is_recent = any(name in branches for name in _SINCE_RUN_3) or (era or "") >= "2022"
    is_puppi = is_recent and "Jet_puId" not in branches
    order = ("PuppiMET", "PFMET", "MET") if is_puppi else ("MET", "PFMET", "PuppiMET")
    return [name for name in order if f"{name}_pt" in branches]


def jet_id_bits(jets: Mapping[str, Array]) -> Array:
    """``jetId`` as it was stored before v13, from the energy fractions, for PUPPI jets."""
    eta, hadrons, photons = abs(jets["eta"]), jets["neHEF"], jets["neEmEF"]
    charged, neutral = jets["chMultiplicity"], jets["neMultiplicity"]
    central = (
        (hadrons < 0.99) & (photons < 0.9) & (charged + neutral > 1) & (jets["chHEF"] > 0.01) & (charged > 0)
    )
    tight = np.select(
        [eta <= 2.6, eta <= 2.7, eta <= 3.0],
        [central, (hadrons < 0.9) & (photons < 0.99), hadrons < 0.99],
        (neutral >= 2) & (photons < 0.4),
    )
    no_lepton = (eta > 2.7) | ((jets["muEF"] < 0.8) & (jets["chEmEF"] < 0.8))
    return np.asarray(tight * (_TIGHT + _LEPTON_VETO * no_lepton), float)
