"""How far the other shapes of a simulated background move the masses."""

from collections.abc import Iterator

import numpy as np

from coffea_massfit.inference.calibration.record import VariationShift
from coffea_massfit.inference.costs.methods import has_likelihood
from coffea_massfit.inference.uncertainty.propagation import pull_of
from coffea_massfit.inference.uncertainty.shifts import combined, gev_per_step
from coffea_massfit.inference.uncertainty.systematics import Leverage
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.sample.variations import Member, varied_sample

_FOLDS = 4  # of a simulation, each of which is left out in turn for the statistical error


def _step(
    leverage: Leverage, k: int, background: Background, member: Member, fold: int | None = None
) -> Array:
    """The move of category ``k`` from the nominal shape to the ``member``'s, both without one ``fold``."""
    assert has_likelihood(leverage.model)
    cost, placing = leverage.model.near(leverage.point).cost.parts[k], leverage.model.cost.placings[k]
    varied, factor = varied_sample(background.sample, member)
    costs = []
    for sample, scale in ((varied, factor), (background.sample, 1.0)):
        # By event number, so that a varied copy loses the same events.
        is_kept = (
            sample.column("event") % _FOLDS != fold
            if sample.column("event").any()
            else np.arange(len(sample)) % _FOLDS != fold
        )
        kept = sample[is_kept] if sample.column("weight") @ is_kept > 0 else sample
        changed = cost.with_background(background.name, kept, scale, placing.apparent(leverage.values))
        costs.append(changed(placing.apparent(leverage.probes)))
    return np.asarray(leverage.steps(pull_of(costs[0] - costs[1]), leverage.shares[k])[0])


def background_shifts(leverage: Leverage, k: int) -> Iterator[tuple[str, str, VariationShift]]:
    """For each variation of a background of category ``k``: both their names, and its shift.

    The statistical error is the jackknife's of the member that moves the masses most.
    """
    for background in leverage.model.cost.parts[k].setup.backgrounds:
        for name, (combine, members) in background.members().items():
            to_gev = gev_per_step(leverage.coordinates, leverage.point)
            shifts = np.array([_step(leverage, k, background, member) for member in members])
            largest = members[int(abs(shifts @ to_gev).max(axis=1).argmax())]
            folds = (
                np.array([_step(leverage, k, background, largest, fold) for fold in range(_FOLDS)]) @ to_gev
            )
            errors = np.tile(np.sqrt(_FOLDS - 1) * folds.std(axis=0), (len(members), 1))
            yield background.name, name, combined(shifts, errors, combine, to_gev)
