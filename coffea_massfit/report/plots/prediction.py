"""The distributions that set the data beside the fitted model."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.inference.reconstruction import predicted
from coffea_massfit.inference.results import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import chain_angles, invariant_mass, transverse
from coffea_massfit.limits.record import Limit
from coffea_massfit.model.costs import EventFits
from coffea_massfit.model.decay import pair_edge_name
from coffea_massfit.report.plots.limits import fitted_bins
from coffea_massfit.report.plots.style import (
    axes,
    draw_stack,
    legend_above,
    styled,
)
from coffea_massfit.report.wording import is_simulation
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.spectra import WorstBin, round_edges, worst_bin
from coffea_massfit.sample.weights import weight_per_event
from coffea_massfit.settings.base import choose

LABELS = {
    "mll": r"$m_{\ell\ell}$",
    "mjll": r"$m_{j\ell\ell}$",
    "mjl_low": r"lower $m_{j\ell}$",
    "mjl_high": r"higher $m_{j\ell}$",
    "mbl": r"$m_{b\ell}$",
    "met": r"$p_T^\mathrm{miss}$",
}
SIGNED_ANGLE = "q_cos_theta_Y"
_EVENTS, _DRAWS = 2400, 4


class Observed(NamedTuple):
    """Each observable by (event, chain), with NaN for a lost jet, and the events' weights."""

    values: dict[str, Array]
    weights: Array

    def counts(self, kind: str, edges: Array, power: int = 1) -> Array:
        """The last bin holds the overflow."""
        values = self.values[kind]
        found, weights = np.isfinite(values), np.broadcast_to(self.weights[:, None] ** power, values.shape)
        return np.histogram(values[found].clip(edges[0], edges[-1]), edges, weights=weights[found])[0]


class Overlay(NamedTuple):
    """``signals`` are the signal at a few draws of the posterior, from the same random numbers."""

    data: Observed
    parts: dict[str, Observed]
    signals: list[Observed]
    relative_errors: dict[str, float]
    data_label: str = "data"

    def band(self, kind: str, edges: Array) -> Array:
        """From the parameters, the yields and the number of drawn events."""
        variance = np.zeros(len(edges) - 1)
        for name, part in self.parts.items():
            variance += (self.relative_errors[name] * part.counts(kind, edges)) ** 2 + part.counts(
                kind, edges, 2
            )
        for signal in self.signals:
            variance += (signal.counts(kind, edges) - self.parts["signal"].counts(kind, edges)) ** 2 / len(
                self.signals
            )
        return np.sqrt(variance)

    def worst_bin(self, kind: str) -> WorstBin:
        """Of the plot of this observable."""
        edges = round_edges(self.data.values[kind])
        expected = np.sum([part.counts(kind, edges) for part in self.parts.values()], axis=0)
        drawn = np.sum([part.counts(kind, edges, 2) for part in self.parts.values()], axis=0)
        return worst_bin(edges, self.data.counts(kind, edges), expected, drawn)


def leptonic_chains(result: Result) -> list[int]:
    """The chains that are plotted: short ones, or those of a massless particle and two leptons."""
    return [
        c
        for c, kinds in enumerate(result.topology.visible)
        if result.topology.is_short
        or (kinds[-2:] == ("lepton", "lepton") and kinds[-3:-2] in (("jet",), ("bjet",), ("photon",)))
    ]


def observables_of(result: Result) -> list[str]:
    """The keys of ``LABELS`` that its chains have, with the mass of their last pair first."""
    if result.topology.is_short:
        return [pair_edge_name(result.topology), "met"]
    return [kind for kind in LABELS if kind != "mbl"]


def observable(kind: str, result: Result) -> str:
    """A user's choice among them. The default ``"mll"`` stands for the last pair of any chain."""
    known = observables_of(result)
    return known[0] if kind == "mll" else choose("observable", kind, known)


