"""The self-contained HTML report."""

import json
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import jinja2

from coffea_massfit.errors import SettingsError
from coffea_massfit.files import PathLike, write_text
from coffea_massfit.inference.result import Result
from coffea_massfit.model.methods import METHODS
from coffea_massfit.report import wording
from coffea_massfit.report.figures import save_figure, sections
from coffea_massfit.report.names import Labels, Names

_LIBRARIES = ("coffea", "awkward", "uproot", "numba", "numpy", "iminuit")


def _chains(result: Result, labels: Labels) -> list[str]:
    """Each distinct chain as "Z → Y + jet, ..."."""
    chains = dict.fromkeys(zip(result.topology.masses, result.topology.visible))
    return [
        ",  ".join(
            f"{labels.text(a)} → {labels.text(b)} + {kind}" for a, b, kind in zip(masses, masses[1:], visible)
        )
        for masses, visible in chains
    ]


def write_report(
    results: Result | Sequence[Result], folder: PathLike, *, names: Names = "plain", title: str = "Mass fit"
) -> Path:
    """Write ``report.html`` and ``plots/*.pdf`` for fits of one sample; return the page's path."""
    ranked, labels = wording.by_trust([results] if isinstance(results, Result) else results), Labels(names)
    if len({result.topology for result in ranked}) != 1:
        raise SettingsError("a report needs one or more results with the same masses")
    best, plots = ranked[0], Path(folder) / "plots"
    headings, rows = wording.mass_table(ranked, labels)
    drawn = [
        (section, [(panel, save_figure(panel.draw, plots / f"{panel.name}.pdf")) for panel in section.panels])
        for section in sections(ranked, names)
    ]
    versions = {"coffea-massfit": best.provenance["version"], "Python": platform.python_version()}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("page.html.jinja").render(
        title=title,
        best=best,
        methods={result.method: METHODS[result.method].symbol for result in ranked},
        chains=_chains(best, labels),
        invisible=" and ".join(dict.fromkeys(labels.text(chain[-1]) for chain in best.topology.masses)),
        verdict=wording.verdict(ranked),
        headings=headings,
        rows=rows,
        warnings=wording.all_warnings(ranked),
        quality=wording.fit_quality(best),
        sections=drawn,
        versions=versions | {name: version(name) for name in _LIBRARIES},
        settings=json.dumps(
            {**best.provenance["settings"], "fit": best.provenance["options"]}, indent=1, ensure_ascii=False
        ),
    )
    write_text(Path(folder) / "report.html", page)
    return Path(folder) / "report.html"
