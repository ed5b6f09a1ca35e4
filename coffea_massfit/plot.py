"""Every figure of the report, as a function that draws on ``ax`` and returns it."""

from coffea_massfit.report.plots_events import angle, cutflow, distribution, edge, event_weights
from coffea_massfit.report.plots_masses import comparison, contour, profile, pulls, scatter, spectrum

__all__ = [
    "angle",
    "comparison",
    "contour",
    "cutflow",
    "distribution",
    "edge",
    "event_weights",
    "profile",
    "pulls",
    "scatter",
    "spectrum",
]
