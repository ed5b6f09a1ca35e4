"""The ring likelihood as a cost: −2 ln L relative to pure background, with its fractions fitted."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import kolmogorov

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import dilepton_edge
from coffea_massfit.kinematics.fourvectors import invariant_mass, minkowski
from coffea_massfit.kinematics.mixture import Fractions, by_event, event_probabilities, fit_fractions
from coffea_massfit.kinematics.ring import ring_turns
from coffea_massfit.kinematics.ring_likelihood import (
    CASCADE,
    CASCADE_WITHOUT_MET,
    HYPOTHESES,
    RingModel,
    best_reconstructions,
    hypothesis_ratios,
)
from coffea_massfit.model.cost import Cost, EventFits, Setup
from coffea_massfit.model.masses import by_chain
from coffea_massfit.model.reference import ring_events
from coffea_massfit.resources import run_in_ranges
from coffea_massfit.sample.candidates import slot_layout
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.detector import JetResponse
from coffea_massfit.settings.topology import Topology

# A Breit-Wigner as three Gaussians: their widths in half-widths, matched to the response's components.
_BREIT_WIGNER = (0.9, 3.0, 12.0)
_PRIOR_EVENTS = 4.0
_RECONSTRUCTION_POINTS = 48


@dataclass(frozen=True)
class Sharpness:
    """How finely the likelihood is resolved: points per ring, and the least relative error of any object."""

    points: int
    least_sigma: float


BLURRED = Sharpness(points=16, least_sigma=0.02)
USUAL = Sharpness(points=32, least_sigma=0.005)
SHARP = Sharpness(points=64, least_sigma=0.001)
SHARPEST = Sharpness(points=160, least_sigma=0.0002)


def sharpness_for(columns: Columns, recipe: Recipe) -> Sharpness:
    """Enough ring points that their spacing is not what limits the resolution."""
    typical = np.median(columns.resolution[columns.index >= 0])
    return USUAL if np.hypot(typical, recipe.detector.jet_response.widths[0]) > 0.015 else SHARP


def _response_table(response: JetResponse) -> Array:
    return np.array([response.fractions, response.means, response.widths, _BREIT_WIGNER], float).T.copy()


def _scale_prior(chains: Array) -> float:
    """−2 ln of a prior that falls as (edge / Y)², which is flat in X/Y and N/X.

    As the masses grow at fixed differences the likelihood levels off, and without this a small
    sample of a compressed spectrum can drift to any height.
    """
    (_, _, y, x, n), (_, _, y2, x2, n2) = chains.tolist()
    product = (1 - (x / y) ** 2) * (1 - (n / x) ** 2) * (1 - (x2 / y2) ** 2) * (1 - (n2 / x2) ** 2)
    return -math.log(product) if product > 0 else math.nan


class Likelihood(Cost):
    name = symbol = latex = "likelihood"
    measures_response = True
    options, terrain = ("backgrounds", "uncertainties", "hypothesis"), "smooth"

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        if topology.steps != (3, 3):
            return "it is derived for two three-step chains"
        if any(chain[1:] != ("lepton", "lepton") for chain in topology.visible):
            return "its ring needs two massless leptons at the end of each chain"
        if topology.visible[0][0] != topology.visible[1][0] or topology.visible[0][0] not in ("jet", "bjet"):
            return "its response model needs the same kind of jet at the head of each chain"
        if columns is None:
            return None
        first = columns.offsets[:-1][:100]
        ends = columns.p4[np.arange(len(first))[:, None, None], columns.slots[first, :, 2:]]
        if (invariant_mass(ends).max(axis=-1) > 0.1 * invariant_mass(ends.sum(axis=2))).sum() > len(first):
            return "its ring needs massless leptons, and most of these are heavy"
        return None

    def __init__(
        self, columns: Columns, weights: Array, setup: Setup, sharpness: Sharpness | None = None
    ) -> None:
        super().__init__(columns, weights, setup)
        recipe = setup.recipe
        self.sharpness = sharpness = sharpness or sharpness_for(columns, recipe)
        detector, self.adapts = recipe.detector, sharpness == SHARP
        self.jet_slots = slot_layout(recipe)[recipe.topology.visible[0][0]]
        self._events, self._lepton_slots = ring_events(
            columns, self.jet_slots, weights, detector, sharpness.least_sigma
        )
        self._model = RingModel(
            _response_table(detector.jet_response),
            float(detector.parent_width),
            float(detector.met_follows_objects),
            float(detector.lost_jet),
            ring_turns(sharpness.points),
        )
        self._expected = 0.03, 0.02, float(detector.lost_jet), 0.04
        self.seconds = len(self._events.owner) * (6e-6 + 1.2e-8 * sharpness.points**2)

    def on(self, columns: Columns, weights: Array, **changes: Any) -> Self:
        return type(self)(columns, weights, replace(self.setup, **changes), self.sharpness)

    def resolved(self, sharpness: Sharpness) -> Self:
        return type(self)(self.columns, self.weights, self.setup, sharpness)

    def with_detector(self, **changes: Any) -> Self:
        recipe = self.setup.recipe
        return self.on(
            self.columns, self.weights, recipe=recipe.replace(detector=recipe.detector.replace(**changes))
        )

    def p_value(self, values: Array, events: EventFits) -> float:
        """Kolmogorov's test that the signal's (m_ll / edge)² is uniform."""
        chains, signal = by_chain(values, self.decay.topology), events.signal_probability
        leptons = self.columns.p4[np.arange(len(signal))[:, None, None], events.combination[:, :, 2:]]
        fraction = np.minimum(
            2 * minkowski(leptons[:, :, 0], leptons[:, :, 1]) / dilepton_edge(*chains[:, 2:].T) ** 2, 1
        ).ravel()
        order = np.argsort(fraction)
        weights = np.repeat(signal * self.weights, 2)[order] + 1e-100
        gap = abs((np.cumsum(weights) - weights / 2) / weights.sum() - fraction[order]).max()
        return float(kolmogorov(gap * weights.sum() / np.sqrt((weights**2).sum())))

    def _rows(self, values: Array) -> Array:
        chains = by_chain(values, self.decay.topology)
        rows, masses = np.empty((len(self._events.owner), HYPOTHESES)), np.ascontiguousarray(chains[:, 1:])

        def work(start: int, stop: int) -> None:
            hypothesis_ratios(self._events, self._model, masses, start, stop, rows)

        run_in_ranges(work, len(rows), self.worth_threads(1))
        return rows

    def _fit(self, rows: Array) -> tuple[float, Fractions, Array]:
        ratios = by_event(rows, self._events.owner, len(self.columns))
        return *fit_fractions(ratios, self.weights, self._expected, _PRIOR_EVENTS), ratios

    def __call__(self, values: Array) -> Array:
        return np.array(
            [
                self._fit(self._rows(point))[0] + _scale_prior(by_chain(point, self.decay.topology))
                for point in values
            ]
        )

    def fractions(self, values: Array) -> dict[str, float]:
        one_chain, no_chain, lost_jet, unrelated_met = self._fit(self._rows(values))[1]
        return {
            "signal": (1 - one_chain - no_chain) * (1 - unrelated_met),
            "one_chain": one_chain,
            "no_chain": no_chain,
            "lost_jet": lost_jet,
            "unrelated_met": (1 - one_chain - no_chain) * unrelated_met,
        }

    def per_event(self, values: Array) -> Array:
        _, fractions, ratios = self._fit(self._rows(values))
        return event_probabilities(ratios, fractions)[0]

    def merit(self, values: Array) -> Array:
        """Per event, ln of how much better the jets and the MET fit a cascade than chance."""
        ratios = self._fit(self._rows(values))[2]
        lost = self._expected[2]
        cascade = np.array([(1 - lost) ** 2, 2 * lost * (1 - lost), lost**2]) @ ratios[CASCADE : CASCADE + 3]
        return np.asarray(np.log(0.1 + 0.9 * cascade / (ratios[CASCADE_WITHOUT_MET + 2] + 1e-3)))

    def events(self, values: Array) -> EventFits:
        chains = by_chain(values, self.decay.topology)
        events, rows = self._events, self._rows(values)
        _, fractions, ratios = self._fit(rows)
        cost, signal = event_probabilities(ratios, fractions)
        model = self._model._replace(turn=ring_turns(max(self.sharpness.points, _RECONSTRUCTION_POINTS)))
        jets, swapped, parents = best_reconstructions(events, model, np.ascontiguousarray(chains[:, 1:]))

        by_merit = np.lexsort((rows[:, CASCADE : CASCADE + 3].sum(axis=1), events.owner))
        best = by_merit[np.cumsum(np.bincount(events.owner)) - 1]
        leptons = self._lepton_slots[best]
        combination = np.full((len(best), 2, 4), -1, np.int8)
        combination[:, :, 1] = np.where(jets[best] < 0, -1, jets[best] + self.jet_slots.start)
        combination[:, :, 2:] = np.where(swapped[best, :, None] == 1, leptons[:, :, ::-1], leptons)
        invisible = parents[best] - events.leptons[best].sum(axis=2)
        invisible[..., 3] = np.sqrt((invisible[..., :3] ** 2).sum(axis=-1) + chains[:, 4] ** 2)
        return EventFits(cost, combination, invisible, signal)
