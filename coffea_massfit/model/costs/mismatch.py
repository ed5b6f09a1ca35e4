"""The part that ξ² and χ² share: each event's least mismatch over its combinations."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.shells import WORK_SHAPE, Candidates, mismatch
from coffea_massfit.model.costs.interface import Cost, EventFits, useful_threads
from coffea_massfit.model.parameters.masses import by_chain
from coffea_massfit.resources import run_in_ranges
from coffea_massfit.sample.building.resolutions import without_responses
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.topology import Topology

_NO_DETAILS = np.zeros((0, 11))
_VALUES_AT_ONCE = 1 << 22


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


class MismatchCost(Cost):
    """A cost that solves each event for its invisible momenta."""

    @cached_property
    def corrected(self) -> Columns:
        """The events without the detector's responses."""
        return without_responses(self.columns, self.setup.recipe)

    @cached_property
    def candidates(self) -> Candidates:
        """The events, as the kernel takes them."""
        return bare_candidates(self.corrected, self.decay.topology)

    @property
    @abstractmethod
    def kind(self) -> int:
        """Which mismatch the kernel computes."""

    @classmethod
    def why_not_applicable(cls, topology: Topology, columns: Columns | None) -> str | None:
        return "it needs to know each chain's length" if topology.optional_step else None

    @abstractmethod
    def loss(self, mismatches: Array) -> Array:
        """What an event with this mismatch adds to the cost."""

    def mismatches(
        self, values: Array, details: Array = _NO_DETAILS, candidates: Candidates | None = None
    ) -> Array:
        """Each event's ξ² or χ², shaped (rows of values, events). ``details`` get its best combination."""
        chains = by_chain(values, self.decay.topology)
        candidates = candidates or self.candidates
        out = np.empty((len(chains), len(candidates.p4)))

        def work(start: int, stop: int) -> None:
            mismatch(candidates, chains, self.kind, start, stop, np.zeros(WORK_SHAPE), out, details)

        run_in_ranges(work, out.shape[1], useful_threads(self.setup.threads, self.seconds * len(chains)))
        return out

    def __call__(self, values: Array) -> Array:
        step = max(_VALUES_AT_ONCE // len(self.columns), 1)
        batches = (values[start : start + step] for start in range(0, len(values), step))
        return np.concatenate(
            [(self.loss(self.mismatches(batch)) * self.weights).sum(axis=1) for batch in batches]
        )

    def per_event(self, values: Array) -> Array:
        return self.loss(self.mismatches(values[None])[0])

    def events(self, values: Array) -> EventFits:
        best = np.full((len(self.columns), 11), np.nan)
        best[:, 0] = self.columns.offsets[:-1]
        found = self.mismatches(values[None], best)[0]
        slots = self.columns.slots[best[:, 0].astype(int)]
        slots = np.where(best[:, 1:3, None] == 1, slots[:, :, [0, 1, 3, 2]], slots)
        return EventFits(found, slots, best[:, 3:].reshape(-1, 2, 4))
