"""The objective for a sample and its options."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.setup.first_guess import guess_for
from coffea_massfit.inference.setup.options import Options, read_fixed
from coffea_massfit.limits import available_cores
from coffea_massfit.model.backgrounds.simulated import read_backgrounds
from coffea_massfit.model.constraints import Constraint, read_constraints
from coffea_massfit.model.cost_interface import Cost, Setup
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.nuisances import read_nuisances
from coffea_massfit.model.parameters.space import Parameter, Parameters
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.merging import pooling_notes
from coffea_massfit.sample.weights import effective_size, fit_weights, own_order
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.topology import Topology

_DOMINANT_SHARE = 0.2
OfEvents = TypeVar("OfEvents", bound=Cost)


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
    """The fewest events that can fix the free masses."""
    return max(parameters.n_mass_axes // min(sum(topology.steps) - 4, 2) + 1, 3)


def dominating_weight(cost: Cost) -> str | None:
    """A warning if one event has much of the weight, or else None."""
    weights, columns = cost.weights, cost.columns
    heaviest, share = weights.argmax(), weights.max() / weights.sum()
    if share < max(_DOMINANT_SHARE, min(4 / np.count_nonzero(weights), 0.9)) or np.ptp(weights) == 0:
        return None
    return (
        f"Event {columns.event[heaviest]} has a weight of {columns.weight[heaviest]:.3g}, {share:.0%} of the "
        f"total, so the sample is worth only {effective_size(weights):.1f} events. Check that weight, or set "
        "use_weights to false (--ignore-weights)."
    )


def objective_of(
    cost: OfEvents,
    fixed: Mapping[str, float] | None = None,
    constraints: tuple[Constraint, ...] = (),
    nuisances: tuple[Parameter, ...] = (),
) -> Objective[OfEvents]:
    """That of a cost, with coordinates around what its events suggest, and its nuisances held at zero."""
    coordinates, held = (
        cost.decay.coordinates(fixed or {}, guess_for(cost)),
        {own.name: 0.0 for own in nuisances},
    )
    return Objective(cost, Parameters(coordinates, (*cost.decay.shapes, *nuisances), held), constraints)


def build_model(
    sample: Sample,
    options: Options,
    constraints: Any = (),
    fixed: Mapping[str, float] | None = None,
) -> Objective:
    """With its nuisances held at their nominal values.

    Its events are in an order of their own, so nothing that follows depends on the order in which they came.
    """
    decay, recipe, columns = (
        options.decay(recipe_of(sample)),
        recipe_of(sample),
        columns_of(sample).without_truth(),
    )
    order = own_order(columns, (columns.weight != 0) | (not options.use_weights))
    columns, detector = columns.take(order), options.detector or recipe.detector
    if not isinstance(detector, Detector):
        raise SettingsError(f"detector must be a Detector, not a {type(detector).__name__}")
    columns = columns if options.detector is None else with_errors_of(detector, columns, recipe)
    cost_type, nuisances = options.cost_type(recipe, columns), read_nuisances(options.uncertainties)
    setup = Setup(
        recipe.model_copy(update={"topology": decay.topology, "detector": detector}),
        decay,
        available_cores() if options.threads is None else require_count(options.threads, "threads"),
        options.cap,
        options.is_summed,
        *read_backgrounds(options.backgrounds, recipe),
        tuple(nuisance.name for nuisance in nuisances),
    )
    cost = cost_type.build(columns, fit_weights(columns, options.use_weights), setup)
    model = objective_of(cost, read_fixed(fixed, decay), read_constraints(constraints), nuisances).changed(
        order=order
    )
    parameters = model.parameters
    usable, needed = np.count_nonzero(cost.weights), needed_events(parameters, decay.topology)
    if usable < needed or effective_size(cost.weights) < 1.05:
        cause = f"{usable} selected, and {parameters.n_mass_axes} masses need at least {needed}"
        raise FitError(f"too few events to fit: {cause if usable < needed else dominating_weight(cost)}")
    model.pulls(model.values(parameters.centre)[None])  # raises now on a name that does not exist
    return model
