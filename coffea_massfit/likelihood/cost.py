"""The likelihood as a cost: −2 ln L relative to the reference, summed over the categories of events."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASCADE, CASCADE_WITHOUT_MET, CASES
from coffea_massfit.kinematics.fourvectors import invariant_mass
from coffea_massfit.likelihood.category import FEWEST_SIGNAL, Category
from coffea_massfit.likelihood.diagnostics import best_combinations, fitted_yields, lost_jet_shares, misfit
from coffea_massfit.likelihood.preparation.pairings import STEP_KINDS
from coffea_massfit.model.cost_interface import EventFits, Misfit, Setup, SmoothCost, in_batches
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.decays.quadratures import Level
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.topology import Topology

_FEW_LOST = 0.2  # of the chains' jets; squark pairs lose about half as many
_VALUES_AT_ONCE = 1 << 21
_MODEL_ERROR = 0.02  # of Y: how far uncalibrated fits of large samples can miss


@dataclass(frozen=True, eq=False)
class Likelihood(SmoothCost):
    """The ``categories`` share the masses, and each fits its own yields. Their events follow each other in
    ``columns``.

    What depends on the signal was learned at the values ``learned_at``.
    """

    name = symbol = latex = "likelihood"
    rise = r"$-2\,\Delta\ln L$"
    summary = (
        "Sums over every way to assign the jets and leptons and over the unseen momenta, allowing for the "
        "resolution, extra and lost jets, the cuts, and backgrounds."
    )
    ratio_prior = "X/Y and N/X; four pseudo-counts steady the shares of lost jets and incomplete events"
    options = ("backgrounds", "uncertainties", "hypothesis", "spin")

    categories: tuple[Category, ...]
    learned_at: Array | None = None

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        if topology.visible[0][-1] != "lepton":
            return "it needs two leptons at the end of the first chain"
        if not set(topology.needs) <= {"lepton", *STEP_KINDS}:
            return "it needs massless visible particles: leptons, jets, b jets or photons"
        if columns is None:
            return None
        ends = columns.p4[columns.last_two()][:100, 0]
        is_heavy = invariant_mass(ends).max(axis=-1) > 0.1 * invariant_mass(ends.sum(axis=1))
        if is_heavy.sum() > len(ends) / 2:
            return "its ring needs massless leptons, and most of these are heavy"
        return None

    @classmethod
    def build(cls, columns: Columns, weights: Array, setup: Setup) -> Self:
        return cls(columns, weights, setup, (Category.build(columns, weights, setup),))

    @property
    def category(self) -> Category:
        """The only one, for what knows no more than one."""
        (only,) = self.categories
        return only

    def of_category(self, category: Category) -> Self:
        """The likelihood of this category alone."""
        setup = replace(self.setup, recipe=category.events.recipe)
        return replace(
            self,
            columns=category.events.columns,
            weights=category.weights,
            setup=setup,
            categories=(category,),
        )

    def _each(self, change: Callable[[Category], Category], **fields: Any) -> Self:
        """With that change of every category, and these fields of its own."""
        return replace(self, categories=tuple(map(change, self.categories)), **fields)

    def on(self, columns: Columns, weights: Array) -> Self:
        return self.of_category(self.category.with_events(self.category.events.of(columns), weights))

    def with_detector(self, detector: Detector) -> Self:
        """The same events, as measured by another detector."""
        return self.of_category(
            self.category.with_events(self.category.events.measured_by(detector), self.weights)
        )

    def with_decay(self, decay: Decay) -> Self:
        return self._each(lambda own: own.with_decay(decay), setup=replace(self.setup, decay=decay))

    def with_nuisances(self, names: tuple[str, ...]) -> Self:
        """With values that end in these nuisances."""
        return self._each(
            lambda own: own.with_signal(nuisances=names), setup=replace(self.setup, nuisances=names)
        )

    def with_few_lost_jets(self) -> Self:
        """For comparing decays. A narrow Z that may give up most jets would fit those of any decay."""
        return self._each(
            lambda own: own.with_mixture(most_lost=max(_FEW_LOST, own.events.recipe.detector.lost_jet))
        )

    @cached_property
    def _levels(self) -> dict[Level, Self]:
        """The others, each made once. Holding itself, it would keep its arrays until a rare collection."""
        return {}

    def at_level(self, level: Level) -> Self:
        if level == self.categories[0].signal.level:
            return self
        if level not in self._levels:
            self._levels[level] = self._each(lambda own: own.with_signal(level=level))
        return self._levels[level]

    def guide(self) -> Self:
        return self.at_level("rough")

    def near(self, values: Array) -> Self:
        return self.at_level("quick")

    def learned(self, values: Array, like: Self | None = None) -> Self:
        others = like.categories if like else (None,) * len(self.categories)
        categories = tuple(
            own.learned(values, other) for own, other in zip(self.near(values).categories, others)
        )
        return replace(self, categories=categories, learned_at=values).at_level(
            self.categories[0].signal.level
        )

    def stored(self) -> dict[str, Any]:
        reference = self.category.events.reference
        return {
            "at": self.learned_at,
            "recoil": (reference.recoil, reference.unseen_jet),
            "jet_energy": self.category.mixture.jet_energy,
        }

    def restored(self, stored: Mapping[str, Any]) -> Self:
        category, events = self.category, self.category.events
        if recoil := stored.get("recoil"):
            reference = events.reference._replace(recoil=recoil[0], unseen_jet=recoil[1])
            category = category.with_events(events.against(reference), self.weights)
        like = self.of_category(category.with_mixture(jet_energy=stored.get("jet_energy", 0.0)))
        return like if stored["at"] is None else self.learned(stored["at"], like)

    def clearings(self, values: Array) -> Iterator[Self]:
        for category in self.categories:
            counts, events = category.membership(values).counts(), category.events
            size = max(counts["signal"] / category.weights.mean(), FEWEST_SIGNAL)
            for own in (own for own in category.mixture.backgrounds if counts[own.name] > counts["signal"]):
                if (rows := own.clearing(events, size)) is not None:
                    yield self.of_category(category).on(events.columns.take(rows), category.weights[rows])

    @cached_property
    def signal_chance(self) -> Array:
        return np.concatenate([own.signal_chance for own in self.categories])

    def __call__(self, values: Array) -> Array:
        per_row = CASES * len(self.weights)
        return in_batches(lambda rows: self.with_densities(rows)[0], values, per_row, _VALUES_AT_ONCE)

    def with_densities(self, values: Array) -> tuple[Array, Array]:
        chains = self.decay.chains(values)
        costs, densities = zip(
            *(own.mixture.costs(own.signal.ratios(values, chains)) for own in self.categories)
        )
        return sum(costs, self.decay.scale_prior(chains)), np.hstack(densities)

    def per_event(self, values: Array) -> Array:
        return np.concatenate([own.membership(values).costs for own in self.categories])

    def events(self, values: Array) -> EventFits:
        fits = [vars(best_combinations(own.signal, own.mixture, values)) for own in self.categories]
        return EventFits(**{name: np.concatenate([own[name] for own in fits]) for name in fits[0]})

    def signal_size(self, values: Array) -> float:
        return sum(float(own.membership(values).chance("signal") @ own.weights) for own in self.categories)

    def composition(self, values: Array) -> tuple[dict[str, float], dict[str, tuple[float, float, float]]]:
        members = self.category.membership(values)
        return members.fractions(), fitted_yields(self.category.mixture, members)

    def for_ranking(self, values: Array) -> Self:
        return self.of_category(self.category.for_ranking(values)).near(values)

    def scores(self, values: Array) -> Array:
        by_row = np.nan_to_num(self.category.signal.ratios(values[None])[0], posinf=0.0)
        ratios = np.add.reduceat(by_row, self.category.events.rows.starts).T
        cascade = lost_jet_shares(self.setup.recipe.detector.lost_jet) @ ratios[CASCADE : CASCADE + 3]
        return np.asarray(np.log(0.1 + 0.9 * cascade / (ratios[CASCADE_WITHOUT_MET + 2] + 1e-3)))

    def misfit(self, values: Array) -> Misfit:
        return misfit(self.category.signal, self.category.membership(values), values)

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        for category in self.categories:
            yield from category.events.reference.accepted.notes
        if relative_error is None or not self.setup.recipe.detector.met_follows_objects:
            return
        if relative_error < _MODEL_ERROR:
            yield (
                "The statistical error is so small that the uncalibrated model's own "
                "(docs/accuracy.md) can exceed it."
            )
