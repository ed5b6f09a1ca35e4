"""Which figures a report has, what each caption says, and writing them out."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from coffea_massfit.files import atomic
from coffea_massfit.inference.endpoints.dilepton_edge import MeasuredEdge
from coffea_massfit.inference.prediction import can_predict
from coffea_massfit.inference.profiles import contour, profile
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.spin_ranking import SpinRanking
from coffea_massfit.report.plots import events, masses, observables, overlay
from coffea_massfit.report.plots.observables import SIGNED_ANGLE
from coffea_massfit.report.plots.spins import draw_spins, spin_overlays
from coffea_massfit.report.plots.style import RATIO_PANEL, RATIO_SIZE, SIZE, styled
from coffea_massfit.report.text.names import Labels, Names


class Panel(NamedTuple):
    name: str
    draw: Callable[..., Any]
    caption: str = ""
    size: tuple[float, float] = SIZE


class Section(NamedTuple):
    title: str
    explanation: str
    panels: list[Panel]


def _fit_margins(figure: Figure, ax: Any) -> None:
    """From what the axes hold. A layout engine would draw the whole figure twice more to find them."""
    (width, height), legend = figure.get_size_inches(), ax.get_legend()
    is_categorical = ax.yaxis_inverted()
    longest = max(len(label.get_text()) for label in ax.get_yticklabels()) if is_categorical else 0
    left = min(0.25 + 0.085 * longest, 0.6 * width) if is_categorical else 0.9
    top = 0.15 + (0.29 * -(-len(legend.get_texts()) // 3) if legend else 0)
    bottom = 0.62 if ax.get_xlabel() or ax.child_axes else 0.2
    if ax.child_axes:  # a ratio panel hangs below
        bottom += (height - top - bottom) * RATIO_PANEL / (1 + RATIO_PANEL)
    figure.subplots_adjust(left / width, bottom / height, 1 - 0.25 / width, 1 - top / height)


@styled
def save_figure(draw: Callable[..., Any], path: Path, size: tuple[float, float] = SIZE) -> str:
    """Write the PDF, and return the figure as a data URL for the page."""
    figure, picture = Figure(figsize=size), io.BytesIO()
    draw(ax=(ax := figure.subplots()))
    _fit_margins(figure, ax)
    figure.savefig(picture, format="png", dpi=120, pil_kwargs={"compress_level": 3})
    with atomic(path) as scratch:
        figure.savefig(scratch, format="pdf")
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _scans(result: Result, names: Names) -> Section:
    free = [name for name in result.names if name not in result.fixed]
    panels = [
        Panel(f"profile_{name}", partial(masses.profile, profile(result, name, 9), names=names))
        for name in free
    ]
    if result.covariance is not None:
        lightest = [name for name in result.topology.masses[0] if name in free][::-1]
        for other in dict.fromkeys(lightest[1:2] + lightest[1:][-1:]):
            found = contour(result, lightest[0], other, 10)
            panels.append(
                Panel(f"contour_{lightest[0]}_{other}", partial(masses.contour, found, names=names))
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
    found = observables.overlay(result)
    return Section(
        "The data beside the fit",
        "Events drawn from the fitted model under the same cuts, and reconstructed like the data, each in "
        "its best combination. The last bin holds the overflow. The built-in backgrounds are drawn from "
        "the data's own events, so they agree by construction.",
        [
            Panel(kind, partial(overlay.draw_overlay, found, kind), size=RATIO_SIZE)
            for kind in observables.LABELS
        ],
    )


def _masses(results: Sequence[Result], names: Names) -> Section:
    caption = (
        "Each level is a mass with its 68% interval; each arrow is a decay, marked with the particle that "
        "is seen."
    )
    panels = [Panel("spectrum", partial(masses.spectrum, results[0], names=names), caption)]
    if len(results) > 1:
        caption = (
            "The methods on the same events. ξ² has no interval, and is expected to be off on real jets."
        )
        panels.append(Panel("methods", partial(masses.comparison, results, names=names), caption))
    return Section("The spectrum", "", panels)


def spin_section(spins: SpinRanking) -> Section:
    overlays = spin_overlays(spins)
    captions = {
        SIGNED_ANGLE: "The angle between the jet and the near lepton, times that lepton's charge. Spins can "
        "tilt this distribution.",
        "mll": "An intermediate particle with spin bends the triangle of the dilepton mass.",
    }
    return Section(
        "The data beside the spins",
        "The points should follow the solid line if the best assignment is right, and the dashed one if the "
        "decays are isotropic.",
        [Panel(f"spin_{kind}", partial(draw_spins, overlays, kind), text) for kind, text in captions.items()],
    )


def sections(results: Sequence[Result], names: Names) -> Iterator[Section]:
    """The first result is the one that the figures describe."""
    result, label = results[0], Labels(names).text
    yield _masses(results, names)
    if observables.leptonic_chains(result) and can_predict(result):
        yield _overlays(result)
    elif observables.leptonic_chains(result):
        yield Section(
            "Invariant masses",
            "Masses of the visible particles of one chain, in each event's best combination. A true "
            "cascade cannot pass the dashed endpoint, which is computed from the fitted masses; only "
            "background and mismeasured jets should lie beyond it.",
            [Panel(kind, partial(events.distribution, result, kind)) for kind in events.MASS_LABELS],
        )
    if len(result.breakdown) > 1:
        ends = dict.fromkeys((result.names[0], result.names[-1]))
        panels = [Panel(f"breakdown_{n}", partial(masses.breakdown, result, n, names=names)) for n in ends]
        yield Section("Uncertainties", "The sources add in quadrature to the quoted error.", panels)
    if result.quotable:  # a fit that found nothing has no minimum to scan
        yield _scans(result, names)
    if result.pulls:
        edges = [c for c in result.live().model.constraints if isinstance(c, MeasuredEdge)]
        caption = "The dilepton edge, measured on events that the fit does not use."
        yield Section(
            "Constraints",
            "How far the fit lies from each outside measurement. Points beyond the bands (1σ and 2σ) are "
            "in tension with the events.",
            [Panel("pulls", partial(masses.pulls, result))]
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
    yield Section(
        "Decay angles",
        f"Angles in the rest frames of {label(y)} and {label(x)}, from the reconstructed invisible momenta. "
        "They are flat without spin correlations, but cuts and wrong pairings bend them too: compare with "
        "simulation before you conclude.",
        [Panel(name, partial(events.angle, result, name)) for name in events.ANGLES],
    )