def _observed(result: Result, columns: Columns, fits: EventFits, weights: Array) -> Observed:
    slots = fits.combination[:, leptonic_chains(result)]
    p4 = np.where(slots[..., None] < 0, np.nan, columns.p4[np.arange(len(columns))[:, None, None], slots])
    _, jet, near, far = np.moveaxis(p4, 2, 0)
    jl = invariant_mass(jet + near), invariant_mass(jet + far)
    masses = invariant_mass(near + far), invariant_mass(jet + near + far), np.minimum(*jl), np.maximum(*jl)
    charge = columns.charge[np.arange(len(columns))[:, None], slots[:, :, 2]]
    signed = charge * chain_angles(jet, near, far, fits.invisible[:, leptonic_chains(result)])[0]
    values = dict(zip(LABELS, (*masses, masses[0], transverse(columns.met)[:, None])))
    return Observed(values | {SIGNED_ANGLE: signed}, weights)


def _joined(parts: list[Observed]) -> Observed:
    values = {kind: np.concatenate([part.values[kind] for part in parts]) for kind in parts[0].values}
    return Observed(values, np.concatenate([part.weights for part in parts]))


def observed(result: Result) -> Observed:
    """The fitted events, each in its best combination."""
    model, _, events = result.live()
    weights = np.concatenate([part.weights / weight_per_event(part.weights) for part in model.cost.parts])
    return _observed(result, model.cost.columns, events, weights)


def overlay(result: Result, reconstructed_as: Result | None = None) -> Overlay:
    """The drawn events are reconstructed just as the fitted ones were, or as those of another result."""
    like = reconstructed_as or result
    model, best, _ = like.live()

    def reconstructed(values: Array | None, only: str | None = None) -> dict[str, Observed]:
        """By component, its events of all categories."""
        found = defaultdict(list)
        for (cost, apparent), drawn in zip(model.cost.at(best), predicted(result, _EVENTS, 0, values)):
            for name, columns, _ in (part for part in drawn.parts if only in (None, part.name)):
                fits = cost.on(columns, np.ones(len(columns))).events(apparent)
                found[name].append(_observed(result, columns, fits, columns.weight))
        return {name: _joined(observed_parts) for name, observed_parts in found.items()}

    parts, signals = reconstructed(None), list[Observed]()
    if result.posterior is not None and "signal" in parts:
        draws = np.random.default_rng(0).choice(result.posterior.draws, _DRAWS, p=result.posterior.weights)
        signals = [signal for values in draws for signal in reconstructed(values, "signal").values()]
    errors = {name: max(part.weights.sum(), 1) ** -0.5 for name, part in parts.items()}
    for name, (value, low, high) in result.yields.items():
        errors[name] = ((high or value) - (low or 0.0)) / (2 * max(value, 1e-9))
    return Overlay(
        observed(like), parts, signals, errors, "simulated data" if is_simulation(result) else "data"
    )


@styled
def draw_overlay(found: Overlay, kind: str, *, ax: Any = None) -> Any:
    ax, edges = axes(ax, has_ratio=True), round_edges(found.data.values[kind])
    parts = {name: part.counts(kind, edges) for name, part in found.parts.items()}
    data = (found.data.counts(kind, edges, power) for power in (1, 2))
    ratio = draw_stack(ax, edges, parts, found.band(kind, edges), next(data), next(data), found.data_label)
    ax.set_ylabel(f"{'events' if kind == 'met' else 'chains'} / {edges[1]:g} GeV")
    ratio.set_xlabel(f"{LABELS[kind]} [GeV]")
    legend_above(ax)
    return ax


def prediction(result: Result | Limit, kind: str = "mll", *, ax: Any = None) -> Any:
    """The data over the stacked signal and backgrounds, with an uncertainty band and a ratio panel.

    Args:
        result: From ``fit``, by the likelihood. Or a ``Limit``, whose bins are drawn as they are fitted
            without a signal.
        kind: ``"mll"``, ``"mjll"``, ``"mjl_low"``, ``"mjl_high"`` or ``"met"``; for top pairs, ``"mbl"``.
        ax: Matplotlib axes; by default those of a new figure. The ratio takes their lower part, as a
            second axes of the figure.
    """
    if isinstance(result, Limit):
        return fitted_bins(result, ax=ax)
    if not leptonic_chains(result):
        raise FitError("this topology has no jet-lepton-lepton chain")
    return draw_overlay(overlay(result), observable(kind, result), ax=ax)
