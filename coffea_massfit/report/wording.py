"""The sentences and table rows that the terminal and the page share."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

from coffea_massfit.inference.results import Result, table_of_categories
from coffea_massfit.inference.statement import headline, lacks_cascade
from coffea_massfit.inference.summary import correlations, quoted_errors
from coffea_massfit.limits.record import Limit, fits_badly, shared_quantities, warnings_of, with_limits
from coffea_massfit.model.masses import as_dict
from coffea_massfit.model.nuisances import nonzero
from coffea_massfit.records import (
    AGREEMENT_CHECK,
    ANGLES_CHECK,
    FURTHER_JETS_CHECK,
    OTHER_DECAYS_CHECK,
    SECOND_CASCADE_CHECK,
    Table,
    figure_of,
    with_errors,
)
from coffea_massfit.report.names import Labels, in_words
from coffea_massfit.sample.provenance import PSEUDO_EXPERIMENT
from coffea_massfit.setup.calibration import VariationShift, variation_table
from coffea_massfit.setup.options import METHODS

CHECK_TITLES = {
    "cascade": "There is a cascade",
    "supported": "The events support the masses",
    "x_exists": "X exists",
    "one_edge": "There is one edge",
    "one_parent": "There is one narrow Z",
    FURTHER_JETS_CHECK: "The chains start with Z",
    SECOND_CASCADE_CHECK: "There is only one cascade",
    ANGLES_CHECK: "The decay angles are as assumed",
    OTHER_DECAYS_CHECK: "No other decay fits better",
    AGREEMENT_CHECK: "The categories share the masses",
    "overall": "The model fits overall",
}


class Verdict(NamedTuple):
    """``tone`` is "good", "wait" or "bad"."""

    tone: str
    text: str


def by_trust(results: Sequence[Result]) -> list[Result]:
    """The result to quote comes first, valid or not: a weaker method cannot overrule its doubts."""
    return sorted(results, key=lambda result: list(METHODS).index(result.method))


def in_names(result: Result, labels: Labels) -> Callable[[str], str]:
    """What puts the labels into a sentence about this result, and leaves the user's own text alone."""
    inputs = result.provenance.get("inputs", ())
    messages = [
        *result.yields,
        *result.categories,
        *(source[key] for source in inputs for key in ("path", "dataset")),
    ]
    return partial(labels.sentence, users_words=sorted(set(messages), key=len, reverse=True))


def is_pseudo_experiment(result: Result) -> bool:
    return PSEUDO_EXPERIMENT in result.warnings


def is_simulation(result: Result) -> bool:
    """Whether its events are known to be simulated. Older results do not say."""
    return bool(result.provenance.get("is_simulation"))


def without_masses(result: Result) -> list[str]:
    """The warnings that still mean something where there is no cascade: its check, and those of the
    inputs.
    """
    return [result.checks["cascade"].sentence, *result.provenance.get("notes", ())]


def category_table(result: Result, labels: Labels, show: Callable[..., str] = with_errors) -> Table:
    headings, rows = table_of_categories(result, show)
    return [labels.text(heading) if heading in result.names else heading for heading in headings], rows


def variations_table(result: Result, labels: Labels) -> Table:
    varied = {
        name: VariationShift(**shift) for name, shift in result.provenance.get("variations", {}).items()
    }
    return variation_table(list(map(labels.text, result.names)), varied)


def leading_and_apart(results: Sequence[Result]) -> tuple[list[Result], list[Result]]:
    """The results with intervals, and those without, which stand apart unless they are all there is."""
    leading = [result for result in results if result.intervals is not None]
    return (
        (leading, [result for result in results if result.intervals is None])
        if leading
        else (list(results), [])
    )


