"""The data beside two assignments of spins."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from coffea_massfit.inference.spin_ranking import SpinRanking
from coffea_massfit.model.decays.angles import ISOTROPIC
from coffea_massfit.report.plots.observables import LABELS, SIGNED_ANGLE, Overlay, overlay
from coffea_massfit.report.plots.stacks import poisson_errors
from coffea_massfit.report.plots.style import BLUE, RED, axes, legend_above, styled
from coffea_massfit.sample.binning import round_edges
from coffea_massfit.settings.base import choose

SPIN_LABELS = {SIGNED_ANGLE: r"$q\,\cos\theta$ (jet, near lepton)", "mll": f"{LABELS['mll']} [GeV]"}


def spin_overlays(spins: SpinRanking) -> dict[str, Overlay]:
    """For the best assignment and the isotropic case.

    All are reconstructed as isotropic, which favours neither.
    """
    plain = spins.results[ISOTROPIC.name]
    best = next(name for name in spins.ranking if name != ISOTROPIC.name)
    return {name: overlay(spins.results[name], plain) for name in (best, ISOTROPIC.name)}


@styled
def draw_spins(overlays: Mapping[str, Overlay], kind: str, *, ax: Any = None) -> Any:
    ax, data = axes(ax), overlays[ISOTROPIC.name].data
    edges = np.linspace(-1, 1, 7) if kind == SIGNED_ANGLE else round_edges(data.values[kind])
    for (name, found), style in zip(overlays.items(), ({"color": BLUE}, {"color": RED, "linestyle": "--"})):
        total = sum(part.counts(kind, edges) for part in found.parts.values())
        ax.stairs(total, edges, baseline=None, linewidth=1.8, label=name, **style)
    counts = data.counts(kind, edges)
    errors = poisson_errors(counts, data.counts(kind, edges, 2))
    centres, label = (edges[1:] + edges[:-1]) / 2, overlays[ISOTROPIC.name].data_label
    ax.errorbar(centres, counts, errors, fmt="o", color="black", markersize=4, label=label)
    ax.set(xlabel=SPIN_LABELS[kind], ylabel="chains", xlim=edges[[0, -1]], ylim=(0, None))
    legend_above(ax)
    return ax


def spin(spins: SpinRanking, kind: str = SIGNED_ANGLE, *, ax: Any = None) -> Any:
    """The data over the best assignment and over the isotropic case, each event in its best combination.

    Args:
        spins: From ``measure_spin``.
        kind: ``"q_cos_theta_Y"``, the angle between the jet and the near lepton times that lepton's charge,
            or ``"mll"``.
        ax: Matplotlib axes; by default those of a new figure.
    """
    return draw_spins(spin_overlays(spins), choose("observable", kind, SPIN_LABELS), ax=ax)
