"""The paper's ξ²."""

from collections.abc import Iterator, Sized
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.lanes import LANES
from coffea_massfit.kinematics.shells import LEAST_XI2, SUMMED_XI2
from coffea_massfit.kinematics.xi2 import MOST_ROWS, Tiles, make_tiles, xi2_per_event, xi2_totals
from coffea_massfit.model.cost import Setup
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.masses import by_chain, mass_index, read_masses
from coffea_massfit.model.shells import MismatchCost, bare_candidates
from coffea_massfit.resources import require_memory, run_in_ranges
from coffea_massfit.sample.accumulator import Sample, cached, columns_of, recipe_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.settings.base import choose


class Xi2(MismatchCost):
    """Σ min(ξ², cap) over events. Two three-step chains take the vectorised kernel."""

    name, symbol, latex = "xi2", "ξ²", r"$\xi^2$"
    rise = r"$\Delta\xi^2$ / (100 GeV)$^4$"
    summary = (
        "The method of B. Webber, arXiv:0907.5307, for comparison only: solves each event for its unseen "
        "momenta, and adds up their squared mismatch with the masses. It knows no errors, so badly "
        "measured events pull it."
    )
    options, terrain = ("cap", "combinations", "xi2_max", "constraint_scale"), "needled"
    is_probabilistic = False

    def __init__(self, columns: Columns, weights: Array, setup: Setup) -> None:
        # The paper's sum has one term per event, so the weights average 1.
        super().__init__(columns, weights / weights[weights > 0].mean() if len(weights) else weights, setup)
        topology, summed = setup.decay.topology, setup.summed
        self._summed, self._cap = summed, np.inf if setup.cap is None else float(setup.cap)
        self._softened, self._index = False, mass_index(topology)
        self._is_tiled = topology.steps == (3, 3)
        self._identical = topology.masses[0] == topology.masses[1]
        self._swaps = float(topology.swappable[0]), float(topology.swappable[1])
        self.candidates = bare_candidates(columns, topology)
        self.kind = SUMMED_XI2 if summed else LEAST_XI2
        self.seconds = len(columns.slots) * (5e-9 if self._is_tiled else 8e-8)

    def softened(self) -> Self:
        """Σ ξ^½, in which no single event can narrow a basin to a needle."""
        other = copy(self)
        other._softened, other._cap = True, np.inf
        return other

    def loss(self, mismatches: Array) -> Array:
        return np.minimum(mismatches**0.25 if self._softened else mismatches, self._cap)

    @cached_property
    def _tiles(self) -> Tiles:
        columns = self.columns
        require_memory(len(columns.slots) * MOST_ROWS * 8, "ξ² on this sample")
        return make_tiles(
            columns.D, columns.E, columns.p4, columns.met, columns.slots, columns.offsets, self._identical
        )

    @cached_property
    def _lane_weights(self) -> Array:
        return np.pad(self.weights[self._tiles.order], (0, -len(self.weights) % LANES)).reshape(-1, LANES)

    def __call__(self, values: Array) -> Array:
        if not self._is_tiled:
            return super().__call__(values)
        tiles, weights, chains = self._tiles, self._lane_weights, by_chain(values, self.decay.topology)
        out = np.empty((len(weights), len(chains)))

        def work(start: int, stop: int) -> None:
            xi2_totals(
                tiles, chains, self._swaps, self._summed, weights, self._cap, self._softened, start, stop, out
            )

        run_in_ranges(work, len(weights), self.worth_threads(len(chains)))
        return np.asarray(out[0] if len(out) == 1 else out.sum(axis=0))

    def per_event(self, values: Array) -> Array:
        if not self._is_tiled:
            return super().per_event(values)
        out = xi2_per_event(*self._tiles, values.take(self._index), self._swaps, self._summed)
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
