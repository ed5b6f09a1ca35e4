"""The tests of the assumptions that another decay would break, by quick fits of such decays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, chdtrc

from coffea_massfit.inference.evidence import CLEAR_MARGIN, cascade_score
from coffea_massfit.inference.results import Result
from coffea_massfit.inference.statement import ASSUMPTIONS, assumed, departures_of, untested
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.angles import ASSIGNMENTS, ISOTROPIC, SPINS, TOP_DECAY, angle_parameters
from coffea_massfit.model.background_shapes import SOFT_EVENTS
from coffea_massfit.model.decay import Cascade, Decay, Departure
from coffea_massfit.model.objective import Objective, Summed
from coffea_massfit.model.rival_decays import other_decays
from coffea_massfit.records import (
    ANGLES_CHECK,
    FURTHER_JETS_CHECK,
    OTHER_DECAYS_CHECK,
    SECOND_CASCADE_CHECK,
    Check,
)
from coffea_massfit.sample.weights import some_rows
from coffea_massfit.search.minimisers import ROUGH, Minimum, Slope
from coffea_massfit.search.starts import OPTIMISM, basins, descended, suggested
from coffea_massfit.setup.building import objective_of

_FIRST_EVENTS, _MOST_EVENTS = 150, 2000
_HOPELESS = 0.5  # per event: a start that is this much worse than the fit does not recover
_SUGGESTIVE = 3.0  # a gain on a part of the events that all of them could make significant


def departure_of(decay: Decay) -> Departure:
    """How it breaks the plain cascade's assumptions."""
    if decay.angles is ISOTROPIC and decay.departure is None:
        return Departure(ANGLES_CHECK, "the decays are a top quark's", "the decays were isotropic")
    appearance = f"the decays were not isotropic, but had the spins {decay.angles.name}"
    return decay.departure or Departure(ANGLES_CHECK, "the decays are isotropic", appearance)


class Rival(NamedTuple):
    """``gain`` is in −2 ln L, on ``size`` events that either decay takes as signal.

    ``moves`` says in GeV how far the masses that both decays have lie from those of the plain cascade.
    """

    model: Objective[Likelihood]
    values: Array
    gain: float
    size: float
    moves: dict[str, float]

    @property
    def decay(self) -> Decay:
        """The one that was fitted."""
        return self.model.cost.decay

    @property
    def p_value(self) -> float:
        """Of the gain, if the plain cascade is true.

        It is that of a likelihood ratio (Wilks, Ann. Math. Stat. 9 (1938) 60), times the places in which the
        search could have found it (Gross and Vitells, arXiv:1005.1891).
        """
        departure = departure_of(self.decay)
        return min(departure.places * float(chdtrc(departure.freedom, max(self.gain, 0.0))), 1.0)


def _rough_minimum(model: Objective[Likelihood], masses: Array, plain: float) -> Minimum:
    """From the plain cascade's ``masses``, for as long as it may beat that one's quick cost ``plain``."""
    quick = model.changed(cost=model.cost.at_level("quick"))
    if model.cost.decay.simpler() is None:
        minima = [Minimum(plain, model.parameters.point(masses))]
    else:
        points = np.array(
            [start.point for start in suggested(model.changed(cost=model.cost.guide()), [masses])[:2]]
        )
        minima = sorted(map(Minimum, quick(points), points), key=lambda minimum: minimum.value)

    def is_hopeless(slope: Slope, promised: float) -> bool:
        return slope.value - OPTIMISM * promised > plain - _SUGGESTIVE

    if promising := [
        minimum.point for minimum in minima if minimum.value < plain + _HOPELESS * model.cost.weights.sum()
    ]:
        minima = descended(quick, promising[: 1 + (minima[0].value < plain)], 0.5, give_up=is_hopeless)
    return Minimum(model.value(minima[0].point), minima[0].point)


