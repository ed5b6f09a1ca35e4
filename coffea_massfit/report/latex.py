"""Results as a LaTeX table."""

from collections.abc import Sequence
from typing import Any, cast

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.results import Result
from coffea_massfit.limits.record import Limit, fits_badly, shared_quantities
from coffea_massfit.model.masses import as_dict
from coffea_massfit.records import Estimate, rounded
from coffea_massfit.report.names import Labels, Names, latex_text, names_for
from coffea_massfit.report.wording import is_pseudo_experiment
from coffea_massfit.setup.options import METHODS


def _cell(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    value, down, up = rounded(*estimate)
    return (
        f"${value}$"
        if down is None
        else rf"${value} \pm {up}$"
        if up == down
        else f"${value}^{{+{up}}}_{{-{down}}}$"
    )


def _heading(result: Result) -> str:
    uncalibrated = result.intervals is not None and not result.calibrated
    name = METHODS[result.method].latex
    name += f", {latex_text(result.hypothesis)}" * (result.hypothesis != Result.hypothesis)
    name += r", biased on real jets: use relative\_xi2" * (result.intervals is None)
    name += ", pseudo-experiment" * is_pseudo_experiment(result)
    return name + (" (not valid)" if not result.valid else " (uncalibrated)" * uncalibrated)


def _of_fits(results: Sequence[Result], labels: Labels) -> list[list[str]]:
    quantities = dict.fromkeys(name for result in results for name in result.estimates)
    return [["GeV", *map(_heading, results)]] + [
        [
            labels.latex(name),
            *(_cell(r.estimates.get(name)) + " (fixed)" * (name in r.fixed) for r in results),
        ]
        for name in quantities
    ]


def _number(value: float) -> str:
    mantissa, _, exponent = f"{value:.3g}".partition("e")
    return f"${mantissa}" + rf" \times 10^{{{int(exponent or 0)}}}" * bool(exponent) + "$"


def _of_limits(found: Sequence[Limit], labels: Labels) -> list[list[str]]:
    quantities = shared_quantities(found)
    rows = [
        [
            "95\\% CL limit",
            *(f"{latex_text(name)}{kind}" for name in quantities for kind in ("", ", expected")),
        ]
    ]
    for limit in found:
        pairs = (limit.by_quantity().get(name, (None, (None,) * 5)) for name in quantities)
        masses = ", ".join(f"{labels.latex(name)} = {mass:g}" for name, mass in as_dict(limit.masses).items())
        place = (
            f"{masses} GeV" * bool(masses)
            + " (simulation)" * limit.is_simulation
            + " (bad fit)" * fits_badly(limit)
        )
        numbers = (value for observed, expected in pairs for value in (observed, expected[2]))
        rows.append([place, *("--" if value is None else _number(value) for value in numbers)])
    return rows


def to_latex(*results: Result | Limit, names: Names = "plain") -> str:
    """A ``tabular`` in GeV with 68% intervals, in which fixed masses are marked. It needs no package.

    Args:
        *results: One for each column. Or limits, one for each row.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
    """
    limits, fits = (
        [entry for entry in results if isinstance(entry, Limit) == wanted] for wanted in (True, False)
    )
    if limits and fits:
        raise SettingsError("a table holds either fits or limits")
    table = (
        _of_limits(cast(Any, limits), Labels(names))
        if limits
        else _of_fits(cast(Any, fits), Labels(names_for(names, fits[0])))
    )
    head, *body = (" & ".join(row) + r" \\" for row in table)
    opening = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
