"""Which figures a report has, what each caption says, and how each is written with its numbers."""

import base64
import io
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.container import BarContainer, ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.patches import Polygon, StepPatch

from coffea_massfit.files.reading import format_header
from coffea_massfit.files.writing import SIGNATURE, Series, write_json, writing
from coffea_massfit.inference.endpoints import MeasuredEdge
from coffea_massfit.inference.profiles import contour, profile
from coffea_massfit.inference.reconstruction import can_predict
from coffea_massfit.inference.results import Result, table_of_categories
from coffea_massfit.inference.spin_ranking import SpinRanking
from coffea_massfit.inference.statement import lacks_cascade
from coffea_massfit.report.names import Labels, Names
from coffea_massfit.report.plots import events, masses, style
from coffea_massfit.report.plots.calibration import CAPTIONS, calibration, figure_names
from coffea_massfit.report.plots.events import draw_spins, spin_overlays
from coffea_massfit.report.plots.masses import categories
from coffea_massfit.report.plots.prediction import (
    SIGNED_ANGLE,
    draw_overlay,
    leptonic_chains,
    observables_of,
    overlay,
)
from coffea_massfit.report.plots.style import RATIO_SIZE, SIZE, mark_as_expected, styled
from coffea_massfit.settings.tables import Label
from coffea_massfit.setup.calibration import Calibration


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
                [segment if len(segment) else np.full((2, 2), np.nan) for segment in bar.get_segments()]
                for bar in bars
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
        "y": [tick.get_text() for tick in ax.get_yticklabels()] if ax.yaxis_inverted() else ax.get_ylabel(),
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
    bottom = 0.62 if any(axis.get_xlabel() for axis in figure.axes) else 0.2
    right = 0.75 if figure.axes[-1].get_label() == "<colorbar>" else 0.25
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)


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
    FigureCanvasAgg(figure)  # older versions of mplhep measure their label on it
    if is_simulated or is_expected:
        label = label or Label()
        label = label.replace(
            status="Simulation " * ("simulation" not in label.status.lower()) + label.status
        )
    draw(ax=(ax := figure.subplots()))
    numbers = {"pseudo_experiment": is_expected, "axes": [_numbers(axis) for axis in figure.axes]}
    _fit_margins(figure, ax, label is not None)
    if label is not None:
        style.label(label, ax=ax)
    if is_expected:
        mark_as_expected(ax)
    figure.savefig(picture, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    with writing(path, "figure") as scratch:
        figure.savefig(scratch, format="pdf", metadata={"Creator": SIGNATURE})
    write_json(path.with_suffix(".json"), format_header("figure", 1) | numbers, "figure")
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


# The titles of the sections that have tables too.
CATEGORIES, UNCERTAINTIES, CALIBRATION, SPINS = "Categories", "Uncertainties", "The calibration", "Spins"
CALIBRATION_FIGURES = "|".join(CAPTIONS)
FIGURE_NAMES = (
    "spectrum|methods|met|mll|mjll|mjl_low|mjl_high|pulls|edge|event_weights|cutflow|cos_theta_[XY]|phi|"
    rf"(profile|contour|breakdown|categories)_[A-Z]\w*|spin_(mll|{SIGNED_ANGLE})|calibration_({CALIBRATION_FIGURES})"
)
_CAPTIONS = {
    "profile": "Look for one smooth valley that crosses 1 near the ends of the band.",
    "contour": "A long, thin shape means that the two masses move together.",
    "mll": "The dilepton mass should rise, and then fall sharply at the edge.",
    "mbl": "The mass of a b jet and its lepton ends at the edge. Wrong jets lie beyond it.",
    "mjll": "The mass of a chain's jet and both leptons. Look for events beyond the signal's end.",
    "mjl_low": "The lower of a chain's two jet-lepton masses. A shifted end points to the jet scale.",
    "mjl_high": "The higher of the two. A second end would point to a second parent.",
    "met": "The missing transverse momentum. A slope in the ratio points to its response.",
    "endpoint": "Only a few events should lie beyond the dashed endpoint.",
    "breakdown": "The longest bar is what limits this mass.",
    "pulls": "Each point should lie within the bands.",
    "angle": "A slope or a curve can be a sign of spin, or of the cuts.",
}


class Panel(NamedTuple):
    name: str
    draw: Callable[..., Any]
    caption: str = ""
    size: tuple[float, float] = SIZE


class Section(NamedTuple):
    title: str
    explanation: str
    panels: list[Panel]
    is_simulated: bool = False


def _scans(result: Result, names: Names) -> Section:
    free = [name for name in result.names if name not in result.fixed]
    panels = [
        Panel(
            f"profile_{name}",
            partial(masses.profile, profile(result, name, 9), names=names),
            _CAPTIONS["profile"],
        )
        for name in free
    ]
    if result.covariance is not None:
        lightest = [name for name in result.topology.masses[0] if name in free][::-1]
        for other in dict.fromkeys(lightest[1:2] + lightest[1:][-1:]):
            found = contour(result, lightest[0], other, 10)
            panels.append(
                Panel(
                    f"contour_{lightest[0]}_{other}",
                    partial(masses.contour, found, names=names),
                    _CAPTIONS["contour"],
                )
            )
    return Section(
        "Profiles and contours",
        "How much worse the fit gets when one mass is held away from its best value and the others are "
        "refitted. One smooth valley is what you want; a second dip means a second solution. Long, thin "
        "contours show that the masses move together: their differences are known much better than their "
        "overall scale.",
        panels,
    )


def _overlays(result: Result) -> Section:
    found, (model, values, _) = overlay(result), result.live()
    misfit = model.cost.misfit(values)

    def caption(kind: str) -> str:
        # That of the dilepton mass is a part of the check of the fit.
        worst = misfit.worst_bin if kind in ("mll", "mbl") and misfit else found.worst_bin(kind)
        return f"{_CAPTIONS[kind]} At worst, {worst}."

    return Section(
        "The data beside the fit",
        "Events drawn from the fitted model under the same cuts, and reconstructed like the data, each in "
        "its best combination. The last bin holds the overflow. The built-in backgrounds are drawn from "
        "the data's own events, so they agree by construction.",
        [
            Panel(kind, partial(draw_overlay, found, kind), caption(kind), RATIO_SIZE)
            for kind in observables_of(result)
        ],
    )


def _masses(results: Sequence[Result], names: Names) -> Section:
    caption = (
        "Each level is a mass with its 68% interval; each arrow is a decay, marked with the particle that "
        "is seen."
    )
    panels = [Panel("spectrum", partial(masses.spectrum, results[0], names=names), caption)]
    if len(results) > 1:
        caption = "The methods on the same events. They should agree within their errors."
        panels.append(Panel("methods", partial(masses.comparison, results, names=names), caption))
    return Section("The spectrum", "", panels)


def calibration_section(found: Calibration, names: Names) -> Section:
    panels = [
        Panel(f"calibration_{name}", partial(calibration, found, name, names=names), CAPTIONS[name])
        for name in figure_names(found)
    ]
    return Section(CALIBRATION, "", panels, is_simulated=True)


def spin_section(spins: SpinRanking) -> Section:
    overlays = spin_overlays(spins)
    captions = {
        SIGNED_ANGLE: "The angle between the jet and the near lepton, times that lepton's charge. Spins can "
        "tilt this distribution.",
        "mll": "An intermediate particle with spin bends the triangle of the dilepton mass.",
    }
    return Section(
        SPINS,
        "The points should follow the solid line if the best assignment is right, and the dashed one if the "
        "decays are isotropic.",
        [Panel(f"spin_{kind}", partial(draw_spins, overlays, kind), text) for kind, text in captions.items()],
    )


def sections(results: Sequence[Result], names: Names) -> Iterator[Section]:
    """The first result is the one that the figures describe."""
    result, label = results[0], Labels(names).text
    if not lacks_cascade(result):
        yield _masses(results, names)
    if table_of_categories(result)[1] and not lacks_cascade(result):
        caption = "Each point is a fit of that category alone. They should agree with the band."
        panels = [
            Panel(f"categories_{n}", partial(categories, result, n, names=names), caption)
            for n in result.names
            if n not in result.fixed
        ]
        yield Section(CATEGORIES, "", panels)
    if leptonic_chains(result) and can_predict(result):
        yield _overlays(result)
    elif leptonic_chains(result):
        yield Section(
            "Invariant masses",
            "Masses of the visible particles of one chain, in each event's best combination. A true "
            "cascade cannot pass the dashed endpoint, which is computed from the fitted masses; only "
            "background and mismeasured jets should lie beyond it.",
            [
                Panel(kind, partial(events.distribution, result, kind), _CAPTIONS["endpoint"])
                for kind in observables_of(result)[:-1]
            ],
        )
    if len(result.breakdown) > 1 and not lacks_cascade(result):
        ends = dict.fromkeys((result.names[0], result.names[-1]))
        panels = [
            Panel(f"breakdown_{n}", partial(masses.breakdown, result, n, names=names), _CAPTIONS["breakdown"])
            for n in ends
        ]
        yield Section(UNCERTAINTIES, "The sources add in quadrature to the quoted error.", panels)
    if result.quotable:  # a fit that found nothing has no minimum to scan
        yield _scans(result, names)
    if result.pulls:
        edges = [c for c in result.live().model.constraints if isinstance(c, MeasuredEdge)]
        caption = "The dilepton edge, measured on events that the fit does not use."
        yield Section(
            "Constraints",
            "How far the fit lies from each outside measurement. Points beyond the bands (1σ and 2σ) are "
            "in tension with the events.",
            [Panel("pulls", partial(masses.pulls, result, names=names), _CAPTIONS["pulls"])]
            + [Panel("edge", partial(events.edge, e), caption) for e in edges[:1]],
        )
    caption = "Events near 1 drive the fit; those near 0 are treated as background."
    if result.live().events.signal_probability is None:
        caption = "A few events far above the rest would dominate the fit."
    panels = [Panel("event_weights", partial(events.event_weights, result), caption)]
    if counts := result.provenance["cutflow"]:
        panels.append(Panel("cutflow", partial(events.cutflow, counts), "The events left after each cut."))
    yield Section("Events", "", panels)
    _, y, x, _ = (("", *result.topology.masses[0]))[-4:]
    if x not in result.names or not result.quotable:
        return
    frames = f"frame of {label(x)}" if result.topology.is_short else f"frames of {label(y)} and {label(x)}"
    yield Section(
        "Decay angles",
        f"Angles in the rest {frames}, from the reconstructed invisible momenta. "
        "They are flat without spin correlations, but cuts and wrong pairings bend them too: compare with "
        "simulation before you conclude.",
        [
            Panel(name, partial(events.angle, result, name, names=names), _CAPTIONS["angle"])
            for name in (["cos_theta_X"] if result.topology.is_short else events.ANGLES)
        ],
    )
