"""A stored calibration, and how it carries over to other masses."""

import hashlib
import json
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from coffea_massfit.errors import InputError, SettingsError
from coffea_massfit.files import PathLike, check_format, format_header, read_json, write_json
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.provenance import Recipe, differences
from coffea_massfit.settings.base import Settings
from coffea_massfit.settings.detector import JetResponse
from coffea_massfit.settings.topology import Topology

FORMAT_VERSION = 1
_NEARBY = 0.25  # in ln of each step's mass difference, and in the lightest mass over the heaviest's
_SIZE_FACTOR = 2.0


class CalibrationPoint(Settings):
    """``bias`` is relative, per mass. ``error`` (its relative error) and ``scale`` are per quantity."""

    masses: tuple[NonNegativeFloat, ...]
    n_events: PositiveInt
    bias: tuple[Annotated[float, Field(gt=-1)], ...]
    error: dict[str, NonNegativeFloat]
    scale: dict[str, PositiveFloat]


class Calibration(Settings):
    """What ``calibrate`` measured. Everything in it is relative, so it holds for nearby masses too."""

    method: str
    size: PositiveInt
    topology: Topology
    recipe: Recipe
    jet_response: JetResponse
    points: tuple[CalibrationPoint, ...] = Field(min_length=1)

    def save(self, path: PathLike) -> None:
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
        stored = read_json(path)
        check_format(path, stored, "calibration", FORMAT_VERSION)
        if stored.get("sha256") != _digest(stored.get("calibration")):
            raise InputError(f"{path}: damaged or edited calibration: its checksum is wrong")
        try:
            return cls(**stored["calibration"])
        except (SettingsError, KeyError, TypeError) as error:
            raise InputError(f"{path}: damaged calibration: {error}") from error

    def _distances(self, masses: Array) -> Array:
        def shape(values: Any) -> Array:
            by_name = dict(zip(self.topology.names, values))
            chains = [np.array([by_name[name] for name in chain]) for chain in self.topology.masses]
            # The lightest mass counts for less: a small sample knows it poorly, and it may be zero.
            return np.concatenate([[*np.log(-np.diff(c)), 0.5 * np.log(c[-3])] for c in chains])

        return np.array([abs(shape(masses) - shape(point.masses)).max() for point in self.points])

    def _at(self, masses: Array) -> CalibrationPoint:
        """The points averaged with weights that fall as their squared distance."""
        weights = 1 / (self._distances(masses) ** 2 + 0.03**2)

        def average(field: str) -> dict[str, float]:
            rows = [getattr(point, field) for point in self.points]
            return {name: float(np.average([row[name] for row in rows], weights=weights)) for name in rows[0]}

        bias = tuple(np.average([point.bias for point in self.points], axis=0, weights=weights).tolist())
        return CalibrationPoint(
            masses=masses.tolist(),
            n_events=self.size,
            bias=bias,
            error=average("error"),
            scale=average("scale"),
        )

    def _warnings(self, masses: Array, n_events: int, recipe: Recipe, is_constrained: bool) -> list[str]:
        found = []
        if self._distances(masses).min() > _NEARBY:
            found.append(
                "The fitted masses are far from every point of the calibration, so its corrections may not "
                "hold. Simulate a point near them and calibrate again."
            )
        if not 1 / _SIZE_FACTOR <= n_events / self.size <= _SIZE_FACTOR:
            found.append(
                f"The calibration is for samples of {self.size} events and this one has {n_events}. "
                f"Calibrate again with size={n_events}."
            )
        data_only = {"lumi_mask", "triggers", "filters", "remove_duplicates"}
        mine, theirs = (
            r.model_dump(include={"selection", "detector"}, exclude={"selection": data_only})
            for r in (self.recipe, recipe)
        )
        if changes := list(differences(mine, theirs)):
            found.append(
                f"The calibration and the sample have different settings ({changes[0]}). Use the same for "
                "both."
            )
        if is_constrained:
            found.append(
                "The calibration was measured without constraints or fixed masses, so it only widens these "
                "intervals. Check their coverage with an ensemble."
            )
        return found


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
