"""The sentences and table rows that the terminal and the page share."""

from collections.abc import Sequence

from coffea_massfit.inference.display import with_errors
from coffea_massfit.inference.result import Result
from coffea_massfit.model.methods import METHODS
from coffea_massfit.report.names import Labels

_TRUST = ("likelihood", "chi2", "xi2")


def by_trust(results: Sequence[Result]) -> list[Result]:
    """The result to quote comes first, valid or not: a weaker method cannot overrule its doubts."""
    return sorted(results, key=lambda result: _TRUST.index(result.method))


def verdict(results: Sequence[Result]) -> str:
    best = results[0]
    name = METHODS[best.method].symbol
    if not best.valid:
        return f"Do not quote these masses: the {name} fit is not valid. The warnings say why."
    if best.method == "xi2":
        return (
            "ξ² has no intervals and is biased on realistic events. Run the likelihood or χ² for masses "
            "to quote."
        )
    text = (
        f"Quote the {name} result. Its 68% intervals are "
        f"{'calibrated' if best.calibrated else 'not calibrated'}."
    )
    if any(result.method == "xi2" for result in results):
        text += " ξ², the original method, is for comparison only: it is biased on realistic events."
    return text


def mass_table(results: Sequence[Result], labels: Labels) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row per quantity with the masses first."""
    best, shifts = results[0], results[0].jet_scale_shift
    headings = ["GeV", *(METHODS[r.method].symbol + ("" if r.valid else " (not valid)") for r in results)]
    rows = [
        [
            labels.text(name) + " (fixed)" * (name in best.fixed),
            *(with_errors(*r.estimates[name]) for r in results),
        ]
        for name in best.estimates
    ]
    if shifts is not None and best.jet_scale_uncertainty is not None:
        headings.insert(2, f"shift for jets +{100 * best.jet_scale_uncertainty:g}%")
        for k, row in enumerate(rows):
            row.insert(2, f"{shifts[k]:+.1f}".replace("-", "−") if k < len(shifts) else "")
    return headings, rows


def fit_quality(result: Result) -> list[str]:
    lines = []
    if share := result.fractions:
        lines.append(
            f"Of the {result.n_events:,} events, the fit takes {share['signal']:.0%} as signal, "
            f"{share['unrelated_met']:.0%} as two chains whose missing momentum does not fit, "
            f"{share['one_chain']:.0%} as one chain and {share['no_chain']:.0%} as none. It finds no jet "
            f"for {share['lost_jet']:.0%} of the chains."
        )
    if result.goodness is not None:
        lines.append(
            f"The events fit a cascade {result.goodness.significance:.1f}σ better than the same objects "
            "mixed between events."
        )
        tested = (
            "The shape of the dilepton mass below its edge" if share else "The share of events that fit well"
        )
        if (p_value := result.goodness.p_value) is not None:
            note = (
                " Lepton cuts and soft background bend that shape, which a large sample can see; look at "
                "its plot." * (p_value < 0.01 and bool(share))
            )
            lines.append(
                f"{tested} has a p-value {'below 0.001' if p_value < 1e-3 else f'of {p_value:.2g}'}.{note}"
            )
    return lines


def all_warnings(results: Sequence[Result]) -> list[tuple[str, str]]:
    """Each warning once, with the name of its method if that is not the first result's."""
    found: dict[str, str] = {}
    for k, result in enumerate(results):
        for warning in result.warnings:
            found.setdefault(warning, METHODS[result.method].symbol if k else "")
    return [(method, warning) for warning, method in found.items()]
