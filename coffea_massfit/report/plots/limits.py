"""Limits along one mass, the excluded region in a plane of two, and the fit behind one limit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.tri import LinearTriInterpolator, Triangulation, UniformTriRefiner

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.limits.record import CROSS_SECTION, STRENGTH, Limit, shared_quantities
from coffea_massfit.model.masses import as_dict
from coffea_massfit.report.names import Labels, Names, figure_text, in_words
from coffea_massfit.report.plots.style import (
    BLUE,
    ORANGE,
    RED,
    axes,
    category_rows,
    draw_stack,
    legend_above,
    styled,
)
from coffea_massfit.settings.base import choose

_GREEN, _YELLOW = "#3fb34f", "#f5d033"
_UNSEEN_STRENGTH = 1e3  # stands for the infinite limit on a signal of which nothing is selected
_MOST_ROWS = 15


def _masses(found: Sequence[Limit], name: str) -> Array:
    return np.array([as_dict(limit.masses)[choose("mass", name, as_dict(limit.masses))] for limit in found])


def in_slice(found: Limit | Sequence[Limit], at: Mapping[str, float] | None = None) -> list[Limit]:
    """The limits whose masses, or differences such as ``"X-N"``, have the values ``at``."""
    if not (kept := [found] if isinstance(found, Limit) else list(found)):
        raise SettingsError("there are no limits to draw")
    for key, value in (at or {}).items():
        first, *others = (_masses(kept, name) for name in key.split("-"))
        if not (
            kept := [limit for limit, mass in zip(kept, first - sum(others)) if abs(mass - value) < 1e-3]
        ):
            raise SettingsError(f"no mass point has {key} = {value:g} GeV")
    return kept


def point_name(limit: Limit) -> str:
    return " / ".join(f"{mass:g}" for mass in limit.masses)


def _require_apart(found: Sequence[Limit], plane: tuple[str, str]) -> None:
    """Raises if several points lie at one place of the plane."""
    places = defaultdict(list)
    for limit, *place in zip(found, *(_masses(found, name) for name in plane)):
        places[tuple(place)].append(point_name(limit))
    if shared := [" and ".join(names) for names in places.values() if len(names) > 1]:
        raise SettingsError(
            f"several mass points share one place in the plane of {' and '.join(plane)}: "
            f"{'; '.join(shared[:3])}"
            f"{'; and more' * (len(shared) > 3)}. Choose one slice of the other masses with at"
        )


def varying(found: Sequence[Limit]) -> list[str]:
    """The masses that differ between the limits, the heaviest first."""
    return [name for name in as_dict(found[0].masses) if np.ptp(_masses(found, name))]


def default_plane(found: Sequence[Limit]) -> tuple[str, str] | None:
    """The heaviest mass that varies, and the lightest that does so apart from it; None for points on a
    line.
    """
    first, *others = varying(found) or [""]
    return next(((first, other) for other in others[::-1] if _spans_plane(found, first, other)), None)


def _spans_plane(found: Sequence[Limit], first: str, second: str) -> bool:
    points = np.column_stack([_masses(found, first), _masses(found, second)])
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(found) > 2 and bool(sizes[1] > 0.02 * sizes[0])


def _values(found: Sequence[Limit], quantity: str) -> Array:
    """By limit, the observed one, which is NaN if it is blind, and the five expected ones."""
    pairs = [limit.by_quantity().get(quantity, (None, (np.nan,) * 5)) for limit in found]
    return np.array([[np.nan if observed is None else observed, *expected] for observed, expected in pairs])


def _theory_errors(found: Sequence[Limit]) -> Array:
    return np.array([limit.cross_section_uncertainty for limit in found])


def _quantity(found: Sequence[Limit]) -> str:
    if not (known := shared_quantities(found)):
        raise SettingsError("no event of any of these signals is selected, so there are no limits to draw")
    return CROSS_SECTION if CROSS_SECTION in known else known[0]


@styled
def limits(
    found: Limit | Sequence[Limit],
    mass: str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    names: Names = "plain",
    ax: Any = None,
) -> Any:
    """The observed limit along one mass, over the expected one with its green and yellow bands.

    It is on the cross-section if that is known, and else on the selected events.

    Args:
        found: What ``mf.limit`` returned, at one mass point or at each. Of those that share this mass, the
            one with the lowest other masses is drawn.
        mass: The one on the axis; by default the heaviest that varies.
        at: The slice to draw, as values of masses or of differences, such as ``{"X-N": 50}``.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    found = in_slice(found, at)
    quantity, mass = _quantity(found), mass or next(iter([*varying(found), *as_dict(found[0].masses), ""]))
    ax, ordered = axes(ax), sorted(found, key=lambda limit: limit.masses[::-1])
    x, places = np.unique(_masses(ordered, mass) if mass else [1.0], return_index=True)
    shown, is_slice = [ordered[k] for k in places], len(places) < len(found)
    if len(shown) == 1:  # a band needs a width
        x, shown = x * [0.98, 1.02], 2 * shown
    observed, *expected = _values(shown, quantity).T
    ax.fill_between(x, expected[0], expected[4], color=_YELLOW, linewidth=0, label="expected ± 2σ")
    ax.fill_between(x, expected[1], expected[3], color=_GREEN, linewidth=0, label="expected ± 1σ")
    ax.plot(x, expected[2], "k--", label="expected")
    if np.isfinite(observed).any():
        ax.plot(x, observed, "ko-", markersize=4, label="observed")
    if {STRENGTH, CROSS_SECTION} <= {*shared_quantities(shown)}:
        predicted, errors = expected[2] / _values(shown, STRENGTH)[:, 3], _theory_errors(shown)
        ax.plot(x, predicted, color=RED, label="prediction")
        ax.fill_between(
            x, predicted * (1 - errors), predicted * (1 + errors), color=RED, alpha=0.25, linewidth=0
        )
    title = f"{Labels(names).figure(mass)} [GeV]" * bool(mass) + ", at the lowest other masses" * is_slice
    ax.set(xlabel=title, ylabel=f"95% CL limit on {quantity}", yscale="log", xlim=x[[0, -1]])
    ax.margins(y=0.3)
    legend_above(ax)
    return ax


