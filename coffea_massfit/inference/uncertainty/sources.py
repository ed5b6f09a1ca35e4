"""Every source of systematic uncertainty in a fit, as a ``Systematic``."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coffea_massfit.inference.calibration.record import Calibration, VariationShift
from coffea_massfit.inference.costs.methods import has_likelihood
from coffea_massfit.inference.records.parts import CALIBRATION, METHOD_BIAS, SHOWER
from coffea_massfit.inference.setup.categories import Category
from coffea_massfit.inference.uncertainty.allowance import (
    SHOWER_AS_NUISANCE,
    allowed_steps,
    default_nuisances,
)
from coffea_massfit.inference.uncertainty.correction import Applied
from coffea_massfit.inference.uncertainty.systematics import Leverage, Systematic
from coffea_massfit.inference.uncertainty.varied_backgrounds import background_shifts
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.parameters.nuisances import effect_of, nonzero


class Gathered(NamedTuple):
    """The ``systematics`` of a fit.

    For each category follow the ``defaults`` among its nuisances, and what the variations of its
    ``backgrounds`` do.
    """

    systematics: list[Systematic]
    defaults: list[dict[str, float]]
    backgrounds: list[dict[str, VariationShift]]


def _of_nuisances(leverage: Leverage, declared: Sequence[Mapping[str, float]]) -> Iterator[Systematic]:
    """A nuisance's effect is pooled over its categories, or their noise would seem to measure it."""
    for name in dict.fromkeys(name for own in declared for name in own):
        sizes = {k: own[name] for k, own in enumerate(declared) if name in own}
        pulls = np.sum([size * leverage.response(k, effect_of(name)) for k, size in sizes.items()], axis=0)
        per_unit = leverage.steps(pulls, np.array(list(sizes.values())) @ leverage.shares[list(sizes)])
        sigma = max(sizes.values())
        yield from (
            Systematic(name, name, k, size * per_unit, sigma, size / sigma) for k, size in sizes.items()
        )


def _of_calibration(
    leverage: Leverage, k: int, calibration: Calibration, applied: Applied
) -> Iterator[Systematic]:
    """Its variations, and its own error, which categories with the same simulation share."""
    yield from (Systematic(name, name, k, steps, 1.0) for name, steps in applied.variations.items())
    steps = [*applied.steps]
    for shift in applied.shifts if has_likelihood(leverage.model) else ():
        pull = np.sum([size * leverage.response(k, effect) for effect, size in shift.items()], axis=0)
        steps += [*leverage.steps(pull, leverage.shares[k])]
    if applied.share:
        steps += [*applied.share**0.5 * leverage.axes.T]
    if steps:
        yield Systematic(
            calibration.simulation or calibration.describe()["sha256"], CALIBRATION, k, np.array(steps)
        )


def gathered(
    leverage: Leverage, categories: Sequence[Category], applied: Sequence[Applied], *, has_allowances: bool
) -> Gathered:
    """Those of all ``categories``. If the fit ``has_allowances``, they stand in for a missing calibration."""
    cost = leverage.model.cost
    is_bare = [has_allowances and not own.is_corrected for own in applied]
    # The other methods have no nuisances, and allow for the detector together with their own bias.
    is_modelled = [bare and has_likelihood(leverage.model) for bare in is_bare]
    defaults = [
        default_nuisances(category) if flag else {} for category, flag in zip(categories, is_modelled)
    ]
    nuisances = [nonzero(category.uncertainties) | added for category, added in zip(categories, defaults)]
    found = Gathered([*_of_nuisances(leverage, nuisances)], defaults, [{} for _ in categories])
    showers = list[dict[str, float]]()
    for k, (category, own, part) in enumerate(zip(categories, applied, cost.parts)):
        for background, name, shift in background_shifts(leverage, k):
            found.systematics.append(Systematic(name, name, k, np.array(shift.steps), 1.0))
            found.backgrounds[k][f"{name} of {background}"] = shift
        if isinstance(category.calibration, Calibration):
            found.systematics.extend(_of_calibration(leverage, k, category.calibration, own))
        if is_bare[k] and part.allowance is not None and isinstance(cost.decay, Cascade):
            steps = allowed_steps(cost.decay.topology, leverage.masses, part.allowance)
            found.systematics.append(Systematic(METHOD_BIAS, METHOD_BIAS, k, steps))
        has_shower = is_modelled[k] and not part.setup.recipe.knows_detector
        showers.append(SHOWER_AS_NUISANCE if has_shower else {})
    found.systematics.extend(
        Systematic(SHOWER, SHOWER, shower.category, shower.steps)
        for shower in _of_nuisances(leverage, showers)
    )
    return found
