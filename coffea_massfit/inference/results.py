"""What a fit returns, and its JSON form."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import numpy as np

from coffea_massfit.compat.old_results import migrated_state
from coffea_massfit.errors import FitError
from coffea_massfit.inference.statement import HOW_TO_LIMIT, count_table, headline, lacks_cascade, statement
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.costs import EventFits, reordered
from coffea_massfit.model.masses import Intervals, Masses, as_dict, named
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.rival_decays import decay_named
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.records import (
    METHOD_BIAS,
    SHOWER,
    Check,
    Estimate,
    Goodness,
    Solution,
    Stored,
    Table,
    figure_of,
    with_errors,
)
from coffea_massfit.settings.topology import Topology
from coffea_massfit.setup.options import METHODS, has_likelihood
from coffea_massfit.setup.stored_model import describe_objective, rebuild_objective
from coffea_massfit.uncertainty.posterior import Posterior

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
        """The category's own masses each with its interval."""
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
        self._names, self._alone, self._has_yields = names, alone, has_likelihood(fitted[0])
        self._parts = {placing.name: at_values for placing, at_values in zip(cost.placings, cost.at(values))}
        self._made: dict[str, CategoryResult] = {}
        self._controls = {control.name: control for control in cost.setup.controls}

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
            (part, values), by_itself = self._parts[name], self._alone[name]
            counts = cast(Any, part).composition(values).yields if self._has_yields else {}
            yields = {key: Estimate(*numbers) for key, numbers in counts.items()}
            alone = () if by_itself is None else (by_itself.masses, by_itself.intervals, by_itself.valid)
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


FORMAT_VERSION = 4
_UNSTORED = ("events", "posterior", "model", "best_values", "stored_version")