@styled
def exclusion(
    found: Limit | Sequence[Limit],
    first: str | None = None,
    second: str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    names: Names = "plain",
    ax: Any = None,
) -> Any:
    """The limit in a plane of two masses. If the cross-sections are known, the excluded region is hatched.

    Args:
        found: What ``mf.limit`` returned at three or more mass points that do not lie on a line.
        first: The mass on the first axis; by default the heaviest that varies.
        second: The mass on the second; by default the lightest that varies apart from it.
        at: The slice to draw, as for ``limits``. It is needed if several points share one place of the plane.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    found = in_slice(found, at)
    plane = (first, second) if first and second else default_plane(found)
    if plane is None or not _spans_plane(found, *plane):
        raise SettingsError("a plane needs three or more mass points that do not lie on a line")
    _require_apart(found, plane)
    ax, (x, y), quantity = axes(ax), (_masses(found, name) for name in plane), _quantity(found)
    values = _values(found, quantity)
    is_seen = np.isfinite(values[:, 3])
    column = 0 if np.isfinite(values[is_seen, 0]).all() else 3
    values[~is_seen] = values[is_seen].max(axis=0)
    # Shading interpolates colours and not limits, so the triangles are first cut into small ones.
    mesh = Triangulation(x, y)
    fine, logs = UniformTriRefiner(mesh).refine_field(
        np.log(values[:, column]), LinearTriInterpolator(mesh, np.log(values[:, column])), subdiv=4
    )
    shades = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.6, 128)))  # lines must show on them
    colours = ax.tripcolor(
        fine, np.exp(logs), shading="gouraud", norm=LogNorm(), cmap=shades, rasterized=True
    )
    bar = ax.figure.colorbar(colours, ax=ax, pad=0.02, fraction=0.16, aspect=18)
    bar.set_label(f"{'expected ' * (column > 0)}limit on {quantity}", fontsize=11)
    ax.plot(x[is_seen], y[is_seen], "k.", markersize=4, label="mass points", clip_on=False)
    if not is_seen.all():
        ax.plot(x[~is_seen], y[~is_seen], "kx", label="no selected events", clip_on=False)
    if STRENGTH in shared_quantities(found):
        logs, errors = np.log(_values(found, STRENGTH)), _theory_errors(found)
        logs[~is_seen] = max(np.nanmax(logs), np.log(_UNSEEN_STRENGTH))
        logs = np.column_stack(
            [logs, logs[:, column] - np.log1p(errors), logs[:, column] - np.log1p(-errors)]
        )
        if logs[:, column].min() < 0:
            ax.tricontourf(
                x,
                y,
                logs[:, column],
                [logs.min(initial=0, where=np.isfinite(logs)) - 1, 0],
                colors="none",
                hatches=["//"],
            )
        ax.fill_between([], [], facecolor="none", hatch="//", label="excluded" + " (expected)" * (column > 0))
        styles = {
            0: ("observed", "k", "-"),
            3: ("expected", RED, "--"),
            2: ("± 1σ", RED, ":"),
            4: ("", RED, ":"),
        } | ({6: ("± theory", "k", ":"), 7: ("", "k", ":")} if errors.any() else {})
        for k, (label, colour, style) in styles.items():
            if logs[:, k].min() < 0 < logs[:, k].max():
                ax.tricontour(x, y, logs[:, k], [0], colors=colour, linestyles=style)
                ax.plot([], [], color=colour, linestyle=style, label=label)
    labels = Labels(names)
    ax.set(xlabel=f"{labels.figure(plane[0])} [GeV]", ylabel=f"{labels.figure(plane[1])} [GeV]")
    legend_above(ax)
    return ax


@styled
def fitted_bins(limit: Limit, *, ax: Any = None) -> Any:
    """The data in every bin of a limit, over the backgrounds as they are fitted without a signal."""
    review, ax = limit.review, axes(ax, has_ratio=True)
    model = review.model
    edges, names = np.arange(model.arrays.n_bins + 1.0), list(review.factors)
    parts = {name: model.by_bin(review.after.cells * review.cells_of(process=name)) for name in names}
    band = np.linalg.norm([model.by_bin(row) for row in review.after.shifts], axis=0)
    counts = None if limit.observed is None else model.data.counts[0]
    ratio = draw_stack(
        ax, edges, parts, band, counts, counts, "simulated data" if limit.is_simulation else "data"
    )
    signal = model.by_bin(model.cells(model.with_signal(review.best, limit.expected[2])) - review.after.cells)
    ax.stairs(signal, edges, color=BLUE, linewidth=1.8, label="signal at the expected limit")
    total = np.sum(list(parts.values()), axis=0)
    ax.set(ylabel="events", yscale="log", ylim=(0.3 * min(total.min().clip(0.01), 1), 3 * ax.get_ylim()[1]))
    for axis in (ax, ratio):
        for bins in list(model.channels.values())[1:]:
            axis.axvline(bins.start, color="black", linewidth=0.6)
    centres = [(bins.start + bins.stop) / 2 for bins in model.channels.values()]
    ratio.set_xticks(centres, list(map(figure_text, model.channels)), fontsize=min(11, 50 / len(centres) + 2))
    ratio.tick_params(axis="x", length=0)
    ratio.set_xlabel("bins, rising in likeness to the signal")
    legend_above(ax)
    return ax


def nuisance_pulls(limit: Limit, ax: Any) -> tuple[list[str], list[float]]:
    """Draw the largest pulls of a limit with their errors, and return their names and values."""
    pulls = dict(sorted(limit.pulls.items(), key=lambda item: -abs(item[1].value))[:_MOST_ROWS])
    values, errors = (
        [pull.value for pull in pulls.values()],
        [(pull.high or 0) - pull.value for pull in pulls.values()],
    )
    ax.errorbar(values, range(len(values)), xerr=errors, fmt="o", color="black")
    return list(map(in_words, pulls)), values


@styled
def impacts(limit: Limit, *, ax: Any = None) -> Any:
    """How far each uncertainty moves a fitted signal that is as large as the expected limit.

    Args:
        limit: From ``mf.limit``.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, largest = axes(ax), list(limit.impacts.items())[:_MOST_ROWS]
    for side, (colour, label) in enumerate(((ORANGE, "one error down"), (BLUE, "one error up"))):
        ax.barh(
            range(len(largest)),
            [moves[side] for _, moves in largest],
            0.6,
            color=colour,
            alpha=0.7,
            label=label,
        )
    ax.axvline(0, color="black", linewidth=0.8)
    category_rows(ax, [figure_text(in_words(name)) for name, _ in largest] or ["no uncertainties"])
    ax.set(xlabel=f"change of a signal of {limit.expected[2]:.3g}")
    ax.locator_params(axis="x", nbins=5)
    legend_above(ax)
    return ax
