"""What all figures share: their look, the labels around them, and a stack of processes over a ratio."""

from collections.abc import Callable, Mapping
from functools import wraps
from itertools import cycle
from typing import Any, ParamSpec, TypeVar

import matplotlib.style
import mplhep
import numpy as np
from matplotlib.transforms import offset_copy
from mpl_toolkits.axes_grid1 import make_axes_locatable
from scipy.special import gammaincinv

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.report.names import figure_text
from coffea_massfit.settings.tables import Label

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


_HEIGHT = 20  # points


@styled
def label(found: Label, *, ax: Any) -> Any:
    """Write an experiment's label above a figure, with mplhep.

    Args:
        found: The experiment, the status, the luminosity and the energy.
        ax: What any function of ``mf.plot`` returned.
    """
    facts = [f"{found.luminosity:g} fb$^{{-1}}$"] if found.luminosity else []
    facts += [f"({found.energy:g} TeV)" if facts else f"{found.energy:g} TeV"] if found.energy else []
    texts = {
        "exp": figure_text(found.experiment),
        "llabel": figure_text(found.status),
        "rlabel": " ".join(facts),
    }
    mplhep.label.exp_label(ax=ax, loc=0, fontsize=12, **texts)
    if legend := ax.get_legend():
        lifted = offset_copy(ax.transAxes, ax.figure, y=_HEIGHT, units="points")
        legend.set_bbox_to_anchor((0, 1), lifted)
    return ax


def mark_as_expected(ax: Any) -> None:
    style = {"ha": "center", "va": "center", "rotation": 20, "fontsize": 26, "color": RED, "alpha": 0.22}
    ax.text(0.5, 0.5, "pseudo-experiment", transform=ax.transAxes, **style)


_BACKGROUND_COLOURS = (ORANGE, PURPLE, RED, "#4aa08f", "#b5a23c")
_BAND: dict[str, Any] = {
    "fill": True,
    "facecolor": "none",
    "edgecolor": "#555",
    "hatch": "////",
    "linewidth": 0,
}


def poisson_errors(counts: Array, squares: Array) -> Array:
    """Garwood's interval, scaled for weighted events."""
    unit = np.divide(squares, counts, out=np.ones(len(counts)), where=counts > 0)
    size = counts / unit
    return np.asarray(
        unit * [size - np.nan_to_num(gammaincinv(size, 0.1587)), gammaincinv(size + 1, 0.8413) - size]
    )


def draw_stack(
    ax: Any,
    edges: Array,
    parts: Mapping[str, Array],
    band: Array,
    counts: Array | None,
    squares: Any,
    label: str,
) -> Any:
    """Draw the ``parts``, the first on top, and the ``counts`` unless they are blind. Return the ratio's
    axes."""
    total, colours = np.zeros(len(edges) - 1), cycle(_BACKGROUND_COLOURS)
    for name, part in reversed(list(parts.items())):
        below, total = total, total + part
        colour = BLUE if name == "signal" else GREY if name.startswith("built-in") else next(colours)
        ax.stairs(total, edges, baseline=below, fill=True, color=colour, alpha=0.7, label=figure_text(name))
    ax.stairs(total + band, edges, baseline=total - band, label="uncertainty", **_BAND)
    ratio = make_axes_locatable(ax).append_axes("bottom", f"{RATIO_PANEL:.0%}", pad=0.12, sharex=ax)
    expected, top = np.where(total > 0.05, total, np.nan), (total + band).max()
    high, low = (np.nan_to_num(1 + side * band / expected, nan=1) for side in (1, -1))
    ratio.stairs(high, edges, baseline=low, **_BAND)
    ratio.axhline(1, color="black", linewidth=0.8)
    if counts is not None:
        centres, errors = (edges[1:] + edges[:-1]) / 2, poisson_errors(counts, squares)
        style = {"fmt": "o", "color": "black", "markersize": 4, "linewidth": 1}
        ax.errorbar(centres, counts, errors, label=label, **style)
        ratio.errorbar(centres, counts / expected, errors / expected, **style)
        top = max(top, (counts + errors[1]).max())
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.1 * top))
    ax.tick_params(labelbottom=False)
    ratio.set(ylabel="data / fit", ylim=(0, 2.5), yticks=[0, 1, 2])
    return ratio
