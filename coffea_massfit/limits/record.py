"""What ``limit`` returns, with what a review asks for: the yields, the pulls and the impacts.

The definitions are cabinetry's, which is their twin in the tests. It takes minutes for a model of many
categories, and these fits take milliseconds.
"""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.limits.cls import Probability, best_fit
from coffea_massfit.limits.histfactory import SIGNAL_EVENTS, BinnedModel
from coffea_massfit.model.masses import Masses, as_dict, named
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.records import Estimate, Stored, Table, with_errors

_STEP = 1e-5


class CellYields(NamedTuple):
    """The expected events by cell. Each row of ``shifts`` is one independent error of them."""

    cells: Array
    shifts: Array

    def total(self, is_counted: Array) -> Estimate:
        """The sum of some cells."""
        value, error = float(self.cells @ is_counted), float(np.linalg.norm(self.shifts @ is_counted))
        return Estimate(value, value - error, value + error)


class Review:
    """The fit of a model's data without a signal."""

    def __init__(self, model: BinnedModel) -> None:
        self.model, self.nominal = model, model.with_signal(model.start, 0.0)
        self.best = best_fit(model, model.data, 0.0)[1]

    def _slopes(self, point: Array) -> Array:
        """The cells' derivatives, shaped (parameters, cells)."""
        moved = [self.model.cells(point + step) for step in _STEP * np.eye(len(point))]
        return np.asarray((moved - self.model.cells(point)) / _STEP)

    def _covariance(self, point: Array, is_floating: Array) -> Array:
        """The inverse of Fisher's information, with zeros for the parameters that are held."""
        model, found = self.model, np.zeros((len(point), len(point)))
        slopes = np.array([model.by_bin(row) for row in self._slopes(point)[is_floating]]).reshape(
            -1, model.arrays.n_bins
        )
        constraints = model.arrays.precisions / np.where(model.is_poisson, point.clip(1.0), 1.0)
        information = slopes / model.by_bin(model.cells(point)).clip(1e-6) @ slopes.T
        found[np.ix_(is_floating, is_floating)] = np.linalg.inv(
            information + np.diag(constraints[is_floating] + 1e-12)
        )
        return found

    @cached_property
    def covariance(self) -> Array:
        return self._covariance(self.best, self.model.is_floating)

    @cached_property
    def before(self) -> CellYields:
        """The yields as they were declared. A free factor has no error yet."""
        precisions = np.where(self.model.is_floating, self.model.arrays.precisions, 0.0)
        widths = np.divide(1, np.sqrt(precisions), out=np.zeros(len(precisions)), where=precisions > 0)
        return CellYields(self.model.cells(self.nominal), widths[:, None] * self._slopes(self.nominal))

    @cached_property
    def after(self) -> CellYields:
        variances, directions = np.linalg.eigh(self.covariance)
        return CellYields(
            self.model.cells(self.best), (directions * np.sqrt(variances.clip(0))).T @ self._slopes(self.best)
        )

    def cells_of(self, channel: str | None = None, process: str | None = None) -> Array:
        """By cell, whether it is of a background, and of this channel and process if they are given."""
        found = np.zeros(len(self.model.arrays.nominal), bool)
        for entry in self.model.processes:
            found[entry.cells] = (
                channel in (None, entry.channel) and process in (None, entry.name) and not entry.is_signal
            )
        return found

    @cached_property
    def factors(self) -> dict[str, Estimate]:
        """By background, its fitted yield over the declared one."""
        found = {}
        for name in dict.fromkeys(process.name for process in self.model.processes if not process.is_signal):
            if declared := self.before.total(cells := self.cells_of(process=name)).value:
                value, low, high = np.array(self.after.total(cells), float) / declared
                found[name] = Estimate(float(value), max(float(low), 0.0), float(high))
        return found

    @cached_property
    def pulls(self) -> dict[str, Estimate]:
        """By systematic uncertainty, its fitted value in units of the declared error."""
        model, errors = self.model, np.sqrt(np.diag(self.covariance))
        places = np.flatnonzero((model.is_gaussian & model.is_floating)[: model.arrays.n_globals])
        moves = self.best - model.data.auxiliary[0]
        return {
            model.names[k]: Estimate(*(moves[k] + errors[k] * np.array([0, -1, 1])).tolist()) for k in places
        }

    def impacts(self, strength: float) -> dict[str, tuple[float, float]]:
        """How far a fitted signal of this ``strength`` moves when one parameter is held one error down or up.

        They are taken on the counts that such a signal predicts. So they need no data, and do not vanish
        where the data have pressed the signal to zero. The largest come first.
        """
        model = self.model
        experiment, found = model.asimov(point := model.with_signal(self.best, strength)), {}
        errors = np.sqrt(np.diag(self._covariance(point, model.bounds[0] < model.bounds[1])))
        for k in np.flatnonzero(model.is_floating[: model.arrays.n_globals]):
            sides = (point[k] + errors[k] * np.array([-1, 1])).clip(*model.bounds[:, k])
            down, up = (
                float(model.fit(experiment, point, {int(k): side})[1][0, model.poi] - strength)
                for side in sides
            )
            found[model.names[k]] = down, up
        return dict(sorted(found.items(), key=lambda item: -max(map(abs, item[1]))))


