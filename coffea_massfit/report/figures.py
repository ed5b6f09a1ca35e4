"""Which figures a report has, and what each caption says."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from coffea_massfit.inference.calibration.record import Calibration
from coffea_massfit.inference.endpoints.dilepton_edge import MeasuredEdge
from coffea_massfit.inference.prediction import can_predict
from coffea_massfit.inference.profiles import contour, profile
from coffea_massfit.inference.results.no_cascade import lacks_cascade
from coffea_massfit.inference.results.result import Result, table_of_categories
from coffea_massfit.inference.spin_ranking import SpinRanking
from coffea_massfit.report.plots import events, masses, observables, overlay
from coffea_massfit.report.plots.calibration import CAPTIONS, calibration, figure_names
from coffea_massfit.report.plots.categories import categories
from coffea_massfit.report.plots.observables import SIGNED_ANGLE
from coffea_massfit.report.plots.spins import draw_spins, spin_overlays
from coffea_massfit.report.plots.style import RATIO_SIZE, SIZE
from coffea_massfit.report.text.names import Labels, Names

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
    found, (model, values, _) = observables.overlay(result), result.live()
    misfit = model.cost.misfit(values)

    def caption(kind: str) -> str:
        # That of the dilepton mass is a part of the check of the fit.
        worst = misfit.worst_bin if kind == "mll" and misfit else found.worst_bin(kind)
        return f"{_CAPTIONS[kind]} At worst, {worst}."

    return Section(
        "The data beside the fit",
        "Events drawn from the fitted model under the same cuts, and reconstructed like the data, each in "
        "its best combination. The last bin holds the overflow. The built-in backgrounds are drawn from "
        "the data's own events, so they agree by construction.",
        [
            Panel(kind, partial(overlay.draw_overlay, found, kind), caption(kind), RATIO_SIZE)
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
    if observables.leptonic_chains(result) and can_predict(result):
        yield _overlays(result)
    elif observables.leptonic_chains(result):
        yield Section(
            "Invariant masses",
            "Masses of the visible particles of one chain, in each event's best combination. A true "
            "cascade cannot pass the dashed endpoint, which is computed from the fitted masses; only "
            "background and mismeasured jets should lie beyond it.",
            [
                Panel(kind, partial(events.distribution, result, kind), _CAPTIONS["endpoint"])
                for kind in events.MASS_LABELS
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
    yield Section(
        "Decay angles",
        f"Angles in the rest frames of {label(y)} and {label(x)}, from the reconstructed invisible momenta. "
        "They are flat without spin correlations, but cuts and wrong pairings bend them too: compare with "
        "simulation before you conclude.",
        [
            Panel(name, partial(events.angle, result, name, names=names), _CAPTIONS["angle"])
            for name in events.ANGLES
        ],
    )
