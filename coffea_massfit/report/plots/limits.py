"""Limits along one mass, and the excluded region in a plane of two."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.tri import LinearTriInterpolator, Triangulation, UniformTriRefiner

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.parameters.masses import as_dict
from coffea_massfit.report.plots.style import RED, axes, legend_above, styled
from coffea_massfit.report.text.names import Labels, Names
from coffea_massfit.settings.base import choose
from coffea_massfit.studies.exclusion.outcome import Limit, shared_quantities

_GREEN, _YELLOW = "#3fb34f", "#f5d033"


def _masses(found: Sequence[Limit], name: str) -> Array:
    return np.array([as_dict(limit.masses)[choose("mass", name, as_dict(limit.masses))] for limit in found])


def varying(found: Sequence[Limit]) -> list[str]:
    """The masses that differ between the limits, the heaviest first."""
    if not found:
        raise SettingsError("there are no limits to draw")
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
    pairs = [limit.by_quantity()[quantity] for limit in found]
    return np.array([[np.nan if observed is None else observed, *expected] for observed, expected in pairs])


def _quantity(found: Sequence[Limit]) -> str:
    return "cross-section [pb]" if "cross-section [pb]" in shared_quantities(found) else "selected events"


@styled
def limits(found: Sequence[Limit], mass: str | None = None, *, names: Names = "plain", ax: Any = None) -> Any:
    """The observed limit along one mass, over the expected one with its green and yellow bands.

    It is on the cross-section if that is known, and else on the selected events.

    Args:
        found: What ``mf.limit`` returned at each mass point. Of those that share this mass, the one with the
            lowest other masses is drawn.
        mass: The one on the axis; by default the heaviest that varies.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    mass = mass or next(iter([*varying(found), *as_dict(found[0].masses)]))
    ax, ordered = axes(ax), sorted(found, key=lambda limit: limit.masses[::-1])
    x, places = np.unique(_masses(ordered, mass), return_index=True)
    shown, is_slice = [ordered[k] for k in places], len(places) < len(found)
    if len(shown) == 1:  # a band needs a width
        x, shown = x * [0.98, 1.02], 2 * shown
    observed, *expected = _values(shown, quantity := _quantity(shown)).T
    ax.fill_between(x, expected[0], expected[4], color=_YELLOW, linewidth=0, label="expected ± 2σ")
    ax.fill_between(x, expected[1], expected[3], color=_GREEN, linewidth=0, label="expected ± 1σ")
    ax.plot(x, expected[2], "k--", label="expected")
    if np.isfinite(observed).any():
        ax.plot(x, observed, "ko-", markersize=4, label="observed")
    if "signal strength" in shared_quantities(shown) and "cross-section [pb]" in shared_quantities(shown):
        ax.plot(x, expected[2] / _values(shown, "signal strength")[:, 3], color=RED, label="prediction")
    title = f"{Labels(names).figure(mass)} [GeV]" + ", at the lowest other masses" * is_slice
    ax.set(xlabel=title, ylabel=f"95% CL limit on {quantity}", yscale="log", xlim=x[[0, -1]])
    ax.margins(y=0.3)
    legend_above(ax)
    return ax


@styled
def exclusion(
    found: Sequence[Limit],
    first: str | None = None,
    second: str | None = None,
    *,
    names: Names = "plain",
    ax: Any = None,
) -> Any:
    """The limit in a plane of two masses. If the cross-sections are known, the excluded region is hatched.

    Args:
        found: What ``mf.limit`` returned at three or more mass points that do not lie on a line.
        first: The mass on the first axis; by default the heaviest that varies.
        second: The mass on the second; by default the lightest that varies apart from it.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    plane = (first, second) if first and second else default_plane(found)
    if plane is None or not _spans_plane(found, *plane):
        raise SettingsError("a plane needs three or more mass points that do not lie on a line")
    ax, (x, y), quantity = axes(ax), (_masses(found, name) for name in plane), _quantity(found)
    values = _values(found, quantity)
    column = 0 if np.isfinite(values[:, 0]).all() else 3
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
    ax.plot(x, y, "k.", markersize=4, label="mass points", clip_on=False)
    if "signal strength" in shared_quantities(found):
        logs = np.log(_values(found, "signal strength"))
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
        }
        for k, (label, colour, style) in styles.items():
            if logs[:, k].min() < 0 < logs[:, k].max():
                ax.tricontour(x, y, logs[:, k], [0], colors=colour, linestyles=style)
                ax.plot([], [], color=colour, linestyle=style, label=label)
    labels = Labels(names)
    ax.set(xlabel=f"{labels.figure(plane[0])} [GeV]", ylabel=f"{labels.figure(plane[1])} [GeV]")
    legend_above(ax)
    return ax
