"""The warnings of a fit. Each says what is wrong, and then what to do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coffea_massfit.fitting.objective import Minimum, Objective
from coffea_massfit.fitting.result import Result
from coffea_massfit.kinematics.coordinates import LOWER_RATIO

# The fit itself makes any events look a little better than mixed ones; docs/accuracy.md has the rates.
LEAST_SIGNIFICANCE, CLEAR_SIGNIFICANCE = 4.0, 5.0
_MODEL_BIAS = 0.03  # of the second chain mass: above the largest seen in large samples of real jets
UNCALIBRATED = (
    "The intervals are uncalibrated: they assume the default model of the detector and of the jets. "
    "Before you quote them, calibrate on your own simulation (massfit calibrate)."
)


class Finding(NamedTuple):
    message: str
    is_fatal: bool = False


def _at_bounds(objective: Objective, best: Minimum) -> Iterator[Finding]:
    space = objective.space
    for (chain, kind), value, (low, high) in zip(space.axes, best.point, space.bounds):
        names = space.topology.masses[chain]
        if kind == LOWER_RATIO and value < 0.03:
            yield Finding(
                f"{names[-1]} is at its lower bound of zero, so the overall mass scale is poorly known. "
                "Rely on the mass differences, or add events or endpoint constraints."
            )
        elif min(value - low, high - value) < 0.02:
            yield Finding(
                f"The masses {', '.join(names)} ran to a bound of the search, so these events do not "
                "determine them. Add events or constraints, or fix a mass.",
                is_fatal=True,
            )


def _dominating(objective: Objective, best: Minimum) -> Iterator[Finding]:
    terms = np.sort(
        objective.cost.per_event(objective.space.chains(best.point[None])[0]) * objective.cost.weights
    )
    few = min(max(len(terms) // 12, 1), max(len(terms) // 100, 3))
    if len(terms) >= 8 and terms.sum() > 1e-3 and (share := terms[-few:].sum() / terms.sum()) > 0.5:
        yield Finding(
            f"A few events dominate ξ²: {few} of {len(terms)} give {share:.0%} of it. "
            "Cap each event's term (cap), or use the likelihood."
        )


def _precision(result: Result) -> Iterator[Finding]:
    scale = result.topology.masses[0][-3]
    value, low, high = result.estimates[scale]
    if low is None or high is None or scale in result.fixed:
        return
    if high - low > 0.5 * value:
        yield Finding(
            "The overall mass scale is only loosely determined. Rely on the mass differences, or add "
            "events or constraints."
        )
    if not result.calibrated:
        yield Finding(UNCALIBRATED)
        has_real_jets = result.provenance["settings"]["detector"]["met_follows_objects"]
        if result.topology.steps == (3, 2):
            yield Finding(
                "With a two-step chain each event gives one constraint and has many combinations, so "
                "mismeasured events can fit wrong masses well. Measure the real spread with an ensemble, "
                "and add endpoint constraints."
            )
        elif result.method == "chi2" and has_real_jets:
            yield Finding(
                "On real jets χ² can be off by a tenth of the masses, which its intervals do not include. "
                "Calibrate it, or use the likelihood where it applies."
            )
        elif has_real_jets and high - low < 2 * _MODEL_BIAS * value:
            yield Finding(
                "These intervals are statistical only, and narrower than the method's own bias on real "
                f"jets, which can reach {_MODEL_BIAS:.0%} of {scale} in every mass. Calibrate to remove it."
            )


def diagnose(result: Result, objective: Objective, best: Minimum, xi2_max: float | None) -> Iterator[Finding]:
    if result.goodness is not None and result.goodness.significance < LEAST_SIGNIFICANCE:
        yield Finding(
            "No cascade is evident: at these masses the events fit only "
            f"{max(result.goodness.significance, 0):.1f}σ better than the same objects mixed between "
            f"events, and {LEAST_SIGNIFICANCE:g}σ is required. Do not quote the masses. Check the selection "
            "and the detector settings, or add events.",
            is_fatal=True,
        )
    elif result.goodness is not None and result.goodness.significance < CLEAR_SIGNIFICANCE:
        yield Finding(
            f"The evidence for a cascade is weak ({result.goodness.significance:.1f}σ): events without one "
            "reach this about once in fifty fits. Add events before you rely on the masses."
        )
    if not best.converged:
        yield Finding("The minimiser did not converge. Check the constraints, or add events.", is_fatal=True)
    if xi2_max is not None and result.cost > xi2_max:
        yield Finding(
            f"ξ² = {result.cost:.4g} fails the cut of {xi2_max:g}. Do not use this sample's masses.",
            is_fatal=True,
        )
    yield from _at_bounds(objective, best)
    for other in result.alternatives[:1]:
        masses = ", ".join(f"{name} = {mass:.1f}" for name, mass in other.masses._asdict().items())
        yield Finding(
            f"A second minimum competes, at {masses} GeV, with a cost higher by "
            f"{other.cost - result.cost:.3g}. Report both, or separate them with endpoint constraints."
        )
    if result.method == "xi2":
        yield from _dominating(objective, best)
    if result.fractions.get("signal", 1) < 0.25:
        yield Finding(
            f"Only {result.fractions['signal']:.0%} of the events look like signal, so the masses lean on "
            "the background model. Tighten the selection."
        )
    for label, pull in result.pulls.items():
        if abs(pull) > 3:
            yield Finding(
                f"The constraint {label} is {abs(pull):.1f}σ from the fit. Check its value and its error."
            )
    yield from _precision(result)
