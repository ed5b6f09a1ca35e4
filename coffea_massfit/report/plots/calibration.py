"""Figures of a calibration."""

from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.report.names import Labels, Names
from coffea_massfit.report.plots.style import BLUE, ORANGE, axes, category_rows, legend_above, styled
from coffea_massfit.settings.base import choose
from coffea_massfit.setup.calibration import Calibration

CLOSURE = "closure"
CAPTIONS = {
    "met_response": "The measured MET along the true one. The line should follow the points.",
    "met_resolution": "Half of the range that holds 68% of the events. The line should follow the points.",
    "jet_response": "What a jet keeps of its quark, in each event's best reconstruction.",
    "jet_resolution": "The reconstruction hides some of the spread, so the points may lie below the line.",
    "lepton_resolution": "The leptons' resolution sets how steeply the dilepton mass falls at its edge.",
    CLOSURE: "Fits of events that the calibration did not learn from. Points should lie on the lines.",
}


def figure_names(calibration: Calibration) -> list[str]:
    """The figures that it has the numbers for."""
    return [*calibration.curves, *[CLOSURE] * bool(calibration.closure)]


def _closure(found: Calibration, labels: Labels, ax: Any) -> None:
    rows, closure = np.arange(len(found.closure)), list(found.closure.values())
    biases = [figures.bias / max(figures.bias_error, 1e-9) for figures in closure]
    ax.errorbar(biases, rows - 0.15, xerr=1, fmt="o", color=BLUE, label="bias / its error")
    ax.plot([figures.pull_width for figures in closure], rows + 0.15, "s", color=ORANGE, label="pull width")
    for place, colour in ((0, BLUE), (1, ORANGE)):
        ax.axvline(place, color=colour, linestyle=":")
    category_rows(
        ax, [f"{labels.figure(name)}: {closure.coverage:.0%}" for name, closure in found.closure.items()]
    )
    ax.set(xlabel="in units of the error; each label gives the coverage")


@styled
def calibration(found: Calibration, name: str = CLOSURE, *, names: Names = "plain", ax: Any = None) -> Any:
    """One learned response over the simulation, or the closure.

    Args:
        found: From ``calibrate``.
        name: ``"closure"``, ``"jet_response"``, ``"jet_resolution"`` or ``"lepton_resolution"``; and with
            the true MET, ``"met_response"`` or ``"met_resolution"``.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    if not figure_names(found):
        raise SettingsError(
            "this calibration is of an earlier format, which kept no figures; calibrate again"
        )
    name, ax = choose("figure", name, figure_names(found)), axes(ax)
    if name == CLOSURE:
        _closure(found, Labels(names), ax)
    else:
        curve = found.curves[name]
        ax.errorbar(curve.x, curve.simulated, curve.error, fmt="o", color="black", label="simulation")
        ax.plot(curve.x, curve.learned, color=BLUE, label="learned detector")
        ax.set(xlabel=curve.x_label, ylabel=curve.y_label)
    legend_above(ax)
    return ax
