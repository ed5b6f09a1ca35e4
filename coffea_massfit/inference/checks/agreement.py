"""Whether the categories of a fit share their masses."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from coffea_massfit.inference.records.parts import AGREEMENT_CHECK, Check
from coffea_massfit.inference.results.result import Live, Result
from coffea_massfit.kinematics.compiling import Array

_FAILS, _DOUBTFUL = 1e-3, 1e-2


def _gain(alone: Result, shared: Array) -> float:
    """How much better a category fits its own masses than the ``shared`` ones, as its events see both.

    It counts less as far as the events scatter more than the cost says, or may have a bias of their own.
    """
    model, best, _ = alone.live()
    ((part, own),), posterior = model.cost.at(best), alone.posterior
    assert posterior is not None
    assert posterior.statistical_variances is not None
    count, distortion = model.parameters.n_masses, model.cost.placings[0].distortion
    gain = float(np.subtract(*part(np.array([np.append(shared, own[count:]), own]))))

    covariance, apart = posterior.cost_covariance[:count, :count], shared - own[:count]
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
