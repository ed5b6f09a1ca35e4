"""What is written around a figure: an experiment's label, and the mark of a pseudo-experiment."""

from typing import Any

import mplhep
from matplotlib.transforms import offset_copy

from coffea_massfit.report.plots.style import RED, styled
from coffea_massfit.report.text.names import figure_text
from coffea_massfit.settings.tables import Label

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
