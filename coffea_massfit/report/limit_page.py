"""The report on one limit or on a scan."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from coffea_massfit.errors import SettingsError
from coffea_massfit.files.writing import Series, remove, require_writable
from coffea_massfit.inference.records.display import with_errors
from coffea_massfit.limits.record import (
    Limit,
    bin_table,
    fits_badly,
    limit_table,
    tests_of,
    with_limits,
    yield_table,
)
from coffea_massfit.report.figures import Panel
from coffea_massfit.report.html import PAGE, write_page
from coffea_massfit.report.plots import limits, masses
from coffea_massfit.report.plots.style import RATIO_SIZE
from coffea_massfit.report.saving import figure_series, save_figure
from coffea_massfit.report.text import wording
from coffea_massfit.report.text.names import Labels, Names
from coffea_massfit.settings.tables import Label, LimitSettings
from coffea_massfit.version import __version__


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
