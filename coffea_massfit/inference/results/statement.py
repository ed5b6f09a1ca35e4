"""What a paper must say about a fit."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from coffea_massfit.inference.results.parts import FURTHER_JETS_CHECK, SECOND_CASCADE_CHECK, Check, Estimate
from coffea_massfit.inference.setup.methods import METHODS
from coffea_massfit.model.decays.angles import ISOTROPIC
from coffea_massfit.webber.xi2 import BIASED

_DECAYS = {
    "three_body": "a three-body decay of Y",
    "z_boson": "a decay through a Z boson",
    "two_intermediates": "a second X",
    "two_parents": "a second Z",
    "no_parent": "no narrow Z",
}


def _listed(items: Iterable[str]) -> str:
    """As "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _of_checks(checks: Mapping[str, Check]) -> Iterator[str]:
    """A sentence for each verdict that any other decay got."""
    endings = {
        "passed": "No evidence was found for {}, each of which was fitted.",
        "doubtful": "A test against {} left a doubt.",
        "failed": "The events fail a test against {}.",
        "assumed": "A test against {} could not be decided.",
    }
    for verdict, ending in endings.items():
        fitted = [name for check in checks.values() if check.verdict == verdict for name in check.fitted]
        if fitted:
            yield ending.format(_listed(_DECAYS.get(name, f"the spins {name}") for name in fitted))
    if not any(check.fitted for check in checks.values()):
        yield "No other decay was fitted."
    if (cascade := checks.get("cascade")) and not cascade.passed:
        yield "The events fail the test for a cascade."
    if further := checks.get(FURTHER_JETS_CHECK):
        yield f"{further.figure:.0%} of the events have two further hard jets, which left a doubt about Z."
    if SECOND_CASCADE_CHECK in checks:
        yield "The events that the fit set aside hold a second cascade, which left a doubt."
    if (overall := checks.get("overall")) and overall.p_value is not None:
        yield f"Kolmogorov's test of the dilepton masses gives p = {overall.p_value:.2g}."


def statement(
    method: str,
    n_events: int,
    is_calibrated: bool,
    parameters: Mapping[str, Estimate],
    constraints: Iterable[str],
    checks: Mapping[str, Check],
    provenance: Mapping[str, Any],
) -> str:
    """The paragraph for a result with these fields."""
    cost, options = METHODS[method], provenance.get("options", {})
    said = [
        f"The masses were fitted to {n_events:,} events with the {cost.symbol} method of coffea-massfit "
        f"{provenance.get('version', '')}, which builds on B. Webber, arXiv:0907.5307."
    ]
    if not cost.is_probabilistic:
        return f"{said[0]} That method gives no intervals. {BIASED}"
    said.append(
        "The intervals are central 68% credible intervals, which in large samples are scaled to the events' "
        "own scatter. The prior is flat in the logarithms of the dilepton edge and of the jet-lepton mass "
        f"scale, and in {cost.ratio_prior}."
    )
    if cost.is_rugged:
        said.append("The masses are the means of that posterior.")
    if cost.allowance is not None and not is_calibrated:
        said.append(f"The intervals include {cost.allowance.valley:.1%} of Y for the method's own bias.")
    if nuisances := [
        name.replace("_", " ") for name in options.get("uncertainties", ()) if name in parameters
    ]:
        said.append(f"They include Gaussian priors on the {_listed(nuisances)}.")
    if outside := list(constraints):
        said.append(f"The fit is constrained by {_listed(outside)}.")
    if names := [own["name"] for own in options.get("backgrounds", ())]:
        said.append(f"It allows for the simulated {_listed(names)}.")
    spin = options.get("spin", ISOTROPIC.name)
    said.append(
        "The decays were taken as isotropic."
        if spin == ISOTROPIC.name
        else f"The decay angles were those of {spin}."
    )
    said.append(
        "The fit was calibrated on simulation, whose statistical error is included."
        if is_calibrated
        else "The fit was not calibrated."
    )
    return " ".join([*said, *_of_checks(checks)])
