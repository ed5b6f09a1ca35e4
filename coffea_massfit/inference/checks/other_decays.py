"""The likelihood's tests of the assumptions that another decay would break."""

from collections.abc import Iterator, Sequence

from coffea_massfit.inference.checks.assumptions import ASSUMPTIONS, assumed, departures_of, untested
from coffea_massfit.inference.checks.evidence import cascade_score
from coffea_massfit.inference.checks.further_jets import doubt_about_first_step
from coffea_massfit.inference.checks.rivals import Contest, Rival, departure_of
from coffea_massfit.inference.checks.second_cascade import doubt_about_second_cascade
from coffea_massfit.inference.records.parts import Check
from coffea_massfit.inference.results.result import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.decays.angles import ISOTROPIC, angle_parameters
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.decays.spins import ASSIGNMENTS, SPINS
from coffea_massfit.model.named_decays import other_decays
from coffea_massfit.model.objective import Objective

_RARE = 0.01  # the p-value below which another decay raises a doubt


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
