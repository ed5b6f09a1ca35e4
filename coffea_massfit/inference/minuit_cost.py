"""Our costs in iminuit's own form, for users who build their own fit."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
from iminuit.cost import Cost as MinuitCost
from iminuit.cost import CostSum
from iminuit.util import describe

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.angles import Spin
from coffea_massfit.model.background import Background
from coffea_massfit.model.fit_parameters import Parameter, Parameters
from coffea_massfit.model.objective import FORBIDDEN, Objective, Term, is_smooth
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.search.minimisers import hessian
from coffea_massfit.search.searching import search
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.building import build_model, with_distinct_events
from coffea_massfit.setup.categories import Category, described
from coffea_massfit.setup.options import Options, has_likelihood
from coffea_massfit.uncertainty.systematics import curvature_axes

_GRADIENT_STEP, _STEEP_STEP, _TINY_STEP = 0.1, 0.02, 1e-6  # the first two in errors, the last in coordinates


_RIPPLE = 0.02  # in the cost: an event with two nearly collinear leptons can make it this rough


class _Term(MinuitCost):  # type: ignore[misc]
    """One ``term`` of the ``model``. Equal ones that are ``shared`` count once in a sum.

    Minuit's own steps are so short that they feel the likelihood's single precision. So the derivatives are
    taken in the search's coordinates along the ``axes`` of one standard deviation, the second ones as far
    as they ``reach``.
    """

    def __init__(
        self, model: Objective, term: Term, axes: Array | None, reach: float, shared: Any = None
    ) -> None:
        self.model, self.term, self.axes, self.reach, self.shared = model, term, axes, reach, shared
        space = model.parameters
        limits = dict.fromkeys(space.coordinates.names, (0.0, np.inf))
        super().__init__(limits | {other.name: (other.low, other.high) for other in space.others}, 0)

    def _value(self, values: Sequence[float]) -> float:
        row = np.array([values], float)
        row[:, : self.model.parameters.n_masses] = abs(row[:, : self.model.parameters.n_masses])
        return (
            float(np.fmin(self.term(row), FORBIDDEN)[0])
            if self.model.cost.decay.in_order(row)[0]
            else FORBIDDEN
        )

    def _at_points(self, points: Array) -> Array:
        """The term at rows of the search's coordinates."""
        return np.asarray(np.fmin(self.term(self.model.parameters.values(points)), FORBIDDEN))

    def _frame(self, values: Sequence[float]) -> tuple[Array, Array, Array]:
        """The point for these values, the axes, and how many of each axis a unit of each value is."""
        assert self.axes is not None
        space = self.model.parameters
        point = np.nan_to_num(space.point(np.array(values, float)))
        moved = space.values(point + _TINY_STEP * np.eye(len(point))) - space.values(point[None])
        return point, self.axes, np.linalg.pinv(np.nan_to_num(moved).T @ self.axes / _TINY_STEP)

    def _grad(self, values: Sequence[float]) -> Array:
        point, axes, per_value = self._frame(values)
        step = min(_GRADIENT_STEP, self.reach)
        ahead, behind = self._at_points(point + step * np.vstack([axes.T, -axes.T])).reshape(2, -1)
        return np.asarray((ahead - behind) / (2 * step) @ per_value)

    def curvature(self, values: Sequence[float]) -> Array:
        """The second derivatives, without those that the coordinates' own bending adds on a slope."""
        point, axes, per_value = self._frame(values)
        return np.asarray(
            per_value.T @ hessian(self._at_points, point, self.reach * axes) @ per_value / self.reach**2
        )

    def _has_grad(self) -> bool:
        return self.axes is not None

    def _ndata(self) -> float:
        return np.inf


class _Sum(CostSum):  # type: ignore[misc]
    """iminuit's sum, with each shared prior or constraint once."""

    def __init__(self, *costs: Any) -> None:
        items, seen = [], list[Any]()
        for item in (term for cost in costs for term in (cost if isinstance(cost, CostSum) else [cost])):
            if (shared := item.shared if isinstance(item, _Term) else None) is not None:
                if shared in seen:
                    continue
                if isinstance(shared, Parameter) and shared.name in (
                    getattr(parameter, "name", "") for parameter in seen if isinstance(parameter, Parameter)
                ):
                    raise SettingsError(
                        f"these costs give {shared.name} different uncertainties; give both the same"
                    )
                seen.append(shared)
            items.append(item)
        super().__init__(*items)

    def __add__(self, other: Any) -> "_Sum":
        return _Sum(self, other)

    def __radd__(self, other: Any) -> "_Sum":
        return _Sum(other, self)

    @property
    def has_hessian(self) -> bool:
        """Whether every term has derivatives of ours."""
        return all(isinstance(item, _Term) and item.has_grad for item in self)

    def _grad(self, values: Sequence[float]) -> Array:
        """Zero where it promises less than the ripples hide, or Minuit would seek that fall for ever."""
        gradient: Array = super()._grad(values)
        if not self.has_hessian:
            return gradient
        fall = 0.5 * gradient @ np.linalg.pinv(self.hessian(*values)) @ gradient
        return gradient * float(abs(fall) > _RIPPLE)

    def hessian(self, *values: float) -> Array:
        """The second derivatives, which Minuit finds by this name."""
        names, total = list(describe(self)), np.zeros((len(values), len(values)))
        for item in self:
            places = [names.index(name) for name in describe(item)]
            total[np.ix_(places, places)] += item.curvature([values[place] for place in places])
        return total


