"""From a user's options to the objective, with every option checked on the way."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.fitting.chi2 import Chi2
from coffea_massfit.fitting.constraints import all_pulls, read_constraints
from coffea_massfit.fitting.cost import Cost, fit_weights
from coffea_massfit.fitting.guessing import guess_coordinates
from coffea_massfit.fitting.likelihood import Likelihood, sharpness_for, why_not_applicable
from coffea_massfit.fitting.objective import Objective, some_events
from coffea_massfit.fitting.space import Space
from coffea_massfit.fitting.spectrum import require_order
from coffea_massfit.fitting.xi2 import Xi2
from coffea_massfit.resources import available_cores, require_count
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.detector import JetResponse
from coffea_massfit.settings.topology import Topology

METHODS = ("likelihood", "chi2", "xi2")
_EVENTS_TO_GUESS_FROM = 500


def choose_method(method: str | None, topology: Topology, sample: Sample | None = None) -> str:
    reason = why_not_applicable(topology, None if sample is None else sample._columns)
    if method is None:
        return "chi2" if reason else "likelihood"
    method = choose("method", method, METHODS)
    if method == "likelihood" and reason:
        raise FitError(f"the ring likelihood does not apply here: {reason}. Use the method chi2.")
    return method


def fitted_topology(sample: Sample, identical: bool, tie: Iterable[str]) -> Topology:
    tie = [tie] if isinstance(tie, str) else list(tie)
    if identical and tie:
        raise SettingsError("tie only applies with identical=False; identical chains share every mass")
    topology = sample.topology if identical else sample.topology.untied(tie)
    alike = topology.visible[0] == topology.visible[1] and topology.masses[0] != topology.masses[1]
    if alike and "lepton" in topology.visible[0] and sample.selection.same_flavour:
        raise SettingsError(
            "unequal chains are told apart by lepton flavour, so they cannot use same_flavour events"
        )
    return topology


def positive(value: Any, name: str) -> None:
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise SettingsError(f"{name} must be a positive number, not {value!r}")


def read_fixed(fixed: Mapping[str, float] | None, topology: Topology) -> dict[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping) or not all(
        isinstance(v, Real) and np.isfinite(float(v)) for v in fixed.values()
    ):
        raise SettingsError(f'fixed masses look like {{"N": 100.0}}, not {fixed!r}')
    values = {choose("mass", name, topology.names): float(value) for name, value in fixed.items()}
    require_order(values, topology, "fixed masses")
    return values


@dataclass(frozen=True)
class Problem:
    """A sample with the options that define its cost."""

    sample: Sample
    method: str
    topology: Topology
    combinations: str = "best"
    cap: float | None = None
    use_weights: bool = True
    threads: int | None = None
    jet_response: JetResponse | None = None

    def __post_init__(self) -> None:
        positive(self.cap, "cap")
        if self.cap is not None and self.method == "likelihood":
            raise SettingsError("cap applies to xi2 and chi2; the likelihood fits its own background")
        if choose("combinations", self.combinations, ("best", "sum")) == "sum" and self.method != "xi2":
            raise SettingsError("the sum over combinations applies to xi2 only")
        if len(self.sample) == 0:
            emptied = next((name for name, count in self.sample.cutflow.items() if count == 0), None)
            cause = (
                "the input has no events"
                if emptied == "all events"
                else f"none is left after the cut {emptied!r}"
            )
            raise FitError("no events were selected" + (f": {cause}" if emptied else ""))

    @property
    def recipe(self) -> Recipe:
        recipe = self.sample._recipe
        detector = (
            recipe.detector.replace(jet_response=self.jet_response) if self.jet_response else recipe.detector
        )
        return recipe.model_copy(update={"topology": self.topology, "detector": detector})

    def cost(self) -> Cost:
        columns, recipe = self.sample._columns, self.recipe
        threads = available_cores() if self.threads is None else require_count(self.threads, "threads")
        weights = fit_weights(columns, self.use_weights, effective=self.method != "xi2")
        if self.method == "xi2":
            return Xi2(columns, weights, self.topology, self.combinations.lower() == "sum", self.cap, threads)
        if self.method == "chi2":
            return Chi2(columns, weights, recipe, self.cap, threads)
        return Likelihood(columns, weights, recipe, sharpness_for(columns, recipe), threads)

    def objective(self, constraints: Any, fixed: Mapping[str, float]) -> Objective:
        free = len(self.topology.names) - len(fixed)
        needed = max(free // min(sum(self.topology.steps) - 4, 2) + 1, 3)
        usable = int((self.sample._columns.weight != 0).sum()) if self.use_weights else len(self.sample)
        if 0 < usable < needed:
            raise FitError(
                f"too few events to fit: {usable} selected, and {free} masses need at least {needed}"
            )
        cost, terms = self.cost(), read_constraints(constraints)
        columns, weights = some_events(cost.columns, cost.weights, _EVENTS_TO_GUESS_FROM)
        space = Space(self.topology, fixed, guess_coordinates(columns, self.topology, weights))
        all_pulls(
            terms, space.masses(space.centre)[None], self.topology
        )  # raises now on a name that does not exist
        return Objective(cost, space, terms)
