"""The TOML settings file of the ``massfit`` command."""

from typing import Any, Self

from pydantic import Field, model_validator

from coffea_massfit.errors import SettingsError, naming
from coffea_massfit.files import addresses
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import read_toml
from coffea_massfit.settings.base import Settings, choose
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.tables import (
    BackgroundSettings,
    CategorySettings,
    FitSettings,
    LimitSettings,
    ReportSettings,
    RunSettings,
    SimulationSettings,
    paths_beside,
)
from coffea_massfit.settings.topology import Topology

_OF_TAGGING = ("era", "btag", "btag_threshold")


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


def _merged(name: str, common: Settings, table: dict[str, Any]) -> Any:
    """A category's ``table`` over the ``common`` one. A preset starts anew, and so does the b tag."""
    if isinstance(own := _with_preset(name, table), Settings):
        return own
    is_retagged = any(key.lower() in _OF_TAGGING for key in own)
    kept = {
        key: getattr(common, key)
        for key in common.model_fields_set
        if not (is_retagged and key in _OF_TAGGING)
    }
    return type(common)(**kept).replace(**own)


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
    categories: tuple[CategorySettings, ...] = ()
    limit: LimitSettings = Field(default_factory=LimitSettings)

    @model_validator(mode="before")
    @classmethod
    def _presets(cls, tables: Any) -> Any:
        for key in tables.keys() - cls.model_fields.keys():
            for name, field in cls.model_fields.items():
                if key.lower() in getattr(field.annotation, "model_fields", ()):
                    raise SettingsError(f"the setting {key!r} belongs under [{name}]")
        return {name: _with_preset(name.strip().lower(), table) for name, table in tables.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.by_category()) < len(self.categories):
            raise SettingsError("each of the [[categories]] needs a name of its own")
        for background in self.backgrounds if not self.categories else ():
            if background.cross_section and not background.luminosity:
                raise SettingsError(
                    f"the background {background.name!r} takes either expected, or both cross_section and "
                    "luminosity"
                )
        return self

    def _of(self, category: CategorySettings) -> "SettingsFile":
        """The settings of one category, with all that it inherits."""
        own, others = category.model_fields_set, {other.name for other in self.categories} - {category.name}
        backgrounds = category.backgrounds if "backgrounds" in own else self.backgrounds
        is_shared = others and "backgrounds" not in own
        if is_shared and any(b.expected or (b.luminosity and not category.luminosity) for b in backgrounds):
            raise SettingsError(
                "a common background's yield would count once in every category. Give it a cross_section "
                "and each category a luminosity, or give each category its own backgrounds"
            )
        simulation = category.simulation if "simulation" in own else self.simulation
        if luminosity := category.luminosity:
            backgrounds = tuple(
                b.replace(luminosity=luminosity) if b.cross_section or b.luminosity else b
                for b in backgrounds
            )
            simulation = tuple(point.replace(luminosity=luminosity) for point in simulation)
        common = {
            key: size for key, size in self.fit.uncertainties.items() if key.partition(":")[2] not in others
        }
        fit = {key: getattr(category, key) for key in own & {"calibration", "use_weights"}}
        return self.replace(
            **{
                name: _merged(name, getattr(self, name), getattr(category, name))
                for name in ("selection", "detector", "ntuple")
            },
            run=self.run.replace(
                **{key: getattr(category, key) for key in own & {"files", "datasets", "hook"}}
            ),
            fit=self.fit.replace(**fit, uncertainties=common | category.uncertainties),
            report=self.report.replace(luminosity=category.luminosity),
            backgrounds=backgrounds,
            simulation=simulation,
            categories=(),
        )

    def by_category(self) -> dict[str, "SettingsFile"]:
        """Each category's own settings. Without any, these are those of one category with an empty name."""
        found = {}
        for category in self.categories:
            with naming(category.name):
                found[category.name] = self._of(category)
        return found or {"": self}

    @classmethod
    def load(cls, path: PathLike) -> "SettingsFile":
        """Relative paths in the file count from its folder."""
        tables = read_toml(path)
        try:
            settings = cls(**tables)
        except SettingsError as error:
            raise SettingsError(f"{path}: {error}") from error

        def beside(name: Any) -> Any:
            return (
                addresses.beside(path, name)
                if isinstance(name, str) and name.lower() not in ("", "none")
                else name
            )

        def moved(own: Settings) -> dict[str, Any]:
            """Those of its settings that hold paths."""
            changes: dict[str, Any] = {
                "files": lambda files: paths_beside(path, files),
                "hook": lambda hook: beside(hook) if ".py:" in str(hook) else hook,
                "calibration": beside,
                "lumi_mask": beside,
                **dict.fromkeys(
                    ("backgrounds", "simulation"), lambda entries: [one.beside(path) for one in entries]
                ),
            }
            return {key: changes[key](getattr(own, key)) for key in own.model_fields_set & changes.keys()}

        def of_category(category: CategorySettings) -> CategorySettings:
            cuts = {
                key: beside(value) if key.lower() == "lumi_mask" else value
                for key, value in category.selection.items()
            }
            return category.replace(**moved(category), selection=cuts)

        groups = {
            name: getattr(settings, name).replace(**moved(getattr(settings, name)))
            for name in ("run", "fit", "selection")
        }
        return settings.replace(
            **groups, **moved(settings), categories=list(map(of_category, settings.categories))
        )
