"""Every figure of the report, as a function that draws on ``ax`` and returns it."""

from coffea_massfit.report.plots.calibration import calibration
from coffea_massfit.report.plots.events import angle, cutflow, distribution, edge, event_weights, spin
from coffea_massfit.report.plots.limits import exclusion, impacts, limits
from coffea_massfit.report.plots.masses import (
    breakdown,
    categories,
    comparison,
    contour,
    precision,
    profile,
    pulls,
    scatter,
    spectrum,
)
from coffea_massfit.report.plots.prediction import prediction
from coffea_massfit.report.plots.style import label

__all__ = [
    "angle",
    "breakdown",
    "calibration",
    "categories",
    "comparison",
    "contour",
    "cutflow",
    "distribution",
    "edge",
    "event_weights",
    "exclusion",
    "impacts",
    "label",
    "limits",
    "precision",
    "prediction",
    "profile",
    "pulls",
    "scatter",
    "spectrum",
    "spin",
]
