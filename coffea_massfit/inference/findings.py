"""The warnings of a fit. Each says what is wrong, and then what to do."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from coffea_massfit.inference.endpoints import beside_constraints_alone
from coffea_massfit.inference.evidence import CLEAR_MARGIN
from coffea_massfit.inference.results import Result
from coffea_massfit.inference.summary import quoted_errors
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, pseudorapidity
from coffea_massfit.model.angles import TOP_DECAY
from coffea_massfit.model.costs import Cost
from coffea_massfit.model.masses import as_dict
from coffea_massfit.model.objective import Objective
from coffea_massfit.records import METHOD_BIAS, SHOWER, Check, Finding
from coffea_massfit.sample.candidates import jet_mask
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.search.minimisers import Minimum
from coffea_massfit.setup.building import dominating_weight, needed_events
from coffea_massfit.setup.categories import about
from coffea_massfit.setup.options import Options, has_likelihood

_SAME_OBJECT = 0.1  # in ΔR; by chance, about one event in a hundred has a jet so near a lepton
_MOST_SHARE, _FEWEST = 0.2, 3  # events


def _distances(first: Array, second: Array) -> Array:
    """ΔR between momenta along the last axis."""
    (eta, phi), (other_eta, other_phi) = ((pseudorapidity(p), azimuth(p)) for p in (first, second))
    return np.asarray(np.hypot(eta - other_eta, (phi - other_phi + np.pi) % (2 * np.pi) - np.pi))


def uncleaned_jets(cost: Cost) -> Iterator[Finding]:
    """A fatal finding if many events have a lepton among their jets."""
    columns, is_jet = cost.columns, jet_mask(cost.setup.recipe)
    is_pair = columns.is_filled[:, is_jet, None] & (columns.flavour != 0)[:, None]
    is_same = is_pair & (_distances(columns.p4[:, is_jet, None], columns.p4[:, None]) < _SAME_OBJECT)
    if (count := is_same.any(axis=(1, 2)).sum()) >= max(_MOST_SHARE * len(columns), _FEWEST):
        yield Finding(
            f"In {count:,} of {len(columns):,} events, a jet is one of the leptons. Do not quote the masses: "
            "clean the jets first, by dropping those within ΔR = 0.4 of a lepton.",
            is_fatal=True,
        )


_MEAN_OF_PRIOR = 0.75  # an interval so wide, over its mass, has a mean that the bounds of the search set
_NO_MISMATCH = 1e-3  # of ξ²


def _at_bounds(model: Objective, best: Minimum) -> Iterator[Finding]:
    """A finding for each coordinate that ran to a bound of the search."""
    coordinates = model.parameters.coordinates
    # Mismeasured events draw ξ² to N = 0, whatever N is. Exact ones reach it only if it is true.
    is_drawn_there = not model.cost.kind.is_probabilistic and best.value > _NO_MISMATCH
    for axis, (value, (low, high)) in enumerate(zip(best.point, coordinates.bounds)):
        names = coordinates.moved_by(axis)
        if coordinates.reaches_zero[axis] and value < 0.03 and model.cost.decay.angles == TOP_DECAY:
            continue  # as it should be, for a neutrino
        if coordinates.reaches_zero[axis] and value < 0.03:
            yield Finding(
                f"{names[-1]} is at its lower bound of zero, so the overall mass scale is poorly known. "
                "Rely on the mass differences, or add events or endpoint constraints.",
                is_fatal=is_drawn_there,
            )
        elif min(value - low, high - value) < 0.02 and not set(names) <= set(model.cost.decay.hidden):
            yield Finding(
                f"The masses {', '.join(names)} ran to a bound of the search, so these events do not "
                "determine them. Add events or constraints, or fix a mass.",
                is_fatal=True,
            )


def _without_calibration(result: Result, mass: str) -> str:
    """What the intervals assume, or how much a calibration would narrow that of this ``mass``."""
    advice = "Before you quote them, calibrate on your own simulation (massfit calibrate)."
    if not result.allowances:
        return (
            f"The intervals are uncalibrated: they assume that the model of the detector is right. {advice}"
        )
    errors = quoted_errors(result, mass)
    unknown = "the quarks' showers" if result.allowances == (SHOWER,) else "an unknown detector"
    unknown += " and the method's own bias" * (METHOD_BIAS in result.allowances)
    if result.allowances == (METHOD_BIAS,) and result.topology.is_short:
        unknown = "the method's own bias"
    left = math.hypot(*(error for source, error in errors.items() if source not in result.allowances))
    return (
        f"The intervals are uncalibrated, so they allow for {unknown}. "
        f"A calibration on a large simulation would narrow that of {mass} from "
        f"± {math.hypot(*errors.values()):.1f} to ± {left:.1f} GeV. {advice}"
    )


def _precision(result: Result, model: Objective) -> Iterator[Finding]:
    """The findings on how far the intervals can be trusted."""
    scale = "Y" if "Y" in result.names else result.topology.masses[0][-3]
    value, low, high = result.estimates[scale]
    relative_error = None
    if low is not None and high is not None and scale not in result.fixed:
        if high - low > 0.5 * value:
            yield Finding(
                "The overall mass scale is only loosely determined: the events fix only the mass "
                "differences, if anything. Add events or constraints.",
                is_fatal=model.cost.kind.is_rugged and high - low > _MEAN_OF_PRIOR * value,
            )
        if not result.calibrated:
            relative_error = (high - low) / (2 * value)
            yield Finding(_without_calibration(result, scale), is_about_quoting=True)
    if result.posterior is not None and result.posterior.is_fallback:
        yield Finding(
            "The likelihood could not be integrated, so the intervals fall back to a Gaussian from its "
            "curvature, and may be too narrow. Look at the profiles."
        )
    said = [
        list(part.caveats(apparent, relative_error)) for part, apparent in model.cost.at(result.live().values)
    ]
    for placing, notes in zip(model.cost.placings, said):
        yield from (
            Finding(note if all(note in other for other in said) else about(placing.name, note))
            for note in notes
        )


def _choices(model: Objective, options: Options) -> Iterator[Finding]:
    """What the fit decided by itself."""
    cost, cap = model.cost, model.cost.setup.cap
    if model.constraints and not cost.kind.is_probabilistic and options.cap is None:
        yield Finding(
            f"With constraints, each event adds at most {cap:.3g} (100 GeV)⁴ to {cost.kind.symbol}, a "
            'cap chosen from the data. For the plain sum, set cap to math.inf (in settings, "none").'
        )
    if message := dominating_weight(cost):
        too_few = effective_size(cost.weights) < needed_events(model.parameters, cost.decay.topology)
        yield Finding(message, is_fatal=too_few)


def _pulled_yields(result: Result, model: Objective) -> Iterator[Finding]:
    """A finding for each background whose fitted yield is far from the expected one."""
    if not has_likelihood(model):
        return
    fitted = model.cost.at(result.live().values)
    for (part, values), placing in zip(fitted, model.cost.placings):
        predictions = {
            entry["name"]: entry["prediction"]
            for entry in part.described_backgrounds()
            if entry["prediction"]
        }
        yields = result.yields if len(fitted) == 1 or not predictions else part.composition(values).yields
        for name, (expected, error) in predictions.items():
            # The count also scatters around what is expected, by Poisson's law.
            count, variance = yields[name][0], (expected * error) ** 2 + expected
            if abs(pull := (count - expected) / variance**0.5) > 3:
                message = (
                    f"The fit finds {count:.3g} events of {name}, {pull:+.1f} errors from "
                    f"the expected {expected:.3g}. Check that yield and its uncertainty."
                )
                yield Finding(about(placing.name, message))


def diagnose(result: Result, model: Objective, best: Minimum, options: Options) -> Iterator[Finding]:
    """Every finding about the fit but those of the checks, the gravest first."""
    if (
        result.goodness is not None
        and 0 <= result.goodness.score - model.cost.kind.least_score < CLEAR_MARGIN
    ):
        yield Finding(
            f"The evidence for a cascade is weak (a score of {result.goodness.score:.1f}): events "
            "without one come close to this. Add events before you rely on the masses."
        )
    for part, placing in zip(model.cost.parts, model.cost.placings):
        yield from (
            finding._replace(message=about(placing.name, finding.message)) for finding in uncleaned_jets(part)
        )
        if failure := part.known_failure:
            yield Finding(failure, is_fatal=True)
    if not best.converged:
        yield Finding("The minimiser did not converge. Check the constraints, or add events.", is_fatal=True)
    if options.xi2_max is not None and result.cost > options.xi2_max:
        yield Finding(
            f"ξ² = {result.cost:.4g} fails the cut of {options.xi2_max:g}. Do not use this sample's masses.",
            is_fatal=True,
        )
    if result.topology.optional_step and (parent := result.names[0]) not in result.fixed:
        yield Finding(
            f"Do not quote {parent} or the share of fourth steps: extra jets are known to imitate that step "
            f"(docs/topologies.md). The other masses hold. To measure {parent}, use the topology 4+3 or 4+4.",
            spoils=(parent,),
        )
    yield from _at_bounds(model, best)
    yield from _choices(model, options)
    for other in result.alternatives[:1]:
        masses = ", ".join(f"{name} = {mass:.1f}" for name, mass in as_dict(other.masses).items())
        yield Finding(
            f"A second minimum competes, at {masses} GeV, with a cost higher by "
            f"{other.cost - result.cost:.3g}. Report both, or separate them with endpoint constraints."
        )
    for label, pull in result.pulls.items():
        if abs(pull) > 3:
            yield Finding(
                f"The constraint {label} is {abs(pull):.1f}σ from the fit. Check its value and its error."
            )
    for nuisance in model.parameters.nuisances:
        if abs(pull := result.parameters[nuisance.name].value / nuisance.sigma) > 3:
            yield Finding(
                f"The fit moves {nuisance.name} by {pull:+.1f}σ. Check its uncertainty and the "
                "detector settings."
            )
    yield from beside_constraints_alone(result, model, best)
    yield from _pulled_yields(result, model)
    yield from _precision(result, model)


def judged(result: Result, checks: Sequence[Check], findings: Sequence[Finding]) -> Result:
    """With its verdict: a failed check or a fatal finding makes it invalid, and comes first."""
    failed = [check for check in checks if not check.passed]
    fatal = [finding.message for finding in findings if finding.is_fatal]
    spoiled = {name for finding in findings for name in finding.spoils}
    messages = [*(check.sentence for check in failed), *fatal]
    messages += [check.sentence for check in checks if check.verdict == "doubtful"]
    if assumed := [check.sentence for check in checks if check.verdict == "assumed" and not failed]:
        messages.append(" ".join(assumed))
    quotable = tuple(
        name
        for name in result.names
        if not fatal and name not in spoiled and all(name in c.survivors for c in failed)
    )
    messages += [finding.message for finding in findings if quotable or not finding.is_about_quoting]
    return replace(
        result,
        valid=not (failed or fatal),
        warnings=tuple(dict.fromkeys(messages)),
        checks={check.name: check for check in checks},
        quotable=quotable,
    )
