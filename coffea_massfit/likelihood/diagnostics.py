"""What a fitted likelihood says about its events: yields, misfit, and each event's reconstruction."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import N
from coffea_massfit.kinematics.event_ratios import (
    CASCADE,
    LOWER_JET,
    MOMENTUM,
    RECONSTRUCTION_COLUMNS,
    SWAPPED,
    UPPER_JET,
)
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.kinematics.yields import LOST_JET, UNRELATED_MET
from coffea_massfit.likelihood.membership import Membership
from coffea_massfit.likelihood.mixture import Mixture
from coffea_massfit.likelihood.signal import SignalDensity
from coffea_massfit.likelihood.simulated_shape import Simulated
from coffea_massfit.model.cost_interface import BackgroundPairs, EventFits, Misfit
from coffea_massfit.sample.accumulator import columns_of
from coffea_massfit.sample.weights import weight_per_event


def misfit(signal: SignalDensity, mixture: Mixture, members: Membership, values: Array) -> Misfit:
    """How far the signal's events depart from the model at one row of ``values``."""
    rows = signal.events.rows
    weights = (members.chance("signal") * members.mixture.weights)[rows.owner] * rows.row_share
    dileptons = signal.pair_distribution(values), rows.m2, weights
    backgrounds, left = [], 1 - members.chance("signal")
    for component in mixture.backgrounds:
        if isinstance(component, Simulated):
            seen = rows.dileptons(members.chance(component.name) * members.mixture.weights)
            left = left - members.chance(component.name)
            columns = columns_of(component.background.sample)
            masses = invariant_mass(columns.p4[columns.last_two()].sum(axis=2))[:, rows.is_leptonic]
            shares = np.repeat(columns.weight / columns.weight.sum(), masses.shape[1]) / masses.shape[1]
            backgrounds.append(BackgroundPairs(seen, (masses.ravel(), seen[1].sum() * shares)))
    lost, unrelated = members.state[[LOST_JET, UNRELATED_MET]].tolist()
    return Misfit(
        (dileptons,), lost, unrelated, tuple(backgrounds), (rows.dileptons(left * members.mixture.weights),)
    )


def fitted_yields(mixture: Mixture, members: Membership) -> dict[str, tuple[float, float, float]]:
    """By component, the number of events and the ends of its 68% interval."""
    components, unit = members.components(), weight_per_event(mixture.weights)
    best, declared, found = (
        components.fit(),
        {background.name: background for background in mixture.backgrounds if background.is_declared},
        {},
    )
    for place, (name, count) in enumerate(members.counts().items()):
        if name == "signal" or name in declared or count > 0.5:
            further = declared[name].relative_error * count if name in declared else 0.0
            down, up = np.hypot(components.interval(place, best), further).tolist()
            found[name] = count / unit, max(count - down, 0.0) / unit, (count + up) / unit
    return found


def lost_jet_shares(lost: float) -> Array:
    """The chances that an event has lost none, one and both of its chains' jets."""
    return np.array([(1 - lost) ** 2, 2 * lost * (1 - lost), lost**2])


def best_combinations(signal: SignalDensity, mixture: Mixture, values: Array) -> EventFits:
    """Each event's likeliest objects and invisible momenta at one row of ``values``."""
    rows = signal.events.rows
    found = np.zeros((len(rows.owner), 2, RECONSTRUCTION_COLUMNS))
    ratios = signal.ratios(values[None], reconstructions=found)[0]
    as_cascade = ratios[:, CASCADE : CASCADE + 3] @ lost_jet_shares(signal.events.recipe.detector.lost_jet)
    best = np.lexsort((as_cascade, rows.owner))[np.cumsum(np.bincount(rows.owner)) - 1]
    found, ends = found[best], rows.slots[best]
    jets = np.append(rows.jet_slots, -1)[found[:, :, [UPPER_JET, LOWER_JET]].astype(int)]
    ends = np.where(found[:, :, SWAPPED, None] == 1, ends[:, :, ::-1], ends)
    invisible = found[:, :, MOMENTUM:] - rows.ends[best].sum(axis=2)
    invisible[..., 3] = np.sqrt(
        (invisible[..., :3] ** 2).sum(axis=-1) + signal.decay.chains(values)[:, N] ** 2
    )
    members = mixture.membership(ratios)
    return EventFits(
        members.costs, np.concatenate([jets, ends], axis=2).astype(np.int8), invisible, members.signal
    )
