"""The self-contained HTML reports, on a fit and on limits."""

import json
import math
import platform
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup

from coffea_massfit.errors import MassFitWarning, SettingsError
from coffea_massfit.files.addresses import PathLike, local_folder
from coffea_massfit.files.writing import SIGNATURE, Series, remove, require_writable, write_text
from coffea_massfit.inference.results import Result, table_of_controls
from coffea_massfit.inference.spin_ranking import SpinRanking
from coffea_massfit.inference.statement import HOW_TO_LIMIT, count_table, lacks_cascade
from coffea_massfit.limits.record import (
    Limit,
    bin_table,
    fits_badly,
    limit_table,
    tests_of,
    with_limits,
    yield_table,
)
from coffea_massfit.model.rival_decays import decay_named
from coffea_massfit.records import Table, rounded, with_errors
from coffea_massfit.report import wording
from coffea_massfit.report.figures import (
    CALIBRATION,
    CATEGORIES,
    FIGURE_NAMES,
    SPINS,
    UNCERTAINTIES,
    Panel,
    Section,
    calibration_section,
    figure_series,
    save_figure,
    sections,
    spin_section,
)
from coffea_massfit.report.names import Labels, Names, names_for
from coffea_massfit.report.plots import limits, masses
from coffea_massfit.report.plots.style import RATIO_SIZE
from coffea_massfit.settings.tables import Label, LimitSettings, ReportSettings
from coffea_massfit.setup.calibration import Calibration, Closure, closure_table
from coffea_massfit.setup.options import METHODS
from coffea_massfit.studies.significance import Significance
from coffea_massfit.version import __version__

PAGE = "report.html"


