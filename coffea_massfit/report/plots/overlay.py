"""The data beside the fitted model."""

from typing import Any

from coffea_massfit.errors import FitError
from coffea_massfit.inference.results.result import Result
from coffea_massfit.limits.record import Limit
from coffea_massfit.report.plots.limits import fitted_bins
from coffea_massfit.report.plots.observables import LABELS, Overlay, leptonic_chains, overlay
from coffea_massfit.report.plots.stacks import draw_stack
from coffea_massfit.report.plots.style import (
    axes,
    legend_above,
    styled,
)
from coffea_massfit.sample.binning import round_edges
from coffea_massfit.settings.base import choose


@styled
def draw_overlay(found: Overlay, kind: str, *, ax: Any = None) -> Any:
    ax, edges = axes(ax, has_ratio=True), round_edges(found.data.values[kind])
    parts = {name: part.counts(kind, edges) for name, part in found.parts.items()}
    data = (found.data.counts(kind, edges, power) for power in (1, 2))
    ratio = draw_stack(ax, edges, parts, found.band(kind, edges), next(data), next(data), found.data_label)
    ax.set_ylabel(f"{'events' if kind == 'met' else 'chains'} / {edges[1]:g} GeV")
    ratio.set_xlabel(f"{LABELS[kind]} [GeV]")
    legend_above(ax)
    return ax


def prediction(result: Result | Limit, kind: str = "mll", *, ax: Any = None) -> Any:
    """The data over the stacked signal and backgrounds, with an uncertainty band and a ratio panel.

    Args:
        result: From ``fit``, by the likelihood. Or a ``Limit``, whose bins are drawn as they are fitted
            without a signal.
        kind: ``"mll"``, ``"mjll"``, ``"mjl_low"``, ``"mjl_high"`` or ``"met"``.
        ax: Matplotlib axes; by default those of a new figure. The ratio takes their lower part, as a
            second axes of the figure.
    """
    if isinstance(result, Limit):
        return fitted_bins(result, ax=ax)
    if not leptonic_chains(result):
        raise FitError("this topology has no jet-lepton-lepton chain")
    return draw_overlay(overlay(result), choose("observable", kind, LABELS), ax=ax)
