"""Whether the events hold a cascade at all, and whether the model describes them."""

from dataclasses import replace

import numpy as np
from scipy.special import bdtr, chdtri, kolmogorov

from coffea_massfit.fitting.chi2 import Chi2
from coffea_massfit.fitting.cost import Cost
from coffea_massfit.fitting.likelihood import Likelihood
from coffea_massfit.fitting.objective import some_events
from coffea_massfit.fitting.result import Goodness
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import dilepton_edge
from coffea_massfit.kinematics.fourvectors import minkowski
from coffea_massfit.sample.columns import Columns

_MIXED_EVENTS = 200
_TESTED_EVENTS = 1000


def mixed_events(columns: Columns) -> Columns:
    """Each event's jets with another's near and far particles and a third's MET, several times over."""
    size = len(columns)
    shifts = np.repeat(np.arange(1, max(min(size - 1, _MIXED_EVENTS // size + 2), 2)), size)
    own = np.arange(len(shifts)) % size
    donor, met_donor = (own + shifts) % size, (own + shifts + 1) % size
    mixed, ends = columns.take(own), columns.slots[columns.offsets[:-1], :, 2:].reshape(size, 4)
    for name in ("p4", "resolution"):
        getattr(mixed, name)[np.arange(len(own))[:, None], ends[own]] = getattr(columns, name)[
            donor[:, None], ends[donor]
        ]
    return replace(
        mixed, met=columns.met[met_donor], met_covariance=columns.met_covariance[met_donor]
    ).solved()


def _merit(cost: Cost, chains: Array) -> Array:
    return cost.cascade_evidence(chains) if isinstance(cost, Likelihood) else -cost.per_event(chains)


def _significance(cost: Cost, chains: Array) -> float:
    """A rank test of the events against mixed ones, in which the best-fitting ones count most."""
    columns, weights = some_events(cost.columns, cost.weights, _TESTED_EVENTS)
    mixed = mixed_events(columns)
    if len(mixed) == 0:
        return 0.0
    real, chance = (
        _merit(cost.on(columns, weights), chains),
        np.sort(_merit(cost.on(mixed, np.ones(len(mixed))), chains)),
    )
    rank = (np.searchsorted(chance, real, "left") + np.searchsorted(chance, real, "right")) / (
        2 * len(chance)
    )
    # The cube of a uniform rank has a mean of 1/4 and a variance of 9/112.
    effective = weights.sum() ** 2 / (weights**2).sum()
    return float(
        (np.average(rank**3, weights=weights) - 1 / 4) / np.sqrt(9 / 112 * (1 / effective + 1 / len(chance)))
    )


def _dilepton_p_value(cost: Likelihood, chains: Array, combination: Array, signal: Array) -> float:
    """Kolmogorov's test that the signal's (m_ll / edge)² is uniform."""
    leptons = cost.columns.p4[np.arange(len(signal))[:, None, None], combination[:, :, 2:]]
    fraction = np.minimum(
        2 * minkowski(leptons[:, :, 0], leptons[:, :, 1]) / dilepton_edge(*chains[:, 2:].T) ** 2, 1
    ).ravel()
    order = np.argsort(fraction)
    weights = np.repeat(signal * cost.weights, 2)[order] + 1e-100
    gap = abs((np.cumsum(weights) - weights / 2) / weights.sum() - fraction[order]).max()
    return float(kolmogorov(gap * weights.sum() / np.sqrt((weights**2).sum())))


def goodness(
    cost: Cost, chains: Array, event_costs: Array, combination: Array, signal: Array | None
) -> Goodness:
    p_value = None
    if isinstance(cost, Likelihood) and signal is not None:
        p_value = _dilepton_p_value(cost, chains, combination, signal)
    elif isinstance(cost, Chi2):  # nine events in ten should lie below the 90% point
        p_value = float(bdtr((event_costs < chdtri(cost.residuals, 0.1)).sum(), len(event_costs), 0.9))
    return Goodness(_significance(cost, chains), p_value)