def _terms(model: Objective, axes: Array | None) -> Iterator[_Term]:
    """The events' term, each constraint's and each prior's."""

    def of_constraint(alone: Objective, values: Array) -> Array:
        return np.asarray(alone.constraint_scale * (alone.pulls(values) ** 2).sum(axis=1))

    def of_prior(parameter: Parameter, values: Array) -> Array:
        return np.asarray(
            ((values[:, model.parameters.names.index(parameter.name)] - parameter.start) / parameter.sigma)
            ** 2
        )

    yield _Term(model, model.cost, axes, 1.0)
    for place, constraint in enumerate(model.constraints):
        shared = constraint, model.constraint_scale, model.constraints[:place].count(constraint)
        yield _Term(
            model, partial(of_constraint, model.changed(constraints=(constraint,))), axes, _STEEP_STEP, shared
        )
    for nuisance in model.parameters.nuisances:
        yield _Term(model, partial(of_prior, nuisance), axes, _STEEP_STEP, nuisance)


def cost_function(
    sample: Sample,
    method: str | None = None,
    *,
    constraints: Iterable[Any] = (),
    identical: bool = True,
    tie: Iterable[str] = (),
    combinations: str = "best",
    cap: float | None = None,
    constraint_scale: float = 1.0,
    use_weights: bool = True,
    hypothesis: str = "cascade",
    backgrounds: Iterable[Background] = (),
    uncertainties: Mapping[str, float] | None = None,
    spin: Spin = None,
    detector: Detector | None = None,
) -> Any:
    """The cost that ``fit`` minimises, as an iminuit cost function that adds to others with ``+``.

    It is −2 ln L, χ² or ξ², so its ``errordef`` is 1. Its parameters are the masses in GeV by name,
    and then those of ``Result.parameters``. A prior or a constraint that two such costs share counts once in
    their sum. The likelihood brings its own derivatives for ``migrad`` and ``hesse``. The other costs have
    kinks, and suit ``simplex`` better.

    Args:
        sample: The events.
        method: As for ``fit``.
        constraints: As for ``fit``.
        identical: As for ``fit``.
        tie: As for ``fit``.
        combinations: As for ``fit``.
        cap: As for ``fit``, but ξ² has none by default. A result's provenance holds the one it used.
        constraint_scale: The cost that counts as one unit of a constraint's χ².
        use_weights: As for ``fit``.
        hypothesis: As for ``fit``.
        backgrounds: As for ``fit``.
        uncertainties: As for ``fit``, but here they are free parameters on which the events pull. Fix them
            unless you trust the model to measure them.
        spin: As for ``fit``.
        detector: As for ``fit``.
    """
    tie = (tie,) if isinstance(tie, str) else tuple(tie)
    options = Options(
        method, hypothesis, identical, tie, combinations, cap, spin=spin, constraints=constraints
    )
    methods: dict[str, Any] = {
        "backgrounds": backgrounds,
        "uncertainties": uncertainties,
        "use_weights": use_weights,
        "detector": detector,
    }
    categories = with_distinct_events(described(Category(sample), **methods).categories)[0]
    model = build_model(categories, options).changed(constraint_scale=constraint_scale)
    if not is_smooth(model):
        return _Sum(*_terms(model, None))
    # A search changes the likelihood in the light of the masses that it finds.
    found, minima = search(model, scale=constraint_scale)
    assert has_likelihood(found)
    sizes, space = categories[PLAIN].uncertainties or {}, found.parameters
    free = found.changed(
        cost=found.cost.each(lambda cost: cost.with_nuisances(tuple(sizes))),
        parameters=Parameters(
            space.coordinates, (*space.others, *starmap(Parameter.nuisance, sizes.items()))
        ),
    )
    return _Sum(*_terms(free, curvature_axes(free, free.parameters.point(found.values(minima[0].point)))))
