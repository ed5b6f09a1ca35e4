"""A fit's tests of its own assumptions."""

from collections import defaultdict
from collections.abc import Iterator

from coffea_massfit.inference.checks.rivals import Rival, fit_rivals
from coffea_massfit.inference.results.parts import Check
from coffea_massfit.inference.results.result import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.decay import Decay, Departure
from coffea_massfit.model.decays.registry import DECAYS, other_decays
from coffea_massfit.model.likelihood.diagnostics import Misfit, misfit
from coffea_massfit.model.objective import Objective, has_likelihood

# The fit itself makes any events look a little better than mixed ones; docs/accuracy.md has the rates.
LEAST_SIGNIFICANCE, CLEAR_SIGNIFICANCE = 4.5, 5.0
_LEAST_SIGNAL = 6  # events: four free masses can make a cascade of fewer
_LEAST_GAIN = 14.0  # in −2 ln L: beyond chance
_WORST_DISTANCE, _WORST_P_VALUE, _WORST_SHARE, _EVENTS_FOR_OVERALL = 0.2, 1e-3, 0.5, 20


def _cascade(significance: float, size: float, is_explained: bool) -> Check:
    """The verdict on whether there is a cascade."""
    figure = f"{max(significance, 0):.1f}σ better than the same objects mixed between events"
    if significance >= LEAST_SIGNIFICANCE and size >= _LEAST_SIGNAL:
        return Check("cascade", "passed", significance, f"The events fit {figure}.")
    found = (
        f"at these masses the events fit only {figure}, and {LEAST_SIGNIFICANCE:g}σ is required"
        if significance < LEAST_SIGNIFICANCE
        else f"only {size:.1f} events fit one, and {_LEAST_SIGNAL} are required"
    )
    sentence = (
        f"The assumed chain is not evident: {found}."
        if is_explained
        else f"No cascade is evident: {found}. Do not quote the masses. Check the selection and the "
        "detector settings, or add events."
    )
    return Check("cascade", "failed", significance, sentence)


def _departure(rival: Rival) -> Departure:
    """How the rival breaks the plain cascade's assumptions."""
    assert rival.model.cost.decay.departure is not None
    return rival.model.cost.decay.departure


def _wins(rival: Rival) -> bool:
    """Whether the rival describes the events better."""
    return (
        rival.gain > max(_LEAST_GAIN, rival.model.cost.decay.least_gain(rival.values) * rival.size)
        and rival.model.cost.decay.matters(rival.values)
        and rival.significance >= LEAST_SIGNIFICANCE
    )


def _of_other_decays(model: Objective, values: Array, result: Result, size: float) -> Iterator[Check]:
    """The verdict on each assumption that another decay would break."""
    decay, yields = model.cost.decay, {name: estimate.value for name, estimate in result.yields.items()}
    others, rivals = list[Decay](), list[Rival]()
    if has_likelihood(model):
        others = other_decays(decay.topology, decay.angles)
        rivals = fit_rivals(model, values, [other for other in others if other.is_worth_checking(yields)])
    winners = sorted(
        filter(_wins, rivals), key=lambda r: r.model.cost.decay.penalty(r.values, r.size) - r.gain
    )
    by_check: dict[str, list[Departure]] = defaultdict(list)
    for departure in (other.departure for other in DECAYS.values() if other.departure):
        by_check[departure.check].append(departure)
    for name, departures in by_check.items():
        own = [rival for rival in rivals if _departure(rival).check == name]
        gain, assumption = max((rival.gain for rival in own), default=0.0), departures[0].assumption
        if winners and _departure(winners[0]).check == name:
            rival, departure = winners[0], _departure(winners[0])
            sentence = (
                f"The events look as if {departure.appearance}: that fits better by "
                f"{rival.gain:.0f} in −2 ln L. "
                f'Try hypothesis="{rival.model.cost.decay.name}".'
            )
            yield Check(name, "failed", rival.gain, sentence, departure.survivors)
        elif winners:
            yield Check(name, "assumed", gain, f"It is assumed that {assumption} (another check failed).")
        elif own and size >= max(departure.least_events for departure in departures):
            yield Check(name, "passed", gain, f"The events agree that {assumption}.")
        else:
            reason = (
                "too few events"
                if others
                else "only the likelihood of two identical chains of three steps tests it"
            )
            yield Check(name, "assumed", gain, f"It is assumed that {assumption} ({reason}).")


def _overall(misfit: Misfit, size: float) -> Check:
    """The verdict on the goodness of fit."""
    faults = []
    # Cuts bend this distribution too, so chance must not be what takes it over the limit.
    if misfit.distance > _WORST_DISTANCE + (2 * size + 1) ** -0.5 and misfit.p_value < _WORST_P_VALUE:
        faults.append(
            f"the distribution of the dilepton mass is off by up to {misfit.distance:.0%} of the pairs"
        )
    if misfit.lost_jets > _WORST_SHARE:
        faults.append(f"no jet fits {misfit.lost_jets:.0%} of the chains")
    if misfit.unrelated_met > _WORST_SHARE:
        faults.append(f"the MET does not fit {misfit.unrelated_met:.0%} of the events")
    if faults:
        sentence = (
            f"The model does not describe the events: {', and '.join(faults)}. Check the detector settings "
            "and any undeclared cut, and compare the hypotheses."
        )
        return Check("overall", "failed", misfit.distance, sentence)
    if size < _EVENTS_FOR_OVERALL:
        return Check(
            "overall",
            "assumed",
            misfit.distance,
            "It is assumed that the model describes the events (too few events).",
        )
    return Check(
        "overall",
        "passed",
        misfit.distance,
        "No gross misfit shows in the dilepton masses, the jets or the MET.",
    )


def run_checks(model: Objective, result: Result, *, of_other_decays: bool) -> list[Check]:
    """Those that say what the events look like instead come before the test for a cascade."""
    if result.goodness is None:
        return []
    values = model.apparent(result.live().values)
    size, checks = model.cost.signal_size(values), list[Check]()
    if of_other_decays and model.cost.decay.departure is None:
        checks += _of_other_decays(model, values, result, size)
    is_explained = not all(check.passed for check in checks)
    cascade = _cascade(result.goodness.significance, size, is_explained)
    if of_other_decays and has_likelihood(model):
        overall = _overall(misfit(model.cost.signal, model.cost.membership(values), values), size)
        # A fault that another check has named takes no more masses with it.
        checks.append(overall._replace(survivors=result.names) if is_explained else overall)
    return [*checks, cascade] if is_explained else [cascade, *checks]
