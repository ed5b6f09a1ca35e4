"""Draws docs/example.png from the example analysis: python benchmarks/picture.py"""

from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

import coffea_massfit as mf
from coffea_massfit.report.style import STYLE

root = Path(__file__).parents[1]
result = mf.fit(mf.select(root / "example_analysis" / "data" / "events_*.root"))
with mpl.rc_context(STYLE):
    figure = Figure(figsize=(12, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    mf.plot.spectrum(result, names="SUSY", ax=left)
    mf.plot.distribution(result, "mll", ax=right)
    figure.savefig(root / "docs" / "example.png", dpi=90)
