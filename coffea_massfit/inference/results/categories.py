"""What a result says of each of its categories."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from coffea_massfit.errors import FitError
from coffea_massfit.inference.records.parts import Estimate
from coffea_massfit.model.parameters.masses import Intervals, Masses, as_dict
from coffea_massfit.pickling import pickled_by_name

if TYPE_CHECKING:
    from coffea_massfit.model.objective import Objective


@pickled_by_name
class CategoryResult(NamedTuple):
    """One category of a combined fit.

    Attributes:
        n_events: The number of its distinct events.
        yields: Its own, in the combined fit.
        masses: From a fit of this category alone, without any constraint. None if it has too few events, or
            is a control region.
        intervals: Those of that fit, with its systematic uncertainties.
        valid: Whether that fit is valid, without the tests against other decays.
    """

    n_events: int
    yields: Mapping[str, Estimate]
    masses: Masses | None = None
    intervals: Intervals | None = None
    valid: bool = False

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Its own masses, each with its interval."""
        masses = {} if self.masses is None else as_dict(self.masses)
        intervals = self.intervals or [(None, None)] * len(masses)
        return {name: Estimate(mass, *ends) for (name, mass), ends in zip(masses.items(), intervals)}


class FitsAlone(dict[str, Any]):
    """By category, its own result or None. Each is fitted when it is first asked for."""

    def __init__(self, fit: Callable[[str], Any]) -> None:
        self._fit = fit

    def __missing__(self, name: str) -> Any:
        self[name] = None
        with suppress(FitError):
            self[name] = self._fit(name)
        return self[name]


class CategoryResults(Mapping[str, CategoryResult]):
    """``Result.categories``. A pickle holds it as a plain dictionary."""

    def __init__(
        self, names: tuple[str, ...], fitted: "tuple[Objective, Any, Any]", alone: FitsAlone
    ) -> None:
        cost, values = fitted[0].cost, fitted[1]
        self._names, self._alone = names, alone
        self._parts = {placing.name: own for placing, own in zip(cost.placings, cost.at(values))}
        self._made: dict[str, CategoryResult] = {}
        self._controls = {control.name: control for control in cost.parts[0].setup.controls}

    def __getitem__(self, name: str) -> CategoryResult:
        if name not in self._names:
            raise KeyError(name)
        if name in self._controls and name not in self._made:
            from coffea_massfit.likelihood.shared_yields import control_yields

            fitted = [(cast(Any, part).category, values) for part, values in self._parts.values()]
            for region, numbers in control_yields(fitted, list(self._controls.values())).items():
                estimates = {process: Estimate(*row) for process, row in numbers.items()}
                self._made[region] = CategoryResult(self._controls[region].n_events, estimates)
        if name not in self._parts and name not in self._made:
            return CategoryResult(0, {})
        if name not in self._made:
            (part, values), own = self._parts[name], self._alone[name]
            yields = {key: Estimate(*numbers) for key, numbers in part.composition(values).yields.items()}
            alone = () if own is None else (own.masses, own.intervals, own.valid)
            self._made[name] = CategoryResult(len(part.weights), yields, *alone)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
