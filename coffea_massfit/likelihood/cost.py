"""The likelihood as a cost: −2 ln L relative to the reference, for one category of events."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import N
from coffea_massfit.kinematics.event_ratios import (
    CASCADE,
    CASCADE_WITHOUT_MET,
    CASES,
    LOWER_JET,
    MOMENTUM,
    RECONSTRUCTION_COLUMNS,
    SWAPPED,
    UPPER_JET,
)
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.kinematics.yields import LOST_JET, SIGNAL_LIKE, UNRELATED_MET, signal_terms
from coffea_massfit.likelihood.backgrounds import DeclaredComponent, learn_shape
from coffea_massfit.likelihood.category import FEWEST_SIGNAL, CategoryModel
from coffea_massfit.likelihood.mixture import Membership, Mixture
from coffea_massfit.likelihood.pairings import STEP_KINDS, Acceptance, Pairings, pairings, topped_up
from coffea_massfit.likelihood.shared_yields import with_controls, with_shared_yields
from coffea_massfit.likelihood.signal import SignalDensity
from coffea_massfit.model.costs import (
    Allowance,
    BackgroundPairs,
    CostInputs,
    EventFits,
    Misfit,
    Setup,
    SmoothCost,
    in_batches,
)
from coffea_massfit.model.decay import Decay, Level
from coffea_massfit.model.objective import Summed
from coffea_massfit.sample.accumulator import Sample, columns_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.weights import weight_per_event
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.topology import Topology


def misfit(signal: SignalDensity, mixture: Mixture, members: Membership, values: Array) -> Misfit:
    """How far the signal's events depart from the model at one row of ``values``."""
    rows = signal.events.rows
    shares = rows.row_share
    if len(shares) > len(members.signal):  # wrong pairings have another spectrum
        by_row = np.nan_to_num(signal.ratios(values[None])[0], posinf=0.0).T
        shares = signal_terms(by_row, slice(None), tuple(members.state[:SIGNAL_LIKE]))[1] + 1e-30
        shares = shares / np.bincount(rows.owner, shares)[rows.owner]
    weights = (members.chance("signal") * members.mixture.weights)[rows.owner] * shares
    dileptons = signal.pair_distribution(values), rows.m2, weights
    backgrounds, left = [], 1 - members.chance("signal")
    for component in mixture.backgrounds:
        if isinstance(component, DeclaredComponent):
            seen = rows.dileptons(members.chance(component.name) * members.mixture.weights)
            left = left - members.chance(component.name)
            columns = columns_of(component.background.sample)
            masses, simulated = pairings(columns, signal.events.recipe).dileptons(columns.weight)
            backgrounds.append(BackgroundPairs(seen, (masses, seen[1].sum() * simulated / simulated.sum())))
    lost, unrelated = members.state[[LOST_JET, UNRELATED_MET]].tolist()
    return Misfit(
        (dileptons,), lost, unrelated, tuple(backgrounds), (rows.dileptons(left * members.mixture.weights),)
    )


class Composition(NamedTuple):
    """The shares of the kinds of events, and each component's number with the ends of its interval.

    ``common`` is the part of a yield's error, in events, that it shares with the same one in other
    categories.
    """

    fractions: dict[str, float]
    yields: dict[str, tuple[float, float, float]]
    common: dict[str, float]


def fitted_yields(mixture: Mixture, members: Membership) -> dict[str, tuple[float, float, float]]:
    """By component, the number of events and the ends of its 68% interval."""
    components, unit = members.components(), weight_per_event(mixture.weights)
    best, declared, found = (
        components.fit(),
        {background.name: background for background in mixture.backgrounds if background.is_declared},
        {},
    )
    for place, (name, count) in enumerate(members.counts().items()):
        if name == "signal" or name in declared or count > 0.5:
            further = declared[name].relative_error * count if name in declared else 0.0
            down, up = np.hypot(components.interval(place, best), further).tolist()
            found[name] = count / unit, max(count - down, 0.0) / unit, (count + up) / unit
    return found


def lost_jet_shares(lost: float) -> Array:
    """The chances that an event has lost none, one and both of its chains' jets."""
    return np.array([(1 - lost) ** 2, 2 * lost * (1 - lost), lost**2])


