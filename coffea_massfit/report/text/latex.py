"""Results as a LaTeX table."""

from coffea_massfit.inference.costs.methods import METHODS
from coffea_massfit.inference.records.display import rounded
from coffea_massfit.inference.records.parts import Estimate
from coffea_massfit.inference.results.result import Result
from coffea_massfit.report.text.escaping import latex_text
from coffea_massfit.report.text.names import Labels, Names
from coffea_massfit.report.text.wording import is_pseudo_experiment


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


def to_latex(*results: Result, names: Names = "plain") -> str:
    """A ``tabular`` in GeV with 68% intervals, in which fixed masses are marked. It needs no package.

    Args:
        *results: One for each column.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, or a mapping from masses to your own text.
    """
    labels = Labels(names)
    quantities = dict.fromkeys(name for result in results for name in result.estimates)
    rows = [
        [
            labels.latex(name),
            *(_cell(r.estimates.get(name)) + " (fixed)" * (name in r.fixed) for r in results),
        ]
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
