"""A fit's tests of its own assumptions."""

from coffea_massfit.inference.checks.assumptions import ASSUMPTIONS, untested
from coffea_massfit.inference.checks.goodness import overall_check
from coffea_massfit.inference.checks.support import support
from coffea_massfit.inference.costs.methods import has_likelihood
from coffea_massfit.inference.records.parts import Check, shows_other_decay
from coffea_massfit.inference.results.result import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective

_LEAST_SIGNAL = 6  # events: four free masses can make a cascade of fewer
_LEAST_OVER_BACKGROUNDS = 30.0  # in −2 ln L: more than a search over four masses gains by chance


def _cascade(model: Objective, values: Array, score: float, size: float, is_explained: bool) -> Check:
    """The verdict on whether there is a cascade."""
    found, faults = f"Against the same objects mixed between events, the score is {score:.1f}", []
    if score < model.cost.kind.least_score:
        faults.append(
            f"the score against mixed events is {score:.1f}, and {model.cost.kind.least_score:g} is required"
        )
    if size < _LEAST_SIGNAL:
        faults.append(f"only {size:.1f} events fit one, and {_LEAST_SIGNAL} are required")
    if has_likelihood(model) and any(
        part.setup.backgrounds or part.setup.densities for part in model.cost.parts
    ):
        members = (part.category.membership(own) for part, own in model.cost.at(values))
        gain = sum(max(member.gain_over_backgrounds(), 0.0) for member in members)
        found += f", and a signal improves on your backgrounds by {gain:.0f} in −2 ln L"
        if gain < _LEAST_OVER_BACKGROUNDS:
            faults.append(
                f"a signal improves on your backgrounds by only {gain:.1f} in −2 ln L, and "
                f"{_LEAST_OVER_BACKGROUNDS:g} is required"
            )
    if not faults:
        return Check("cascade", "passed", score, f"{found}.")
    sentence = (
        f"The assumed chain is not evident: {faults[0]}."
        if is_explained
        else f"No cascade is evident: {faults[0]}. Do not quote the masses. Check the selection and the "
        "detector settings, or add events."
    )
    return Check("cascade", "failed", score, sentence)


def run_checks(model: Objective, result: Result, *, of_other_decays: bool) -> list[Check]:
    """Those that say what the events look like instead come before the test for a cascade."""
    assert result.goodness is not None  # only stored results lack it
    values = result.live().values
    size, checks, overall = model.cost.signal_size(values), list[Check](), None
    if of_other_decays and (found := model.cost.misfit(values)) is not None:
        overall = overall_check(found, size)
    if not model.cost.kind.is_probabilistic:
        checks = [support(model, values)] if model.parameters.n_mass_axes else []
    elif of_other_decays and not has_likelihood(model):
        checks = list(map(untested, ASSUMPTIONS))
    elif overall is not None and has_likelihood(model) and model.cost.decay.departure is None:
        from coffea_massfit.inference.checks.other_decays import check_other_decays

        checks = list(check_other_decays(model, values, result, size, overall.p_value or 0.0))
    is_explained = shows_other_decay(checks)
    cascade = _cascade(model, values, result.goodness.score, size, is_explained)
    if overall is not None:  # a fault that another check has named takes no more masses with it
        checks.append(overall._replace(survivors=result.names) if is_explained else overall)
    return [*checks, cascade] if is_explained else [cascade, *checks]
