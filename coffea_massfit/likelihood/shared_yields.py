"""Backgrounds of one name in several categories, which share their normalisation.

One Gaussian variable θ scales each by exp(uncertainty × θ). Each category fits its own yields, so it takes
what the others say of θ as its prior.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.likelihood.category import Category
from coffea_massfit.likelihood.simulated_shape import Simulated
from coffea_massfit.sample.weights import weight_per_event

_TRIED, _FINE = np.linspace(-5, 5, 11), np.linspace(-5, 5, 2001)


def _evidence(category: Category, values: Array, entry: Simulated) -> Array:
    """A category's −2 ln L at each θ of the fine grid."""
    members, background = category.membership(values), entry.background
    components, place = members.components(), list(members.terms).index(entry.name)
    free = components._replace(
        priors=components.priors * (np.arange(len(components.priors)) != place)[:, None]
    )
    expected = (background.expected or 0.0) * weight_per_event(category.weights)
    costs = [free.fit({place: expected * np.exp(background.uncertainty * at)}).cost for at in _TRIED]
    # The simulation's own error is this category's alone, and blunts what its events say.
    return np.asarray(CubicSpline(_TRIED, costs)(_FINE) / (1 + expected / background.effective_events))


def _moments(cost: Array) -> tuple[float, float]:
    """The mean and the deviation of θ under its prior and this ``cost``."""
    total = cost + _FINE**2
    density = np.exp(-0.5 * (total - total.min()))
    mean = np.average(_FINE, weights=density)
    return float(mean), float(np.average((_FINE - mean) ** 2, weights=density) ** 0.5)


def with_shared_yields(fitted: Sequence[tuple[Category, Array]]) -> list[Category]:
    """The categories with those priors. Each comes with the values at which it is ``fitted``."""
    categories, holders = [category for category, _ in fitted], defaultdict(list)
    for k, category in enumerate(categories):
        for own in category.mixture.backgrounds:
            if isinstance(own, Simulated) and own.background.uncertainty:
                holders[own.name].append((k, own))
    for shared in (shared for shared in holders.values() if len(shared) > 1):
        costs = np.array([_evidence(*fitted[k], entry) for k, entry in shared])
        _, left = _moments(total := costs.sum(axis=0))
        for (k, own), cost in zip(shared, costs):
            (mean, spread), size = _moments(total - cost), own.background.uncertainty
            new = replace(
                own, factor=np.exp(size * mean), uncertainty=size * spread, common_error=size * left
            )
            backgrounds = tuple(new if other is own else other for other in categories[k].mixture.backgrounds)
            categories[k] = categories[k].with_mixture(backgrounds=backgrounds)
    return categories
