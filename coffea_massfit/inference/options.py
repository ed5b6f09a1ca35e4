"""From a user's sample and options to a model, with each of them checked on the way."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.model.backgrounds.simulated import read_backgrounds
from coffea_massfit.model.constraints import read_constraints
from coffea_massfit.model.cost import Cost, Setup
from coffea_massfit.model.decays import decay_named
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.methods import METHODS, choose_method
from coffea_massfit.model.nuisances import read_nuisances
from coffea_massfit.model.parameters import Parameters
from coffea_massfit.model.terms import Model
from coffea_massfit.model.weights import effective_size, fit_weights
from coffea_massfit.resources import available_cores, require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.merging import pooling_notes
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.detector import JetResponse
from coffea_massfit.settings.topology import Topology

_DOMINANT_SHARE = 0.2


@dataclass(frozen=True)
class Options:
    """Those of ``fit`` that define the model. ``fit`` explains each."""

    method: str | None = None
    hypothesis: str = "cascade"
    identical: bool = True
    tie: Iterable[str] = ()
    combinations: str = "best"
    cap: float | None = None
    xi2_max: float | None = None
    constraint_scale: float | None = None
    backgrounds: Any = ()
    uncertainties: Mapping[str, float] | None = None
    use_weights: bool = True
    threads: int | None = None

    def decay(self, sample: Sample) -> Decay:
        return decay_named(self.hypothesis, fitted_topology(sample, self.identical, self.tie))

    def cost_type(self, sample: Sample) -> type[Cost]:
        cost = choose_method(self.method, sample.topology, columns_of(sample))
        for name in ("cap", "xi2_max", "constraint_scale"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) > 0):
                raise SettingsError(f"{name} must be a positive number, not {value!r}")
        given = {
            "cap": self.cap not in (None, math.inf),
            "combinations": self.is_summed,
            "xi2_max": self.xi2_max,
            "constraint_scale": self.constraint_scale,
            "backgrounds": self.backgrounds,
            "uncertainties": self.uncertainties,
            "hypothesis": self.decay(sample).name != Options.hypothesis,
        }
        for name in (name for name, value in given.items() if value and name not in cost.options):
            takers = " and ".join(other.name for other in METHODS.values() if name in other.options)
            raise SettingsError(f"{name} applies to the method {takers} only")
        return cost

    @property
    def is_summed(self) -> bool:
        return choose("combinations", self.combinations, ("best", "sum")) == "sum"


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


def read_fixed(fixed: Mapping[str, float] | None, decay: Decay) -> dict[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping) or not all(
        isinstance(v, Real) and np.isfinite(float(v)) for v in fixed.values()
    ):
        raise SettingsError(f'fixed masses look like {{"N": 100.0}}, not {fixed!r}')
    values = {choose("mass", name, decay.reported): float(value) for name, value in fixed.items()}
    decay.require_order(values, "fixed masses")
    return values


def distinct_events(sample: Any) -> tuple[Sample, list[str]]:
    """Each event once, and what there is to say about the sample."""
    if not isinstance(sample, Sample):
        raise SettingsError(f"a fit needs a Sample, not a {type(sample).__name__}; select or load one first")
    columns, history = columns_of(sample), history_of(sample)
    if len(sample) == 0:
        emptied = next((name for name, count in sample.cutflow.items() if count == 0), None)
        cause = (
            "the input has no events"
            if emptied == "all events"
            else f"none is left after the cut {emptied!r}"
        )
        raise FitError(
            ". ".join(["no events were selected" + (f": {cause}" if emptied else ""), *history.warnings])
        )
    notes = [*history.warnings, *(f"Skipped {reason}" for reason in history.skipped)]
    notes += pooling_notes(sample)
    first = np.sort(np.unique(columns.fingerprints(), return_index=True)[1])
    if len(first) < len(sample):
        notes.append(
            f"{len(sample) - len(first):,} of {len(sample):,} events repeat another's numbers and momenta, "
            "and count once. Look for inputs that overlap."
        )
        sample = Sample(columns.take(first), recipe_of(sample), history)
    return sample, notes


def needed_events(parameters: Parameters, topology: Topology) -> int:
    return max(parameters.n_mass_axes // min(sum(topology.steps) - 4, 2) + 1, 3)


def dominating_weight(cost: Cost) -> str | None:
    weights, columns = cost.weights, cost.columns
    heaviest, share = weights.argmax(), weights.max() / weights.sum()
    if share < max(_DOMINANT_SHARE, min(4 / np.count_nonzero(weights), 0.9)) or np.ptp(weights) == 0:
        return None
    return (
        f"Event {columns.event[heaviest]} has a weight of {columns.weight[heaviest]:.3g}, {share:.0%} of the "
        f"total, so the sample is worth only {effective_size(weights):.1f} events. Check that weight, or set "
        "use_weights to false (--ignore-weights)."
    )


def build_model(
    sample: Sample,
    options: Options,
    constraints: Any = (),
    fixed: Mapping[str, float] | None = None,
    response: JetResponse | None = None,
) -> Model:
    """With its nuisances held at their nominal values. ``response`` replaces the sample's."""
    decay, recipe, columns = options.decay(sample), recipe_of(sample), columns_of(sample)
    detector = recipe.detector.replace(jet_response=response) if response else recipe.detector
    cost_type, nuisances = options.cost_type(sample), read_nuisances(options.uncertainties)
    setup = Setup(
        recipe.model_copy(update={"topology": decay.topology, "detector": detector}),
        decay,
        available_cores() if options.threads is None else require_count(options.threads, "threads"),
        options.cap,
        options.is_summed,
        read_backgrounds(options.backgrounds, recipe),
        tuple(nuisance.name for nuisance in nuisances),
    )
    cost = cost_type(columns, fit_weights(columns, options.use_weights), setup)
    coordinates = decay.coordinates(read_fixed(fixed, decay), cost.guess())
    parameters = Parameters(coordinates, (*decay.shapes, *nuisances), dict.fromkeys(setup.nuisances, 0.0))
    usable, needed = np.count_nonzero(cost.weights), needed_events(parameters, decay.topology)
    if usable < needed or effective_size(cost.weights) < 1.05:
        cause = f"{usable} selected, and {len(coordinates)} masses need at least {needed}"
        raise FitError(f"too few events to fit: {cause if usable < needed else dominating_weight(cost)}")
    model = Model(cost, parameters, read_constraints(constraints))
    model.pulls(model.values(parameters.centre)[None])  # raises now on a name that does not exist
    return model
