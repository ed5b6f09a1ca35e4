"""Every figure of the report, as a function that draws on ``ax`` and returns it."""

from coffea_massfit.report.plots.calibration import calibration
from coffea_massfit.report.plots.categories import categories
from coffea_massfit.report.plots.events import angle, cutflow, distribution, edge, event_weights
from coffea_massfit.report.plots.labels import label
from coffea_massfit.report.plots.limits import exclusion, impacts, limits
from coffea_massfit.report.plots.masses import (
    breakdown,
    comparison,
    contour,
    precision,
    profile,
    pulls,
    scatter,
    spectrum,
)
from coffea_massfit.report.plots.overlay import prediction
from coffea_massfit.report.plots.spins import spin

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
