"""Figures of the events. Each draws on ``ax``, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.endpoints import MeasuredEdge
from coffea_massfit.inference.reconstruction import decay_angles
from coffea_massfit.inference.results import Result
from coffea_massfit.inference.spin_ranking import SpinRanking
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.angles import ISOTROPIC
from coffea_massfit.records import with_scripts
from coffea_massfit.report.names import Labels, Names, figure_text
from coffea_massfit.report.plots.prediction import (
    LABELS,
    SIGNED_ANGLE,
    Overlay,
    leptonic_chains,
    observable,
    observed,
    overlay,
)
from coffea_massfit.report.plots.style import (
    BLUE,
    GREY,
    RED,
    axes,
    category_rows,
    legend_above,
    poisson_errors,
    styled,
)
from coffea_massfit.sample.spectra import round_edges
from coffea_massfit.settings.base import choose
from coffea_massfit.setup.options import METHODS

MASS_LABELS = {kind: label for kind, label in LABELS.items() if kind != "met"}
ANGLES = {
    "cos_theta_Y": (r"$\cos\theta_Y$ (jet, near lepton)", -1.0, 1.0),
    "cos_theta_X": (r"$\cos\theta_X$ (near, far lepton)", -1.0, 1.0),
    "phi": (r"$\phi$ between the decay planes", 0.0, np.pi),
}


def _weights(result: Result) -> tuple[Array, Array]:
    """Each event's weight, and the same times its signal probability."""
    model, _, events = result.live()
    weights = model.cost.weights / model.cost.weights.mean()
    return weights, weights if events.signal_probability is None else weights * events.signal_probability


def _histogram(values: Array, weights: Array, edges: Array) -> Array:
    """Of values by (event, chain), with weights by event."""
    found = np.isfinite(values)
    return np.histogram(values[found], edges, weights=np.broadcast_to(weights[:, None], values.shape)[found])[
        0
    ]


@styled
def cutflow(counts: Mapping[str, int], *, ax: Any = None) -> Any:
    """The events left after each cut.

    Args:
        counts: Such as ``Sample.cutflow``.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax = axes(ax)
    bars = ax.barh(range(len(counts)), list(counts.values()), color=BLUE, height=0.7)
    ax.bar_label(bars, [f"{count:,}" for count in counts.values()], padding=4, fontsize=11)
    category_rows(ax, [figure_text(name) for name in counts])
    most = max([*counts.values(), 1])
    if most > 100 * max(min(counts.values(), default=1), 1):
        ax.set_xscale("symlog")
    ax.set(xlabel="events left", xlim=(0, 1.25 * most if ax.get_xscale() == "linear" else most**1.3))
    return ax


@styled
def distribution(result: Result, kind: str = "mll", *, ax: Any = None) -> Any:
    """An invariant mass in each event's best combination, with its fitted endpoint.

    Args:
        result: From ``fit``.
        kind: ``"mll"``, ``"mjll"``, ``"mjl_low"`` or ``"mjl_high"``.
        ax: Matplotlib axes; by default those of a new figure.
    """
    kind, chains = observable(choose("invariant mass", kind, MASS_LABELS), result), leptonic_chains(result)
    if not chains:
        raise FitError("this topology has no jet-lepton-lepton chain")
    ax, (model, best, events), data = axes(ax), result.live(), observed(result)
    ends, edges = [], round_edges(data.values[kind])
    with suppress(SettingsError):  # some decays have no such endpoint
        ends = sorted({float(model.cost.decay.endpoint(kind, c, best[None])[0]) for c in chains})
    everything = data.counts(kind, edges)
    if events.signal_probability is not None:
        signal = data._replace(weights=data.weights * events.signal_probability).counts(kind, edges)
        ax.stairs(signal, edges, fill=True, color=BLUE, alpha=0.45, label="signal-like")
    ax.stairs(everything, edges, color="black", linewidth=1.3, label="all events")
    ax.vlines(
        ends,
        0,
        1,
        transform=ax.get_xaxis_transform(),
        color=RED,
        linestyle="--",
        label=f"fitted endpoint {', '.join(f'{end:.1f}' for end in ends)}",
    )
    ax.set(
        xlabel=f"{MASS_LABELS[kind]} [GeV]",
        ylabel=f"chains / {edges[1]:g} GeV",
        xlim=(0, max([edges[-1], *(1.05 * end for end in ends)])),
        ylim=(0, 1.15 * everything.max() + 0.1),
    )
    legend_above(ax)
    return ax


@styled
def event_weights(result: Result, *, ax: Any = None) -> Any:
    """The likelihood's signal probabilities; for the other methods, each event's mismatch, largest first.

    Args:
        result: From ``fit``.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, events = axes(ax), result.live().events
    if events.signal_probability is not None:
        ax.hist(events.signal_probability, np.linspace(0, 1, 21), color=BLUE)
        ax.set(xlabel="probability that the event holds both chains", ylabel="events", xlim=(0, 1))
    else:
        ax.plot(np.arange(1, result.n_events + 1), np.sort(events.cost)[::-1].clip(1e-30), ".", color=BLUE)
        ax.set(
            xlabel="events, worst first",
            ylabel=METHODS[result.method].rise.replace(r"\Delta", ""),
            yscale="log",
        )
    return ax


