"""What a paper must say about a fit, and what a fit says when the events hold no cascade."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from scipy.special import betainc

from coffea_massfit.model.angles import ISOTROPIC
from coffea_massfit.model.decay import Departure
from coffea_massfit.model.rival_decays import DECAYS
from coffea_massfit.records import (
    AGREEMENT_CHECK,
    CALIBRATION,
    FURTHER_JETS_CHECK,
    METHOD_BIAS,
    SECOND_CASCADE_CHECK,
    SHOWER,
    Check,
    Table,
    shows_other_decay,
    with_errors,
)
from coffea_massfit.settings.topology import pair_name
from coffea_massfit.setup.options import METHODS
from coffea_massfit.webber.xi2 import BIASED

ASSUMPTIONS = tuple(dict.fromkeys(decay.departure.check for decay in DECAYS.values() if decay.departure))


def departures_of(check: str) -> list[Departure]:
    """The departures that this check looks for."""
    return [
        decay.departure for decay in DECAYS.values() if decay.departure and decay.departure.check == check
    ]


def assumed(check: str, reason: str) -> str:
    """The sentence of a check that could not be made."""
    return f"It is assumed that {departures_of(check)[0].assumption} ({reason})."


def untested(check: str) -> Check:
    """The verdict of a fit that knows no other decay."""
    return Check(
        check,
        "assumed",
        0.0,
        assumed(check, "only the likelihood of two identical chains of three steps tests it"),
    )


HOW_TO_LIMIT = (
    "For a result to publish, set an upper limit with massfit limit or mf.limit. Those need a simulated "
    "signal, and simulated backgrounds with their expected yields."
)


def lacks_cascade(result: Any) -> bool:
    """Whether the test for a cascade has failed in this ``Result``, and no other decay explains that.

    The plain ξ² cannot tell: on real jets it ends far from the masses of a true cascade, and fails there.
    """
    check = result.checks.get("cascade")
    return (
        check is not None
        and METHODS[result.method].is_probabilistic
        and not check.passed
        and not shows_other_decay(result.checks.values())
    )


def _prediction(background: Mapping[str, Any]) -> tuple[float, float, float] | None:
    """A recorded background's yield, and the parts of its error that are shared and its own; if it has
    one."""
    count, alone = background["expected"], background["effective_events"] ** -0.5
    if "prediction" not in background:  # before format 5
        return (count, count * background["uncertainty"], count * alone) if count else None
    if background["prediction"] is None:
        return None
    count, error = background["prediction"]
    return count, count * math.sqrt(max(error**2 - alone**2, 0)), count * alone


def _expected(result: Any) -> tuple[dict[str, tuple[float, float]], bool]:
    """By background, its expected number and that number's error; and whether all events have one."""
    records = result.provenance.get("categories", {"": result.provenance}).values()
    declared = [record.get("options", {}).get("backgrounds", ()) for record in records]
    parts = defaultdict(list)
    for background in (background for backgrounds in declared for background in backgrounds):
        parts[background["name"]].append(_prediction(background))
    found = {}
    for name, predictions in ((name, known) for name, known in parts.items() if None not in known):
        counts, shared, alone = zip(*predictions)
        found[name] = sum(counts), math.hypot(sum(shared), *alone)
    return found, all(declared) and len(found) == len(parts)


def count_table(result: Any) -> Table:
    """The selected events of a ``Result``, and each background as it was fitted and as it was expected."""
    expected, is_whole = _expected(result)

    def shown(count: float, error: float) -> str:
        return with_errors(count, count - error, count + error)

    rows = [
        [name, with_errors(*fitted), shown(*expected[name]) if name in expected else ""]
        for name, fitted in result.yields.items()
        if name != "signal"
    ]
    counts, errors = zip(*expected.values()) if expected else ((), ())
    whole = (
        shown(sum(counts), math.hypot(*errors))
        if is_whole
        else "not fully declared"
        if expected
        else "not declared"
    )
    return ["component", "events", "expected background"], [
        ["all selected", f"{result.n_events:,}", whole],
        *rows,
    ]


def headline(result: Any) -> str:
    """That there is no cascade in a ``Result``, with the p-value of its count if every background is
    known.
    """
    expected, is_whole = _expected(result)
    said = f"No cascade is seen in these {result.n_events:,} events."
    if is_whole:
        mean, variance = (
            sum(numbers[0] for numbers in expected.values()),
            sum(numbers[1] ** 2 for numbers in expected.values()),
        )
        # A Poisson count around a mean that follows a gamma distribution.
        p_value = betainc(result.n_events, mean**2 / variance, variance / (mean + variance))
        said += (
            f" The backgrounds expect {mean:.3g}, and give at least as many with p = "
            f"{max(p_value, 1e-99):.2g}."
        )
    return said


_DECAYS = {
    "three_body": "a three-body decay of Y",
    "z_boson": "a decay through a Z boson",
    "two_intermediates": "a second X",
    "two_parents": "a second Z",
    "no_parent": "the absence of a narrow Z",
}


