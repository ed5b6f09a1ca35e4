"""The objective for a sample and its options."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from coffea_massfit.errors import FitError, SettingsError, naming
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.background import Background, Control, read_backgrounds
from coffea_massfit.model.constraints import Constraint, read_constraints
from coffea_massfit.model.costs import Cost, CostInputs, Setup
from coffea_massfit.model.fit_parameters import Parameters
from coffea_massfit.model.nuisances import nonzero, shift_of
from coffea_massfit.model.objective import Objective, Placing, Summed
from coffea_massfit.resources import available_cores, require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.assembly import with_errors_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.merging import pooling_notes
from coffea_massfit.sample.provenance import PSEUDO_EXPERIMENT
from coffea_massfit.sample.weights import canonical_order, effective_size, fit_weights
from coffea_massfit.search.first_guess import guess_for
from coffea_massfit.settings.topology import Topology
from coffea_massfit.setup.categories import Category, about, with_rates
from coffea_massfit.setup.options import METHODS, Options, read_fixed

_DOMINANT_SHARE = 0.2
OfEvents = TypeVar("OfEvents", bound=Cost)


def first_copies(columns: Columns) -> Array:
    """The places of the events that repeat no earlier one."""
    return np.sort(np.unique(columns.fingerprints(), return_index=True)[1])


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
    first = first_copies(columns)
    if len(first) < len(sample):
        notes.append(
            f"{len(sample) - len(first):,} of {len(sample):,} events repeat another's numbers and momenta, "
            "and count once. Look for inputs that overlap."
        )
        sample = Sample(columns.take(first), recipe_of(sample), history)
    return sample, notes


def with_distinct_events(categories: Mapping[str, Category]) -> tuple[dict[str, Category], list[str]]:
    """The categories that have events, with each event once; and what there is to say about them."""
    found, notes = {}, []
    for name, category in categories.items():
        if len(category.sample) == 0 and any(len(other.sample) for other in categories.values()):
            notes.append(about(name, "No event was selected, so it says nothing of the masses."))
            continue
        with naming(name):
            sample, said = distinct_events(category.sample)
        found[name] = replace(category, sample=sample)
        notes += [note if note == PSEUDO_EXPERIMENT else about(name, note) for note in said]
    return found, notes


def needed_events(parameters: Parameters, topology: Topology) -> int:
    """The fewest events that can fix the free masses."""
    return max(parameters.n_mass_axes // min(max(sum(topology.steps) - 4, 1), 2) + 1, 3)


def dominating_weight(cost: Summed) -> str | None:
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
    cost: Summed[OfEvents], fixed: Mapping[str, float] | None = None, constraints: tuple[Constraint, ...] = ()
) -> Objective[OfEvents]:
    """The objective of a cost, with coordinates around what its events suggest."""
    coordinates = cost.decay.coordinates(fixed or {}, guess_for(cost))
    return Objective(cost, Parameters(coordinates, cost.decay.shapes), constraints)


def cost_type_of(categories: Mapping[str, Category], options: Options) -> type[Cost]:
    """The method that fits all the ``categories``. By default it is the most trustworthy that can."""
    kinds = []
    for name, category in categories.items():
        with naming(name):
            further = {"backgrounds": category.backgrounds, "uncertainties": nonzero(category.uncertainties)}
            kinds.append(
                options.cost_type(recipe_of(category.sample), columns_of(category.sample), **further)
            )
    return max(kinds, key=lambda kind: list(METHODS).index(kind.name))


def with_threshold_rates(category: Category) -> Category:
    """The category, in which each nuisance is also an uncertainty of the simulated backgrounds' yields.

    A sample lacks the events that a shift would bring over a threshold. As many come in as the opposite
    shift takes out.
    """

    def widened(background: Any) -> Any:
        if not isinstance(background, Background) or not background.expected or background.from_data:
            return background
        columns, recipe, rates = columns_of(background.sample), recipe_of(background.sample), background.rates
        for name, size in nonzero(category.uncertainties).items():
            up, down = (
                shift_of({name: side}).rejects(columns, recipe) @ columns.weight for side in (size, -size)
            )
            rates = {name: float((down - up) / columns.weight.sum())} | rates
        return with_rates(background, nonzero(rates))

    return replace(category, backgrounds=list(map(widened, category.backgrounds)))


def controls_of(categories: Mapping[str, Category]) -> tuple[Control, ...]:
    """The control regions among the ``categories``, each of whose events counts once."""
    return tuple(
        Control(
            name,
            len(first_copies(columns_of(category.sample))),
            with_threshold_rates(category).backgrounds,
            category.leakage,
        )
        for name, category in categories.items()
        if category.control and category.backgrounds
    )


def cost_inputs(
    category: Category, options: Options, prior_share: float = 1.0, controls: tuple[Control, ...] = ()
) -> tuple[CostInputs, Array]:
    """What a category's cost is built from, and the place in its sample of each of those events."""
    recipe, columns = recipe_of(category.sample), columns_of(category.sample).without_truth()
    order, decay = (
        canonical_order(columns, (columns.weight != 0) | (not category.use_weights)),
        options.decay(recipe),
    )
    columns, detector = columns.take(order), category.detector or recipe.detector
    columns = columns if category.detector is None else with_errors_of(detector, columns, recipe)
    setup = Setup(
        recipe.model_copy(update={"topology": decay.topology, "detector": detector}),
        decay,
        available_cores() if options.threads is None else require_count(options.threads, "threads"),
        options.cap,
        options.is_summed,
        *read_backgrounds(with_threshold_rates(category).backgrounds, recipe),
        prior_share=prior_share,
        controls=controls,
        has_built_in=options.built_in_backgrounds,
    )
    return (columns, fit_weights(columns, bool(category.use_weights)), setup), order


def summed_cost(
    categories: Mapping[str, Category], options: Options, controls: tuple[Control, ...]
) -> tuple[Summed, Array]:
    """The cost of all, and the place among the users' events of each of its own.

    Its events are in an order of their own, so nothing that follows depends on the order in which they came.
    """
    kind, parts, orders = cost_type_of(categories, options), [], list[Array]()
    for name, category in categories.items():
        with naming(name):
            part, order = cost_inputs(category, options, 1 / len(categories), controls)
        parts.append(part)
        orders.append(order + sum(map(len, orders)))
    return Summed(tuple(kind.together(parts)), tuple(map(Placing, categories))), np.concatenate(orders)


def build_model(
    categories: Mapping[str, Category],
    options: Options,
    controls: tuple[Control, ...] = (),
) -> Objective:
    """The objective of a fit, without any uncertainty or correction."""
    cost, order = summed_cost(categories, options, controls)
    model = objective_of(
        cost, read_fixed(options.fixed, cost.decay), read_constraints(options.constraints)
    ).changed(order=order)
    parameters = model.parameters
    usable, needed = np.count_nonzero(cost.weights), needed_events(parameters, cost.decay.topology)
    if usable < needed or effective_size(cost.weights) < 1.05:
        cause = f"{usable} selected, and {parameters.n_mass_axes} masses need at least {needed}"
        cause = f"{cause}. A limit can be set on so few" if usable < needed else str(dominating_weight(cost))
        raise FitError(f"too few events to fit: {cause}")
    model.pulls(model.values(parameters.centre)[None])  # raises now on a name that does not exist
    return model
