"""The paper's ξ², as a sum over the events of a loss of each one's least mismatch."""

from abc import abstractmethod
from collections.abc import Iterator, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.shells import LEAST_XI2, SUMMED_XI2
from coffea_massfit.model.costs import Cost, EventFits, Setup, in_batches
from coffea_massfit.model.decay import Cascade
from coffea_massfit.model.masses import read_masses
from coffea_massfit.sample.accumulator import Sample, cached, columns_of, recipe_of
from coffea_massfit.sample.assembly import without_responses
from coffea_massfit.sample.columns import Columns
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology
from coffea_massfit.webber.relative import RelativeXi2
from coffea_massfit.webber.solving import Solver, bare_candidates


class MismatchCost(Cost):
    """A cost that solves each event for its invisible momenta."""

    @cached_property
    def corrected(self) -> Columns:
        """The events without the detector's responses."""
        return without_responses(self.columns, self.setup.recipe)

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """What gives each event's ξ² or χ²."""

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        return RelativeXi2.why_not_applicable(topology, columns)

    @abstractmethod
    def loss(self, mismatches: Array) -> Array:
        """What an event with this mismatch adds to the cost."""

    def guide(self) -> RelativeXi2:
        weights = self.weights / self.weights[self.weights > 0].mean()
        return RelativeXi2.build(self.columns, weights, replace(self.setup, cap=None, summed=False)).guide()

    def __call__(self, values: Array) -> Array:
        return in_batches(
            lambda rows: (self.loss(self.solver(rows)) * self.weights).sum(axis=1), values, len(self.weights)
        )

    def per_event(self, values: Array) -> Array:
        return self.loss(self.solver(values[None])[0])

    def events(self, values: Array) -> EventFits:
        return self.solver.events(values)


BIASED = "The plain ξ² is biased towards low masses on real jets; measure with relative_xi2."


@dataclass(frozen=True, eq=False)
class Xi2(MismatchCost):
    """Σ min(ξ², cap) over events."""

    name, symbol, latex = "xi2", "ξ²", r"$\xi^2$"
    rise = r"$\Delta\xi^2$ / (100 GeV)$^4$"
    summary = (
        "The method of B. Webber, arXiv:0907.5307, for comparison only: solves each event for its unseen "
        "momenta, and adds up their squared mismatch with the masses. It knows no errors, so badly "
        "measured events pull it. " + BIASED
    )
    options = ("cap", "combinations", "xi2_max", "constraint_scale")
    is_probabilistic = False
    least_score = RelativeXi2.least_score

    @classmethod
    def build(cls, columns: Columns, weights: Array, setup: Setup) -> Self:
        """With weights that average 1, as the paper's sum has one term per event."""
        return cls(columns, weights / weights[weights > 0].mean() if len(weights) else weights, setup)

    @cached_property
    def solver(self) -> Solver:
        columns, topology = self.corrected, self.decay.topology
        kind = SUMMED_XI2 if self.setup.summed else LEAST_XI2
        return Solver(columns, topology, bare_candidates(columns, topology), kind, self.setup.threads)

    def loss(self, mismatches: Array) -> Array:
        return mismatches if self.setup.cap is None else np.minimum(mismatches, self.setup.cap)

    def scores(self, values: Array) -> Array:
        return np.asarray(-replace(self.solver, kind=LEAST_XI2)(values[None])[0])

    def competing_cost(self, least: float, leeway: float = 1.0) -> float:
        return least + leeway * min(0.1 * least, self.setup.cap or np.inf)

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        yield BIASED
        terms = np.sort((self.per_event(values) * self.weights)[self.weights > 0])
        few = min(max(len(terms) // 12, 1), max(len(terms) // 100, 3))
        if len(terms) >= 8 and terms.sum() > 1e-3 and (share := terms[-few:].sum() / terms.sum()) > 0.5:
            yield (
                f"A few events dominate ξ²: {few} of {len(terms)} give {share:.0%} of it. "
                "Cap each event's term (cap)."
            )


def xi2(sample: Sample, masses: Any, *, combinations: str = "best") -> Array:
    """Each event's ξ² in (100 GeV)⁴: the paper's eq. 2.13, unweighted.

    Args:
        sample: The events.
        masses: Z, Y, X, N in GeV; or eight masses for unequal chains, the electron chain's first.
        combinations: ``"best"`` takes each event's best combination, and ``"sum"`` adds up all.

    Examples:
        >>> import coffea_massfit as mf
        >>> sample = mf.generate((540, 177, 143, 96), 10, seed=1).sample()
        >>> bool(mf.xi2(sample, (540, 177, 143, 96)).max() < 1e-10)
        True
    """
    summed = combinations != "best" and choose("combinations", combinations, ("best", "sum")) == "sum"

    def prepare() -> list[tuple[tuple[str, ...], Xi2]]:
        setups = (
            Setup(recipe_of(sample), Cascade(t), summed=summed)
            for t in (sample.topology, sample.topology.untied())
        )
        return [(s.decay.masses, Xi2(columns_of(sample), np.ones(len(sample)), s)) for s in setups]

    tied, untied = cached(sample, "summed xi2" if summed else "xi2", prepare)
    names, cost = untied if isinstance(masses, Sized) and len(masses) > len(tied[0]) else tied
    return cost.per_event(read_masses(masses, names))
