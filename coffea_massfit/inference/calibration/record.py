"""A stored calibration."""

import hashlib
import json
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from coffea_massfit.errors import InputError, SettingsError
from coffea_massfit.files import PathLike, check_format, format_header, read_json, write_json
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.base import Settings
from coffea_massfit.settings.jet_response import JetResponse
from coffea_massfit.settings.topology import Topology

FORMAT_VERSION = 2


@pickled_by_name
class CalibrationPoint(Settings):
    """What was measured at one simulated spectrum.

    Attributes:
        masses: The true ones, in GeV.
        n_events: The simulation's effective size.
        bias: Per mass, relative to it; 0 for a mass of zero.
        error: Per quantity, the relative error of that bias.
        scale: Per quantity, the factor on its interval.
        shift: The bias as it is applied: in the search's coordinates, which stay regular at N = 0 and
            keep the masses in order. Files of format 1 have None, and it follows from ``bias``.
        variations: By name, half the difference of the up and down samples, in those coordinates.
    """

    masses: tuple[NonNegativeFloat, ...]
    n_events: PositiveInt
    bias: tuple[Annotated[float, Field(ge=-1)], ...]
    error: dict[str, NonNegativeFloat]
    scale: dict[str, PositiveFloat]
    shift: tuple[float, ...] | None = None
    variations: dict[str, tuple[float, ...]] = Field(default_factory=dict)


@pickled_by_name
class Calibration(Settings):
    """What ``calibrate`` measured. It holds for masses near its points.

    Attributes:
        method: The one that was calibrated.
        size: The number of events in each of its fits.
        topology: The chains that were fitted.
        recipe: The settings that made the simulated samples.
        jet_response: It replaces the sample's own in a fit.
        points: One for each simulated spectrum.
        notes: What the simulation was too small to measure. A fit repeats them as warnings.
    """

    method: str
    size: PositiveInt
    topology: Topology
    recipe: Recipe
    jet_response: JetResponse
    points: tuple[CalibrationPoint, ...] = Field(min_length=1)
    notes: tuple[str, ...] = ()

    def describe(self) -> dict[str, Any]:
        """Its checksum and outline, as a result's provenance names it."""
        content = self.model_dump(mode="json")
        outline = {name: content[name] for name in ("method", "size", "jet_response", "notes")}
        return {
            "sha256": _digest(content),
            **outline,
            "points": [list(point.masses) for point in self.points],
        }

    def save(self, path: PathLike) -> None:
        """Write the JSON file ``path``."""
        content = self.model_dump(mode="json")
        write_json(
            path,
            {
                **format_header("calibration", FORMAT_VERSION),
                "calibration": content,
                "sha256": _digest(content),
            },
        )

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        """Read the JSON file ``path``."""
        stored = read_json(path)
        check_format(path, stored, "calibration", FORMAT_VERSION)
        if stored.get("sha256") != _digest(stored.get("calibration")):
            raise InputError(f"{path}: damaged or edited calibration: its checksum is wrong")
        try:
            return cls(**stored["calibration"])
        except (SettingsError, KeyError, TypeError) as error:
            raise InputError(f"{path}: damaged calibration: {error}") from error


def read_calibration(
    given: Calibration | PathLike | None, method: str, topology: Topology
) -> Calibration | None:
    """The calibration that a user gave, if it is for this method and topology."""
    if given is None:
        return None
    calibration = given if isinstance(given, Calibration) else Calibration.load(given)
    if (calibration.method, calibration.topology) != (method, topology):
        raise SettingsError(
            f"the calibration is for the method {calibration.method} and the masses "
            f"{', '.join(calibration.topology.names)}; this fit is of {method} and "
            f"{', '.join(topology.names)}"
        )
    return calibration


def _digest(content: Any) -> str:
    """The SHA-256 of JSON content."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