FORMAT_VERSION = 5
BAD_FIT = 0.01  # the p-value below which the backgrounds are said not to describe the data
EVENTS, CROSS_SECTION, STRENGTH = "selected events", "cross-section [pb]", "signal strength"
_OUTDATED = (
    "Release 0.4 computed this limit without fitting the nuisances, and it can be far off. Compute it again."
)


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class Limit(Stored):
    """An upper limit at 95% confidence, by the CLs method, on a signal with given masses.

    Attributes:
        masses: The tested ones, in GeV.
        observed: The limit on the number of signal events in the signal regions. None while the data are
            blind.
        expected: The limits that the backgrounds alone would give, from −2σ to +2σ. The third is the median.
            There are none for a point of a scan that has no selected signal.
        p_value: The chance that the backgrounds alone look as much like this signal as the data do. It does
            not allow for trying other masses. None while the data are blind.
        calculator: ``"toys"`` or ``"asymptotic formulae"``.
        workspace: The HistFactory model, which ``pyhf.Workspace`` takes. Its signal is scaled to one event.
        efficiency: The share of the generated signal that is selected, if the simulation tells.
        luminosity: In 1/fb, of all years, if it was given.
        predicted: The number of selected events that the signal's cross-section predicts, if that is known.
        notes: What to know before you quote it, the gravest first.
        p_value_is_bound: Whether the true p-value is only known to be smaller.
        goodness: The p-value of the fit without a signal, against a model that would match every count. None
            while the data are blind.
        goodness_is_bound: Whether that is only known to be smaller.
        cross_section_uncertainty: That of the prediction, as a fraction.
        is_simulation: Whether the data are known to be simulated.
        stored_version: The format version that ``save`` writes: that of the file, once loaded.
    """

    _kind, _newest_version = "limit", FORMAT_VERSION

    masses: Masses
    observed: float | None
    expected: tuple[float, ...]
    p_value: float | None
    calculator: str
    workspace: dict[str, Any]
    efficiency: float | None = None
    luminosity: float | None = None
    predicted: float | None = None
    notes: tuple[str, ...] = ()
    p_value_is_bound: bool = False
    goodness: float | None = None
    goodness_is_bound: bool = False
    cross_section_uncertainty: float = 0.0
    is_simulation: bool = False
    stored_version: int = FORMAT_VERSION

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"stored_version": 4} | state)

    @property
    def sigma(self) -> float | None:
        """The p-value as a one-sided number of standard deviations."""
        return None if self.p_value is None else Probability(self.p_value).sigma

    @cached_property
    def review(self) -> Review:
        """The fit of the workspace without a signal. Its own interface is internal."""
        if not self.workspace:
            raise FitError("no event of this signal is selected, so its limit has no model")
        return Review(BinnedModel.of(self.workspace))

    @property
    def factors(self) -> dict[str, Estimate]:
        """By background, its yield in the fit without a signal over the declared one."""
        return dict(self.review.factors)

    @property
    def pulls(self) -> dict[str, Estimate]:
        """By systematic uncertainty, its value in the fit without a signal, in units of the declared
        error."""
        return dict(self.review.pulls)

    @cached_property
    def impacts(self) -> dict[str, tuple[float, float]]:
        """By uncertainty, how far one error down and up moves a fitted signal as large as the expected
        limit."""
        return self.review.impacts(self.expected[2])

    @property
    def histograms(self) -> dict[str, Any]:
        """By category, a ``hist.Hist`` with the axes ``process`` and ``bin``, as declared and before any fit.

        The signal is scaled to one event, and the data are the process ``"data"``, unless they are blind. The
        variances are statistical. A plain sample's category is ``"events"``.
        """
        import hist

        model, found = self.review.model, {}
        for name, bins in model.channels.items():
            rows = {
                p.name: (model.arrays.nominal[p.cells], p.variances)
                for p in model.processes
                if p.channel == name
            }
            if self.observed is not None:
                rows["observed data" if "data" in rows else "data"] = (model.data.counts[0, bins],) * 2
            axes = (
                hist.axis.StrCategory(list(rows), name="process"),
                hist.axis.Integer(0, bins.stop - bins.start, name="bin", flow=False),
            )
            found[name] = hist.Hist(*axes, storage=hist.storage.Weight())
            found[name][...] = np.moveaxis(np.array(list(rows.values())), 1, -1)
        return found

    @property
    def events_per_pb(self) -> float | None:
        """How many events are selected for a cross-section of 1 pb, if that is known."""
        return 1000 * self.luminosity * self.efficiency if self.luminosity and self.efficiency else None

    @property
    def cross_section(self) -> float | None:
        """The observed limit on the cross-section, in pb."""
        return self.observed / self.events_per_pb if self.observed and self.events_per_pb else None

    @property
    def expected_cross_section(self) -> tuple[float, ...] | None:
        """The five expected limits on the cross-section, in pb."""
        return tuple(count / self.events_per_pb for count in self.expected) if self.events_per_pb else None

    @property
    def signal_strength(self) -> float | None:
        """The observed limit over the prediction. Below 1, the signal is excluded."""
        return self.observed / self.predicted if self.observed and self.predicted else None

    @property
    def expected_signal_strength(self) -> tuple[float, ...] | None:
        """The five expected limits over the prediction."""
        return tuple(count / self.predicted for count in self.expected) if self.predicted else None

    def by_quantity(self) -> dict[str, tuple[float | None, tuple[float, ...]]]:
        """The observed and the expected limits, on each quantity for which they are known."""
        poi = self.workspace["measurements"][0]["config"]["poi"] if self.workspace else SIGNAL_EVENTS
        found = {
            EVENTS if poi.startswith(SIGNAL_EVENTS) else poi: (self.observed, self.expected),
            CROSS_SECTION: (self.cross_section, self.expected_cross_section),
            STRENGTH: (self.signal_strength, self.expected_signal_strength),
        }
        return {name: (observed, expected) for name, (observed, expected) in found.items() if expected}

    def _content(self) -> dict[str, Any]:
        derived = (
            "cross_section",
            "expected_cross_section",
            "signal_strength",
            "expected_signal_strength",
            "sigma",
        )
        names = (name for name in (*derived, *self.__dataclass_fields__) if name != "stored_version")
        return {name: getattr(self, name) for name in names} | {"masses": as_dict(self.masses)}

    @classmethod
    def _from_content(cls, content: Mapping[str, Any]) -> Self:
        stored = {name: content[name] for name in cls.__dataclass_fields__ if name != "stored_version"}
        stored |= {name: tuple(stored[name]) for name in ("expected", "notes")}
        stored["masses"] = named(tuple(stored["masses"]), stored["masses"].values())
        return cls(**stored, stored_version=content["format_version"])

    def _summary(self) -> tuple[str, list[Table], list[str]]:
        """The caption, the tables and the notes that it shows. A bad fit comes before all."""
        masses = ", ".join(f"{name} = {mass:g}" for name, mass in as_dict(self.masses).items())
        caption = (
            f"95% CLs upper limits{f' at {masses} GeV' * bool(masses)}"
            + f", from {self.calculator}" * bool(self.expected)
        )
        notes = warnings_of(self)
        lead = [textwrap.fill(notes.pop(0), 100)] if fits_badly(self) else []
        tables = [limit_table(self), bin_table(self)] if self.expected else []
        return "\n".join([*lead, caption, *tests_of(self)]), tables, notes


