"""A fit's tests of its own assumptions."""

from coffea_massfit.inference.result import Check, Result
from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.model.terms import Model

# The fit itself makes any events look a little better than mixed ones; docs/accuracy.md has the rates.
LEAST_SIGNIFICANCE, CLEAR_SIGNIFICANCE = 4.0, 5.0


def _cascade(significance: float) -> Check:
    figure = f"{max(significance, 0):.1f}σ better than the same objects mixed between events"
    if significance >= LEAST_SIGNIFICANCE:
        return Check("cascade", "passed", significance, f"The events fit {figure}.")
    sentence = (
        f"No cascade is evident: at these masses the events fit only {figure}, and {LEAST_SIGNIFICANCE:g}σ is "
        "required. Do not quote the masses. Check the selection and the detector settings, or add events."
    )
    return Check("cascade", "failed", significance, sentence)


def run_checks(model: Model, best: Minimum, result: Result, *, of_other_decays: bool) -> list[Check]:
    return [] if result.goodness is None else [_cascade(result.goodness.significance)]
