"""Figures of the masses. Each draws on ``ax``, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.profiles import Contour, Profile
from coffea_massfit.inference.results import Result, control_regions
from coffea_massfit.inference.summary import quoted_errors
from coffea_massfit.limits.record import Limit
from coffea_massfit.model.rival_decays import decay_named
from coffea_massfit.records import with_scripts
from coffea_massfit.report.names import Labels, Names, figure_text, in_words
from coffea_massfit.report.plots.limits import nuisance_pulls
from coffea_massfit.report.plots.style import (
    BLUE,
    GREY,
    METHOD_COLOURS,
    RED,
    axes,
    category_rows,
    legend_above,
    styled,
)
from coffea_massfit.settings.base import choose
from coffea_massfit.setup.options import METHODS

if TYPE_CHECKING:
    from coffea_massfit.studies.ensembles import Ensemble


def _spread_out(heights: list[float], gap: float) -> list[float]:
    """Falling heights for labels, at least ``gap`` apart."""
    placed = [heights[-1]]
    for height in heights[-2::-1]:
        placed.append(max(height, placed[-1] + gap))
    return placed[::-1]


@styled
def spectrum(result: Result, *, names: Names = "plain", ax: Any = None) -> Any:
    """The masses as a level diagram, with each decay's visible particle.

    Args:
        result: From ``fit``.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, labels, decay = axes(ax), Labels(names), decay_named(result.hypothesis, result.topology)
    chains = [decay.steps(0), *[decay.steps(1)] * (not set(decay.steps(1)) <= set(decay.steps(0)))]
    top = 1.15 * max(result.masses)
    for c, steps in enumerate(chains):
        masses = sorted(
            {name for step in steps for name in step[:2]}, key=lambda n: -result.estimates[n].value
        )
        estimates, width = [result.estimates[name] for name in masses], 0.52 / len(masses)
        heights = _spread_out([e.value for e in estimates], 0.09 * top)
        for k, (name, (value, low, high), height) in enumerate(zip(masses, estimates, heights)):
            left = c + 0.04 + k * width
            ax.fill_between(
                [left, left + width], low or value, high or value, color=BLUE, alpha=0.3, linewidth=0
            )
            ax.plot([left, left + width], [value, value], color=BLUE, linewidth=2)
            ax.plot(
                [left + width, c + 0.57, c + 0.6],
                [value, value, height],
                color=GREY,
                linewidth=0.6,
                linestyle=":",
            )
            text = (
                f"{labels.figure(name)}  "
                f"{with_scripts(value, low, high) if len(chains) == 1 else f'{value:.0f}'}"
            )
            ax.text(c + 0.61, height, text, va="center", fontsize=12)
        for parent, daughter, kind in steps:
            upper, lower = result.estimates[parent], result.estimates[daughter]
            x, end = (c + 0.04 + (masses.index(name) + k) * width for name, k in ((parent, 1), (daughter, 0)))
            ax.annotate(
                "",
                (end + 0.3 * width, lower.value),
                (x - 0.3 * width, upper.value),
                arrowprops={"arrowstyle": "->", "shrinkA": 0, "shrinkB": 0},
            )
            ax.text(
                (x + end) / 2 - 0.2 * width,
                (upper.value + lower.value) / 2 - 0.015 * top,
                figure_text(kind),
                ha="right",
                va="center",
                fontsize=11 - 2 * (len(chains) - 1),
                color="#444",
            )
    ax.set(xlim=(0, len(chains)), ylim=(0, top), ylabel="mass [GeV]", xticks=[])
    return ax


