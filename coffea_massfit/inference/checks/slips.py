"""Slips in a user's own selection, which no fit can allow for."""

from collections.abc import Iterator

import numpy as np

from coffea_massfit.inference.records.parts import Finding
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, pseudorapidity
from coffea_massfit.model.cost_interface import Cost
from coffea_massfit.sample.building.candidates import jet_mask

_SAME_OBJECT = 0.1  # in ΔR; by chance, about one event in a hundred has a jet so near a lepton
_MOST_SHARE, _FEWEST = 0.2, 3  # events


def _distances(first: Array, second: Array) -> Array:
    """ΔR between momenta along the last axis."""
    (eta, phi), (other_eta, other_phi) = ((pseudorapidity(p), azimuth(p)) for p in (first, second))
    return np.asarray(np.hypot(eta - other_eta, (phi - other_phi + np.pi) % (2 * np.pi) - np.pi))


def uncleaned_jets(cost: Cost) -> Iterator[Finding]:
    """A fatal finding if many events have a lepton among their jets."""
    columns, is_jet = cost.columns, jet_mask(cost.setup.recipe)
    is_pair = columns.is_filled[:, is_jet, None] & (columns.flavour != 0)[:, None]
    is_same = is_pair & (_distances(columns.p4[:, is_jet, None], columns.p4[:, None]) < _SAME_OBJECT)
    if (count := is_same.any(axis=(1, 2)).sum()) >= max(_MOST_SHARE * len(columns), _FEWEST):
        yield Finding(
            f"In {count:,} of {len(columns):,} events, a jet is one of the leptons. Do not quote the masses: "
            "clean the jets first, by dropping those within ΔR = 0.4 of a lepton.",
            is_fatal=True,
        )
