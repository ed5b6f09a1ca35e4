"""The cuts to which the likelihood is normalised."""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.kinematics.layout import ELECTRON_ENERGY, MUON_ENERGY
from coffea_massfit.kinematics.ring import Z_BOSON
from coffea_massfit.likelihood.preparation.pairings import Pairings
from coffea_massfit.model.decays.pair_spectrum import vetoed_range
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.detector import met_gain
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import JET_KINDS

_CHANCE_OF_A_LIMIT = 1e-3
_NEIGHBOURS = 30


class Acceptance(NamedTuple):
    """The least MET in GeV, the vetoed range of m_ll², and what a user should hear of them.

    ``least_pt`` holds the thresholds of jets, electrons and muons, in GeV.
    """

    least_met: float = 0.0
    veto: tuple[float, float] = (0.0, 0.0)
    notes: tuple[str, ...] = ()
    least_pt: tuple[float, ...] = (0.0, 0.0, 0.0)


def _sharp_limit(met: Array, known: float) -> float | None:
    """Uncut events are about evenly dense in MET² near the origin, so a gap there is a cut."""
    area = np.sort(met**2) - known**2
    count = min(len(area) // 2, _NEIGHBOURS)
    if count < 2 or area[count] <= 0 or (1 - area[0] / area[count]) ** count > _CHANCE_OF_A_LIMIT:
        return None
    return float(np.sqrt(known**2 + max(area[0] - (area[count] - area[0]) / count, 0)))


def _thresholds(rows: Pairings, selection: Selection) -> tuple[float, ...]:
    """Those of jets, electrons and muons in GeV; zero where the events do not obey the declared one."""
    jets = transverse(rows.jets[:, np.isin(rows.jet_kinds, JET_KINDS)])
    seen = (
        jets[jets > 0],
        *(transverse(rows.ends)[rows.end_scale == k] for k in (ELECTRON_ENERGY, MUON_ENERGY)),
    )
    declared = (cut or 0.0 for cut in (selection.jet_pt, selection.electron_pt, selection.muon_pt))
    return tuple(cut * bool((pt < 0.9 * cut).sum() <= 0.002 * len(pt)) for pt, cut in zip(seen, declared))


def acceptance(rows: Pairings, recipe: Recipe, is_used: Array) -> Acceptance:
    """The declared cuts as far as the events obey them, and a limit in the MET that nobody declared.

    That limit is given without the MET's response.
    """
    first = np.flatnonzero(np.diff(rows.owner, prepend=-1))[is_used]
    selection, response = recipe.selection, met_gain(recipe.detector)
    met, least, notes = response * transverse(rows.met[first]), selection.min_met or 0.0, []
    if (met < 0.9 * least).mean() > 0.1:
        notes.append(
            f"The selection declares MET > {least:g} GeV, but many events lie below, so the fit "
            "ignores that cut."
        )
        least = 0.0
    if (found := _sharp_limit(met[met >= least], least)) is not None:
        notes.append(
            f"The events show a lower limit of about {found:.0f} GeV in the MET that the selection does not "
            "declare. The fit allows for it; declare the exact cut as min_met."
        )
        least = found
    window = selection.z_veto or 0.0
    if (abs(np.sqrt(rows.m2[:, rows.is_leptonic]) - Z_BOSON) < 0.8 * window).sum() > 0.02 * len(rows.m2):
        notes.append(
            "The selection declares a Z boson veto, but events lie inside it, so the fit ignores that cut."
        )
        window = 0.0
    veto = vetoed_range(window)
    return Acceptance(least / response, veto, tuple(notes), _thresholds(rows, selection))
