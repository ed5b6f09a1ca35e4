"""What a fit returns, and its JSON form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import FitError, InputError, SettingsError, first_line
from coffea_massfit.files import PathLike, check_format, format_header, read_json, write_json
from coffea_massfit.fitting import display
from coffea_massfit.fitting.cost import EventFits
from coffea_massfit.fitting.objective import Objective
from coffea_massfit.fitting.spectrum import named
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.settings.topology import Topology

FORMAT_VERSION = 1


class Estimate(NamedTuple):
    """A value with its 68% interval, where the method has one."""

    value: float
    low: float | None = None
    high: float | None = None


class Solution(NamedTuple):
    masses: Any
    cost: float


class Goodness(NamedTuple):
    """``significance``: by how many standard deviations the events fit better than the same objects
    mixed between events. ``p_value``: of the dilepton masses' shape for the likelihood, of the share
    of well-fitted events for χ²."""

    significance: float
    p_value: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fit's outcome, in GeV. docs/api.md describes every field."""

    method: str
    topology: Topology
    n_events: int
    masses: Any
    intervals: Any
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
    jet_scale_shift: Any = None
    calibrated: bool = False
    fixed: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    events: EventFits | None = None
    _objective: Objective | None = None

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The masses and then the derived quantities, each with its interval."""
        intervals = self.intervals or [(None, None)] * len(self.masses)
        own = {
            name: Estimate(m, *bounds) for name, m, bounds in zip(self.masses._fields, self.masses, intervals)
        }
        return {**own, **self.derived}

    def _live(self) -> tuple[Objective, EventFits]:
        if self._objective is None or self.events is None:
            raise FitError("a result loaded from JSON has no events; fit the saved sample again")
        return self._objective, self.events

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as ``save`` writes them. The per-event arrays are left to ``export_events``."""
        stored = {
            name: _plain(getattr(self, name)) for name in self.__dataclass_fields__ if name not in _UNSTORED
        }
        return {**format_header("result", FORMAT_VERSION), **stored}

    def save(self, path: PathLike) -> None:
        write_json(path, self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """From ``save``, or the quoted result of a ``massfit`` run."""
        content = read_json(path)
        check_format(path, content, "result", FORMAT_VERSION)
        try:
            return cls._from_dict(content)
        except (KeyError, TypeError, ValueError, AttributeError, SettingsError) as error:
            raise InputError(f"{path}: damaged result: {first_line(error)}") from error

    @classmethod
    def _from_dict(cls, content: Mapping[str, Any]) -> "Result":
        topology = Topology(**content["topology"])

        def masses(values: Mapping[str, float]) -> Any:
            return named(topology.names, (values[name] for name in topology.names))

        readers: dict[str, Any] = {
            "topology": lambda _: topology,
            "masses": masses,
            "intervals": lambda v: named(
                topology.names, (tuple(v[name]) for name in topology.names), "Intervals"
            ),
            "warnings": tuple,
            "covariance": np.array,
            "derived": lambda v: {name: Estimate(**estimate) for name, estimate in v.items()},
            "derived_covariance": np.array,
            "alternatives": lambda v: tuple(Solution(masses(s["masses"]), s["cost"]) for s in v),
            "goodness": lambda v: Goodness(**v),
            "jet_scale_shift": masses,
            "fixed": tuple,
        }
        stored = {name: content[name] for name in cls.__dataclass_fields__ if name not in _UNSTORED}
        return cls(**{k: readers[k](v) if k in readers and v is not None else v for k, v in stored.items()})

    def __repr__(self) -> str:
        return display.as_text(self._caption(), self._rows(), self.warnings)

    def _repr_html_(self) -> str:
        return display.as_html(self._caption(), self._rows(), self.warnings)

    def _caption(self) -> str:
        state = "valid" if self.valid else "NOT VALID"
        return (
            f"{display.METHOD_NAMES[self.method]} fit to {self.n_events:,} events: {state}, cost "
            f"{self.cost:.5g}"
        )

    def _rows(self) -> list[tuple[str, str]]:
        return [
            (name, display.with_errors(*e) + " GeV" + " (fixed)" * (name in self.fixed))
            for name, e in self.estimates.items()
        ]


_UNSTORED = ("events", "_objective")


def _plain(value: Any) -> Any:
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