def refitted(
    model: Objective[Likelihood], fitted: Mapping[str, float]
) -> tuple[Objective[Likelihood], Minimum]:
    """The objective on which decays are compared, and its minimum near the ``fitted`` values."""
    objective = model.changed(cost=model.cost.at_level("comparable")).with_decay(model.cost.decay)
    return objective, descended(objective, [objective.parameters.like(fitted)], ROUGH)[0]


class _Plain(NamedTuple):
    """The plain cascade on some events, its minimum, and the quick cost there."""

    model: Objective[Likelihood]
    best: Minimum
    quick_cost: float


class Contest:
    """Fits of other decays beside that of ``model``, without the constraints and at the nuisances' values.

    ``values`` are those of its fit. Each decay is first tried on a part of the events.
    """

    def __init__(self, model: Objective[Likelihood], values: Array) -> None:
        self._model = model.changed(cost=model.cost.each(Likelihood.with_few_lost_jets))
        self._plain: dict[int, _Plain] = {}
        self._fitted = dict(zip(model.parameters.names, values))

    def _plain_on(self, n_events: int) -> _Plain:
        """The model's own decay on at most so many events."""
        if n_events not in self._plain:
            objective, best = refitted(self._model.on_at_most(n_events), self._fitted)
            self._plain[n_events] = _Plain(objective, best, objective.near(best.point).value(best.point))
        return self._plain[n_events]

    def _under(self, decay: Decay, n_events: int, held: Mapping[str, float]) -> Objective[Likelihood]:
        """The objective of another decay on those events."""
        other = self._plain_on(n_events).model.with_decay(decay)
        return other.changed(parameters=other.parameters.holding({**other.parameters.held, **held}))

    def rival(self, decay: Decay, held: Mapping[str, float] | None = None) -> Rival:
        """The best fit of ``decay``, with the parameters in ``held`` at those values."""
        objective, best, quick_cost = self._plain_on(_FIRST_EVENTS)
        other = self._under(decay, _FIRST_EVENTS, held or {})
        masses = objective.values(best.point)[: objective.parameters.n_masses]
        minima = [_rough_minimum(other, masses, quick_cost)]
        if best.value - minima[0].value > _SUGGESTIVE:
            if self._model.cost.is_plausible.sum() > _FIRST_EVENTS:
                objective, best, _ = self._plain_on(_MOST_EVENTS)
                other = self._under(decay, _MOST_EVENTS, held or {})
            minima = descended(other, [minima[0].point], 0.5)
        plain, values = objective.values(best.point), other.values(minima[0].point)
        size = max(objective.cost.signal_size(plain), other.cost.signal_size(values))
        shared = (name for name in objective.cost.decay.reported if name in decay.reported)
        moves = {
            name: decay.counterpart(name, values) - float(objective.cost.decay.column(name, plain))
            for name in shared
        }
        return Rival(other, values, best.value - minima[0].value, size, moves)


# Whether the events that a fit sets aside hold a cascade of their own. A rival shares most masses with the
# fitted cascade. A spectrum that shares none passes for background.


_FEWEST, _MOST = 15, 150  # of the events that are set aside, to be searched
_LEAST_SHARE = 0.15  # of the signal: any true cascade has a few such events


def _moves_without(model: Objective[Likelihood], values: Array, is_aside: Array) -> Array:
    """How far the masses at ``values`` move in GeV, if those events are left out."""
    fitted = dict(zip(model.parameters.names, values))
    found = []
    for part in (model.cost, model.cost.where(~is_aside)):
        objective, best = refitted(model.changed(cost=part), fitted)
        found.append(objective.values(best.point))
    return np.asarray(found[1] - found[0])


