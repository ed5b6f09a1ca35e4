"""Which figures a report has, what each caption says, and writing them out."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from coffea_massfit.files import atomic
from coffea_massfit.inference.dilepton_edge import MeasuredEdge
from coffea_massfit.inference.profiles import contour, profile
from coffea_massfit.inference.result import Result
from coffea_massfit.report import plots_events, plots_masses
from coffea_massfit.report.names import Labels, Names
from coffea_massfit.report.style import styled


class Panel(NamedTuple):
    name: str
    draw: Callable[..., Any]
    caption: str = ""


class Section(NamedTuple):
    title: str
    explanation: str
    panels: list[Panel]


@styled
def save_figure(draw: Callable[..., Any], path: Path) -> str:
    """Write the PDF, and return the figure as a data URL for the page."""
    figure, picture = Figure(layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(picture, format="png", dpi=140)
    figure.set_layout_engine("none")  # the layout is settled; finding it again would double the time
    with atomic(path) as scratch:
        figure.savefig(scratch, format="pdf")
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _scans(result: Result, names: Names) -> Section:
    free = [name for name in result.names if name not in result.fixed]
    panels = [
        Panel(f"profile_{name}", partial(plots_masses.profile, profile(result, name, 13), names=names))
        for name in free
    ]
    if result.covariance is not None:
        lightest = [name for name in result.topology.masses[0] if name in free][::-1]
        for other in dict.fromkeys(lightest[1:2] + lightest[1:][-1:]):
            found = contour(result, lightest[0], other, 12)
            panels.append(
                Panel(f"contour_{lightest[0]}_{other}", partial(plots_masses.contour, found, names=names))
            )
    return Section(
        "Profiles and contours",
        "How much worse the fit gets when one mass is held away from its best value and the others are "
        "refitted. One smooth valley is what you want; a second dip means a second solution. Long, thin "
        "contours show that the masses move together: their differences are known much better than their "
        "overall scale.",
        panels,
    )


def _masses(results: Sequence[Result], names: Names) -> Section:
    caption = (
        "Each level is a mass with its 68% interval; each arrow is a decay, marked with the particle that "
        "is seen."
    )
    panels = [Panel("spectrum", partial(plots_masses.spectrum, results[0], names=names), caption)]
    if len(results) > 1:
        caption = (
            "The methods on the same events. ξ² has no interval, and is expected to be off on real jets."
        )
        panels.append(Panel("methods", partial(plots_masses.comparison, results, names=names), caption))
    return Section("The spectrum", "", panels)


def sections(results: Sequence[Result], names: Names) -> Iterator[Section]:
    """The first result is the one that the figures describe."""
    result, label = results[0], Labels(names).text
    yield _masses(results, names)
    yield _scans(result, names)
    if plots_events.endpoint_chains(result):
        yield Section(
            "Invariant masses",
            "Masses of the visible particles of one chain, in each event's best combination. A true "
            "cascade cannot pass the dashed endpoint, which is computed from the fitted masses; only "
            "background and mismeasured jets should lie beyond it.",
            [
                Panel(kind, partial(plots_events.distribution, result, kind))
                for kind in plots_events.MASS_LABELS
            ],
        )
    if result.pulls:
        edges = [c for c in result.live().model.constraints if isinstance(c, MeasuredEdge)]
        caption = "The dilepton edge, measured on events that the fit does not use."
        yield Section(
            "Constraints",
            "How far the fit lies from each outside measurement. Points beyond the bands (1σ and 2σ) are "
            "in tension with the events.",
            [Panel("pulls", partial(plots_masses.pulls, result))]
            + [Panel("edge", partial(plots_events.edge, e), caption) for e in edges[:1]],
        )
    caption = "Events near 1 drive the fit; those near 0 are treated as background."
    if result.method != "likelihood":
        caption = "A few events far above the rest would dominate the fit."
    panels = [Panel("event_weights", partial(plots_events.event_weights, result), caption)]
    if counts := result.provenance["cutflow"]:
        panels.append(
            Panel("cutflow", partial(plots_events.cutflow, counts), "The events left after each cut.")
        )
    yield Section("Events", "", panels)
    _, y, x, _ = (("", *result.topology.masses[0]))[-4:]
    yield Section(
        "Decay angles",
        f"Angles in the rest frames of {label(y)} and {label(x)}, from the reconstructed invisible momenta. "
        "They are flat without spin correlations, but cuts and wrong pairings bend them too: compare with "
        "simulation before you conclude.",
        [Panel(name, partial(plots_events.angle, result, name)) for name in plots_events.ANGLES],
    )