def best_combinations(signal: SignalDensity, mixture: Mixture, values: Array) -> EventFits:
    """Each event's likeliest objects and invisible momenta at one row of ``values``."""
    rows = signal.events.rows
    found = np.zeros((len(rows.owner), 2, RECONSTRUCTION_COLUMNS))
    ratios = signal.ratios(values[None], reconstructions=found)[0]
    as_cascade = ratios[:, CASCADE : CASCADE + 3] @ lost_jet_shares(signal.events.recipe.detector.lost_jet)
    best = np.lexsort((as_cascade, rows.owner))[np.cumsum(np.bincount(rows.owner)) - 1]
    found, ends = found[best], rows.slots[best]
    jets = np.append(rows.jet_slots, -1)[found[:, :, [UPPER_JET, LOWER_JET]].astype(int)]
    ends = np.where(found[:, :, SWAPPED, None] == 1, ends[:, :, ::-1], ends)
    invisible = found[:, :, MOMENTUM:] - rows.ends[best].sum(axis=2)
    invisible[..., 3] = np.sqrt(
        (invisible[..., :3] ** 2).sum(axis=-1) + signal.decay.chains(values)[:, N] ** 2
    )
    members = mixture.membership(ratios)
    return EventFits(
        members.costs, np.concatenate([jets, ends], axis=2).astype(np.int8), invisible, members.signal
    )


_FEW_LOST = 0.2  # of the chains' jets; squark pairs lose about half as many
# Two short chains lean on the production prior, and a jet's wrong pairings on the reference. The benchmark
# short_chain_bias measures what that costs where the detector is known.
OF_SINGLE_LEPTONS, _OF_DILEPTONS_ALONE = Allowance(0.02, 0.0, 0.02, 0.015), Allowance(0.02, 0.0, 0.0, 0.0)
_VALUES_AT_ONCE = 1 << 21
_NUISANCE_STEP = 0.02  # the largest change of a nuisance at which the cost is evaluated


