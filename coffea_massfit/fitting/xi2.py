"""The paper's ξ²."""

from collections.abc import Sized
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from coffea_massfit.fitting.mismatch import MismatchCost, bare_candidates
from coffea_massfit.fitting.spectrum import mass_index, read_masses
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.lanes import LANES
from coffea_massfit.kinematics.shells import LEAST_XI2, SUMMED_XI2
from coffea_massfit.kinematics.xi2 import MOST_ROWS, Tiles, make_tiles, xi2_per_event, xi2_totals
from coffea_massfit.resources import require_memory, run_in_ranges
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.sample.columns import Columns
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology


class Xi2(MismatchCost):
    """Σ min(ξ², cap) over events. Two three-step chains take the vectorised kernel."""

    def __init__(
        self,
        columns: Columns,
        weights: Array,
        topology: Topology,
        summed: bool,
        cap: float | None,
        threads: int,
    ) -> None:
        self.columns, self.weights, self.threads = columns, weights, threads
        self._options = topology, summed, cap, threads
        self._summed, self._cap = summed, np.inf if cap is None else float(cap)
        self._softened = False
        self._is_tiled = topology.steps == (3, 3)
        self._identical = topology.masses[0] == topology.masses[1]
        self._swaps = float(topology.swappable[0]), float(topology.swappable[1])
        self.candidates = bare_candidates(columns, topology)
        self.kind = SUMMED_XI2 if summed else LEAST_XI2
        self.seconds = len(columns.slots) * (5e-9 if self._is_tiled else 8e-8)

    def on(self, columns: Columns, weights: Array) -> "Xi2":
        return Xi2(columns, weights, *self._options)

    def softened(self) -> "Xi2":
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

    def __call__(self, chains: Array) -> Array:
        if not self._is_tiled:
            return super().__call__(chains)
        tiles, weights = self._tiles, self._lane_weights
        out = np.empty((len(weights), len(chains)))

        def work(start: int, stop: int) -> None:
            xi2_totals(
                tiles, chains, self._swaps, self._summed, weights, self._cap, self._softened, start, stop, out
            )

        run_in_ranges(work, len(weights), self.worth_threads(self.threads, len(chains)))
        return np.asarray(out[0] if len(out) == 1 else out.sum(axis=0))

    def per_event(self, chains: Array) -> Array:
        if not self._is_tiled:
            return super().per_event(chains)
        out = xi2_per_event(*self._tiles, chains, self._swaps, self._summed)
        return out if self._cap == np.inf else self.loss(out)


def xi2(sample: Sample, masses: Any, *, combinations: str = "best") -> Array:
    """Each event's ξ² in (100 GeV)⁴: the paper's eq. 2.13, unweighted.

    ``masses`` is Z, Y, X, N; or eight masses for unequal chains, the electron chain's first.
    ``combinations="sum"`` adds up all of an event's combinations instead of taking the best.

    >>> import coffea_massfit as mf
    >>> sample = mf.generate((540, 177, 143, 96), 10, seed=1).sample()
    >>> bool(mf.xi2(sample, (540, 177, 143, 96)).max() < 1e-10)
    True
    """
    summed = combinations != "best" and choose("combinations", combinations, ("best", "sum")) == "sum"

    def prepare() -> list[tuple[Topology, int, Array, Xi2]]:
        weights = np.ones(len(sample))
        return [
            (t, len(t.names), mass_index(t), Xi2(sample._columns, weights, t, summed, None, threads=1))
            for t in (sample.topology, sample.topology.untied())
        ]

    tied, untied = sample._cached("summed xi2" if summed else "xi2", prepare)
    topology, size, index, cost = untied if isinstance(masses, Sized) and len(masses) > tied[1] else tied
    padded = np.zeros(size + 1)  # index −1 stands for an absent mass
    padded[:size] = read_masses(masses, topology, ordered=False)
    return cost.per_event(padded.take(index))
