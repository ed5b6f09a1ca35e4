"""Whether the events hold a cascade at all."""

from dataclasses import replace

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASCADE, CASCADE_WITHOUT_MET
from coffea_massfit.kinematics.yields import BACKGROUNDS, NO_CHAIN, ONE_CHAIN, SIGNAL_LIKE, signal_terms
from coffea_massfit.model.costs.interface import Cost
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.likelihood.diagnostics import lost_jet_shares
from coffea_massfit.model.likelihood.membership import Membership, best_yields
from coffea_massfit.model.objective import Objective, has_likelihood
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.settings.topology import JET_KINDS, Topology

# docs/accuracy.md has the rates of false alarms that these give.
LEAST_SCORE, CLEAR_SCORE = 4.5, 5.0
_MIXED_EVENTS, _MANY_MIXED_EVENTS = 200, 2000
_TESTED_EVENTS = 1000


def mixed_events(columns: Columns, topology: Topology, count: int = _MIXED_EVENTS) -> Columns:
    """Each event's jets with another's near and far particles and a third's MET, until there are ``count``.

    A chain that ends in jets keeps them, unless both do. The other event's could hold the very jet that fits
    its leptons.
    """
    size = len(columns)
    shifts = np.repeat(np.arange(1, max(min(size - 1, count // size + 2), 2)), size)
    own = np.arange(len(shifts)) % size
    donor, met_donor = (own + shifts) % size, (own + shifts + 1) % size
    is_moved = np.array([kinds[-1] not in JET_KINDS for kinds in topology.visible])
    mixed, chains = columns.take(own), is_moved if is_moved.any() else ~is_moved
    for name in ("p4", "resolution"):
        getattr(mixed, name)[mixed.last_two(chains)] = getattr(columns, name)[columns.last_two(chains)][donor]
    return replace(
        mixed, met=columns.met[met_donor], met_covariance=columns.met_covariance[met_donor]
    ).solved()


def _candidates(cost: Likelihood, values: Array) -> Likelihood:
    """The cost on the events that their dileptons and the size of their MET do not rule out."""
    found, events = cost.membership(values), cost.signal.events
    state, pairs = found.state, found.ratios[CASCADE_WITHOUT_MET + 2]
    cascade = state[SIGNAL_LIKE] * (1 - state[ONE_CHAIN] - state[NO_CHAIN]) * pairs
    others = state[BACKGROUNDS:] @ found.mixture.fixed + state[SIGNAL_LIKE] * state[NO_CHAIN]
    rows = np.flatnonzero((cascade > 0.3 * others) & (cost.weights > 0))
    rows = rows if len(rows) else np.arange(len(pairs))
    columns = cost.columns.take(rows)
    return cost.with_events(events.of(columns, events.reference.unbalanced(columns.met)), cost.weights[rows])


def _scores(model: Objective, values: Array) -> Array:
    """Per event, a figure that is higher the better its jets and its MET fit a cascade."""
    if not has_likelihood(model):
        return -model.cost.per_event(values)
    ratios = model.cost.membership(values).ratios
    cascade = lost_jet_shares(model.cost.setup.recipe.detector.lost_jet) @ ratios[CASCADE : CASCADE + 3]
    return np.asarray(np.log(0.1 + 0.9 * cascade / (ratios[CASCADE_WITHOUT_MET + 2] + 1e-3)))


def cascade_score(model: Objective, values: Array) -> float:
    """The score of a rank test against mixed events, in which the best-fitting ones count most.

    It is a linear rank statistic in units of its deviation (Hájek and Šidák, Theory of Rank Tests, 1967). It
    is no significance, because the masses were fitted to the same events; ``mf.significance`` gives one.
    """
    if not has_likelihood(model):
        return _rank_score(model, model.cost.part(_TESTED_EVENTS), values, _MIXED_EVENTS)
    cost = _candidates(model.cost, values).part(_TESTED_EVENTS)
    score = _rank_score(model, cost.coarse, values, _MIXED_EVENTS)
    if not LEAST_SCORE / 2 < score < CLEAR_SCORE:
        return score
    # Few nodes and few mixed events both cost some of the score, and here the verdict may turn on that.
    if not cost.decay.needs_fine_nodes:
        return _rank_score(model, cost, values, _MANY_MIXED_EVENTS)
    if (finest := cost.signal.quadrature.finest) == cost.signal.quadrature:
        return score
    return _rank_score(model, cost.with_quadrature(finest), values, _MIXED_EVENTS)


def _rank_score(model: Objective, cost: Cost, values: Array, n_mixed: int) -> float:
    """``cascade_score`` on the events of this ``cost``, against about ``n_mixed`` others."""
    weights, mixed = cost.weights, mixed_events(cost.columns, cost.decay.topology, n_mixed)
    if len(mixed) == 0:
        return 0.0
    real = _scores(model.changed(cost=cost), values)
    chance = np.sort(_scores(model.changed(cost=cost.on(mixed, np.ones(len(mixed)))), values))
    rank = (np.searchsorted(chance, real, "left") + np.searchsorted(chance, real, "right")) / (
        2 * len(chance)
    )
    # The cube of a uniform rank has a mean of 1/4 and a variance of 9/112.
    variance = 9 / 112 * (1 / effective_size(weights) + 1 / len(chance))
    return float((np.average(rank**3, weights=weights) - 1 / 4) / np.sqrt(variance))


def _components(members: Membership, *further: Array) -> tuple[Array, Array]:
    """The ratios and the priors of the backgrounds, of plain events, and of ``further`` components."""
    ratios = np.vstack([members.backgrounds, np.ones(members.backgrounds.shape[1]), *further])
    return ratios, np.vstack([members.mixture.priors, np.zeros((1 + len(further), 2))])


def without_signal(members: Membership, *further: Array) -> tuple[float, Array, Array]:
    """ln L at the best yields; each event's chances, shaped (components, events); and its density.

    The components are the backgrounds, then events with nothing special, then those with the ``further``
    ratios.
    """
    ratios, priors = _components(members, *further)
    log_likelihood, yields = best_yields(ratios, priors, members.mixture.weights)
    total = yields @ ratios + 1e-300
    return log_likelihood, yields[:, None] * ratios / total, total


def against_backgrounds(members: Membership, *further: Array) -> float:
    """q₀ = −2 ln(L without signal / L with it) (Cowan et al., arXiv:1007.1727).

    ``further`` are the ratios of more backgrounds, by event. The signal keeps its usual shares, or it could
    gain by holding only parts of a cascade. Where no signal helps, the slope of ln L in its yield stands in,
    so that such samples can still be ranked.
    """
    (alone, _, total), weights = without_signal(members, *further), members.mixture.weights
    signal = signal_terms(members.ratios, slice(None), tuple(members.mixture.start[:SIGNAL_LIKE]))[0]
    with_signal = best_yields(*_components(members, *further, signal), weights)[0]
    slope = float(weights @ (signal / total)) - 1
    return max(2 * (with_signal - alone), 0.0) if slope > 0 else slope