@styled
def comparison(results: Sequence[Result], *, names: Names = "plain", ax: Any = None) -> Any:
    """Each method's masses and intervals, as differences from the first result.

    Args:
        results: Fits of the same masses.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, labels, reference = axes(ax), Labels(names), results[0]
    for k, result in enumerate(results):
        masses = np.array(result.masses)
        errors = None if result.intervals is None else abs(np.array(result.intervals).T - masses)
        rows = np.arange(len(masses)) + 0.2 * (k - (len(results) - 1) / 2)
        ax.errorbar(
            masses - reference.masses,
            rows,
            xerr=errors,
            fmt="os^"[k % 3],
            color=METHOD_COLOURS[result.method],
            capsize=3,
            label=METHODS[result.method].symbol,
        )
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    category_rows(ax, [labels.figure(name) for name in reference.names])
    ax.set_xlabel(f"difference from the {METHODS[reference.method].symbol} fit [GeV]")
    ax.margins(x=0.08)
    legend_above(ax)
    return ax


@styled
def profile(scan: Profile, *, names: Names = "plain", ax: Any = None) -> Any:
    """The outcome of ``mf.profile``, with the quoted interval.

    Args:
        scan: What it returned.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, result = axes(ax), scan.result
    value, low, high = scan.estimate
    colour = METHOD_COLOURS[result.method]
    values, rise = np.array([scan.values, scan.rise])[:, np.isfinite(scan.rise)]
    ax.plot(values, rise, ".", color=colour)
    values, first = np.unique(values, return_index=True)
    if (
        len(values) > 1
    ):  # the signed root of a parabola is a straight line, so the curve stays round at its minimum
        root = PchipInterpolator(values, np.sign(values - value) * np.sqrt(rise[first].clip(0)))
        fine = np.linspace(values[0], values[-1], 200)
        ax.plot(
            fine, root(fine) ** 2, color=colour, label="statistical part" if scan.statistical else "profile"
        )
    ax.axvline(value, color="black", linewidth=1, label="best fit")
    if low is not None:
        ax.axvspan(low, high, color=BLUE, alpha=0.15, linewidth=0, label="68% interval")
        ax.hlines([1, 4], 0, 1, transform=ax.get_yaxis_transform(), color=GREY, linewidth=0.8, linestyle=":")
        ax.set_ylim(min(np.fmin.reduce(scan.rise), 0), 10)
    title = f"{Labels(names).figure(scan.name)}{' mass' * (scan.name in result.names)} [GeV]"
    ax.set(
        xlabel=title if scan.name in result.estimates else f"{figure_text(scan.name)} [events]",
        ylabel=METHODS[result.method].rise,
    )
    legend_above(ax)
    return ax


@styled
def contour(found: Contour, *, names: Names = "plain", ax: Any = None) -> Any:
    """The outcome of ``mf.contour``.

    Args:
        found: What it returned.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, labels = axes(ax), Labels(names)
    for (level, line), alpha in zip(sorted(found.lines.items(), reverse=True), (0.2, 0.55)):
        smooth = CubicSpline(np.linspace(0, 1, len(line)), line, bc_type="periodic")(np.linspace(0, 1, 200))
        ax.fill(*smooth.clip(0).T, color=BLUE, alpha=alpha, linewidth=0, label=f"{level:.0%}")
    ax.plot(
        *(found.result.estimates[name].value for name in found.names),
        "+",
        color="black",
        markersize=10,
        label="best fit",
    )
    ax.set(
        xlabel=f"{labels.figure(found.names[0])} mass [GeV]",
        ylabel=f"{labels.figure(found.names[1])} mass [GeV]",
    )
    legend_above(ax)
    return ax


@styled
def pulls(result: Result | Limit, *, names: Names = "plain", ax: Any = None) -> Any:
    """How far the fit lies from each constraint, in that constraint's errors.

    Args:
        result: From ``fit``. Or a ``Limit``, whose nuisances are drawn as they are fitted without a signal.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax = axes(ax)
    if isinstance(result, Limit):
        rows, values = nuisance_pulls(result, ax)
    else:
        rows, values = [Labels(names).sentence(label) for label in result.pulls], list(result.pulls.values())
    for band, alpha in ((2, 0.1), (1, 0.2)):
        ax.axvspan(-band, band, color=BLUE, alpha=alpha, linewidth=0)
    ax.plot(values, range(len(values)), "o", color="black")
    category_rows(ax, list(map(figure_text, rows)) or ["nothing is constrained"])
    reach = 1.1 * max([3, *map(abs, values)])
    ax.set(xlabel="(fit − measured) / error", xlim=(-reach, reach))
    return ax


