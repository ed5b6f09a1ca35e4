"""Writing a figure as a PDF, with the numbers that it shows beside it."""

import base64
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.container import BarContainer, ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.patches import Polygon, StepPatch

from coffea_massfit.files.ownership import SIGNATURE
from coffea_massfit.files.reading import format_header
from coffea_massfit.files.writing import Series, write_json, writing
from coffea_massfit.report.plots import labels
from coffea_massfit.report.plots.style import SIZE, styled
from coffea_massfit.settings.tables import Label


def _listed(values: Any) -> Any:
    """With None for what is not finite."""
    numbers = np.asarray(values, float)
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def _series(ax: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each thing that is drawn from numbers, with those numbers."""
    in_containers = {part for container in ax.containers for part in container.get_children()}
    for container in ax.containers:
        if isinstance(container, ErrorbarContainer):
            points, _, bars = container.lines
            ends = [
                [own if len(own) else np.full((2, 2), np.nan) for own in bar.get_segments()] for bar in bars
            ]
            yield container, {"x": points.get_xdata(), "y": points.get_ydata(), "error_bars": ends}
        elif isinstance(container, BarContainer):
            yield container, {"starts": [bar.get_xy() for bar in container], "values": container.datavalues}
    for line in (line for line in ax.lines if line not in in_containers):
        yield line, {"x": line.get_xdata(), "y": line.get_ydata()}
    for patch in ax.patches:
        if isinstance(patch, StepPatch):
            values, edges, baseline = patch.get_data()
            yield patch, {"edges": edges, "values": values - (0 if baseline is None else baseline)}
        elif isinstance(patch, Polygon):
            yield patch, {"outline": patch.get_xy()}


def _numbers(ax: Any) -> dict[str, Any]:
    return {
        "x": ax.get_xlabel(),
        "y": [own.get_text() for own in ax.get_yticklabels()] if ax.yaxis_inverted() else ax.get_ylabel(),
        "series": [
            {"label": "" if (label := drawn.get_label() or "").startswith("_") else label}
            | {name: _listed(values) for name, values in numbers.items()}
            for drawn, numbers in _series(ax)
        ],
    }


def _fit_margins(figure: Figure, ax: Any, has_label: bool) -> None:
    """From what the axes hold. A layout engine would draw the whole figure twice more to find them."""
    (width, height), legend = figure.get_size_inches(), ax.get_legend()
    is_categorical = ax.yaxis_inverted()
    longest = max(len(label.get_text()) for label in ax.get_yticklabels()) if is_categorical else 0
    left = min(0.25 + 0.085 * longest, 0.6 * width) if is_categorical else 0.9
    top = 0.15 + 0.28 * has_label + (0.29 * -(-len(legend.get_texts()) // 3) if legend else 0)
    bottom = 0.62 if figure.axes[-1].get_xlabel() else 0.2
    figure.subplots_adjust(left / width, bottom / height, 1 - 0.25 / width, 1 - top / height)


def figure_series(folder: Path, names: str) -> Series:
    """The figures in a folder whose names, without a suffix, match this pattern."""
    return Series(folder, re.compile(rf"({names})\.(pdf|json)"), "figure")


@styled
def save_figure(
    draw: Callable[..., Any],
    path: Path,
    size: tuple[float, float] = SIZE,
    label: Label | None = None,
    is_expected: bool = False,
    is_simulated: bool = False,
) -> str:
    """Write the PDF and its numbers, and return the figure as a data URL for the page."""
    figure, picture = Figure(figsize=size), io.BytesIO()
    if is_simulated or is_expected:
        label = label or Label()
        label = label.replace(
            status="Simulation " * ("simulation" not in label.status.lower()) + label.status
        )
    draw(ax=(ax := figure.subplots()))
    numbers = {"pseudo_experiment": is_expected, "axes": [_numbers(axis) for axis in figure.axes]}
    _fit_margins(figure, ax, label is not None)
    if label is not None:
        labels.label(label, ax=ax)
    if is_expected:
        labels.mark_as_expected(ax)
    figure.savefig(picture, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    with writing(path, "figure") as scratch:
        figure.savefig(scratch, format="pdf", metadata={"Creator": SIGNATURE})
    write_json(path.with_suffix(".json"), format_header("figure", 1) | numbers, "figure")
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
