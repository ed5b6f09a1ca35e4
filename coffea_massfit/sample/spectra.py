"""The distributions that describe a sample before any fit."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass, transverse
from coffea_massfit.sample.records.columns import Columns


def spectra(columns: Columns) -> dict[str, tuple[Array, Array]]:
    """Values and weights by name. An event's weight is shared among its candidates.

    The names are those of a jet-lepton-lepton chain; other three-step chains fill them alike.
    """
    candidate, chain = np.nonzero(columns.slots[:, :, 1] >= 0)
    owner = columns.owner[candidate]
    jet, a, b = (columns.p4[owner, columns.slots[candidate, chain, place]] for place in (1, 2, 3))
    weight = columns.weight[owner] / columns.n_candidates[owner]
    return {
        "m_ll": (invariant_mass(a + b), weight),
        "m_jll": (invariant_mass(jet + a + b), weight),
        "m_jl": (invariant_mass(np.concatenate([jet + a, jet + b])), np.tile(weight, 2)),
        "met": (transverse(columns.met), columns.weight),
        "n_jets": (columns.n_jets, columns.weight),
    }
