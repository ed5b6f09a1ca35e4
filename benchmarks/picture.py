"""Draws docs/example.png from the example's Python version: python benchmarks/picture.py"""

import runpy
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

import coffea_massfit as mf
from coffea_massfit.report.plots.style import STYLE

root = Path(__file__).parents[1]
result = runpy.run_path(str(root / "example_analysis" / "analysis.py"))["likelihood"]
with mpl.rc_context(STYLE):
    figure = Figure(figsize=(13, 4.6))
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    figure.subplots_adjust(0.06, 0.13, 0.99, 0.86, wspace=0.16)
    mf.plot.spectrum(result, names="SUSY", ax=left)
    mf.plot.prediction(result, "mll", ax=right)
    figure.savefig(root / "docs" / "example.png", dpi=90)
