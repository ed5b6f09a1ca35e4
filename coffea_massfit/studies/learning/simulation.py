"""Simulated events whose masses are known."""

from typing import NamedTuple

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.records.columns import Columns

LEAST_EVENTS, MOST_EVENTS = 200, 3000  # to learn a detector from


class Simulation(NamedTuple):
    """The events of one spectrum, with the weights of a fit and their true ``masses``."""

    columns: Columns
    weights: Array
    masses: Array

    def rows(self, which: Array) -> "Simulation":
        return Simulation(self.columns.take(which), self.weights[which], self.masses)
