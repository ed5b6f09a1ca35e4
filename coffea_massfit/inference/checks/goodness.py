"""Whether the model describes the events at all."""

from coffea_massfit.inference.records.parts import Check
from coffea_massfit.model.cost_interface import Misfit
from coffea_massfit.sample.binning import RARE_BIN

_WORST_DISTANCE, _WORST_P_VALUE, _WORST_SHARE, _EVENTS_FOR_OVERALL = 0.2, 1e-3, 0.5, 20


def overall_check(found: Misfit, size: float) -> Check:
    """The verdict on the goodness of fit, by two tests of the dilepton masses among others."""
    distance, p_value = found.kolmogorov
    shape = f"the dilepton masses are off by up to {distance:.0%} of the pairs (p = {p_value:.1g})"
    faults = []
    # Cuts bend this distribution too, so chance must not be what takes it over the limit.
    if distance > _WORST_DISTANCE + (2 * size + 1) ** -0.5 and p_value < _WORST_P_VALUE:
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
    elif p_value < _WORST_P_VALUE:
        verdict = "doubtful"
        sentence = (
            f"It is doubtful that the model describes the events: {shape}. Cuts could cause that. {advice}"
        )
    elif (worst := found.worst_bin).p_value < RARE_BIN:
        verdict = "doubtful"
        sentence = (
            f"It is doubtful that the model describes the events: in the dilepton mass, {worst}. {advice}"
        )
    elif size < _EVENTS_FOR_OVERALL:
        verdict, sentence = "assumed", "It is assumed that the model describes the events (too few events)."
    else:
        verdict, sentence = "passed", f"In the dilepton mass, at worst {worst}. Overall, {shape}."
    return Check("overall", verdict, distance, sentence, p_value=found.p_value())
