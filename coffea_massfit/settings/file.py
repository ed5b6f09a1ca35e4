"""The TOML settings file of the ``massfit`` command."""

import re
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from coffea_massfit.errors import SettingsError
from coffea_massfit.files import addresses
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import read_toml
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Settings, choose
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology

_NUMBER = r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)"
_MEASUREMENT = re.compile(rf"{_NUMBER}(?:(?:\+-|\+/-|±){_NUMBER}|\+{_NUMBER}-{_NUMBER})", re.IGNORECASE)


def read_measurement(text: Any) -> tuple[float, float | tuple[float, float]]:
    """A value and its error, or its errors (down, up).

    >>> read_measurement("77.0 +- 0.5"), read_measurement("77 +0.6 -0.4")
    ((77.0, 0.5), (77.0, (0.4, 0.6)))
    """
    match = _MEASUREMENT.fullmatch("".join(str(text).replace("−", "-").split()))
    if match is None:
        raise SettingsError(f'a measurement is written "77.0+-0.5" or "77.0+0.6-0.4", not {text!r}')
    value, both, up, down = match.groups()
    return float(value), float(both) if both else (float(down), float(up))


class CorrelatedEdges(Settings):
    values: dict[str, float]
    covariance: tuple[tuple[float, ...], ...]


class FitSettings(Settings):
    """The options of ``fit``. ``constraints`` maps an endpoint, a mass or a difference to its measurement."""

    methods: tuple[str, ...] = ()
    hypothesis: str = "cascade"
    spin: str | None = None
    compare: bool = False
    measure_spin: bool = False
    significance: NonNegativeInt = 0  # the number of pseudo-experiments
    checks: bool = True
    uncertainties: dict[str, float] = Field(default_factory=dict)
    constraints: dict[str, str] = Field(default_factory=dict)
    correlated_edges: CorrelatedEdges | None = None
    measure_edge: bool = False
    edges_follow_scales: bool = False
    fixed: dict[str, float] = Field(default_factory=dict)
    identical: bool = True
    tie: tuple[str, ...] = ()
    start: tuple[float, ...] | None = None
    combinations: Literal["best", "sum"] = "best"
    cap: PositiveFloat | None = None
    xi2_max: PositiveFloat | None = None
    constraint_scale: PositiveFloat | None = None
    jet_scale_uncertainty: PositiveFloat | None = 0.01
    use_weights: bool = True
    calibration: str | None = None
    calibration_fits: int = Field(default=200, ge=10)


class BackgroundSettings(Settings):
    """A simulated background.

    Its yield is ``expected``, or ``luminosity`` in 1/fb times a cross-section in pb. That is
    ``cross_section``, or each dataset's own from the fileset.
    """

    name: str
    files: tuple[str, ...] = Field(min_length=1)
    model: str | None = None
    expected: PositiveFloat | None = None
    cross_section: PositiveFloat | None = None
    luminosity: PositiveFloat | None = None
    sum_of_weights: PositiveFloat | None = None
    uncertainty: NonNegativeFloat = 0.0

    @model_validator(mode="after")
    def _one_yield(self) -> Self:
        if (self.cross_section and not self.luminosity) or (self.expected and self.luminosity):
            raise SettingsError(
                f"the background {self.name!r} takes either expected, or both cross_section and luminosity"
            )
        return self


class SimulationSettings(Settings):
    """Signal with known ``masses``, to calibrate on. Each of the ``variations`` is an up and a down input.

    The one with a ``cross_section`` in pb, and a ``luminosity`` in 1/fb, is the signal of pseudo-experiments.
    """

    files: tuple[str, ...] = Field(min_length=1)
    masses: tuple[float, ...]
    model: str | None = None
    cross_section: PositiveFloat | None = None
    luminosity: PositiveFloat | None = None
    sum_of_weights: PositiveFloat | None = None
    variations: dict[str, tuple[str, str]] = Field(default_factory=dict)