def doubt_about_second_cascade(model: Objective[Likelihood], values: Array) -> Check | None:
    """A doubt if the events that neither the signal nor a background of its own shape explains are
    clearly a cascade.
    """
    cost, members = model.cost, [part.membership(apparent) for part, apparent in model.cost.at(values)]
    chance = np.concatenate(
        [member.chance(member.remainder) + member.chance(SOFT_EVENTS) for member in members]
    )
    is_aside = (chance > 0.5) & (cost.weights > 0)
    is_slight = cost.weights[is_aside].sum() < _LEAST_SHARE * cost.signal_size(values)
    if is_slight or not _FEWEST <= is_aside.sum() < len(is_aside):
        return None
    aside = cost.where(np.isin(np.arange(len(is_aside)), some_rows(cost.columns, is_aside, _MOST)))
    second = objective_of(
        aside.each(
            lambda likelihood: likelihood.build(
                likelihood.columns,
                likelihood.weights,
                replace(likelihood.setup, backgrounds=(), controls=(), has_built_in=True),
            )
        )
    )
    at = second.values(basins(second)[0].point)
    if (score := cascade_score(second.cost, at)) < second.cost.kind.least_score + CLEAR_MARGIN:
        return None
    names = cost.decay.masses
    masses = ", ".join(f"{name} = {mass:.0f}" for name, mass in zip(names, at))
    moves = zip(names, _moves_without(model, values, is_aside))
    sentence = (
        f"It is doubtful that there is only one cascade: the {is_aside.sum()} events that the fit sets aside "
        f"have one of their own, near {masses} GeV, with a score of {score:.1f}. Leaving them out would move "
        f"{', '.join(f'{name} by {move:+.0f}' for name, move in moves)} GeV. Separate the two with a cut, or "
        "declare a simulation of the other as a background."
    )
    return Check(SECOND_CASCADE_CHECK, "doubtful", score, sentence)


_HARD = 0.2  # of the energy of the chains' jets in the frame of Z
_FROM_RADIATION = 0.5  # more than the share of events to which radiation gives two such jets
_MOVE = 0.02  # of Z


def share_with_further_jets(cost: Summed[Likelihood], values: Array) -> tuple[float, float]:
    """The share of the signal with two hard jets beside the chains' own, and the signal's size."""
    has_them, signal = [], []
    for part, apparent in cost.at(values):
        category, rows = part.category, part.rows
        is_hard = transverse(rows.jets) > _HARD * category.signal.jet_energy(apparent)
        has_them.append(rows.by_event(is_hard.sum(axis=1) >= 4))
        signal.append(category.membership(apparent).chance("signal") * category.weights)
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


_RARE = 0.01  # the p-value below which another decay raises a doubt


_NO_RIVALS = "The chain is assumed: the rival decays are for chains of three steps, and were not fitted."


def _verdict(rival: Rival) -> str:
    """``"failed"`` if it gains more than the model's own flaws could explain, or else ``"doubtful"``."""
    if rival.p_value > _RARE:
        return "passed"
    is_beyond_flaws = rival.gain > rival.decay.least_gain(rival.values) * rival.size
    is_real = is_beyond_flaws and rival.decay.matters(rival.values)
    return (
        "failed"
        if is_real and cascade_score(rival.model.cost, rival.values) >= rival.model.cost.kind.least_score
        else "doubtful"
    )


def _evidence(rival: Rival) -> str:
    """A rival's gain and p-value, as text."""
    return f"by {rival.gain:.0f} in −2 ln L (p = {max(rival.p_value, 1e-99):.1g})"


def _objection(rival: Rival, verdict: str) -> Check:
    """The check that the rival breaks."""
    departure, decay = departure_of(rival.decay), rival.decay
    remedy = f'Try hypothesis="{decay.name}".' if decay.departure else f'Try spin="{decay.angles.name}".'
    if verdict == "failed":
        sentence = f"The events look as if {departure.appearance}: that fits better {_evidence(rival)}."
    else:
        moves = ", ".join(f"{name} by {move:+.0f}" for name, move in rival.moves.items())
        sentence = (
            f"It is doubtful that {departure.assumption}. The events fit better, {_evidence(rival)}, if "
            f"{departure.appearance}. The model's own flaws could cause that. It would move {moves} GeV."
        )
    fitted = (decay.name if decay.departure else decay.angles.name,)
    return Check(
        departure.check,
        verdict,
        rival.gain,
        f"{sentence} {remedy}",
        departure.survivors,
        rival.p_value,
        fitted,
    )


