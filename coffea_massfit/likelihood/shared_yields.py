"""The yields that several regions share: through named uncertainties, and through free factors.

ln of each expected yield is linear in some variables: one for each named uncertainty, one for each free
background, and one for each estimate's own statistical error. Every fitted category finds its own yields, so
it takes as its prior what all the other regions say of those variables.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.likelihood.backgrounds import DeclaredComponent
from coffea_massfit.likelihood.category import CategoryModel
from coffea_massfit.likelihood.prepared import Components
from coffea_massfit.model.background import Background, Control
from coffea_massfit.sample.weights import weight_per_event

_FAINT = 1e-3  # events: the weight of a free factor's prior, which only keeps its logarithm finite
_ITERATIONS, _CLOSE = 40, 1e-4

Evidence = Callable[[Array], tuple[float, Array, Array]]
"""From a region's expected yields to its −ln L, and that one's gradient and curvature in them."""


class _Region(NamedTuple):
    """A region's backgrounds that have an expected yield. The ``evidence`` needs the masses."""

    backgrounds: Sequence[Background]
    evidence: Evidence | None


def _of_count(n_events: int, signal: float, yields: Array) -> tuple[float, Array, Array]:
    """The ``Evidence`` of a control region."""
    total, ones = yields.sum() + signal + 1e-300, np.ones(len(yields))
    return (
        float(total - xlogy(n_events, total)),
        (1 - n_events / total) * ones,
        n_events / total**2 * np.outer(ones, ones),
    )


def _of_events(
    components: Components, places: list[int], unit: float, yields: Array
) -> tuple[float, Array, Array]:
    """The ``Evidence`` of a fitted category, with all other components refitted."""
    found = components.fit(dict(zip(places, unit * yields)))
    scores = components.ratios / found.total
    curvature = scores * components.weights @ scores.T
    others = [int(k) for k in np.flatnonzero(found.sizes > 0.1 * unit) if k not in places]
    shared = curvature[np.ix_(places, others)]
    left = (
        curvature[np.ix_(places, places)]
        - shared @ np.linalg.pinv(curvature[np.ix_(others, others)]) @ shared.T
    )
    return found.cost / 2, unit * (1 - scores[places] @ components.weights), unit**2 * left


def _counted(category: CategoryModel) -> list[DeclaredComponent]:
    """The category's components that have an expected yield."""
    return [
        part
        for part in category.mixture.backgrounds
        if isinstance(part, DeclaredComponent) and part.background.expected
    ]


def _regions(
    fitted: Sequence[tuple[CategoryModel, Array | None]], controls: Sequence[Control]
) -> list[_Region]:
    """The categories, each at its values if it has any, and then the control regions."""
    regions, n_signal = [], 0.0
    for category, values in fitted:
        backgrounds, evidence = [part.background for part in _counted(category)], None
        if values is not None:
            members, unit = category.membership(values), weight_per_event(category.weights)
            components, places = (
                members.components(),
                [list(members.terms).index(b.name) for b in backgrounds],
            )
            priors = components.priors * ~np.isin(np.arange(len(members.terms)), places)[:, None]
            evidence = (
                partial(_of_events, components._replace(priors=priors), places, unit) if places else None
            )
            n_signal += members.counts()["signal"] / unit
        regions.append(_Region(backgrounds, evidence))
    return regions + [
        _Region(control.backgrounds, partial(_of_count, control.n_events, control.leakage * n_signal))
        for control in controls
    ]