def verdict(result: Result, labels: Labels) -> Verdict:
    name = METHODS[result.method].symbol
    if lacks_cascade(result):
        return Verdict("bad", f"{headline(result)} Do not quote any masses: the {name} fit is not valid.")
    if is_pseudo_experiment(result) and result.valid:
        return Verdict("wait", f"These are expected results, not a measurement. The {name} fit is valid.")
    if not result.valid:
        survivors = ", ".join(map(labels.text, result.quotable))
        return Verdict(
            "bad",
            f"Do not quote {'all of ' * bool(survivors)}these masses: the {name} fit is not valid"
            + (f", and only {survivors} survive" if survivors else "")
            + f". {in_names(result, labels)(result.warnings[0])}",
        )
    if result.intervals is None:
        return Verdict(
            "wait", f"Do not quote these masses yet: {name} has no intervals, and is biased on real jets."
        )
    verdicts = [check.verdict for check in result.checks.values()]
    doubts, assumed = verdicts.count("doubtful"), verdicts.count("assumed")
    checks = "It passes every check"
    if doubts:
        checks = "One check raises a doubt" if doubts == 1 else f"{doubts} checks raise a doubt"
        checks += ", so read the warnings first"
    elif assumed:
        checks += " that could be made"
    spoiled = ", ".join(labels.text(mass) for mass in result.names if mass not in result.quotable)
    subject = f"the {name} result" + f", but not {spoiled}" * bool(spoiled)
    if omitted := result.provenance.get("omitted_variations"):
        return Verdict("wait", f"Do not quote {subject} yet. Its intervals leave out {', '.join(omitted)}.")
    if result.calibrated:
        return Verdict(
            "wait" if doubts else "good", f"Quote {subject}, whose 68% intervals are calibrated. {checks}."
        )
    if flaws := (result.provenance.get("calibration") or {}).get("flaws"):
        return Verdict("wait", f"Do not quote {subject} yet. Its calibration does not close: {flaws[0]}.")
    return Verdict("wait", f"Calibrate before you quote {subject}. {checks}.")


def mass_table(results: Sequence[Result], labels: Labels, show: Callable[..., str] = with_errors) -> Table:
    """The headings, and a row per quantity with the masses first."""
    best, shifts = results[0], results[0].jet_scale_shift
    headings = ["GeV", *(METHODS[r.method].symbol + ("" if r.valid else " (not valid)") for r in results)]
    rows = [
        [
            labels.text(name) + " (fixed)" * (name in best.fixed),
            *(show(*r.estimates[name]) if name in r.estimates else "" for r in results),
        ]
        for name in best.estimates
    ]
    if shifts is not None and best.jet_scale_uncertainty is not None:
        headings.insert(2, f"shift for jets +{100 * best.jet_scale_uncertainty:g}%")
        for k, row in enumerate(rows):
            row.insert(2, f"{shifts[k]:+.1f}".replace("-", "−") if k < len(shifts) else "")
    return headings, rows


def breakdown_table(result: Result, labels: Labels) -> Table:
    """Each source is scaled alike, so that they add up to half the width of the quoted interval."""
    if len(result.breakdown) < 2:
        return [], []
    columns = [quoted_errors(result, name) for name in result.names]
    rows = [
        [in_words(source), *(f"{column[source]:.1f}" for column in columns)] for source in result.breakdown
    ]
    total = ["total", *(f"{math.hypot(*column.values()):.1f}" for column in columns)]
    return ["error in GeV", *map(labels.text, result.names)], [*rows, total]


def correlation_table(result: Result, labels: Labels) -> Table:
    names, matrix = correlations(result)
    rows = [[labels.text(name), *(f"{value:.3f}" for value in row)] for name, row in zip(names, matrix)]
    return ["correlation", *map(labels.text, names)], rows


def nuisance_table(result: Result) -> Table:
    options = result.provenance["options"]
    defaults = options.get("default_uncertainties", {})
    widths = defaults | nonzero(options.get("uncertainties"))
    rows = [
        [
            in_words(name),
            f"{100 * width:g}%" + " (default)" * (width == defaults.get(name)),
            with_errors(*(cast(float, v) / width for v in result.parameters[name])),
        ]
        for name, width in widths.items()
        if name in result.parameters
    ]
    return ["nuisance", "uncertainty", "pull, in units of that"], rows


def yield_table(result: Result, show: Callable[..., str] = with_errors) -> Table:
    return ["component", "events"], [[name, show(*count)] for name, count in result.yields.items()]


def check_table(result: Result, labels: Labels) -> Table:
    named = in_names(result, labels)
    rows = [
        [named(CHECK_TITLES[check.name]), check.verdict, figure_of(check), named(check.sentence)]
        for check in result.checks.values()
    ]
    return ["assumption", "verdict", "figure", "finding"], rows


def ranking_table(ranked: Sequence[Result], labels: Labels) -> Table:
    def masses(result: Result) -> str:
        return ", ".join(f"{labels.text(name)} {mass:.0f}" for name, mass in zip(result.names, result.masses))

    return ["hypothesis", "behind by", "masses in GeV"], [
        [in_words(r.hypothesis), f"{r.distance:.1f}", masses(r)] for r in ranked
    ]