def _without_objection(name: str, decays: Sequence[Decay], rivals: Sequence[Rival], size: float) -> Check:
    """The check whose ``decays`` do not fit better. The ``rivals`` are those of them that were fitted."""
    departures = departures_of(name)
    assumption, fitted = departures[0].assumption, tuple(rival.decay.name for rival in rivals)
    if not rivals:
        return Check(name, "assumed", 0.0, assumed(name, "too few events")) if decays else untested(name)
    best = max(rivals, key=lambda rival: rival.gain)
    if size < max(departure.least_events for departure in departures):
        return Check(name, "assumed", best.gain, assumed(name, "too few events"), (), best.p_value, fitted)
    gains = " and ".join(f"{round(rival.gain)} for {rival.decay.name}" for rival in rivals)
    skipped = "".join(
        f" A {decay.name} was not fitted, as {decay.excluded_by}."
        for decay in decays
        if decay.name not in fitted
    )
    sentence = f"The events agree that {assumption}: the gain in −2 ln L is {gains}.{skipped}"
    return Check(name, "passed", best.gain, sentence, (), best.p_value, fitted)


def _other_spins(contest: Contest, decay: Decay) -> list[Rival]:
    """The best of the assignments that bend the dilepton mass, without the charge asymmetry that harms no
    mass.
    """
    others = [Cascade(decay.topology, SPINS[name]) for name in ASSIGNMENTS if name[2] != "S"]
    rivals = [
        contest.rival(other, {parameter.name: 0.5 for parameter in angle_parameters(other.angles)})
        for other in others
    ]
    return [max(rivals, key=lambda rival: rival.gain)]


def check_other_decays(
    model: Objective[Likelihood], values: Array, result: Result, size: float, p_value: float
) -> Iterator[Check]:
    """The verdict on each assumption that another decay would break.

    ``p_value`` is that of the dilepton masses' shape.
    """
    decay, yields = model.cost.decay, {name: estimate.value for name, estimate in result.yields.items()}
    rivals = list[Rival]()
    if others := other_decays(decay.topology, decay.angles):
        contest = Contest(model, values)
        rivals = [contest.rival(other) for other in others if other.is_worth_checking(yields)]
        is_bent = p_value < _RARE or any(
            rival.p_value < _RARE and "X" not in departure_of(rival.decay).survivors for rival in rivals
        )
        if is_bent and rivals and decay.angles is ISOTROPIC:
            rivals += _other_spins(contest, decay)
        doubts = doubt_about_first_step(model.cost, values, _RARE), doubt_about_second_cascade(model, values)
        yield from filter(None, doubts)
    elif decay.topology.has_single_leptons and decay.angles in (ISOTROPIC, TOP_DECAY):
        other_law = Cascade(decay.topology, ISOTROPIC if decay.angles == TOP_DECAY else TOP_DECAY)
        rivals = [Contest(model, values).rival(other_law)]
    objections = [(rival, verdict) for rival in rivals if (verdict := _verdict(rival)) != "passed"]
    # The simplest explanation comes first, and the others then say nothing new.
    objections.sort(key=lambda pair: pair[0].decay.penalty(pair[0].values, pair[0].size) - pair[0].gain)
    leading = next((pair for pair in objections if pair[1] == "failed"), None)
    if objections and objections[0][0].decay.departure is None:
        leading = objections[0]
        yield _objection(*leading)
    if decay.topology.is_short:
        yield Check(OTHER_DECAYS_CHECK, "assumed", 0.0, _NO_RIVALS)
    for name in () if decay.topology.is_short else ASSUMPTIONS:
        objecting = [
            pair
            for pair in ([leading] if leading else objections)
            if departure_of(pair[0].decay).check == name
        ]
        fitted = [rival for rival in rivals if departure_of(rival.decay).check == name]
        check = _without_objection(
            name, [other for other in others if departure_of(other).check == name], fitted, size
        )
        if objecting:
            yield _objection(*objecting[0])._replace(fitted=check.fitted)
        elif leading:
            yield check._replace(verdict="assumed", sentence=assumed(name, "another check objects"))
        else:
            yield check
