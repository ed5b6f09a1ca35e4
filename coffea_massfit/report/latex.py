"""Results as a LaTeX table."""

from coffea_massfit.fitting.display import rounded
from coffea_massfit.fitting.result import Estimate, Result
from coffea_massfit.report.names import Labels, Names

_METHODS = {"likelihood": "likelihood", "chi2": r"$\chi^2$", "xi2": r"$\xi^2$"}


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
    return _METHODS[result.method] + (
        " (not valid)" if not result.valid else " (uncalibrated)" * uncalibrated
    )


def to_latex(*results: Result, names: Names = "plain") -> str:
    """A ``tabular`` with one column per result, in GeV with 68% intervals. It needs no package."""
    labels = Labels(names)
    quantities = dict.fromkeys(name for result in results for name in result.estimates)
    rows = [
        [labels.latex(name), *(_cell(result.estimates.get(name)) for result in results)]
        for name in quantities
    ]
    head, *body = (" & ".join(row) + r" \\" for row in (["GeV", *map(_heading, results)], *rows))
    return "\n".join(
        [
            rf"\begin{{tabular}}{{l{'r' * len(results)}}}",
            r"\hline",
            head,
            r"\hline",
            *body,
            r"\hline",
            r"\end{tabular}",
            "",
        ]
    )
