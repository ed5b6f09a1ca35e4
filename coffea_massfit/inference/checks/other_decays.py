"""The likelihood's tests of the assumptions that another decay would break."""

from collections.abc import Iterator, Sequence

from coffea_massfit.inference.checks.assumptions import ASSUMPTIONS, assumed, departures_of, untested
from coffea_massfit.inference.checks.evidence import cascade_score
from coffea_massfit.inference.checks.further_jets import doubt_about_first_step
from coffea_massfit.inference.checks.rivals import Contest, Rival, departure_of
from coffea_massfit.inference.checks.second_cascade import doubt_about_second_cascade
from coffea_massfit.inference.results.parts import Check
from coffea_massfit.inference.results.result import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.likelihood.diagnostics import Misfit, misfit
from coffea_massfit.model.decays.angles import ISOTROPIC, angle_parameters
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.decays.spins import ASSIGNMENTS, SPINS
from coffea_massfit.model.named_decays import other_decays
from coffea_massfit.model.objective import Objective

_RARE = 0.01  # the p-value below which another decay raises a doubt
_WORST_DISTANCE, _WORST_P_VALUE, _WORST_SHARE, _EVENTS_FOR_OVERALL = 0.2, 1e-3, 0.5, 20


def _verdict(rival: Rival) -> str:
    """``"failed"`` if it gains more than the model's own flaws could explain, or else ``"doubtful"``."""
    if rival.p_value > _RARE:
        return "passed"
    is_beyond_flaws = rival.gain > rival.decay.least_gain(rival.values) * rival.size
    is_real = is_beyond_flaws and rival.decay.matters(rival.values)
    return (
        "failed"
        if is_real and cascade_score(rival.model.cost, rival.values) >= rival.model.cost.least_score
        else "doubtful"
    )


def _evidence(rival: Rival) -> str:
    """Its gain and p-value, as text."""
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
        f" A {own.name} was not fitted, as {own.excluded_by}." for own in decays if own.name not in fitted
    )
    sentence = f"The events agree that {assumption}: the gain in −2 ln L is {gains}.{skipped}"
    return Check(name, "passed", best.gain, sentence, (), best.p_value, fitted)


def _other_spins(contest: Contest, decay: Decay) -> list[Rival]:
    """The best of the assignments that bend the dilepton mass, without the charge asymmetry that harms no
    mass.
    """
    others = [Cascade(decay.topology, SPINS[name]) for name in ASSIGNMENTS if name[2] != "S"]
    rivals = [
        contest.rival(other, {own.name: 0.5 for own in angle_parameters(other.angles)}) for other in others
    ]
    return [max(rivals, key=lambda rival: rival.gain)]


def _of_other_decays(
    model: Objective[Likelihood], values: Array, result: Result, size: float, is_bent: bool
) -> Iterator[Check]:
    """The verdict on each assumption that another decay would break.

    ``is_bent`` is said of the dilepton mass.
    """
    decay, yields = model.cost.decay, {name: estimate.value for name, estimate in result.yields.items()}
    rivals = list[Rival]()
    if others := other_decays(decay.topology, decay.angles):
        contest = Contest(model, values)
        rivals = [contest.rival(other) for other in others if other.is_worth_checking(yields)]
        is_bent |= any(
            rival.p_value < _RARE and "X" not in departure_of(rival.decay).survivors for rival in rivals
        )
        if is_bent and rivals and decay.angles is ISOTROPIC:
            rivals += _other_spins(contest, decay)
        doubts = doubt_about_first_step(model.cost, values, _RARE), doubt_about_second_cascade(model, values)
        yield from filter(None, doubts)
    objections = [(rival, verdict) for rival in rivals if (verdict := _verdict(rival)) != "passed"]
    # The simplest explanation comes first, and the others then say nothing new.
    objections.sort(key=lambda pair: pair[0].decay.penalty(pair[0].values, pair[0].size) - pair[0].gain)
    leading = next((pair for pair in objections if pair[1] == "failed"), None)
    if objections and objections[0][0].decay.departure is None:
        leading = objections[0]
        yield _objection(*leading)
    for name in ASSUMPTIONS:
        own = [
            pair
            for pair in ([leading] if leading else objections)
            if departure_of(pair[0].decay).check == name
        ]
        fitted = [rival for rival in rivals if departure_of(rival.decay).check == name]
        check = _without_objection(
            name, [other for other in others if departure_of(other).check == name], fitted, size
        )
        if own:
            yield _objection(*own[0])._replace(fitted=check.fitted)
        elif leading:
            yield check._replace(verdict="assumed", sentence=assumed(name, "another check objects"))
        else:
            yield check


def _overall(found: Misfit, size: float) -> Check:
    """The verdict on the goodness of fit, by Kolmogorov's test of the dilepton masses among others."""
    shape = (
        f"the dilepton masses are off by up to {found.distance:.0%} of the pairs (p = {found.p_value:.1g})"
    )
    faults = []
    # Cuts bend this distribution too, so chance must not be what takes it over the limit.
    if found.distance > _WORST_DISTANCE + (2 * size + 1) ** -0.5 and found.p_value < _WORST_P_VALUE:
        faults.append(shape)
    if found.lost_jets > _WORST_SHARE:
        faults.append(f"no jet fits {found.lost_jets:.0%} of the chains")
    if found.unrelated_met > _WORST_SHARE:
        faults.append(f"the MET does not fit {found.unrelated_met:.0%} of the events")
    advice = "Check the detector settings and any undeclared cut, and compare the hypotheses."
    if faults:
        verdict, sentence = (
            "failed",
            f"The model does not describe the events: {', and '.join(faults)}. {advice}",
        )
    elif found.p_value < _WORST_P_VALUE:
        verdict = "doubtful"
        sentence = (
            f"It is doubtful that the model describes the events: {shape}. Cuts could cause that. {advice}"
        )
    elif size < _EVENTS_FOR_OVERALL:
        verdict, sentence = "assumed", "It is assumed that the model describes the events (too few events)."
    else:
        verdict, sentence = "passed", f"No gross misfit shows in the jets or the MET, and {shape}."
    return Check("overall", verdict, found.distance, sentence, p_value=found.p_value)


def check_decay(
    model: Objective[Likelihood], result: Result, values: Array, size: float
) -> tuple[list[Check], Check]:
    """The verdicts on the other decays, and that on the goodness of fit."""
    category = model.cost.category
    overall = _overall(misfit(category.signal, category.membership(values), values), size)
    if model.cost.decay.departure is not None:
        return [], overall
    return list(_of_other_decays(model, values, result, size, (overall.p_value or 0.0) < _RARE)), overall
