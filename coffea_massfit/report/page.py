"""The self-contained HTML report."""

import json
import platform
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jinja2
from markupsafe import Markup

from coffea_massfit.errors import SettingsError
from coffea_massfit.files import PathLike, local_folder, write_text
from coffea_massfit.inference.calibration.record import Calibration, Closure, closure_table
from coffea_massfit.inference.results.display import Table, rounded, with_errors
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.spin_ranking import SpinRanking
from coffea_massfit.model.decays.registry import decay_named
from coffea_massfit.model.methods import METHODS
from coffea_massfit.report.figures import calibration_section, sections, spin_section
from coffea_massfit.report.saving import save_figure
from coffea_massfit.report.text import wording
from coffea_massfit.report.text.names import Labels, Names
from coffea_massfit.settings.file import Label
from coffea_massfit.studies.significance import Significance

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
    """From the calibration itself, or else from what the result recorded of it."""
    if calibration is not None:
        tables = calibration.tables()
    elif recorded := result.provenance.get("calibration"):
        points = [[" / ".join(f"{mass:g}" for mass in point)] for point in recorded["points"]]
        closure = {name: Closure(**own) for name, own in recorded.get("closure", {}).items()}
        tables = [(["simulated masses in GeV"], points), closure_table(closure)]
    else:
        tables = []
    return [
        (headings, [[labels.sentence(first), *rest] for first, *rest in rows])
        for headings, rows in tables
        if rows
    ]


def write_report(
    results: Result | Sequence[Result],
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
        results: Fits of one sample, by different methods. The most trustworthy is the one described.
        folder: It is made if need be.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, or a mapping from masses to your own text.
        title: The page's heading.
        ranking: What ``compare`` returned, to show as a table.
        spins: What ``measure_spin`` returned, to show as a table and two figures.
        significance: What ``significance`` returned, to show beside the checks.
        calibration: That of the fit, to show its detector and its figures. The closure is shown without it.
        label: An experiment's, for every figure.

    Returns:
        The page's path.
    """
    ranked, labels = wording.by_trust([results] if isinstance(results, Result) else results), Labels(names)
    if len({result.hypothesis for result in ranked}) > 1 and all(r.distance is not None for r in ranked):
        ranked, ranking = ranked[:1], ranking or ranked
    if len({(result.topology, result.names) for result in ranked}) != 1:
        raise SettingsError("a report needs one or more results with the same masses")
    best, plots = ranked[0], local_folder(folder) / "plots"
    (leading, apart), named = wording.headline(ranked), wording.in_names(best, labels)
    headings, rows = wording.mass_table(leading, labels, _marked_up)
    is_expected, shown = wording.is_pseudo_experiment(best), list(sections(leading, names))
    shown += [spin_section(spins)] if spins else []
    shown += [calibration_section(calibration, names)] if calibration else []
    save = partial(save_figure, label=label, is_expected=is_expected)
    drawn = [
        (
            section,
            [(panel, save(panel.draw, plots / f"{panel.name}.pdf", panel.size)) for panel in section.panels],
        )
        for section in shown
    ]
    versions = {"coffea-massfit": best.provenance["version"], "Python": platform.python_version()}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("page.html.jinja").render(
        title=title,
        best=best,
        methods={METHODS[result.method].symbol: METHODS[result.method].summary for result in leading},
        chains=_chains(best, labels),
        invisible=" and ".join(dict.fromkeys(labels.text(chain[-1]) for chain in best.topology.masses)),
        verdict=wording.verdict(best, labels),
        headings=headings,
        rows=rows,
        warnings=wording.all_warnings(leading),
        named=named,
        is_expected=is_expected,
        apart=[(METHODS[own.method], wording.mass_table([own], labels), own.warnings) for own in apart],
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
        sections=drawn,
        versions=versions | {name: version(name) for name in _LIBRARIES},
        settings=json.dumps(
            {**best.provenance["settings"], "fit": best.provenance["options"]}, indent=1, ensure_ascii=False
        ),
    )
    write_text(local_folder(folder) / "report.html", page)
    return local_folder(folder) / "report.html"