@dataclass(frozen=True, eq=False)
class Likelihood(SmoothCost):
    """The ``category`` fits its own yields. What depends on the signal was learned at the values
    ``learned_at``.
    """

    name = symbol = latex = "likelihood"
    rise = r"$-2\,\Delta\ln L$"
    summary = (
        "Sums over every way to assign the jets and leptons and over the unseen momenta, allowing for the "
        "resolution, extra and lost jets, the cuts, and backgrounds."
    )
    ratio_prior = "X/Y and N/X"
    options = ("backgrounds", "built_in_backgrounds", "uncertainties", "hypothesis", "spin")

    category: CategoryModel
    learned_at: Array | None = None

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        if topology.visible[0][-1] != "lepton":
            return "it needs a lepton at the end of the first chain"
        if not set(topology.needs) <= {"lepton", *STEP_KINDS}:
            return "it needs massless visible particles: leptons, jets, b jets or photons"
        if columns is None:
            return None
        ends = columns.p4[columns.last_two()][:100, 0]
        is_lepton = np.equal(topology.visible[0][-2:], "lepton")
        is_heavy = invariant_mass(ends[:, is_lepton]).max(axis=-1) > 0.1 * invariant_mass(ends.sum(axis=1))
        if is_heavy.sum() > len(ends) / 2:
            return "its ring needs massless leptons, and most of these are heavy"
        return None

    @classmethod
    def build(cls, columns: Columns, weights: Array, setup: Setup) -> Self:
        return cls.together([(columns, weights, setup)])[0]

    @classmethod
    def together(cls, categories: Sequence[CostInputs]) -> Sequence[Self]:
        built = with_controls(list(CategoryModel.together(categories)), categories[0][2].controls)
        return [cls(*inputs, category) for inputs, category in zip(categories, built)]

    @property
    def allowance(self) -> Allowance | None:
        if not self.decay.topology.is_short:
            return None
        return OF_SINGLE_LEPTONS if self.decay.topology.has_single_leptons else _OF_DILEPTONS_ALONE

    @property
    def rows(self) -> Pairings:
        """The events, in one row for each choice of the chains' last two particles."""
        return self.category.events.rows

    @property
    def accepted(self) -> Acceptance:
        """The cuts to which it is normalised."""
        return self.category.events.reference.accepted

    def membership(self, values: Array) -> Membership:
        """Each event's shares in the components, at one row of ``values``."""
        return self.category.membership(values)

    def of_category(self, category: CategoryModel) -> Self:
        """The same likelihood, of another category."""
        setup = replace(self.setup, recipe=category.events.recipe)
        return replace(
            self,
            columns=category.events.columns,
            weights=category.weights,
            setup=setup,
            category=category,
        )

    def on(self, columns: Columns, weights: Array) -> Self:
        return self.of_category(self.category.with_events(self.category.events.of(columns), weights))

    def with_detector(self, detector: Detector) -> Self:
        """The same events, as measured by another detector."""
        return self.of_category(
            self.category.with_events(self.category.events.measured_by(detector), self.weights)
        )

    def with_decay(self, decay: Decay) -> Self:
        return replace(self, category=self.category.with_decay(decay), setup=replace(self.setup, decay=decay))

    def with_nuisances(self, names: tuple[str, ...]) -> Self:
        """With values that end in these nuisances."""
        setup = replace(self.setup, nuisances=names)
        return replace(self, category=self.category.with_signal(nuisances=names), setup=setup)

    def shifted(self, values: Array, shift: Mapping[str, float]) -> Array:
        """How much the cost changes at rows of ``values``, if the detector reads as far off as ``shift``."""
        step = _NUISANCE_STEP / max(*map(abs, shift.values()), 1e-9)
        free, sizes = self.with_nuisances(tuple(shift)), np.tile(list(shift.values()), (len(values), 1))
        values = values[:, : len(self.decay.masses) + len(self.decay.shapes)]
        up, down = (free(np.hstack([values, side * step * sizes])) for side in (1, -1))
        return np.asarray((down - up) / (2 * step))

    def with_background(self, name: str, sample: Sample, factor: float, values: Array) -> Self:
        """With one background's shape from another ``sample`` at these ``values``, and a ``factor`` on
        its yield.
        """
        shape = learn_shape(sample, self.category.signal, values)
        backgrounds = tuple(
            replace(background, shape=shape, factor=factor * background.factor)
            if isinstance(background, DeclaredComponent) and background.name == name
            else background
            for background in self.category.mixture.backgrounds
        )
        return self.of_category(self.category.with_mixture(backgrounds=backgrounds))

    def with_few_lost_jets(self) -> Self:
        """For comparing decays. If most jets may count as lost, a narrow Z fits the jets of any decay."""
        most_lost = max(_FEW_LOST, self.setup.recipe.detector.lost_jet)
        return self.of_category(self.category.with_mixture(most_lost=most_lost))

    @cached_property
    def _levels(self) -> dict[Level, Self]:
        """The others, each made once. Holding itself, it would keep its arrays until a rare collection."""
        return {}

    def at_level(self, level: Level) -> Self:
        if level == self.category.signal.level:
            return self
        if level not in self._levels:
            self._levels[level] = replace(self, category=self.category.with_signal(level=level))
        return self._levels[level]

    def guide(self) -> Self:
        return self.at_level("rough")

    def near(self, values: Array) -> Self:
        return self.at_level("quick")

    @classmethod
    def learned(
        cls, categories: Sequence[tuple[Self, Array]], like: Sequence[Self] | None = None
    ) -> Sequence[Self]:
        quick = [(cost.near(values).category, values) for cost, values in categories]
        members = [] if like else [category.members(values, 1 / len(quick)) for category, values in quick]
        learned = [
            (category.learned(values, like[k].category if like else topped_up(members, k)), values)
            for k, (category, values) in enumerate(quick)
        ]
        if len(quick) > 1:  # a small category cannot tell its own shares of lost jets and chains
            states = np.array(
                [category.membership(values).state[: SIGNAL_LIKE + 1] for category, values in quick]
            )
            common = tuple(
                np.average(states[:, :SIGNAL_LIKE], axis=0, weights=states[:, SIGNAL_LIKE]).tolist()
            )
            shares = like[0].category.mixture.shares if like else common
            learned = [(category.with_mixture(shares=shares), values) for category, values in learned]
        return [
            replace(cost, category=category, learned_at=values).at_level(cost.category.signal.level)
            for (cost, values), category in zip(
                categories, with_shared_yields(learned, categories[0][0].setup.controls)
            )
        ]

    def stored(self) -> dict[str, Any]:
        reference = self.category.events.reference
        return {
            "at": self.learned_at,
            "recoil": (reference.recoil, reference.unseen_jet),
            "jet_energy": self.category.mixture.jet_energy,
            "shares": self.category.mixture.shares,
        }

    def _as_stored(self, stored: Mapping[str, Any]) -> Self:
        """With the recoil, the jets' energy and the shares that were ``stored``."""
        category, events = self.category, self.category.events
        if recoil := stored.get("recoil"):
            reference = events.reference._replace(recoil=recoil[0], unseen_jet=recoil[1])
            category = category.with_events(events.against(reference), self.weights)
        return self.of_category(
            category.with_mixture(jet_energy=stored.get("jet_energy", 0.0), shares=stored.get("shares", ()))
        )

    @classmethod
    def restored(cls, categories: Sequence[Self], stored: Sequence[Mapping[str, Any]]) -> Sequence[Self]:
        like = [cost._as_stored(learned) for cost, learned in zip(categories, stored)]
        places = [learned.get("at") for learned in stored]
        return (
            like
            if places[0] is None
            else cls.learned([(cost, np.asarray(at)) for cost, at in zip(categories, places)], like)
        )

    def clearings(self, values: Array) -> Iterator[Self]:
        members = self.category.membership(values)
        counts = members.counts()
        size = max(counts["signal"] / self.weights.mean(), FEWEST_SIGNAL)
        if self.setup.backgrounds:  # one may be a cascade itself, whose masses then draw every search
            explained = sum(members.chance(background.name) for background in self.setup.backgrounds)
            if len(left := np.flatnonzero(explained + members.chance("signal") < 0.5)) > FEWEST_SIGNAL:
                yield self.take(left)
        for component in (
            background
            for background in self.category.mixture.backgrounds
            if counts[background.name] > counts["signal"]
        ):
            if (rows := component.clearing(self.category.events, size)) is not None:
                yield self.take(rows)

    @cached_property
    def signal_chance(self) -> Array:
        return self.category.signal_chance

    def __call__(self, values: Array) -> Array:
        per_row = CASES * len(self.weights)
        return in_batches(lambda rows: self.with_densities(rows)[0], values, per_row, _VALUES_AT_ONCE)

    def with_densities(self, values: Array) -> tuple[Array, Array]:
        chains = self.decay.chains(values)
        costs, densities = self.category.mixture.costs(self.category.signal.ratios(values, chains))
        return costs + self.setup.prior_share * self.decay.scale_prior(chains), densities

    def per_event(self, values: Array) -> Array:
        return self.category.membership(values).costs

    def events(self, values: Array) -> EventFits:
        return best_combinations(self.category.signal, self.category.mixture, values)

    def signal_size(self, values: Array) -> float:
        return float(self.category.membership(values).chance("signal") @ self.weights)

    def composition(self, values: Array) -> Composition:
        """The shares and the yields of the components at one row of ``values``."""
        members, mixture = self.category.membership(values), self.category.mixture
        yields = fitted_yields(mixture, members)
        common = {
            background.name: background.common_error * yields[background.name][0]
            for background in mixture.backgrounds
            if background.is_declared
        }
        return Composition(members.fractions(), yields, common)

    def described_backgrounds(self) -> list[dict[str, Any]]:
        """Each has the yield that its declaration and the other regions predict, with its relative error."""
        found = []
        for part in (
            part for part in self.category.mixture.backgrounds if isinstance(part, DeclaredComponent)
        ):
            strength, rate = part.prior(np.ones(len(self.weights)))
            prediction = [strength / rate, strength**-0.5] if strength >= 1 else None
            found.append(part.background.describe() | {"prediction": prediction})
        return found

    def for_ranking(self, values: Array) -> Self:
        return self.of_category(self.category.for_ranking(values)).near(values)

    def scores(self, values: Array) -> Array:
        by_row = np.nan_to_num(self.category.signal.ratios(values[None])[0], posinf=0.0)
        ratios = np.add.reduceat(by_row, self.rows.starts).T
        cascade = lost_jet_shares(self.setup.recipe.detector.lost_jet) @ ratios[CASCADE : CASCADE + 3]
        if not self.decay.topology.has_single_leptons:  # mixed events keep their dileptons
            cascade = cascade / (ratios[CASCADE_WITHOUT_MET + 2] + 1e-3)
        return np.asarray(np.log(0.1 + 0.9 * cascade))

    def misfit(self, values: Array) -> Misfit:
        return misfit(self.category.signal, self.category.mixture, self.category.membership(values), values)

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        yield from self.accepted.notes


def composition_of(cost: Summed[Likelihood], values: Array) -> Composition:
    """The composition of all categories together."""
    found = [part.composition(apparent) for part, apparent in cost.at(values)]
    sizes = [np.count_nonzero(part.weights) for part in cost.parts]
    fractions = {
        name: float(np.average([composition.fractions[name] for composition in found], weights=sizes))
        for name in found[0].fractions
    }
    yields = {}
    for name in dict.fromkeys(name for composition in found for name in composition.yields):
        value, low, high = np.array(
            [composition.yields[name] for composition in found if name in composition.yields]
        ).T
        common = np.array([composition.common.get(name, 0.0) for composition in found])
        shared = common.sum() ** 2 - common @ common
        down, up = (math.sqrt(side @ side + shared) for side in (value - low, high - value))
        total = float(value.sum())
        yields[name] = total, max(total - down, 0.0), total + up
    return Composition(fractions, yields, {})
