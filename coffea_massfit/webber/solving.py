"""Each event's least mismatch over its combinations, from its D and E."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.shells import LEAST_CHI2, SUMMED_XI2, WORK_SHAPE, Candidates, mismatch
from coffea_massfit.kinematics.xi2 import MOST_ROWS, Tiles, make_tiles, xi2_table
from coffea_massfit.model.costs import EventFits, useful_threads
from coffea_massfit.model.masses import by_chain
from coffea_massfit.resources import require_memory, run_in_ranges
from coffea_massfit.sample.columns import Columns
from coffea_massfit.settings.topology import Topology

_NO_DETAILS = np.zeros((0, 11))


def bare_candidates(columns: Columns, topology: Topology) -> Candidates:
    """Without the errors, which only χ² reads."""
    first, second = topology.swappable
    return Candidates(
        columns.D,
        columns.E,
        columns.p4,
        columns.slots,
        columns.offsets,
        topology.steps,
        (1 + first, 1 + second),
        met_columns=np.zeros((0, 8, 2)),
        sigma=columns.resolution,
        extra_sigma=columns.resolution,
        met_covariance=columns.met_covariance,
        follows=0.0,
        parent_sigma=0.0,
    )


@dataclass(frozen=True, eq=False)
class Solver:
    """It finds one ``kind`` of mismatch for the ``candidates`` of these ``columns``.

    With ``lower_steps`` it leaves any fourth step out. ξ² of three steps in both chains takes a vectorised
    kernel.
    """

    columns: Columns
    topology: Topology
    candidates: Candidates
    kind: int
    threads: int = 1
    lower_steps: bool = False

    @cached_property
    def _tiles(self) -> Tiles | None:
        """The events' D and E, laid out for that kernel, if it applies."""
        columns, steps, (first, second) = self.columns, self.topology.steps, self.topology.masses
        if self.kind == LEAST_CHI2 or steps[1] < 3 or (steps[0] > 3 and not self.lower_steps):
            return None
        require_memory(len(columns.slots) * MOST_ROWS * 8, "ξ² on this sample")
        return make_tiles(
            columns.D,
            columns.E,
            columns.p4,
            columns.met,
            columns.slots,
            columns.offsets,
            first[-4:] == second[-4:],
        )

    def __call__(self, values: Array, details: Array = _NO_DETAILS) -> Array:
        """Shaped (rows of values, events). ``details`` get each event's best combination."""
        chains, tiles = by_chain(values, self.topology), self._tiles
        out, count = np.empty((len(chains), len(self.candidates.p4))), len(chains) * len(self.candidates.D)
        if tiles is None or len(details):

            def solve(start: int, stop: int) -> None:
                mismatch(self.candidates, chains, self.kind, start, stop, np.zeros(WORK_SHAPE), out, details)

            run_in_ranges(solve, out.shape[1], useful_threads(self.threads, 1e-7 * count))
        else:
            first, second = self.topology.swappable

            def solve(start: int, stop: int) -> None:
                xi2_table(
                    *tiles, chains, (float(first), float(second)), self.kind == SUMMED_XI2, start, stop, out
                )

            run_in_ranges(solve, len(tiles.first_block) - 1, useful_threads(self.threads, 3e-9 * count))
        return out

    def events(self, values: Array) -> EventFits:
        """Each event's mismatch and best reconstruction, at one row of ``values``."""
        best = np.full((len(self.columns), 11), np.nan)
        best[:, 0] = self.columns.offsets[:-1]
        found = self(values[None], best)[0]
        slots = self.columns.slots[best[:, 0].astype(int)]
        slots = np.where(best[:, 1:3, None] == 1, slots[:, :, [0, 1, 3, 2]], slots)
        return EventFits(found, slots, best[:, 3:].reshape(-1, 2, 4))