@styled
def breakdown(result: Result, name: str | None = None, *, names: Names = "plain", ax: Any = None) -> Any:
    """The sources of one mass's error, the largest first.

    Args:
        result: From ``fit``, by the likelihood or χ².
        name: The mass; by default the heaviest.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, name = axes(ax), choose("mass", name or result.names[0], result.names)
    by_source = quoted_errors(result, name)
    sources = sorted(by_source, key=lambda source: -by_source[source])
    errors = [by_source[source] for source in sources]
    colours = [GREY if source == "statistical" else BLUE for source in sources]
    ax.bar_label(
        ax.barh(range(len(errors)), errors, color=colours, height=0.6), fmt="%.1f", padding=4, fontsize=11
    )
    category_rows(ax, [figure_text(in_words(source)) for source in sources])
    ax.set(xlabel=f"error on {Labels(names).figure(name)} [GeV]", xlim=(0, 1.2 * max([*errors, 1e-9])))
    return ax


@styled
def scatter(ensemble: "Ensemble", x: str, y: str, *, names: Names = "plain", ax: Any = None) -> Any:
    """The paper's figure: one point per pseudo-experiment, with the true masses dashed.

    Args:
        ensemble: From ``mf.ensemble``.
        x: The mass on the first axis.
        y: The mass on the second.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, labels = axes(ax), Labels(names)
    i, k = (ensemble.names.index(choose("mass", name, ensemble.names)) for name in (x, y))
    valid = np.array([result.valid for result in ensemble.results])
    for chosen, marker, colour, label in (
        (valid, ".", BLUE, "valid fits"),
        (~valid, "x", RED, "flagged or cut"),
    ):
        if chosen.any():
            ax.plot(*ensemble.masses[chosen][:, [i, k]].T, marker, color=colour, label=label)
    ax.axvline(ensemble.true_masses[i], color="black", linestyle="--", linewidth=0.9, label="true masses")
    ax.axhline(ensemble.true_masses[k], color="black", linestyle="--", linewidth=0.9)
    ax.set(xlabel=f"{labels.figure(x)} mass [GeV]", ylabel=f"{labels.figure(y)} mass [GeV]")
    legend_above(ax)
    return ax


@styled
def precision(plans: Mapping[float, "Ensemble"], *, names: Names = "plain", ax: Any = None) -> Any:
    """Each mass's median error against the luminosity.

    Args:
        plans: By luminosity in 1/fb, what ``mf.expect`` returned.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, luminosities = axes(ax), sorted(plans)
    if any(plan.median_error is None for plan in plans.values()):
        raise SettingsError("ξ² has no errors to draw; use relative_xi2 or the likelihood")
    errors = np.array([plans[luminosity].median_error for luminosity in luminosities])
    for name, of_mass, marker in zip(plans[luminosities[0]].names, errors.T, 3 * "os^v"):
        ax.plot(luminosities, of_mass, marker=marker, label=Labels(names).figure(name))
    ax.set(xlabel="luminosity [fb$^{-1}$]", ylabel="median error [GeV]", xlim=(0, None), ylim=(0, None))
    legend_above(ax, 4)
    return ax


@styled
def categories(result: Result, mass: str | None = None, *, names: Names = "plain", ax: Any = None) -> Any:
    """One mass from each category alone, one above the other, over the band of the combined fit.

    Args:
        result: From ``fit``, of categories.
        mass: Its name; by default the heaviest.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    if not result.categories:
        raise SettingsError("this result has no categories")
    ax, mass = axes(ax), choose("mass", mass or result.names[0], result.names)
    fitted = {name: fit for name, fit in result.categories.items() if name not in control_regions(result)}
    fits: list[Any] = [*fitted.values(), result]
    for row, fit in enumerate(fits):
        if fit.masses is not None:
            value, low, high = fit.estimates[mass]
            colour = BLUE if fit is result else "black" if fit.valid else GREY
            errors = None if low is None else [[value - low], [high - value]]
            ax.errorbar(
                [value], [row], xerr=errors, fmt="s" if fit is result else "o", color=colour, capsize=3
            )
    value, low, high = result.estimates[mass]
    ax.axvspan(low or value, high or value, color=BLUE, alpha=0.2, label="combined, with its 68% interval")
    rows = [figure_text(name) + " (not valid)" * (not category.valid) for name, category in fitted.items()]
    category_rows(ax, [*rows, "combined"])
    ax.set_xlabel(f"{Labels(names).figure(mass)} [GeV]")
    legend_above(ax)
    return ax
