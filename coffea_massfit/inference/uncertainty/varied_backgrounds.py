"""How far the other shapes of a simulated background move the masses."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from coffea_massfit.inference.calibration.record import VariationShift
from coffea_massfit.inference.calibration.suitability import named_effect
from coffea_massfit.inference.costs.methods import has_likelihood
from coffea_massfit.inference.records.parts import Finding
from coffea_massfit.inference.uncertainty.propagation import pull_of
from coffea_massfit.inference.uncertainty.shifts import combined, gev_per_step
from coffea_massfit.inference.uncertainty.systematics import Leverage
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.backgrounds.simulated import Background, varied_members
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.sample.variations import Member, varied_sample

_FOLDS = 4  # of a simulation, each of which is left out in turn for the statistical error


def _costs(leverage: Leverage, k: int, name: str, sample: Sample, factor: float, fold: int | None) -> Array:
    """Category ``k``'s at the probes, with a background's shape from this ``sample`` without one ``fold``."""
    assert has_likelihood(leverage.model)
    cost, placing = leverage.model.near(leverage.point).cost.parts[k], leverage.model.cost.placings[k]
    # By event number, so that a varied copy loses the same events.
    numbers = sample.column("event") if sample.column("event").any() else np.arange(len(sample))
    is_kept = numbers % _FOLDS != fold
    kept = sample[is_kept] if sample.column("weight") @ is_kept > 0 else sample
    changed = cost.with_background(name, kept, factor, placing.apparent(leverage.values))
    return changed(placing.apparent(leverage.probes))


def _steps(
    leverage: Leverage,
    k: int,
    background: Background,
    members: Sequence[tuple[Member, float]],
    fold: int | None = None,
) -> Array:
    """The move of category ``k`` from the nominal shape to each member's, both without one ``fold``."""
    nominal, steps = _costs(leverage, k, background.name, background.sample, 1.0, fold), []
    for member in members:
        varied = _costs(leverage, k, background.name, *varied_sample(background.sample, *member), fold)
        steps.append(leverage.steps(pull_of(varied - nominal), leverage.shares[k])[0])
    return np.array(steps)


def background_shifts(leverage: Leverage, k: int) -> Iterator[tuple[str, str, VariationShift]]:
    """For each variation of a background of category ``k``: both their names, and its shift.

    The statistical error is the jackknife's of the member that moves the masses most.
    """
    for background in leverage.model.cost.parts[k].setup.backgrounds:
        for name, (combine, members) in varied_members(background).items():
            to_gev = gev_per_step(leverage.coordinates, leverage.point)
            shifts = _steps(leverage, k, background, members)
            largest = members[int(abs(shifts @ to_gev).max(axis=1).argmax())]
            folds = (
                np.vstack([_steps(leverage, k, background, [largest], fold) for fold in range(_FOLDS)])
                @ to_gev
            )
            errors = np.tile(np.sqrt(_FOLDS - 1) * folds.std(axis=0), (len(members), 1))
            yield background.name, name, combined(shifts, errors, combine, to_gev)


def lacking_signal(backgrounds: Iterable[Any], of_signal: Collection[str]) -> Iterator[Finding]:
    """A finding for each variation of the detector that the ``backgrounds`` have, and the signal has not."""
    names = (name for background in backgrounds for name in getattr(background, "variations", None) or ())
    for name in dict.fromkeys(names):
        if name not in of_signal and (effect := named_effect(name)):
            yield Finding(
                f"The variation {name} moves only the backgrounds, so its row is not the whole {effect}. "
                "Give the signal's variation to the calibration too."
            )
