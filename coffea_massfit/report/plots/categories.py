"""The masses of each category, beside those of their combination."""

from typing import Any

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.results.result import Result, control_regions
from coffea_massfit.report.plots.style import BLUE, GREY, axes, category_rows, legend_above, styled
from coffea_massfit.report.text.names import Labels, Names, figure_text
from coffea_massfit.settings.base import choose


@styled
def categories(result: Result, mass: str | None = None, *, names: Names = "plain", ax: Any = None) -> Any:
    """One mass from each category alone, one above the other, over the band of the combined fit.

    Args:
        result: From ``fit``, of categories.
        mass: Its name; by default the heaviest.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    if not result.categories:
        raise SettingsError("this result has no categories")
    ax, mass = axes(ax), choose("mass", mass or result.names[0], result.names)
    fitted = {name: fit for name, fit in result.categories.items() if name not in control_regions(result)}
    fits: list[Any] = [*fitted.values(), result]
    for row, fit in enumerate(fits):
        if fit.masses is not None:
            value, low, high = fit.estimates[mass]
            colour = BLUE if fit is result else "black" if fit.valid else GREY
            errors = None if low is None else [[value - low], [high - value]]
            ax.errorbar(
                [value], [row], xerr=errors, fmt="s" if fit is result else "o", color=colour, capsize=3
            )
    value, low, high = result.estimates[mass]
    ax.axvspan(low or value, high or value, color=BLUE, alpha=0.2, label="combined, with its 68% interval")
    rows = [figure_text(name) + " (not valid)" * (not category.valid) for name, category in fitted.items()]
    category_rows(ax, [*rows, "combined"])
    ax.set_xlabel(f"{Labels(names).figure(mass)} [GeV]")
    legend_above(ax)
    return ax
