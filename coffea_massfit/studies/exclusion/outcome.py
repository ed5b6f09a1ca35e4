"""What ``limit`` returns, and its JSON form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from coffea_massfit.errors import InputError, first_line
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import check_format, format_header, read_json
from coffea_massfit.files.writing import write_json
from coffea_massfit.inference.records import display
from coffea_massfit.model.parameters.masses import Masses, as_dict, named
from coffea_massfit.pickling import pickled_by_name

FORMAT_VERSION = 4


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class Limit:
    """An upper limit at 95% confidence, by the CLs method, on a signal with given masses.

    Attributes:
        masses: The tested ones, in GeV.
        observed: The limit on the number of selected signal events. None while the data are blind.
        expected: The limits that the backgrounds alone would give, from −2σ to +2σ. The third is the median.
        p_value: The chance that the backgrounds alone look as much like this signal as the data do. It does
            not allow for trying other masses. None while the data are blind.
        calculator: ``"toys"`` or ``"asymptotic formulae"``.
        workspace: The HistFactory model, which ``pyhf.Workspace`` takes. Its signal is scaled to one event.
        efficiency: The share of the generated signal that is selected, if the simulation tells.
        luminosity: In 1/fb, of all categories, if it was given.
        predicted: The number of selected events that the signal's cross-section predicts, if that is known.
        notes: What to know before you quote it.
    """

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
        return tuple(own / self.events_per_pb for own in self.expected) if self.events_per_pb else None

    @property
    def signal_strength(self) -> float | None:
        """The observed limit over the prediction. Below 1, the signal is excluded."""
        return self.observed / self.predicted if self.observed and self.predicted else None

    @property
    def expected_signal_strength(self) -> tuple[float, ...] | None:
        """The five expected limits over the prediction."""
        return tuple(own / self.predicted for own in self.expected) if self.predicted else None

    def by_quantity(self) -> dict[str, tuple[float | None, tuple[float, ...]]]:
        """The observed and the expected limits, on each quantity for which they are known."""
        found = {
            "selected events": (self.observed, self.expected),
            "cross-section [pb]": (self.cross_section, self.expected_cross_section),
            "signal strength": (self.signal_strength, self.expected_signal_strength),
        }
        return {name: (observed, expected) for name, (observed, expected) in found.items() if expected}

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as ``save`` writes them."""
        stored = {field.name: getattr(self, field.name) for field in fields(self)} | {
            "masses": as_dict(self.masses)
        }
        derived = ("cross_section", "expected_cross_section", "signal_strength", "expected_signal_strength")
        return (
            format_header("limit", FORMAT_VERSION) | {name: getattr(self, name) for name in derived} | stored
        )

    def save(self, path: PathLike) -> None:
        """Write the JSON file ``path``."""
        write_json(path, self.to_dict(), "limit")

    @classmethod
    def load(cls, path: PathLike) -> "Limit":
        """Read the file ``path`` from ``save``."""
        content: Mapping[str, Any] = read_json(path)
        check_format(path, content, "limit", FORMAT_VERSION)
        try:
            stored = {field.name: content[field.name] for field in fields(cls)}
            stored |= {name: tuple(stored[name]) for name in ("expected", "notes")}
            stored["masses"] = named(tuple(stored["masses"]), stored["masses"].values())
            return cls(**stored)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path}: damaged limit: {first_line(error)}") from error

    def _summary(self) -> tuple[str, list[display.Table], tuple[str, ...]]:
        """The caption, the tables and the notes that it shows."""
        masses = ", ".join(f"{name} = {mass:g}" for name, mass in as_dict(self.masses).items())
        limits = [
            [name, "blind" if observed is None else f"{observed:.3g}", *(f"{own:.3g}" for own in expected)]
            for name, (observed, expected) in self.by_quantity().items()
        ]
        bins = []
        for channel, seen in zip(self.workspace["channels"], self.workspace["observations"]):
            signal, *backgrounds = (own["data"] for own in channel["samples"])
            for k, (share, count) in enumerate(zip(signal, np.sum(backgrounds, axis=0))):
                data = "" if self.observed is None else f"{seen['data'][k]:.0f}"
                bins.append([f"{channel['name']}, {k + 1}", data, f"{count:.3g}", f"{share:.0%}"])
        tables = [
            (["limit on", "observed", "−2σ", "−1σ", "expected", "+1σ", "+2σ"], limits),
            (["bin", "data", "background", "share of the signal"], bins),
        ]
        return f"95% CLs upper limits at {masses} GeV, from {self.calculator}", tables, self.notes

    def __repr__(self) -> str:
        return display.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(*self._summary())


def shared_quantities(found: Sequence[Limit]) -> list[str]:
    """Those of ``by_quantity`` that all these limits know."""
    return [name for name in found[0].by_quantity() if all(name in limit.by_quantity() for limit in found)]
