"""Counts over a stack of processes, with their ratio below."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from mpl_toolkits.axes_grid1 import make_axes_locatable
from scipy.special import gammaincinv

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.report.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RATIO_PANEL,
    RED,
)
from coffea_massfit.report.text.names import figure_text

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
