"""Whether the events have so many further jets that Z itself may come from a decay."""

import numpy as np
from scipy.special import betainc

from coffea_massfit.inference.records.parts import FURTHER_JETS_CHECK, Check
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.summed import Summed

_HARD = 0.2  # of the energy of the chains' jets in the frame of Z
_FROM_RADIATION = 0.5  # more than the share of events to which radiation gives two such jets
_MOVE = 0.02  # of Z


def share_with_further_jets(cost: Summed[Likelihood], values: Array) -> tuple[float, float]:
    """The share of the signal with two hard jets beside the chains' own, and the signal's size."""
    has_them, signal = [], []
    for part, own in cost.at(values):
        category, rows = part.category, part.category.events.rows
        is_hard = transverse(rows.jets) > _HARD * category.signal.jet_energy(own)
        has_them.append(rows.by_event(is_hard.sum(axis=1) >= 4))
        signal.append(category.membership(own).chance("signal") * category.weights)
    weights = np.concatenate(signal)
    return float(np.average(np.concatenate(has_them), weights=weights + 1e-300)), weights.sum()


def doubt_about_first_step(cost: Summed[Likelihood], values: Array, rare: float) -> Check | None:
    """A doubt if radiation would give that share with a p-value below ``rare``."""
    share, size = share_with_further_jets(cost, values)
    p_value = float(betainc(share * size + 1e-9, (1 - share) * size + 1, _FROM_RADIATION))  # a binomial tail
    if p_value >= rare:
        return None
    sentence = (
        f"It is doubtful that the chains start with Z: {share:.0%} of the signal's events have two further "
        f"hard jets, as gluino pairs do (p = {max(p_value, 1e-99):.1g}). Such jets can move Z by about "
        f'{_MOVE * float(cost.decay.column("Z", values)):.0f} GeV. Try the topology "4+4".'
    )
    return Check(FURTHER_JETS_CHECK, "doubtful", share, sentence, p_value=p_value)