class _Rates:
    """The variables of some regions. The shared ones come first."""

    def __init__(self, regions: Sequence[_Region]) -> None:
        self.regions, backgrounds = (
            regions,
            [background for region in regions for background in region.backgrounds],
        )
        loads = [
            {(name, False): size for name, size in background.rates.items()}
            | {(background.name, True): float(background.free)}
            for background in backgrounds
        ]
        keys = list(dict.fromkeys(key for load in loads for key, size in load.items() if size))
        self.shared = np.reshape(
            [[load.get(key, 0.0) for key in keys] for load in loads], (len(loads), len(keys))
        )
        self.loadings = np.hstack([self.shared, np.diag([b.effective_events**-0.5 for b in backgrounds])])
        self.is_free = np.array([is_free for _, is_free in keys] + [False] * len(loads), bool)
        self.expected = np.array([background.expected for background in backgrounds], float)
        self.rows = np.split(
            np.arange(len(loads)), np.cumsum([len(region.backgrounds) for region in regions])[:-1]
        )

    def yields(self, point: Array) -> Array:
        """The expected events of each background in each region."""
        return np.asarray(self.expected * np.exp(self.loadings @ point))

    def _slope(self, point: Array, left_out: int | None) -> tuple[float, Array, Array]:
        """−ln L with its gradient and curvature, from the priors and every region but one."""
        factors, yields = np.exp(point * self.is_free), self.yields(point)
        cost = float(np.where(self.is_free, _FAINT * (factors - point), point**2 / 2).sum())
        gradient = np.where(self.is_free, _FAINT * (factors - 1), point)
        curvature = np.diag(np.where(self.is_free, _FAINT * factors, 1.0))
        for k, (region, rows) in enumerate(zip(self.regions, self.rows)):
            if region.evidence is not None and k != left_out:
                term, slopes, bends = region.evidence(yields[rows])
                moves = yields[rows, None] * self.loadings[rows]
                cost, gradient = cost + term, gradient + slopes @ moves
                curvature += moves.T @ bends @ moves + moves.T * slopes.clip(0) @ self.loadings[rows]
        return cost, gradient, curvature

    def fit(self, start: Array | None = None, left_out: int | None = None) -> tuple[Array, Array]:
        """The best variables and their covariance, by Newton's method."""
        point = np.zeros(len(self.is_free)) if start is None else start
        (cost, gradient, curvature), length = self._slope(point, left_out), 1.0
        for _ in range(_ITERATIONS):
            step = -np.linalg.solve(curvature, gradient)
            if abs(self.loadings @ step).max(initial=0) * length < _CLOSE:
                break
            trial = point + length * step / max(abs(self.loadings @ step).max(), 1.0)
            if (found := self._slope(trial, left_out))[0] <= cost:
                point, (cost, gradient, curvature), length = trial, found, 1.0
            else:
                length /= 4
        return point, np.linalg.inv(curvature)

    def shared_errors(self, covariance: Array) -> Array:
        """The relative error of each yield that the shared variables leave."""
        count = self.shared.shape[1]
        return np.asarray(
            np.sqrt(np.einsum("ik,kl,il->i", self.shared, covariance[:count, :count], self.shared))
        )


def with_shared_yields(
    fitted: Sequence[tuple[CategoryModel, Array | None]], controls: Sequence[Control]
) -> list[CategoryModel]:
    """The categories with their priors. Each comes with the values at which it is ``fitted``, if it is."""
    categories = [category for category, _ in fitted]
    is_shared = any(
        part.background.rates or part.background.free
        for category in categories
        for part in _counted(category)
    )
    if len(fitted) + len(controls) < 2 or not is_shared:
        return categories
    rates = _Rates(_regions(fitted, controls))
    best, covariance = rates.fit()
    for k, (category, rows) in enumerate(zip(categories, rates.rows)):
        point, of_others = rates.fit(best, left_out=k)
        factors = np.exp(rates.shared @ point[: rates.shared.shape[1]])
        numbers = np.column_stack([factors, rates.shared_errors(of_others), rates.shared_errors(covariance)])[
            rows
        ]
        informed = {
            part.name: replace(part, factor=factor, uncertainty=error, common_error=common)
            for part, (factor, error, common) in zip(_counted(category), numbers.tolist())
        }
        backgrounds = tuple(informed.get(part.name, part) for part in category.mixture.backgrounds)
        categories[k] = category.with_mixture(backgrounds=backgrounds)
    return categories


def with_controls(categories: list[CategoryModel], controls: Sequence[Control]) -> list[CategoryModel]:
    """The categories with the priors that the control regions give before any mass is known."""
    return (
        with_shared_yields([(category, None) for category in categories], controls)
        if controls
        else categories
    )


def control_yields(
    fitted: Sequence[tuple[CategoryModel, Array]], controls: Sequence[Control]
) -> dict[str, dict[str, tuple[float, float, float]]]:
    """By control region and background, the fitted number of events and the ends of its interval."""
    rates = _Rates(_regions(fitted, controls))
    best, covariance = rates.fit()
    yields = rates.yields(best)
    errors = yields * np.sqrt(np.diag(rates.loadings @ covariance @ rates.loadings.T))
    numbers = np.column_stack([yields, (yields - errors).clip(0), yields + errors])
    return {
        control.name: {
            background.name: tuple(row)
            for background, row in zip(control.backgrounds, numbers[rows].tolist())
        }
        for control, rows in zip(controls, rates.rows[len(fitted) :])
    }
