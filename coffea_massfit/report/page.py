"""The self-contained HTML report."""

import json
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2
from markupsafe import Markup

from coffea_massfit.errors import SettingsError
from coffea_massfit.files import PathLike, local_folder, write_text
from coffea_massfit.inference.results.display import rounded, with_errors
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.spin_ranking import SpinRanking
from coffea_massfit.model.decays.registry import decay_named
from coffea_massfit.model.methods import METHODS
from coffea_massfit.report.figures import save_figure, sections, spin_section
from coffea_massfit.report.text import wording
from coffea_massfit.report.text.names import Labels, Names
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


def write_report(
    results: Result | Sequence[Result],
    folder: PathLike,
    *,
    names: Names = "plain",
    title: str = "Mass fit",
    ranking: Sequence[Result] = (),
    spins: SpinRanking | None = None,
    significance: Significance | None = None,
) -> Path:
    """Write ``report.html``, which holds its own pictures, and ``plots/*.pdf``.

    Args:
        results: Fits of one sample, by different methods. The most trustworthy is the one described.
        folder: It is made if need be.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, or a mapping from masses to your own text.
        title: The page's heading.
        ranking: What ``compare`` returned, to show as a table.
        spins: What ``measure_spin`` returned, to show as a table and two figures.
        significance: What ``significance`` returned, to show beside the checks.

    Returns:
        The page's path.
    """
    ranked, labels = wording.by_trust([results] if isinstance(results, Result) else results), Labels(names)
    if len({result.hypothesis for result in ranked}) > 1 and all(r.distance is not None for r in ranked):
        ranked, ranking = ranked[:1], ranking or ranked
    if len({(result.topology, result.names) for result in ranked}) != 1:
        raise SettingsError("a report needs one or more results with the same masses")
    best, plots = ranked[0], local_folder(folder) / "plots"
    headings, rows = wording.mass_table(ranked, labels, _marked_up)
    drawn = [
        (
            section,
            [
                (panel, save_figure(panel.draw, plots / f"{panel.name}.pdf", panel.size))
                for panel in section.panels
            ],
        )
        for section in (*sections(ranked, names), *([spin_section(spins)] if spins else []))
    ]
    versions = {"coffea-massfit": best.provenance["version"], "Python": platform.python_version()}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("page.html.jinja").render(
        title=title,
        best=best,
        methods={METHODS[result.method].symbol: METHODS[result.method].summary for result in ranked},
        chains=_chains(best, labels),
        invisible=" and ".join(dict.fromkeys(labels.text(chain[-1]) for chain in best.topology.masses)),
        verdict=wording.verdict(best, labels),
        headings=headings,
        rows=rows,
        warnings=wording.all_warnings(ranked),
        checks=wording.check_table(best),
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
