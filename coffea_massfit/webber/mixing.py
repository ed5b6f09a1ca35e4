"""Mixed events: real objects that have nothing to do with each other."""

from dataclasses import replace

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.topology import JET_KINDS, Topology


def mixed_events(columns: Columns, weights: Array, topology: Topology, per_event: int) -> Columns:
    """Each event's jets with the near and far particles of so many others, and each time a third's MET.

    Their weights are the products of the three. A chain that ends in jets keeps them, unless both do: the
    other event's could hold the very jet that fits its leptons. An event's partners are those that follow it,
    so the events must come in the fit's own order.
    """
    rows = np.flatnonzero(weights)
    shifts = np.repeat(np.arange(1, max(min(len(rows) - 2, per_event), 1) + 1), len(rows))
    places = np.arange(len(shifts))
    own, donor, met_donor = (rows[(places + step) % len(rows)] for step in (0, shifts, shifts + 1))
    is_moved = np.array([kinds[-1] not in JET_KINDS for kinds in topology.visible])
    mixed, chains = columns.take(own), is_moved if is_moved.any() else ~is_moved
    for name in ("p4", "resolution"):
        getattr(mixed, name)[mixed.last_two(chains)] = getattr(columns, name)[columns.last_two(chains)][donor]
    weight = weights[own] * weights[donor] * weights[met_donor]
    return replace(
        mixed, met=columns.met[met_donor], met_covariance=columns.met_covariance[met_donor], weight=weight
    ).solved()
