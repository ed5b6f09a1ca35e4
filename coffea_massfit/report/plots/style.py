"""The look that all figures share."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import matplotlib.style
import mplhep

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn")

BLUE, ORANGE, RED, GREY, PURPLE, GREEN = "#3f74c4", "#e8890c", "#c4262e", "#8a8f98", "#7a3d96", "#2a8c5a"
METHOD_COLOURS = {"likelihood": BLUE, "chi2": PURPLE, "relative_xi2": GREEN, "xi2": ORANGE}
SIZE = (6.0, 4.2)
RATIO_PANEL = 0.4  # of the main panel's height
RATIO_SIZE = (6.0, 5.2)
_RATIO_MARGINS = {"left": 0.15, "right": 0.96, "bottom": 0.12, "top": 0.82}
STYLE: Any = {
    **mplhep.style.ROOT,
    "figure.figsize": SIZE,
    "font.family": ["TeX Gyre Heros", "DejaVu Sans"],
    "font.size": 13,
    "axes.labelsize": 13,
    "axes.titlesize": 13,
    "axes.linewidth": 1.1,
    "legend.fontsize": 11,
    "xtick.labelsize": 11.5,
    "ytick.labelsize": 11.5,
    "xtick.major.size": 7,
    "ytick.major.size": 7,
    "xtick.minor.visible": False,  # making ticks is most of the time that a figure takes
    "ytick.minor.visible": False,
    "mathtext.fontset": "dejavusans",
}


def styled(draw: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Draw in our style, whatever the user's own says, and leave that as it was."""

    @wraps(draw)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Drawn:
        with matplotlib.style.context(["default", STYLE]):
            return draw(*args, **kwargs)

    return wrapper


def axes(ax: Any, has_ratio: bool = False) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    if has_ratio:
        return plt.subplots(figsize=RATIO_SIZE, gridspec_kw=_RATIO_MARGINS)[1]
    return plt.subplots(layout="constrained")[1]


def legend_above(ax: Any, columns: int = 3) -> None:
    """Outside the frame, where it can cover no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        borderaxespad=0.1,
        columnspacing=1.2,
        handlelength=1.5,
    )


def category_rows(ax: Any, labels: list[str]) -> None:
    """One labelled row each, the first on top."""
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", which="both", length=0)
