"""A fit's tests of itself: whether there is a cascade, the model fits, and the categories agree."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from coffea_massfit.inference.evidence import balance_score
from coffea_massfit.inference.results import Live, Result
from coffea_massfit.inference.statement import ASSUMPTIONS, untested
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.costs import Misfit
from coffea_massfit.model.objective import Objective
from coffea_massfit.records import AGREEMENT_CHECK, SUPPORT_CHECK, Check, shows_other_decay
from coffea_massfit.sample.spectra import BENDING, RARE_BIN
from coffea_massfit.search.starts import basins, guide_of
from coffea_massfit.settings.topology import pair_name
from coffea_massfit.setup.options import has_likelihood

_FAILS, _DOUBTFUL = 1e-3, 1e-2


def _gain(alone: Result, shared: Array) -> float:
    """How much better a category fits its own masses than the ``shared`` ones, as its events see both.

    It counts less as far as the events scatter more than the cost says, or may have a bias of their own.
    """
    model, best, _ = alone.live()
    ((part, apparent),), posterior = model.cost.at(best), alone.posterior
    assert posterior is not None
    assert posterior.statistical_variances is not None
    count, distortion = model.parameters.n_masses, model.cost.placings[0].distortion
    gain = float(np.subtract(*part(np.array([np.append(shared, apparent[count:]), apparent]))))

    covariance, apart = posterior.cost_covariance[:count, :count], shared - apparent[:count]
    scatter = max(posterior.statistical_variances[:count].sum() / (np.trace(covariance) + 1e-12), 1.0)
    unknown = [
        rows[:, :count] for name, rows in (posterior.components or {}).items() if name in alone.allowances
    ]
    bias = np.vstack([np.zeros((1, count)), *unknown])
    plain, widened = (
        apart @ np.linalg.pinv(c) @ apart for c in (covariance, scatter * covariance + bias.T @ bias)
    )
    stretch = distortion.stretch if distortion else 1.0
    return float(max(gain, 0.0) * widened / (plain + 1e-12) / stretch**2)


def agreement(combined: Live, alone: Mapping[str, Result | None], tension: float) -> Check:
    """A likelihood ratio of the categories' fits ``alone`` against the ``combined`` one.

    ``tension`` is what the systematic uncertainties have paid to bring them together. A category without a
    cascade of its own would gain by chance, and takes no part.
    """
    model, assumption = combined.model, "It is assumed that the categories share the masses"
    if not model.cost.kind.is_probabilistic:
        return Check(
            AGREEMENT_CHECK, "assumed", 0.0, f"{assumption} ({model.cost.kind.symbol} has no errors)."
        )
    gains, count = {}, model.parameters.n_masses
    for placing, (_, values) in zip(model.cost.placings, model.cost.at(combined.values)):
        if (result := alone[placing.name]) is not None and result.checks["cascade"].passed:
            gains[placing.name] = _gain(result, values[:count])
    if len(gains) < 2 or model.parameters.n_mass_axes == 0:
        return Check(
            AGREEMENT_CHECK, "assumed", 0.0, f"{assumption} (fewer than two can measure them alone)."
        )
    free, gain = model.parameters.n_mass_axes, sum(gains.values()) + tension
    # The shared masses follow these categories, except as far as something else has a say in them.
    outside = (
        free if len(gains) < len(model.cost.parts) else min(model.pulls(combined.values[None]).size, free)
    )
    p_value = float(chdtrc(free * (len(gains) - 1) + outside, gain))
    found = f"masses of their own fit better by {gain:.0f} in the cost (p = {max(p_value, 1e-99):.2g})"
    if p_value > _DOUBTFUL:
        return Check(AGREEMENT_CHECK, "passed", gain, f"The categories agree: {found}.", (), p_value)
    verdict, opening = (
        ("failed", "The categories do not")
        if p_value < _FAILS
        else ("doubtful", "It is doubtful that the categories")
    )
    sentence = (
        f"{opening} share the masses: {found}, most of all in {max(gains, key=gains.__getitem__)}. Compare "
        "their masses, and check each one's calibration and uncertainties."
    )
    return Check(AGREEMENT_CHECK, verdict, gain, sentence, (), p_value)


_WORST_DISTANCE, _WORST_P_VALUE, _WORST_SHARE, _EVENTS_FOR_OVERALL = 0.2, 1e-3, 0.5, 20


def overall_check(found: Misfit, size: float, pair: str = "dilepton") -> Check:
    """The verdict on the goodness of fit, by two tests of the dilepton masses among others."""
    distance, p_value = found.kolmogorov
    shape = f"the {pair} masses are off by up to {distance:.0%} of the pairs (p = {p_value:.1g})"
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
    elif p_value < _WORST_P_VALUE and distance > BENDING:
        verdict = "doubtful"
        sentence = (
            f"It is doubtful that the model describes the events: {shape}. Cuts could cause that. {advice}"
        )
    elif (worst := found.worst_bin).p_value < RARE_BIN:
        verdict = "doubtful"
        sentence = (
            f"It is doubtful that the model describes the events: in the {pair} mass, {worst}. {advice}"
        )
    elif size < _EVENTS_FOR_OVERALL:
        verdict, sentence = "assumed", "It is assumed that the model describes the events (too few events)."
    else:
        verdict, sentence = "passed", f"In the {pair} mass, at worst {worst}. Overall, {shape}."
    return Check("overall", verdict, distance, sentence, p_value=found.p_value())


_RARE = 0.01


def support(model: Objective, values: Array) -> Check:
    """The verdict of the cost's guide, which has a probabilistic scale.

    It sees only 25 events for each free mass, so that its own small bias does not count.
    """
    guide, best = guide_of(model), basins(model)[0]
    rise = max(guide.at_masses(values) - best.value, 0.0)
    p_value = float(chdtrc(model.parameters.n_mass_axes, rise))
    found = f"{guide.cost.kind.symbol} lies {rise:.1f} above its minimum there"
    if p_value > _RARE:
        return Check(SUPPORT_CHECK, "passed", rise, f"The events support these masses: {found}.", (), p_value)
    sentence = f'The events do not support these masses: {found}. Use the method "{guide.cost.kind.name}".'
    return Check(SUPPORT_CHECK, "failed", rise, sentence, (), p_value)


_LEAST_OF_MET = 3.0  # a score that mixed events seldom reach, as no search has favoured it
_LEAST_SIGNAL = 6  # events: four free masses can make a cascade of fewer
_LEAST_OVER_BACKGROUNDS = 30.0  # in −2 ln L: more than a search over four masses gains by chance


def _cascade(result: Result, score: float, size: float, is_explained: bool) -> Check:
    """The verdict on whether there is a cascade."""
    model, values, _ = result.live()
    found, faults = f"Against the same objects mixed between events, the score is {score:.1f}", []
    if score < model.cost.kind.least_score:
        faults.append(
            f"the score against mixed events is {score:.1f}, and {model.cost.kind.least_score:g} is required"
        )
    if size < _LEAST_SIGNAL:
        faults.append(f"only {size:.1f} events fit one, and {_LEAST_SIGNAL} are required")
    # The pairs of a jet and a lepton make a score by themselves, but the scale of the masses rests on the
    # MET.
    if result.topology.has_single_leptons and (of_met := balance_score(model.cost)) < _LEAST_OF_MET:
        faults.append(
            f"the MET balances them no better than another event's (a score of {of_met:.1f}, and "
            f"{_LEAST_OF_MET:g} "
            "is required)"
        )
    if has_likelihood(model) and any(
        part.setup.backgrounds or part.setup.densities for part in model.cost.parts
    ):
        members = (part.membership(apparent) for part, apparent in model.cost.at(values))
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
    """The checks that say what the events look like instead come before the test for a cascade."""
    assert result.goodness is not None  # only stored results lack it
    values = result.live().values
    size, checks, overall = model.cost.signal_size(values), list[Check](), None
    if of_other_decays and (found := model.cost.misfit(values)) is not None:
        overall = overall_check(found, size, pair_name(model.cost.decay.topology))
    if not model.cost.kind.is_probabilistic:
        checks = [support(model, values)] if model.parameters.n_mass_axes else []
    elif of_other_decays and not has_likelihood(model):
        checks = list(map(untested, ASSUMPTIONS))
    elif overall is not None and has_likelihood(model) and model.cost.decay.departure is None:
        from coffea_massfit.inference.rivals import check_other_decays

        checks = list(check_other_decays(model, values, result, size, overall.p_value or 0.0))
    is_explained = shows_other_decay(checks)
    cascade = _cascade(result, result.goodness.score, size, is_explained)
    if overall is not None:  # a fault that another check has named takes no more masses with it
        checks.append(overall._replace(survivors=result.names) if is_explained else overall)
    return [*checks, cascade] if is_explained else [cascade, *checks]