class RunSettings(Settings):
    files: tuple[str, ...] = ()
    hook: str | None = None
    model: str | None = None
    workers: PositiveInt = 1
    scheduler: str | None = None
    chunksize: PositiveInt = 100_000
    skip_bad_files: bool = False


@pickled_by_name
class Label(Settings):
    """What an experiment writes above its figures.

    Attributes:
        experiment: Such as ``"CMS"``.
        status: Such as ``"Preliminary"``.
        luminosity: In 1/fb.
        energy: In TeV.
    """

    experiment: str = ""
    status: str = ""
    luminosity: PositiveFloat | None = None
    energy: PositiveFloat | None = None


class ReportSettings(Label):
    """``names`` is a preset of display names, and ``labels`` replaces single ones."""

    names: Literal["plain", "SUSY", "UED"] = "plain"
    labels: dict[str, str] = Field(default_factory=dict)
    title: str = "Mass fit"
    hepdata: bool = False

    @property
    def label(self) -> Label | None:
        own = Label(**{name: getattr(self, name) for name in Label.model_fields})
        return own if any(dict(own).values()) else None


def _take(table: dict[str, Any], wanted: str) -> Any:
    return next((table.pop(key) for key in list(table) if key.strip().lower() == wanted), None)


def _with_preset(name: str, table: Any) -> Any:
    """Expand a table's shorthand into the settings that it stands for."""
    if not isinstance(table, dict):
        return table
    table = dict(table)
    if name == "detector" and (resolution := _take(table, "uniform")) is not None:
        return Detector.uniform(resolution).replace(**table)
    presets = {
        "selection": {"uncut": Selection.uncut},
        "ntuple": {"delphes": Ntuple.delphes, "nanoaod": Ntuple},
    }
    if name in (*presets, "topology") and (preset := _take(table, "preset")) is not None:
        if name == "topology":
            return Topology.preset(preset).replace(**table)
        makers: Any = presets[name]
        return makers[choose(f"{name} preset", preset, makers)]().replace(**table)
    return table


class SettingsFile(Settings):
    selection: Selection = Field(default_factory=Selection)
    detector: Detector = Field(default_factory=Detector)
    topology: Topology = Field(default_factory=Topology)
    ntuple: Ntuple = Field(default_factory=Ntuple)
    run: RunSettings = Field(default_factory=RunSettings)
    fit: FitSettings = Field(default_factory=FitSettings)
    report: ReportSettings = Field(default_factory=ReportSettings)
    backgrounds: tuple[BackgroundSettings, ...] = ()
    simulation: tuple[SimulationSettings, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _presets(cls, tables: Any) -> Any:
        for key in tables.keys() - cls.model_fields.keys():
            for name, field in cls.model_fields.items():
                if key.lower() in getattr(field.annotation, "model_fields", ()):
                    raise SettingsError(f"the setting {key!r} belongs under [{name}]")
        return {name: _with_preset(name.strip().lower(), table) for name, table in tables.items()}

    @classmethod
    def load(cls, path: PathLike) -> "SettingsFile":
        """Relative paths in the file count from its folder."""
        tables = read_toml(path)
        try:
            settings = cls(**tables)
        except SettingsError as error:
            raise SettingsError(f"{path}: {error}") from error

        def beside(name: str | None) -> str | None:
            return name and addresses.beside(path, name)

        run, mask = settings.run, settings.selection.lumi_mask
        return settings.replace(
            run=run.replace(
                files=tuple(map(beside, run.files)),
                hook=beside(run.hook) if ".py:" in str(run.hook) else run.hook,
            ),
            fit=settings.fit.replace(calibration=beside(settings.fit.calibration)),
            selection=settings.selection.replace(lumi_mask=beside(mask)),
            backgrounds=[own.replace(files=tuple(map(beside, own.files))) for own in settings.backgrounds],
            simulation=[
                own.replace(
                    files=tuple(map(beside, own.files)),
                    variations={name: tuple(map(beside, pair)) for name, pair in own.variations.items()},
                )
                for own in settings.simulation
            ],
        )
