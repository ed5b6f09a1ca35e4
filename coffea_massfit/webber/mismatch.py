"""The part that ξ² and χ² share: a sum over the events of a loss of each one's least mismatch."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.cost_interface import Cost, EventFits, in_batches
from coffea_massfit.sample.building.resolutions import without_responses
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.topology import Topology
from coffea_massfit.webber.relative import RelativeXi2
from coffea_massfit.webber.solving import Solver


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
