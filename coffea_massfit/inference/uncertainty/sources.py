"""Every source of systematic uncertainty in a fit, as a ``Systematic``."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from coffea_massfit.inference.calibration.record import Calibration, VariationShift
from coffea_massfit.inference.costs.methods import has_likelihood
from coffea_massfit.inference.records.parts import CALIBRATION, METHOD_BIAS
from coffea_massfit.inference.setup.categories import Category
from coffea_massfit.inference.uncertainty.allowance import allowed_steps
from coffea_massfit.inference.uncertainty.correction import Applied
from coffea_massfit.inference.uncertainty.propagation import detector_pull
from coffea_massfit.inference.uncertainty.systematics import Leverage, Systematic
from coffea_massfit.inference.uncertainty.varied_backgrounds import background_shifts
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.parameters.nuisances import effect_of

if TYPE_CHECKING:
    from coffea_massfit.likelihood.cost import Likelihood


def _pull(leverage: Leverage, k: int, shift: Mapping[str, float]) -> Array:
    """That of category ``k``, if its detector is off by this ``shift``.

    A wider interval does not add to it.
    """
    assert has_likelihood(leverage.model)
    cost: Likelihood = leverage.model.near(leverage.point).cost.parts[k]
    placing = leverage.model.cost.placings[k]
    stretch = placing.distortion.stretch if placing.distortion else 1.0
    return detector_pull(cost, placing.apparent(leverage.probes), shift) / stretch


def _of_nuisances(leverage: Leverage, categories: Sequence[Category]) -> Iterator[Systematic]:
    """A nuisance's effect is pooled over its categories, or their noise would seem to measure it."""
    declared = [category.uncertainties or {} for category in categories]
    for name in dict.fromkeys(name for own in declared for name in own):
        sizes = {k: own[name] for k, own in enumerate(declared) if name in own}
        pulls = np.sum([_pull(leverage, k, {effect_of(name): size}) for k, size in sizes.items()], axis=0)
        per_unit = leverage.steps(pulls, np.array(list(sizes.values())) @ leverage.shares[list(sizes)])
        yield from (
            Systematic(name, name, k, size * per_unit, max(sizes.values())) for k, size in sizes.items()
        )


def _of_calibration(
    leverage: Leverage, k: int, calibration: Calibration, applied: Applied
) -> Iterator[Systematic]:
    """Its variations, and its own error, which categories with the same simulation share."""
    yield from (Systematic(name, name, k, steps, 1.0) for name, steps in applied.variations.items())
    steps = [*applied.steps]
    for shift in applied.shifts if has_likelihood(leverage.model) else ():
        steps += [*leverage.steps(_pull(leverage, k, shift), leverage.shares[k])]
    if applied.share:
        steps += [*applied.share**0.5 * leverage.axes.T]
    if steps:
        yield Systematic(
            calibration.simulation or calibration.describe()["sha256"], CALIBRATION, k, np.array(steps)
        )


def gathered(
    leverage: Leverage, categories: Sequence[Category], applied: Sequence[Applied]
) -> tuple[list[Systematic], list[dict[str, VariationShift]]]:
    """Those of all ``categories``; and for each, what the variations of its backgrounds do."""
    found, cost = [*_of_nuisances(leverage, categories)], leverage.model.cost
    of_backgrounds = [dict[str, VariationShift]() for _ in categories]
    for k, (category, own, part) in enumerate(zip(categories, applied, cost.parts)):
        for background, name, shift in background_shifts(leverage, k):
            found.append(Systematic(name, name, k, np.array(shift.steps), 1.0))
            of_backgrounds[k][f"{name} of {background}"] = shift
        if isinstance(category.calibration, Calibration):
            found += _of_calibration(leverage, k, category.calibration, own)
        is_corrected = own.is_calibrated and (own.knows_met or own.distortion is not None)
        if not is_corrected and part.allowance is not None and isinstance(cost.decay, Cascade):
            steps = allowed_steps(cost.decay.topology, leverage.masses, part.allowance)
            found.append(Systematic(METHOD_BIAS, METHOD_BIAS, k, steps))
    return found, of_backgrounds