class Live(NamedTuple):
    """The parts of a result that its JSON form lacks. The ``events`` are in the order of the ``model``'s."""

    model: Objective
    values: Array
    events: EventFits


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored):
    """A fit's outcome. Masses are in GeV, and intervals hold 68%.

    Attributes:
        method: ``"likelihood"``, ``"chi2"``, ``"relative_xi2"`` or ``"xi2"``.
        topology: The chains that were fitted.
        n_events: The number of distinct events.
        masses: The best values, by name.
        intervals: (low, high) by name, with every nuisance included. None for ξ².
        cost: At the minimum, with the constraints: −2 ln L against a reference density, χ² or ξ².
        valid: False after a failed check, at a bound of the search, without convergence, beyond the
            ξ² cut, or after a calibration that cannot be trusted.
        warnings: What is wrong and what to do, the gravest first.
        covariance: Of the masses, in GeV².
        derived: Each step's difference, such as ``"Y-X"``, and the edge ``"mll"``.
        derived_covariance: Of those, in GeV².
        alternatives: Other minima that compete.
        goodness: The figures of the events' fit.
        fractions: The shares of all events that are ``"signal"``, have two chains and an
            ``"unrelated_met"``, ``"one_chain"`` or ``"no_chain"``; and of chains with a ``"lost_jet"``.
        pulls: (fit − measured) / error, for each constraint.
        jet_scale_uncertainty: The fraction that was given to ``fit``.
        jet_scale_shift: How far each mass moves if all jets rise by that fraction.
        calibrated: Whether a calibration that closes gave the detector, or corrected the masses.
        fixed: The names of the masses that were held.
        provenance: The version, inputs, options, calibration and settings that were really used.
        events: Each event's term and reconstruction.
        hypothesis: The decay that was fitted.
        checks: The tests of the fit's assumptions, by name.
        quotable: The names of the masses that survive the checks.
        yields: In events, of which the sample has ``n_events`` whatever their weights: ``"signal"``, each
            ``Background`` by its name, and the built-in ones.
        parameters: The fitted values that are not masses, such as nuisances and branching shares.
        breakdown: Each mass's error by source: ``"statistical"``, each nuisance, the ``"calibration"``
            and each of its variations; without a calibration, the ``"quark shower"`` or the ``"method"``.
            They add in quadrature to the covariance's diagonal.
        distance: From ``compare``: the penalised cost above the best hypothesis'.
        posterior: The draws behind every interval.
        model: What was minimised, for ``profile`` and ``predict``. Its own interface is internal.
        best_values: Every parameter at the minimum, in the order of ``posterior.names``.
        stored_version: The format version that ``save`` writes: that of the file, once loaded.
        met_response_shift: How far each mass moves if the MET reads 5% higher than the detector says. None
            once a calibration has measured that response, and for χ² and ξ².
        categories: By name, each category's yields and its own masses. It is empty for a plain sample.
    """

    _kind, _newest_version = "result", FORMAT_VERSION

    method: str
    topology: Topology
    n_events: int
    masses: Masses
    intervals: Intervals | None
    cost: float
    valid: bool
    warnings: tuple[str, ...]
    covariance: Array | None = None
    derived: Mapping[str, Estimate] = field(default_factory=dict)
    derived_covariance: Array | None = None
    alternatives: tuple[Solution, ...] = ()
    goodness: Goodness | None = None
    fractions: Mapping[str, float] = field(default_factory=dict)
    pulls: Mapping[str, float] = field(default_factory=dict)
    jet_scale_uncertainty: float | None = None
    jet_scale_shift: Masses | None = None
    calibrated: bool = False
    fixed: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    events: EventFits | None = None
    hypothesis: str = "cascade"
    checks: Mapping[str, Check] = field(default_factory=dict)
    quotable: tuple[str, ...] = ()
    yields: Mapping[str, Estimate] = field(default_factory=dict)
    parameters: Mapping[str, Estimate] = field(default_factory=dict)
    breakdown: Mapping[str, Masses] = field(default_factory=dict)
    distance: float | None = None
    posterior: Posterior | None = None
    model: Objective | None = None
    best_values: Array | None = None
    stored_version: int = FORMAT_VERSION
    met_response_shift: Masses | None = None
    categories: Mapping[str, CategoryResult] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": self.model and describe_objective(self.model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrated_state(state)
        vars(self).update(
            {"categories": {}} | state, model=state["model"] and rebuild_objective(**state["model"])
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the masses."""
        return tuple(as_dict(self.masses))

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The masses and then the derived quantities, each with its interval."""
        intervals = self.intervals or [(None, None)] * len(self.masses)
        of_masses = {
            name: Estimate(m, *bounds) for name, m, bounds in zip(self.names, self.masses, intervals)
        }
        return {**of_masses, **self.derived}

    @property
    def statement(self) -> str:
        """A paragraph for a paper: the method, the masses, what their intervals hold, and the checks."""
        return statement(self)

    @property
    def allowances(self) -> tuple[str, ...]:
        """The sources in ``breakdown`` that stand in for a calibration, and that one would remove."""
        defaults = self.provenance.get("options", {}).get("default_uncertainties", ())
        return tuple(name for name in self.breakdown if name in (*defaults, METHOD_BIAS, SHOWER))

    def live(self) -> Live:
        """The model, the best values and the events; an error for a result that was loaded from JSON."""
        if self.model is None or self.events is None or self.best_values is None:
            raise FitError("a result loaded from JSON has no events; fit the saved sample again")
        order = self.model.order
        return Live(
            self.model, self.best_values, self.events if order is None else reordered(self.events, order)
        )

    def _content(self) -> dict[str, Any]:
        """The per-event arrays are left to ``export_events``."""
        return {
            name: _plain(getattr(self, name)) for name in self.__dataclass_fields__ if name not in _UNSTORED
        }

    @classmethod
    def _from_content(cls, content: Mapping[str, Any]) -> Self:
        topology, version = Topology(**content["topology"]), content["format_version"]
        names = decay_named(content["hypothesis"], topology).reported

        def masses(values: Mapping[str, float]) -> Any:
            return named(names, (values[name] for name in names))

        def estimates(values: Mapping[str, Any]) -> dict[str, Estimate]:
            return {name: Estimate(**estimate) for name, estimate in values.items()}

        def intervals(values: Mapping[str, Any]) -> Any:
            return named(names, (tuple(values[name]) for name in names), "Intervals")

        def category(stored: Mapping[str, Any]) -> CategoryResult:
            fitted = (
                stored["masses"] and masses(stored["masses"]),
                stored["intervals"] and intervals(stored["intervals"]),
            )
            return CategoryResult(stored["n_events"], estimates(stored["yields"]), *fitted, stored["valid"])

        readers: dict[str, Any] = {
            "categories": lambda v: {name: category(stored) for name, stored in v.items()},
            "topology": lambda _: topology,
            "masses": masses,
            "intervals": intervals,
            "warnings": tuple,
            "covariance": np.array,
            "derived": estimates,
            "derived_covariance": np.array,
            "alternatives": lambda v: tuple(Solution(masses(s["masses"]), s["cost"]) for s in v),
            "goodness": lambda v: Goodness(**v),
            "jet_scale_shift": masses,
            "met_response_shift": masses,
            "fixed": tuple,
            "quotable": tuple,
            "checks": lambda v: {
                name: Check(**c | {key: tuple(c.get(key, ())) for key in ("survivors", "fitted")})
                for name, c in v.items()
            },
            "yields": estimates,
            "parameters": estimates,
            "breakdown": lambda v: {name: masses(errors) for name, errors in v.items()},
        }
        stored: dict[str, Any] = {
            name: content[name] for name in cls.__dataclass_fields__ if name not in _UNSTORED
        }
        stored["stored_version"] = version
        return cls(**{k: readers[k](v) if k in readers and v is not None else v for k, v in stored.items()})

    def _summary(self) -> tuple[str, list[Table], Sequence[str]]:
        """The caption, the tables and the warnings. Masses that mean nothing are left out."""
        state = "valid" if self.valid else "NOT VALID"
        other = f" of {self.hypothesis}" * (self.hypothesis != Result.hypothesis)
        caption = (
            f"{METHODS[self.method].symbol} fit{other} to {self.n_events:,} events: {state}, cost "
            f"{self.cost:.5g}"
        )
        if not lacks_cascade(self):
            return caption, self._tables(), self.warnings
        advice = ["mf.significance gives the p-value of the backgrounds alone."] * bool(self.yields)
        notes = [self.checks["cascade"].sentence, " ".join([*advice, HOW_TO_LIMIT])]
        return f"{headline(self)}\n{caption}", [count_table(self)], notes

    def _tables(self) -> list[Table]:
        """The masses and the derived quantities, then the yields, and then the checks."""
        rows = [
            [name, with_errors(*estimate) + " GeV" + " (fixed)" * (name in self.fixed)]
            for name, estimate in self.estimates.items()
        ]
        yields = [[name, with_errors(*estimate)] for name, estimate in self.yields.items()]
        checks = [[name, check.verdict, figure_of(check)] for name, check in self.checks.items()]
        return [
            ([], rows),
            table_of_categories(self),
            table_of_controls(self),
            (["component", "events"], yields),
            (["check", "verdict", "figure"], checks),
        ]


def control_regions(result: Result) -> list[str]:
    """The names of the categories that were only counted."""
    return list(result.provenance.get("options", {}).get("control_regions", ()))


def table_of_categories(result: Result, show: Callable[..., str] = with_errors) -> Table:
    """Each fitted category's events, its signal and its own masses, above those of the combination."""
    fits: list[Any] = [
        (name, fit) for name, fit in result.categories.items() if name not in control_regions(result)
    ]
    rows = []
    for name, fit in (
        [*fits, ("combined", result)] if len(fits) > 1 or (fits and not control_regions(result)) else []
    ):
        signal = [show(*fit.yields["signal"]) if fit.yields else ""] * bool(result.yields)
        masses = [show(*fit.estimates[mass]) if fit.masses else "" for mass in result.names]
        rows.append(
            [
                name + " (not valid alone)" * (fit is not result and not fit.valid),
                f"{fit.n_events:,}",
                *signal,
                *masses,
            ]
        )
    return ["category", "events", *["signal"] * bool(result.yields), *result.names], rows


def table_of_controls(result: Result, show: Callable[..., str] = with_errors) -> Table:
    """Each control region's count, and the fitted yield of each background there."""
    regions = {name: result.categories[name] for name in control_regions(result)}
    processes = list(dict.fromkeys(process for region in regions.values() for process in region.yields))
    return ["control region", "events", *processes], [
        [
            name,
            f"{region.n_events:,}",
            *(show(*region.yields[p]) if p in region.yields else "" for p in processes),
        ]
        for name, region in regions.items()
    ]


def _plain(value: Any) -> Any:
    """The same as lists, dictionaries, numbers and text, with None for what is not finite."""
    if isinstance(value, Topology):
        return value.model_dump(mode="json")
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