def write_page(template: str, folder: Path, **content: Any) -> Path:
    """Write the report in this ``folder``, and return its path."""
    loader = jinja2.PackageLoader(__package__, ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    write_text(
        folder / PAGE, environment.get_template(template).render(signature=SIGNATURE, **content), "report"
    )
    return folder / PAGE


def limit_figures(folder: Path) -> Series:
    """Every figure that such a report in this folder can have."""
    return figure_series(folder / "plots", "limits|exclusion|fitted_bins|nuisances|impacts")


def _described(found: Sequence[Limit]) -> tuple[Limit, str]:
    """The point whose fit is shown, and why it is that one."""
    if bad := [limit for limit in found if fits_badly(limit)]:
        return min(bad, key=lambda limit: limit.goodness or 0.0), "where the fit is worst"
    strengths = [limit.expected_signal_strength or (1.0,) * 5 for limit in found]
    nearest = min(range(len(found)), key=lambda k: abs(math.log(strengths[k][2])))
    return found[nearest], "which is nearest to the expected reach" if found[
        nearest
    ].predicted else "the first point"


def _overview(found: Sequence[Limit], names: Names, wanted: LimitSettings) -> Iterator[Panel]:
    if plane := wanted.plane or limits.default_plane(limits.in_slice(found, wanted.at)):
        caption = (
            "The colour is the limit. Where the cross-sections are known, the excluded region is hatched."
        )
        yield Panel("exclusion", partial(limits.exclusion, found, *plane, at=wanted.at, names=names), caption)
    caption = (
        "The green and yellow bands hold 68% and 95% of the limits that the backgrounds alone would give."
    )
    yield Panel("limits", partial(limits.limits, found, wanted.along, at=wanted.at, names=names), caption)


def _details(limit: Limit) -> Iterator[Panel]:
    yield Panel(
        "fitted_bins", partial(limits.fitted_bins, limit), "The points should follow the stack.", RATIO_SIZE
    )
    if limit.pulls:
        caption = (
            "A point beyond the bands is in tension with its declared error. A short bar is measured "
            "by the data."
        )
        yield Panel("nuisances", partial(masses.pulls, limit), caption)
    if limit.impacts:
        yield Panel("impacts", partial(limits.impacts, limit), "The longest bars weaken the limit most.")


def write_limit_report(
    found: Sequence[Limit],
    folder: Path,
    names: Names,
    title: str | None,
    label: Label | None,
    wanted: LimitSettings,
) -> tuple[Path, list[str]]:
    """Write the page and its figures. Return its path, and why any figure could not be drawn."""
    labels, series, usable, refusals = Labels(names), limit_figures(folder), with_limits(found), list[str]()
    require_writable(folder / PAGE, "report")
    series.require_writable()
    remove(series.earlier())
    is_simulated = any(limit.is_simulation or limit.observed is None for limit in usable)

    def drawn(panels: Iterator[Panel]) -> Iterator[tuple[Panel, str]]:
        for panel in panels:
            try:
                yield (
                    panel,
                    save_figure(
                        panel.draw,
                        series.folder / f"{panel.name}.pdf",
                        panel.size,
                        label,
                        is_simulated=is_simulated,
                    ),
                )
            except SettingsError as error:
                refusals.append(f"The figure {panel.name} is not drawn: {error}.")

    shown, choice = _described(usable) if usable else (found[0], "")
    overview = list(drawn(_overview(found, names, wanted))) if usable else []
    verdict, tables = wording.limit_verdict(found), []
    if usable:
        factors = [[name, with_errors(*factor)] for name, factor in shown.factors.items()]
        tables = [yield_table(shown), (["background", "fitted over declared"], factors), bin_table(shown)]
    page = write_page(
        "limits.html.jinja",
        folder,
        title=title or "Upper limits",
        is_expected=False,
        is_simulation=any(limit.is_simulation for limit in found),
        luminosity=shown.luminosity,
        verdict=verdict,
        limits=limit_table(shown) if len(found) == 1 else wording.scan_table(found, labels),
        tests=tests_of(shown) if len(found) == 1 else [],
        overview=overview,
        details=list(drawn(_details(shown))) if usable else [],
        point=limits.point_name(shown) * (len(found) > 1),
        choice=choice,
        tables=tables,
        warnings=[note for note in (*wording.limit_warnings(found), *refusals) if note not in verdict.text],
        version=__version__,
        calculators=" and ".join(dict.fromkeys(limit.calculator for limit in usable)) or "nothing",
    )
    return page, refusals


_LIBRARIES = ("coffea", "awkward", "uproot", "numba", "numpy", "iminuit")


def _marked_up(value: float, low: float | None = None, high: float | None = None) -> str:
    centre, down, up = rounded(value, low, high)
    if up == down:
        return with_errors(value, low, high)
    return Markup('{}<span class="errors"><sup>+{}</sup><sub>−{}</sub></span>').format(centre, up, down)


def _chains(result: Result, labels: Labels) -> list[str]:
    """Each distinct chain as "Z → Y + jet, ..."."""
    decay = decay_named(result.hypothesis, result.topology)
    return [
        ",  ".join(f"{labels.text(a)} → {labels.text(b)} + {kind}" for a, b, kind in steps)
        for steps in dict.fromkeys(decay.steps(chain) for chain in (0, 1))
    ]


def _calibration_tables(result: Result, calibration: Calibration | None, labels: Labels) -> list[Table]:
    """From the calibration itself, or else from what the result recorded of each category's."""
    tables = calibration.tables()[:3] if calibration else []
    records = {} if calibration else result.provenance.get("categories", {"": result.provenance})
    for name, record in records.items():
        if recorded := record.get("calibration"):
            points = [[" / ".join(f"{mass:g}" for mass in point)] for point in recorded["points"]]
            headings, rows = closure_table(
                {mass: Closure(**one) for mass, one in recorded.get("closure", {}).items()}
            )
            of = f" of {name}" * bool(name)
            tables += [([f"simulated masses{of} in GeV"], points), ([headings[0] + of, *headings[1:]], rows)]
    return [
        (headings, [[labels.sentence(first), *rest] for first, *rest in rows])
        for headings, rows in tables
        if rows
    ]


def report_figures(folder: Path) -> Series:
    """Every figure that a report in this folder can have."""
    return figure_series(folder / "plots", FIGURE_NAMES)


class Report(NamedTuple):
    """A report whose figures have been written.

    Its page is quick to write again as further findings come in.
    """

    ranked: Sequence[Result]
    folder: Path
    labels: Labels
    title: str
    spins: SpinRanking | None
    calibration: Calibration | None
    figures: list[tuple[Section, list[tuple[Panel, str]]]]

    @classmethod
    def drawn(
        cls,
        ranked: Sequence[Result],
        folder: Path,
        names: Names,
        title: str,
        spins: SpinRanking | None,
        calibration: Calibration | None,
        label: Label | None,
    ) -> "Report":
        """Write the figures of the first of the ``ranked`` results, and remove those of an earlier report."""
        if len({(result.topology, result.names) for result in ranked}) != 1:
            raise SettingsError("a report needs one or more results with the same masses")
        labels, series = Labels(names), report_figures(folder)
        require_writable(folder / PAGE, "report")
        series.require_writable()
        shown = list(sections(wording.leading_and_apart(ranked)[0], names))
        shown += [spin_section(spins)] if spins else []
        shown += [calibration_section(calibration, names)] if calibration else []
        save = partial(save_figure, label=label, is_expected=wording.is_pseudo_experiment(ranked[0]))
        remove(series.earlier())
        figures = []
        for section in shown:
            write = partial(save, is_simulated=section.is_simulated or wording.is_simulation(ranked[0]))
            pictures = [
                write(panel.draw, series.folder / f"{panel.name}.pdf", panel.size) for panel in section.panels
            ]
            figures.append((section, list(zip(section.panels, pictures))))
        return cls(ranked, folder, labels, title, spins, calibration, figures)

    def write(self, ranking: Sequence[Result] = (), significance: Significance | None = None) -> Path:
        """Write the page, and return its path."""
        ranked, folder, labels, title, spins, calibration, drawn = self
        best, (leading, apart) = ranked[0], wording.leading_and_apart(ranked)
        named, (headings, rows) = (
            wording.in_names(best, labels),
            wording.mass_table(leading, labels, _marked_up),
        )
        is_empty = lacks_cascade(best)
        versions = {"coffea-massfit": best.provenance["version"], "Python": platform.python_version()}
        return write_page(
            "page.html.jinja",
            folder,
            title=title,
            best=best,
            methods={METHODS[result.method].symbol: METHODS[result.method].summary for result in leading},
            chains=_chains(best, labels),
            invisible=" and ".join(dict.fromkeys(labels.text(chain[-1]) for chain in best.topology.masses)),
            verdict=wording.verdict(best, labels),
            headings=headings,
            rows=rows,
            warnings=[("", warning) for warning in wording.without_masses(best)]
            if is_empty
            else wording.all_warnings(leading),
            named=named,
            is_expected=wording.is_pseudo_experiment(best),
            apart=[
                (METHODS[result.method], wording.mass_table([result], labels), result.warnings)
                for result in apart
            ],
            correlations=wording.correlation_table(best, labels),
            nuisances=wording.nuisance_table(best),
            calibration=_calibration_tables(best, calibration, labels),
            checks=wording.check_table(best, labels),
            breakdown=wording.breakdown_table(best, labels),
            yields=wording.yield_table(best, _marked_up),
            ranking=wording.ranking_table(ranking, labels),
            datasets=wording.dataset_table(
                [
                    *best.provenance.get("datasets", ()),
                    *(
                        dataset | {"name": f"{background['name']}: {dataset['name']}"}
                        for background in best.provenance["options"].get("backgrounds", ())
                        for dataset in background.get("datasets", ())
                    ),
                ]
            ),
            spins=spins,
            significance=significance,
            sections={section.title: (section, panels) for section, panels in drawn if panels},
            titles={
                "categories": CATEGORIES,
                "uncertainties": UNCERTAINTIES,
                "calibration": CALIBRATION,
                "spins": SPINS,
            },
            first_picture=next(
                (pair for _, panels in drawn for pair in panels if pair[0].name in ("mll", "mbl")),
                drawn[0][1][0],
            ),
            lacks_cascade=is_empty,
            counts=count_table(best) if is_empty else None,
            how_to_limit=HOW_TO_LIMIT,
            is_simulation=wording.is_simulation(best),
            categories=wording.category_table(best, labels, _marked_up),
            controls=table_of_controls(best, _marked_up),
            variations=wording.variations_table(best, labels),
            versions=versions | {name: version(name) for name in _LIBRARIES},
            settings=json.dumps(
                {
                    name: {**record["settings"], "fit": record["options"]}
                    for name, record in best.provenance["categories"].items()
                }
                if "categories" in best.provenance
                else {**best.provenance["settings"], "fit": best.provenance["options"]},
                indent=1,
                ensure_ascii=False,
            ),
        )


def write_report(
    results: Result | Sequence[Result] | Limit | Sequence[Limit],
    folder: PathLike,
    *,
    names: Names = "plain",
    title: str = "Mass fit",
    ranking: Sequence[Result] = (),
    spins: SpinRanking | None = None,
    significance: Significance | None = None,
    calibration: Calibration | None = None,
    label: Label | None = None,
) -> Path:
    """Write ``report.html``, which holds its own pictures, and ``plots/*.pdf`` with their numbers as JSON.

    Args:
        results: Fits of one sample, by different methods. The most trustworthy is the one described. Or one
            ``Limit``, or those of a scan.
        folder: It is made if need be. An earlier report in it is replaced, and no other file.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        title: The page's heading.
        ranking: What ``compare`` returned, to show as a table.
        spins: What ``measure_spin`` returned, to show as a table and two figures.
        significance: What ``significance`` returned, to show beside the checks.
        calibration: That of the fit, to show its detector and its figures. The closure is shown without it.
        label: An experiment's, for every figure.

    Returns:
        The page's path.
    """
    given: list[Any] = [results] if isinstance(results, Result | Limit) else list(results)
    if given and all(isinstance(entry, Limit) for entry in given):
        heading = None if title == ReportSettings().title else title
        page, notes = write_limit_report(given, local_folder(folder), names, heading, label, LimitSettings())
        for note in notes:
            warnings.warn(note, MassFitWarning, stacklevel=2)
        return page
    ranked = wording.by_trust(given)
    if len({result.hypothesis for result in ranked}) > 1 and all(r.distance is not None for r in ranked):
        ranked, ranking = ranked[:1], ranking or ranked
    report = Report.drawn(
        ranked, local_folder(folder), names_for(names, ranked[0]), title, spins, calibration, label
    )
    return report.write(ranking, significance)