@styled
def angle(result: Result, name: str = "cos_theta_Y", *, names: Names = "plain", ax: Any = None) -> Any:
    """A decay angle against the flat distribution of phase space, which cuts and wrong pairings also bend.

    Args:
        result: From ``fit``.
        name: ``"cos_theta_Y"``, ``"cos_theta_X"`` or ``"phi"``.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, name = axes(ax), choose("angle", name, ANGLES)
    if result.topology.is_short and name != "cos_theta_X":
        raise FitError(f"{name} needs a step above Y; two short chains have only cos_theta_X")
    label, low, high = ANGLES[name]
    label = label.replace(f"_{name[-1]}", f"_{{{Labels(names).subscript(name[-1])}}}")
    values, weights, edges = decay_angles(result)[name], _weights(result)[1], np.linspace(low, high, 9)
    counts = _histogram(values, weights, edges)
    errors = np.sqrt(_histogram(values, weights**2, edges))
    ax.errorbar(
        edges[:-1] + np.diff(edges) / 2, counts, errors, fmt="o", color="black", label="reconstructed"
    )
    ax.axhline(counts.mean(), color=RED, linestyle="--", label="phase space")
    ax.set(xlabel=label, ylabel="chains", xlim=(low, high), ylim=(0, 1.3 * (counts + errors).max() + 0.1))
    legend_above(ax)
    return ax


@styled
def edge(measured: MeasuredEdge, *, ax: Any = None) -> Any:
    """The spectrum behind ``measure_edge``.

    Args:
        measured: What it returned.
        ax: Matplotlib axes; by default those of a new figure.
    """
    ax, edges = axes(ax), measured.bin_edges
    centres, (down, up) = edges[:-1] + np.diff(edges) / 2, measured.sides()
    ax.stairs(measured.opposite_flavour, edges, fill=True, color=GREY, alpha=0.6, label=r"$e\mu$")
    ax.errorbar(
        centres,
        measured.same_flavour,
        np.sqrt(measured.same_flavour),
        fmt=".",
        color="black",
        linewidth=0.8,
        label=r"$ee + \mu\mu$",
    )
    ax.plot(
        centres,
        measured.model,
        color=RED,
        label=f"edge {with_scripts(measured.value, measured.value - down, measured.value + up)} GeV",
    )
    ax.set(xlabel=f"{MASS_LABELS['mll']} [GeV]", ylabel="pairs", xlim=(edges[0], edges[-1]), ylim=(0, None))
    legend_above(ax)
    return ax


SPIN_LABELS = {SIGNED_ANGLE: r"$q\,\cos\theta$ (jet, near lepton)", "mll": f"{LABELS['mll']} [GeV]"}


def spin_overlays(spins: SpinRanking) -> dict[str, Overlay]:
    """For the best assignment and the isotropic case.

    All are reconstructed as isotropic, which favours neither.
    """
    plain = spins.results[ISOTROPIC.name]
    best = next(name for name in spins.ranking if name != ISOTROPIC.name)
    return {name: overlay(spins.results[name], plain) for name in (best, ISOTROPIC.name)}


@styled
def draw_spins(overlays: Mapping[str, Overlay], kind: str, *, ax: Any = None) -> Any:
    ax, data = axes(ax), overlays[ISOTROPIC.name].data
    edges = np.linspace(-1, 1, 7) if kind == SIGNED_ANGLE else round_edges(data.values[kind])
    for (name, found), style in zip(overlays.items(), ({"color": BLUE}, {"color": RED, "linestyle": "--"})):
        total = sum(part.counts(kind, edges) for part in found.parts.values())
        ax.stairs(total, edges, baseline=None, linewidth=1.8, label=name, **style)
    counts = data.counts(kind, edges)
    errors = poisson_errors(counts, data.counts(kind, edges, 2))
    centres, label = (edges[1:] + edges[:-1]) / 2, overlays[ISOTROPIC.name].data_label
    ax.errorbar(centres, counts, errors, fmt="o", color="black", markersize=4, label=label)
    ax.set(xlabel=SPIN_LABELS[kind], ylabel="chains", xlim=edges[[0, -1]], ylim=(0, None))
    legend_above(ax)
    return ax


def spin(spins: SpinRanking, kind: str = SIGNED_ANGLE, *, ax: Any = None) -> Any:
    """The data over the best assignment and over the isotropic case, each event in its best combination.

    Args:
        spins: From ``measure_spin``.
        kind: ``"q_cos_theta_Y"``, the angle between the jet and the near lepton times that lepton's charge,
            or ``"mll"``.
        ax: Matplotlib axes; by default those of a new figure.
    """
    return draw_spins(spin_overlays(spins), choose("observable", kind, SPIN_LABELS), ax=ax)
