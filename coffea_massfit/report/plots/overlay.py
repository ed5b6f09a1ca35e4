"""The data beside the fitted model."""

from typing import Any

import numpy as np
from mpl_toolkits.axes_grid1 import make_axes_locatable
from scipy.special import gammaincinv

from coffea_massfit.errors import FitError
from coffea_massfit.inference.results.result import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.report.plots.observables import LABELS, Overlay, leptonic_chains, overlay
from coffea_massfit.report.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RATIO_PANEL,
    RED,
    axes,
    legend_above,
    styled,
)
from coffea_massfit.report.text.names import figure_text
from coffea_massfit.sample.binning import round_edges
from coffea_massfit.settings.base import choose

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


@styled
def draw_overlay(found: Overlay, kind: str, *, ax: Any = None) -> Any:
    ax, edges = axes(ax, has_ratio=True), round_edges(found.data.values[kind])
    centres = edges[:-1] + edges[1] / 2
    total = np.zeros(len(edges) - 1)
    colours = iter(9 * _BACKGROUND_COLOURS)
    for name, part in reversed(found.parts.items()):
        below, total = total, total + part.counts(kind, edges)
        colour = BLUE if name == "signal" else GREY if name.startswith("built-in") else next(colours)
        ax.stairs(total, edges, baseline=below, fill=True, color=colour, alpha=0.7, label=figure_text(name))
    band, counts = found.band(kind, edges), found.data.counts(kind, edges)
    errors = poisson_errors(counts, found.data.counts(kind, edges, 2))
    ax.stairs(total + band, edges, baseline=total - band, label="uncertainty", **_BAND)
    ax.errorbar(
        centres, counts, errors, fmt="o", color="black", markersize=4, linewidth=1, label=found.data_label
    )
    top = 1.1 * max((counts + errors[1]).max(), (total + band).max())
    ax.set(
        ylabel=f"{'events' if kind == 'met' else 'chains'} / {edges[1]:g} GeV",
        xlim=edges[[0, -1]],
        ylim=(0, top),
    )
    ax.tick_params(labelbottom=False)
    legend_above(ax)

    ratio = make_axes_locatable(ax).append_axes("bottom", f"{RATIO_PANEL:.0%}", pad=0.12, sharex=ax)
    expected = np.where(total > 0.05, total, np.nan)
    ratio.stairs(
        np.nan_to_num(1 + band / expected, nan=1),
        edges,
        baseline=np.nan_to_num(1 - band / expected, nan=1),
        **_BAND,
    )
    ratio.axhline(1, color="black", linewidth=0.8)
    ratio.errorbar(
        centres, counts / expected, errors / expected, fmt="o", color="black", markersize=4, linewidth=1
    )
    ratio.set(xlabel=f"{LABELS[kind]} [GeV]", ylabel="data / fit", ylim=(0, 2.5), yticks=[0, 1, 2])
    return ax


def prediction(result: Result, kind: str = "mll", *, ax: Any = None) -> Any:
    """The data over the stacked signal and backgrounds, with an uncertainty band and a ratio panel.

    Args:
        result: From ``fit``, by the likelihood.
        kind: ``"mll"``, ``"mjll"``, ``"mjl_low"``, ``"mjl_high"`` or ``"met"``.
        ax: Matplotlib axes; by default those of a new figure. The ratio takes their lower part, as a
            second axes of the figure.
    """
    if not leptonic_chains(result):
        raise FitError("this topology has no jet-lepton-lepton chain")
    return draw_overlay(overlay(result), choose("observable", kind, LABELS), ax=ax)