def all_warnings(results: Sequence[Result]) -> list[tuple[str, str]]:
    """Each warning once, with the name of its method if that is not the first result's."""
    found: dict[str, str] = {}
    for k, result in enumerate(results):
        for warning in result.warnings:
            found.setdefault(warning, METHODS[result.method].symbol if k else "")
    return [(method, warning) for warning, method in found.items()]


def dataset_table(datasets: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """From the rows of ``normalisation.summary``."""
    columns = {
        "name": ("dataset", ""),
        "n_files": ("files", ","),
        "n_entries": ("events", ","),
        "n_selected": ("selected", ","),
        "sum_of_weights": ("sum of weights", ".6g"),
        "origin": ("from", ""),
        "cross_section": ("cross-section [pb]", ".4g"),
        "expected": ("expected", ".3g"),
    }
    rows = [
        ["" if dataset.get(key) is None else format(dataset[key], form) for key, (_, form) in columns.items()]
        for dataset in datasets
    ]
    return [heading for heading, _ in columns.values()], rows


def _is_excluded(limit: Limit) -> bool:
    """By the observed limit, or while the data are blind by the expected one."""
    strengths = limit.expected_signal_strength
    return bool(strengths and (limit.signal_strength or strengths[2]) < 1)


def scan_table(found: Sequence[Limit], labels: Labels) -> Table:
    """A row for each mass point, with its observed limits and, in brackets, the expected ones."""
    quantities, rows = shared_quantities(found), []
    is_blind = all(limit.observed is None for limit in found)
    for limit in found:
        pairs = (limit.by_quantity().get(name) for name in quantities)
        cells = [
            f"{'blind' if pair[0] is None else f'{pair[0]:.3g}'} ({pair[1][2]:.3g})" if pair else ""
            for pair in pairs
        ]
        excess = (
            []
            if is_blind
            else [f"{'> ' * limit.p_value_is_bound}{limit.sigma:.1f}σ" if limit.expected else ""]
        )
        state = (
            "not selected"
            if not limit.expected
            else ("in reach" if is_blind else "excluded") * _is_excluded(limit)
        )
        rows.append([" / ".join(f"{mass:g}" for mass in limit.masses), *cells, *excess, state])
    masses = " / ".join(map(labels.text, as_dict(found[0].masses)))
    return [f"{masses} in GeV", *quantities, *["excess"] * (not is_blind), ""], rows


def limit_warnings(found: Sequence[Limit]) -> list[str]:
    """Each note once. Of the points that fit badly, only the worst says so, and that comes first."""
    bad = sorted(filter(fits_badly, found), key=lambda limit: limit.goodness or 0.0)
    others = (note for limit in found for note in warnings_of(limit)[fits_badly(limit) :])
    return list(dict.fromkeys([*(limit.notes[0] for limit in bad[:1]), *others]))


def limit_verdict(found: Sequence[Limit]) -> Verdict:
    """The answer of one limit or of a scan."""
    if not (usable := with_limits(found)):
        return Verdict("bad", "No event of any simulated signal is selected, so nothing is excluded.")
    if n_bad := sum(map(fits_badly, usable)):
        where = f" at {n_bad} of {len(found)} mass points" * (len(found) > 1)
        return Verdict(
            "bad", f"Understand the fit{where} before you quote a limit. {limit_warnings(usable)[0]}"
        )
    is_blind, first = usable[0].observed is None, usable[0]
    if len(found) == 1:
        quantity, (observed, expected) = next(iter(first.by_quantity().items()))
        seen = "" if observed is None else f"The observed limit is {observed:.3g}. "
        said = f"{seen}The expected limit on the {quantity} is {expected[2]:.3g}."
        said += (
            f" This signal {'would be' if is_blind else 'is'}{' not' * (not _is_excluded(first))} excluded."
            * bool(first.predicted)
        )
    elif all(limit.predicted for limit in usable):
        count = sum(map(_is_excluded, usable))
        said = (
            f"{count} of {len(found)} mass points "
            f"{'would be' if is_blind else 'is' if count == 1 else 'are'} excluded."
        )
    else:
        said = (
            f"These are limits at {len(usable)} mass points. Give the signal's cross-sections to see "
            "which are excluded."
        )
    if is_blind:
        return Verdict("wait", f"The data are blind. {said}")
    is_current = all(limit.goodness is not None for limit in usable)
    return (
        Verdict("good", f"{said} The backgrounds alone describe the data.")
        if is_current
        else Verdict("wait", said)
    )