def _listed(items: Iterable[str], word: str = "and") -> str:
    """As "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last


def _of_checks(checks: Mapping[str, Check], pair: str) -> Iterator[str]:
    """A sentence for each verdict that any other decay got."""
    endings = {
        "passed": "Fits of alternative decays show no evidence for {}.",
        "doubtful": "The data leave room for {}.",
        "failed": "The data prefer {} to the assumed decay.",
        "assumed": "The sample is too small to test for {}.",
    }
    for verdict, ending in endings.items():
        fitted = [name for check in checks.values() if check.verdict == verdict for name in check.fitted]
        if fitted:
            yield ending.format(_listed((_DECAYS.get(name, f"the spins {name}") for name in fitted), "or"))
    if not any(check.fitted for check in checks.values()):
        yield "The decay was assumed, and no alternative was fitted."
    if further := checks.get(FURTHER_JETS_CHECK):
        yield (
            f"Since {further.figure:.0%} of the events have two further hard jets, Z may itself come from a "
            "decay."
        )
    if SECOND_CASCADE_CHECK in checks:
        yield "The events that the fit sets aside show a second cascade."
    if (agreement := checks.get(AGREEMENT_CHECK)) and agreement.p_value is not None:
        yield (
            "The hypothesis that the categories share the masses has a p-value of "
            f"{max(agreement.p_value, 1e-99):.2g}."
        )
    if (overall := checks.get("overall")) and overall.p_value is not None:
        yield (
            f"The goodness of fit of the {pair} mass spectrum has a p-value of "
            f"{max(overall.p_value, 1e-99):.2g}."
        )


def _of_model(result: Any) -> str:
    """What was fitted to which events."""
    options, spin = (
        result.provenance.get("options", {}),
        result.provenance.get("options", {}).get("spin", ISOTROPIC.name),
    )
    events = f"{result.n_events:,} selected events"
    controls, declared = options.get("control_regions", ()), options.get("backgrounds", ())
    fitted = [name for name in result.categories if name not in controls]
    events += f" in the categories {_listed(fitted)}" if len(fitted) > 1 else ""
    clauses = [
        "the decays are taken to be isotropic"
        if spin == ISOTROPIC.name
        else f"the decay angles follow the spins {spin}"
    ]
    for is_data, source in ((False, "simulation describes"), (True, "weighted collision data describe")):
        if names := dict.fromkeys(
            entry["name"] for entry in declared if entry.get("from_data", False) == is_data
        ):
            clauses.append(f"{source} the contribution{'s' * (len(names) > 1)} of {_listed(names)}")
    if controls:
        clauses.append(f"the counts in {_listed(controls)} normalise the backgrounds")
    if result.pulls:
        clauses.append(f"the masses are constrained by {_listed(result.pulls)}")
    return (
        f"The masses are determined from {events} with the {METHODS[result.method].symbol} method of "
        f"coffea-massfit {result.provenance.get('version', '')}, which builds on the work of B. Webber "
        f"(arXiv:0907.5307). In the fit, {_listed(clauses)}."
    )


def _of_intervals(result: Any) -> str:
    """What kind they are, and what they hold."""
    cost, options = METHODS[result.method], result.provenance.get("options", {})
    declared = [*options.get("uncertainties", ()), *options.get("default_uncertainties", ())]
    omitted = result.provenance.get("omitted_variations")
    scales = "the logarithms of the dilepton edge and of the jet-lepton mass scale"
    if result.topology.is_short:
        scales = f"the logarithm of the {pair_name(result.topology)} edge"
    known = {
        CALIBRATION: "the limited size of the simulation",
        METHOD_BIAS: "the bias of the uncalibrated method",
        SHOWER: "the showers of the quarks",
    }
    sources = [
        known.get(name) or ("the " + name.replace("_", " ") if name in declared else name)
        for name in result.breakdown
        if name != "statistical"
    ]
    return (
        f"The {'values are posterior means, and the ' * cost.is_rugged}uncertainties are central 68% "
        f"credible intervals, with a prior that is flat in {scales}, and in {cost.ratio_prior}. "
        + (
            f"Besides the statistical part, they include contributions from {_listed(sources)}."
            if sources
            else "They are statistical only."
        )
        + (f" They leave out {_listed(omitted)}, which could not be evaluated." if omitted else "")
    )


def statement(result: Any) -> str:
    """The paragraph for a ``Result``."""
    said = [_of_model(result)]
    if lacks_cascade(result):
        return f"{said[0]} The events show no evidence of a cascade."
    masses = _listed(f"m({name}) = {with_errors(*result.estimates[name])} GeV" for name in result.names)
    calibration = "is calibrated on simulation and" if result.calibrated else "is not calibrated, and"
    said.append(f"The fit {calibration} gives {masses}{'' if result.valid else ', but it is not valid'}.")
    if result.intervals is None:
        return " ".join([*said, "That method gives no intervals.", BIASED])
    return " ".join([*said, _of_intervals(result), *_of_checks(result.checks, pair_name(result.topology))])
