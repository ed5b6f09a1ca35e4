"""The ring likelihood as a cost: −2 ln L relative to the reference, with its yields fitted."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from coffea_massfit.kinematics.chain_weights import DETECTOR_COLUMNS
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import N
from coffea_massfit.kinematics.event_ratios import (
    CASCADE,
    CASCADE_WITHOUT_MET,
    CASES,
    LOWER_JET,
    MOMENTUM,
    RECONSTRUCTION_COLUMNS,
    SWAPPED,
    UPPER_JET,
    case_ratios,
    workspace,
)
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.kinematics.mixture import (
    BACKGROUNDS,
    FAMILY,
    LOST_JET,
    NO_CHAIN,
    ONE_CHAIN,
    UNRELATED_MET,
    Mixture,
    fit_mixtures,
)
from coffea_massfit.model.acceptance import acceptance
from coffea_massfit.model.backgrounds.shape import Shape, fit_shape
from coffea_massfit.model.backgrounds.simulated import Background, yield_prior
from coffea_massfit.model.backgrounds.standard import BUILT_IN, fit_yields, signal_like
from coffea_massfit.model.cost import Cost, EventFits, Misfit, Setup
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.membership import Membership
from coffea_massfit.model.nuisances import NUISANCES
from coffea_massfit.model.pair_spectrum import PairDistribution, pair_distance
from coffea_massfit.model.pairings import STEP_KINDS, Pairings, met_parts, pairings
from coffea_massfit.model.reference import Reference
from coffea_massfit.model.ring_arrays import (
    SHARP,
    SKETCH_ARCS,
    Sharpness,
    ring_events,
    ring_model,
    sharpness_for,
)
from coffea_massfit.model.weights import some_rows
from coffea_massfit.resources import run_in_ranges
from coffea_massfit.sample.accumulator import columns_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.settings.topology import Topology

_NO_RECONSTRUCTIONS = np.zeros((0, 2, RECONSTRUCTION_COLUMNS))
_VALUES_AT_ONCE = 1 << 21
_SIMULATED_EVENTS = 4000
_BUILT_IN_PENALTY = 0.3  # per event, so that the user's simulation wins where both describe it
_MODEL_ERROR = 0.02  # of Y: how far uncalibrated fits of large samples can miss


class Likelihood(Cost):
    """The signal's family, the built-in backgrounds and the user's, against one reference.

    Copies for other events or settings keep the reference and the backgrounds' shapes, so they compare.
    """

    name = symbol = latex = "likelihood"
    rise = r"$-2\,\Delta\ln L$"
    summary = (
        "Sums over every way to assign the jets and leptons and over the unseen momenta, allowing for the "
        "resolution, extra and lost jets, the cuts, and backgrounds."
    )
    notes: tuple[str, ...]
    measures_response = compares_decays = True
    options, terrain = ("backgrounds", "uncertainties", "hypothesis"), "smooth"

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        if topology.visible[0][-1] != "lepton":
            return "it needs two leptons at the end of the first chain"
        if not set(topology.needs) <= {"lepton", *STEP_KINDS}:
            return "it needs massless visible particles: leptons, jets, b jets or photons"
        if columns is None:
            return None
        first = columns.offsets[:-1][:100]
        ends = columns.p4[np.arange(len(first))[:, None], columns.slots[first, 0, 2:]]
        if (invariant_mass(ends).max(axis=-1) > 0.1 * invariant_mass(ends.sum(axis=1))).sum() > len(
            first
        ) / 2:
            return "its ring needs massless leptons, and most of these are heavy"
        return None

    def __init__(
        self, columns: Columns, weights: Array, setup: Setup, sharpness: Sharpness | None = None
    ) -> None:
        super().__init__(columns, weights, setup)
        self.sharpness, self.notes = sharpness or sharpness_for(columns, setup.recipe), ()
        self.adapts = self.sharpness == SHARP or bool(setup.backgrounds)
        rows = pairings(columns, setup.recipe)
        accepted = acceptance(rows, setup.recipe.selection, weights > 0)
        self.is_rough = rows.has_fourth_step
        self._focus = signal_like(rows, weights, accepted)
        shaping = (weights * (self._focus + 1e-3) * self.is_in_focus)[rows.owner] * rows.row_share
        self.reference = Reference.fitted(rows, shaping, accepted, bool(self.decay.topology.optional_step))
        self._shapes: list[Shape] = []
        # The user's expected yields hold for this sample only, and count its raw weights.
        self._per_event = weights.sum() / columns.weight.sum() if np.ptp(weights) > 0 else 1.0
        self._whole = len(columns)
        self._arrange(rows)
        if setup.backgrounds:
            self._shapes = [self._shape_of(background, None) for background in setup.backgrounds]
            self._mix()

    def _arrange(self, rows: Pairings) -> None:
        self._events, self.seen = ring_events(rows, self.reference)
        self._resolve()
        self._mix()

    def _resolve(self) -> None:
        recipe, rows, decay = self.setup.recipe, self.seen.rows, self.decay
        least = 0.1 * self.sharpness.least_sigma**2 * self.reference.unseen_jet
        self._events = self._events._replace(met_parts=met_parts(self.columns, rows, recipe, least))
        self._model = ring_model(rows, self.reference, decay, recipe.detector, self.sharpness)
        first = len(decay.masses) + len(decay.shapes)
        self._nuisances = [(NUISANCES.index(name), first + k) for k, name in enumerate(self.setup.nuisances)]
        self.seconds = len(rows.owner) * (5e-6 + 4e-9 * self.sharpness.points**2) * decay.blocks**2

    def _mix(self) -> None:
        given, rows = self.setup.backgrounds[: len(self._shapes)], self.seen.rows
        own = [shape.ratios(self.seen) for shape in self._shapes]
        fixed = np.vstack(
            [
                *(part[0] for part in own),
                rows.by_event(np.array([k.ratio(self.seen.factors) for k in BUILT_IN])),
            ]
        )
        like_signal = np.array([part[1] for part in own]).reshape(len(own), len(rows.owner), CASES)
        is_whole = len(self.columns) == self._whole
        priors = [
            yield_prior(background, self._per_event) if is_whole else (0.0, 0.0) for background in given
        ]
        priors += [(0.0, _BUILT_IN_PENALTY * bool(own))] * len(BUILT_IN)
        yields = fit_yields(np.vstack([np.ones(len(self.columns)), fixed]), self.weights, 10)
        yields[: 1 + len(own)] += 0.05 * self.weights.sum()
        start = np.concatenate([[0.03, 0.02, self.setup.recipe.detector.lost_jet, 0.04], yields + 0.01])
        self._names = [*(background.name for background in given), *(kind.name for kind in BUILT_IN)]
        self._mixture = Mixture(
            rows.owner, self.weights, fixed, like_signal, np.array(priors), start, 120 if own else 30
        )

    def _shape_of(self, background: Background, values: Array | None) -> Shape:
        columns = columns_of(background.sample)
        columns = columns.take(some_rows(columns, columns.weight != 0, _SIMULATED_EVENTS))
        simulated = self.on(columns, np.ones(len(columns)), backgrounds=(), nuisances=())
        seen = simulated.seen
        if values is None:
            return fit_shape(seen, np.zeros((len(seen.rows.owner), CASES)), None, columns.weight)
        pairs = self._pair_distribution(values)
        return fit_shape(seen, np.nan_to_num(simulated.ratios(values[None])[0]), pairs, columns.weight)

    def _pair_distribution(self, values: Array) -> PairDistribution:
        variance = float(np.median((self.seen.rows.end_sigma[:, 0] ** 2).sum(axis=-1)))
        return PairDistribution(self.decay, self.decay.chains(values), self.reference.accepted.veto, variance)

    def adapted(self, values: Array) -> Self | None:
        if not self._shapes:
            return None
        other = copy(self)
        other._shapes = [self._shape_of(background, values) for background in self.setup.backgrounds]
        other._mix()
        return other

    def on(self, columns: Columns, weights: Array, **changes: Any) -> Self:
        other = copy(self)
        Cost.__init__(other, columns, weights, replace(self.setup, **changes))
        rows = pairings(columns, other.setup.recipe)
        other._shapes = self._shapes[: len(other.setup.backgrounds)]
        other._focus = signal_like(rows, weights, self.reference.accepted)
        other._arrange(rows)
        return other

    def changed(
        self, sharpness: Sharpness | None = None, decay: Decay | None = None, note: str = "", **detector: Any
    ) -> Self:
        """On the same events, with another resolution, decay or ``detector``. A ``note`` becomes a caveat."""
        other, recipe = copy(self), self.setup.recipe
        other.sharpness, other.decay = sharpness or self.sharpness, decay or self.decay
        if detector:
            recipe = recipe.model_copy(update={"detector": recipe.detector.replace(**detector)})
        other.setup = replace(self.setup, decay=other.decay, recipe=recipe)
        other.notes = (*self.notes, *[note] * bool(note))
        other._resolve()
        if other.decay.name != self.decay.name and any(shape.signal for shape in self._shapes):
            # Its dileptons follow another spectrum, under which the softer ones would not be normalised.
            other._shapes = [shape._replace(signal=None) for shape in self._shapes]
            other._mix()
        return other

    def sketch(self) -> Self:
        other = copy(self)
        other.sharpness = replace(self.sharpness, arcs=min(self.sharpness.arcs, SKETCH_ARCS))
        other._model = self._model._replace(arcs=other.sharpness.arcs * self.decay.blocks)
        return other

    @property
    def focus(self) -> Array:
        return self._focus

    def ratios(
        self, values: Array, chains: Array | None = None, reconstructions: Array = _NO_RECONSTRUCTIONS
    ) -> Array:
        """By [point, row, case]."""
        chains = self.decay.chains(values) if chains is None else chains
        events, model, count = tuple(self._events), tuple(self._model), len(self._events.owner)
        detectors, out = np.zeros((len(values), DETECTOR_COLUMNS)), np.zeros((len(values), count, CASES))
        fourth_step = self.seen.rows.has_fourth_step or None
        for factor, column in self._nuisances:
            detectors[:, factor] = values[:, column]

        def work(start: int, stop: int) -> None:
            space = workspace(self._events.jets.shape[1], 2 * self._model.points * self._model.blocks)
            case_ratios(
                events, model, space, fourth_step, chains, detectors, start, stop, out, reconstructions
            )

        run_in_ranges(work, count, self.worth_threads(len(values)))
        return out

    def __call__(self, values: Array) -> Array:
        step = max(_VALUES_AT_ONCE // (CASES * len(self._events.owner)), 1)
        if len(values) > step:
            return np.concatenate(
                [self(values[start : start + step]) for start in range(0, len(values), step)]
            )
        chains = self.decay.chains(values)
        return np.asarray(
            fit_mixtures(self.ratios(values, chains), tuple(self._mixture))[0]
            + self.decay.scale_prior(chains)
        )

    def membership(self, values: Array, ratios: Array | None = None) -> Membership:
        _, states, by_case, backgrounds = fit_mixtures(
            self.ratios(values[None]) if ratios is None else ratios, tuple(self._mixture)
        )
        return Membership(self._mixture, self._names, states[0], by_case, backgrounds)

    def per_event(self, values: Array) -> Array:
        return self.membership(values).costs

    def fractions(self, values: Array) -> dict[str, float]:
        return self.membership(values).fractions()

    def yields(self, values: Array) -> dict[str, tuple[float, float, float]]:
        found, simulated = self.membership(values), {b.name: b for b in self.setup.backgrounds}
        counts, errors = found.counts(), found.errors(["signal", *simulated])
        for name, background in simulated.items():
            if background.expected is None:  # otherwise its prior has the simulation's size in it
                errors[name] = math.hypot(errors[name], counts[name] / background.effective_events**0.5)
        return {
            name: (
                counts[name] / self._per_event,
                max(counts[name] - error, 0.0) / self._per_event,
                (counts[name] + error) / self._per_event,
            )
            for name, error in errors.items()
        }

    def candidates_for_signal(self, values: Array) -> Self:
        """Each event's pairs and the size of its MET choose, and its jets have no say."""
        found = self.membership(values)
        state, pairs = found.state, found.ratios[CASCADE_WITHOUT_MET + 2]
        cascade = state[FAMILY] * (1 - state[ONE_CHAIN] - state[NO_CHAIN]) * pairs
        others = state[BACKGROUNDS:] @ self._mixture.fixed + state[FAMILY] * state[NO_CHAIN]
        rows = np.flatnonzero((cascade > 0.3 * others) & (self.weights > 0))
        rows = rows if len(rows) else np.arange(len(pairs))
        other = copy(self)
        other.reference = self.reference.unbalanced(self.columns.met[rows])
        return other.on(self.columns.take(rows), self.weights[rows])

    def merit(self, values: Array) -> Array:
        """Per event, ln of how much better the jets and the MET fit a cascade than chance."""
        ratios, lost = self.membership(values).ratios, self.setup.recipe.detector.lost_jet
        cascade = np.array([(1 - lost) ** 2, 2 * lost * (1 - lost), lost**2]) @ ratios[CASCADE : CASCADE + 3]
        return np.asarray(np.log(0.1 + 0.9 * cascade / (ratios[CASCADE_WITHOUT_MET + 2] + 1e-3)))

    def misfit(self, values: Array, events: EventFits) -> Misfit:
        found, rows = self.membership(values), self.seen.rows
        weights = (found.chance("signal") * self.weights)[rows.owner] * rows.row_share
        distance = pair_distance(self._pair_distribution(values), rows, weights)
        return Misfit(*distance, float(found.state[LOST_JET]), float(found.state[UNRELATED_MET]))

    def p_value(self, values: Array, events: EventFits) -> float:
        return self.misfit(values, events).p_value

    def draw(self, best: Array, values: Array, events: EventFits, size: int, seed: int) -> dict[str, Columns]:
        from coffea_massfit.model.drawing import draw_components  # it needs awkward, which a fit does not

        found, total = self.membership(best), self.weights.sum()
        return draw_components(
            self, found, values, events, self.reference.accepted, size, seed, total / self._per_event
        )

    def events(self, values: Array) -> EventFits:
        rows, found = self.seen.rows, np.zeros((len(self._events.owner), 2, RECONSTRUCTION_COLUMNS))
        ratios = self.ratios(values[None], reconstructions=found)
        members, lost = self.membership(values, ratios), self.setup.recipe.detector.lost_jet
        merits = ratios[0, :, CASCADE : CASCADE + 3] @ [(1 - lost) ** 2, 2 * lost * (1 - lost), lost**2]
        best = np.lexsort((merits, rows.owner))[np.cumsum(np.bincount(rows.owner)) - 1]
        found, ends = found[best], rows.slots[best]
        jets = np.append(rows.jet_slots, -1)[found[:, :, [UPPER_JET, LOWER_JET]].astype(int)]
        combination = np.concatenate(
            [jets, np.where(found[:, :, SWAPPED, None] == 1, ends[:, :, ::-1], ends)], axis=2
        )
        invisible = found[:, :, MOMENTUM:] - rows.ends[best].sum(axis=2)
        invisible[..., 3] = np.sqrt(
            (invisible[..., :3] ** 2).sum(axis=-1) + self.decay.chains(values)[:, N] ** 2
        )
        return EventFits(members.costs, combination.astype(np.int8), invisible, members.signal)

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        yield from (*self.reference.accepted.notes, *self.notes)
        if relative_error is None or not self.setup.recipe.detector.met_follows_objects:
            return
        if relative_error < _MODEL_ERROR:
            yield (
                "The statistical error is so small that the uncalibrated model's own "
                "(docs/accuracy.md) can exceed it."
            )
