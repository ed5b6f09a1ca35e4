"""The paper's ξ²."""

from collections.abc import Iterator, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.lanes import LANES
from coffea_massfit.kinematics.shells import LEAST_XI2, SUMMED_XI2
from coffea_massfit.kinematics.xi2 import MOST_ROWS, Tiles, make_tiles, xi2_per_event, xi2_totals
from coffea_massfit.model.costs.interface import Setup, useful_threads
from coffea_massfit.model.costs.mismatch import MismatchCost
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.parameters.masses import by_chain, mass_index, read_masses
from coffea_massfit.resources import require_memory, run_in_ranges
from coffea_massfit.sample.accumulator import Sample, cached, columns_of, recipe_of
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.base import choose


@dataclass(frozen=True, eq=False)
class Xi2(MismatchCost):
    """Σ min(ξ², cap) over events. Two three-step chains take the vectorised kernel.

    If it ``is_robust`` it is Σ ξ^½, in which no single event can make a minimum narrow.
    """

    name, symbol, latex = "xi2", "ξ²", r"$\xi^2$"
    rise = r"$\Delta\xi^2$ / (100 GeV)$^4$"
    summary = (
        "The method of B. Webber, arXiv:0907.5307, for comparison only: solves each event for its unseen "
        "momenta, and adds up their squared mismatch with the masses. It knows no errors, so badly "
        "measured events pull it."
    )
    options = ("cap", "combinations", "xi2_max", "constraint_scale")
    is_probabilistic = False

    is_robust: bool = False

    @classmethod
    def build(cls, columns: Columns, weights: Array, setup: Setup) -> Self:
        """With weights that average 1, as the paper's sum has one term per event."""
        return cls(columns, weights / weights[weights > 0].mean() if len(weights) else weights, setup)

    @property
    def kind(self) -> int:
        return SUMMED_XI2 if self.setup.summed else LEAST_XI2

    @cached_property
    def seconds(self) -> float:
        return len(self.columns.slots) * (5e-9 if self._is_tiled else 8e-8)

    @cached_property
    def _is_tiled(self) -> bool:
        """Whether the vectorised kernel applies."""
        return self.decay.topology.steps == (3, 3)

    @cached_property
    def _cap(self) -> float:
        """The most that an event adds, in (100 GeV)⁴."""
        return np.inf if self.setup.cap is None or self.is_robust else float(self.setup.cap)

    @cached_property
    def _swaps(self) -> tuple[float, float]:
        """Per chain, 1 if its last two particles can swap."""
        first, second = self.decay.topology.swappable
        return float(first), float(second)

    @cached_property
    def _index(self) -> Array:
        """The place of each chain's masses among the values, shaped (2, 5)."""
        return mass_index(self.decay.topology)

    def loss(self, mismatches: Array) -> Array:
        return np.minimum(mismatches**0.25 if self.is_robust else mismatches, self._cap)

    @cached_property
    def _tiles(self) -> Tiles:
        """The events' D and E, laid out for that kernel."""
        columns, (first, second) = self.corrected, self.decay.topology.masses
        require_memory(len(columns.slots) * MOST_ROWS * 8, "ξ² on this sample")
        return make_tiles(
            columns.D, columns.E, columns.p4, columns.met, columns.slots, columns.offsets, first == second
        )

    @cached_property
    def _lane_weights(self) -> Array:
        """The weights in the tiles' order, shaped (tiles, lanes)."""
        return np.pad(self.weights[self._tiles.order], (0, -len(self.weights) % LANES)).reshape(-1, LANES)

    def __call__(self, values: Array) -> Array:
        if not self._is_tiled:
            return super().__call__(values)
        tiles, weights, chains = self._tiles, self._lane_weights, by_chain(values, self.decay.topology)
        out = np.empty((len(weights), len(chains)))

        def work(start: int, stop: int) -> None:
            xi2_totals(
                tiles,
                chains,
                self._swaps,
                self.setup.summed,
                weights,
                self._cap,
                self.is_robust,
                start,
                stop,
                out,
            )

        run_in_ranges(work, len(weights), useful_threads(self.setup.threads, self.seconds * len(chains)))
        return np.asarray(out[0] if len(out) == 1 else out.sum(axis=0))

    def per_event(self, values: Array) -> Array:
        if not self._is_tiled:
            return super().per_event(values)
        out = xi2_per_event(*self._tiles, values.take(self._index), self._swaps, self.setup.summed)
        return out if self._cap == np.inf else self.loss(out)

    def competing_cost(self, least: float) -> float:
        return 1.1 * least if self._cap == np.inf else least + min(0.1 * least, self._cap)

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        terms = np.sort((self.per_event(values) * self.weights)[self.weights > 0])
        few = min(max(len(terms) // 12, 1), max(len(terms) // 100, 3))
        if len(terms) >= 8 and terms.sum() > 1e-3 and (share := terms[-few:].sum() / terms.sum()) > 0.5:
            yield (
                f"A few events dominate ξ²: {few} of {len(terms)} give {share:.0%} of it. "
                "Cap each event's term (cap), or use the likelihood."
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