def fits_badly(limit: Limit) -> bool:
    return limit.goodness is not None and limit.goodness < BAD_FIT


def warnings_of(limit: Limit) -> list[str]:
    return [*[_OUTDATED] * (limit.stored_version < 5), *limit.notes]


def tests_of(limit: Limit) -> list[str]:
    """A limit's p-values as sentences; none while the data are blind."""
    if limit.p_value is None or limit.goodness is None:
        return []
    fit = f"p {'<' if limit.goodness_is_bound else '='} {limit.goodness:.2g}"
    return [
        f"Without a signal, the fit has {fit}. An excess like this signal has "
        f"{Probability(limit.p_value, limit.p_value_is_bound)}."
    ]


def limit_table(limit: Limit) -> Table:
    """The observed limit and the five expected ones, on each quantity."""
    return ["limit on", "observed", "−2σ", "−1σ", "expected", "+1σ", "+2σ"], [
        [name, "blind" if observed is None else f"{observed:.3g}", *(f"{value:.3g}" for value in expected)]
        for name, (observed, expected) in limit.by_quantity().items()
    ]


def bin_table(limit: Limit) -> Table:
    """Each bin's data, its backgrounds before and after the fit without a signal, and its signal."""
    review, rows = limit.review, []
    model = review.model
    signal = model.by_bin(model.cells(model.with_signal(review.nominal, 1.0)) - review.before.cells)
    for channel, bins in model.channels.items():
        for k in range(bins.start, bins.stop):
            before, after = (
                yields.total(model.arrays.cell_bins == k) for yields in (review.before, review.after)
            )
            data = "" if limit.observed is None else f"{model.data.counts[0, k]:.0f}"
            numbers = (with_errors(*estimate) for estimate in (before, after))
            rows.append(
                [f"{channel}, {k - bins.start + 1}", data, *numbers, f"{signal[k] / signal.sum():.0%}"]
            )
    return ["bin", "data", "background", "fitted", "share of the signal"], rows


def yield_table(limit: Limit) -> Table:
    """Each background in each category, before and after the fit without a signal."""
    review, rows = limit.review, []
    for channel, bins in review.model.channels.items():
        names = [
            process.name
            for process in review.model.processes
            if process.channel == channel and not process.is_signal
        ]
        for name in [*names, None]:
            numbers = (
                with_errors(*y.total(review.cells_of(channel, name))) for y in (review.before, review.after)
            )
            is_seen = name is None and limit.observed is not None
            data = f"{review.model.data.counts[0, bins].sum():.0f}" * is_seen
            rows.append([channel, name or "all backgrounds", *numbers, data])
    return ["category", "process", "before the fit", "after the fit", "data"], rows


def with_limits(found: Iterable[Limit]) -> list[Limit]:
    """The limits of the points that have a selected signal."""
    return [limit for limit in found if limit.expected]


def shared_quantities(found: Sequence[Limit]) -> list[str]:
    """The keys of ``by_quantity`` that all limits with a selected signal have."""
    known = [limit.by_quantity() for limit in with_limits(found)]
    return [name for name in (known or [{}])[0] if all(name in quantities for quantities in known)]
