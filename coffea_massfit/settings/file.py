"""The TOML settings file of the ``massfit`` command."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, Self, cast

from pydantic import Field, model_validator

from coffea_massfit.errors import SettingsError, naming
from coffea_massfit.files import addresses
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import read_toml
from coffea_massfit.settings.base import Settings, choose, unknown_name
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
    Variations,
    hook_beside,
    paths_beside,
    variations_beside,
)
from coffea_massfit.settings.topology import Topology
from coffea_massfit.settings.years import PLAIN, Scopes, by_year, years_of

_YEAR = "{year}"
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
    if isinstance(expanded := _with_preset(name, table), Settings):
        return expanded
    is_retagged = any(key.lower() in _OF_TAGGING for key in expanded)
    kept = {
        key: getattr(common, key)
        for key in common.model_fields_set
        if not (is_retagged and key in _OF_TAGGING)
    }
    return type(common)(**kept).replace(**expanded)


def _filled(value: Any, year: str) -> Any:
    """Settings in all of whose texts ``{year}`` is this one."""
    if isinstance(value, Settings):
        given = {key: getattr(value, key) for key in value.model_fields_set}
        return value if _YEAR not in repr(given) else value.replace(**_filled(given, year))
    if isinstance(value, dict):
        return {_filled(key, year): _filled(entry, year) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return tuple(_filled(entry, year) for entry in value)
    return value.replace(_YEAR, year) if isinstance(value, str) else value


class Region(NamedTuple):
    """One category of one year: the ``table`` that it comes from, and its year's luminosity in 1/fb.

    ``year`` is the stated one. ``group`` is the same for all regions of one year, stated or not.
    """

    table: CategorySettings
    year: str | None
    luminosity: float | None
    group: str = ""


def _in_each_year(table: CategorySettings) -> Iterator[tuple[str, Region]]:
    """The categories that one table stands for, with their names."""
    given = table.luminosity
    if isinstance(given, dict) and given.keys() - table.year:
        raise SettingsError(
            f"it has a luminosity for {min(given.keys() - table.year)}, which is not among its years"
        )
    if len(table.year) > 1 and isinstance(given, float):
        raise SettingsError("it has several years, so its luminosity is a table by year")
    if table.topology and not table.control:
        raise SettingsError("only a control region can have a topology of its own")
    for year in table.year:
        is_plain = len(table.year) == 1 or _YEAR in table.name
        name = _filled(table.name, year) if is_plain else f"{table.name} {year}"
        yield name, Region(table, year, given.get(year) if isinstance(given, dict) else given)
    if not table.year and not isinstance(given, dict):
        yield table.name, Region(table, None, given)


def _with_common_era(tables: dict[str, Any]) -> dict[str, Any]:
    """An era of ``{year}`` under ``[selection]`` has no meaning there, and so goes to each category."""
    selection, categories = tables.get("selection"), tables.get("categories")
    if not (
        isinstance(selection, dict) and isinstance(categories, list) and _YEAR in str(selection.get("era"))
    ):
        return tables

    def with_era(category: Any) -> Any:
        cuts = category.get("selection", {}) if isinstance(category, dict) else None
        is_inherited = isinstance(cuts, dict) and not cuts.keys() & {*_OF_TAGGING, "preset"}
        return (
            category | {"selection": {"era": selection["era"], **(cuts or {})}} if is_inherited else category
        )

    common = {key: value for key, value in selection.items() if key != "era"}
    return tables | {"selection": common, "categories": list(map(with_era, categories))}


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
    variations: Variations = Field(default_factory=dict)
    categories: tuple[CategorySettings, ...] = ()
    limit: LimitSettings = Field(default_factory=LimitSettings)

    @model_validator(mode="before")
    @classmethod
    def _presets(cls, tables: Any) -> Any:
        for key in tables.keys() - cls.model_fields.keys():
            for name, field in cls.model_fields.items():
                if key.lower() in getattr(field.annotation, "model_fields", ()):
                    raise SettingsError(f"the setting {key!r} belongs under [{name}]")
        return {
            name: _with_preset(name.strip().lower(), table)
            for name, table in _with_common_era(tables).items()
        }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        known = {*self.by_category(), *(category.name for category in self.categories)}
        for background in self.backgrounds:
            for name in (name for name in background.categories if name not in known):
                raise unknown_name("category", name, known)
            if background.cross_section and not background.luminosity and not self.categories:
                raise SettingsError(
                    f"the background {background.name!r} takes either expected, or both cross_section and "
                    "luminosity"
                )
        return self

    def regions(self) -> dict[str, Region]:
        """By name, the categories that the ``[[categories]]`` stand for."""
        found = dict[str, Region]()
        for table in self.categories:
            with naming(table.name):
                for name, region in _in_each_year(table):
                    if found.setdefault(name, region) is not region:
                        raise SettingsError("each of the [[categories]] needs a name of its own")
        runs = {
            name: _filled(self._run_of(region.table), region.year or _YEAR) for name, region in found.items()
        }

        def share_data(first: str, second: str) -> bool:
            one, other = runs[first], runs[second]
            is_whole = not (one.datasets and other.datasets)
            return bool({*one.files} & {*other.files} and (is_whole or {*one.datasets} & {*other.datasets}))

        stated = {name: region.luminosity for name, region in found.items()}
        years = years_of({name: region.year for name, region in found.items()}, stated, share_data)
        luminosities = by_year(
            years, ((name, repr(name), value) for name, value in stated.items()), "luminosity"
        )
        return {
            name: region._replace(luminosity=luminosities.get(years[name]), group=years[name])
            for name, region in found.items()
        }

    def _run_of(self, table: CategorySettings) -> RunSettings:
        return self.run.replace(
            **{key: getattr(table, key) for key in table.model_fields_set & {"files", "datasets", "hook"}}
        )

    def _common_backgrounds(self, name: str, regions: Mapping[str, Region]) -> Iterator[BackgroundSettings]:
        """The ``[[backgrounds]]`` that one category inherits."""
        for background in self.backgrounds:
            wanted = background.categories
            takers = [
                key for key, region in regions.items() if not wanted or {key, region.table.name} & {*wanted}
            ]
            has_years = len({regions[key].group for key in takers}) > 1
            if (
                name in takers
                and len(takers) > 1
                and (
                    background.expected
                    or (background.luminosity and has_years and not regions[name].luminosity)
                )
            ):
                raise SettingsError(
                    "a common background's yield would count once in every category. Give it a cross_section "
                    "and each category a luminosity, or give each category its own backgrounds"
                )
            yield from [background] * (name in takers)

    def _with_variations(self, entries: Iterable[Any], luminosity: float | None) -> tuple[Any, ...]:
        """Simulated entries take the common variations, and the ``luminosity`` of their category."""

        def completed(entry: Any) -> Any:
            is_scaled = isinstance(entry, SimulationSettings) or entry.cross_section or entry.luminosity
            scaled = {"luminosity": luminosity} if luminosity and is_scaled else {}
            return entry.replace(**scaled, variations=self.variations | entry.variations)

        return tuple(entry if getattr(entry, "from_data", False) else completed(entry) for entry in entries)

    def _of(self, name: str, regions: Mapping[str, Region]) -> "SettingsFile":
        """The settings of one category, with all that it inherits."""
        table, year, luminosity, _ = regions[name]
        table, given = _filled(table, year or _YEAR), table.model_fields_set
        backgrounds = table.backgrounds if "backgrounds" in given else self._common_backgrounds(name, regions)
        scopes = Scopes.by({key: region.year for key, region in regions.items()})
        common = _filled(self.fit.uncertainties, year or _YEAR)
        fit = {key: getattr(table, key) for key in given & {"calibration", "use_weights"}}
        found = self.replace(
            **{
                group: _merged(group, getattr(self, group), getattr(table, group))
                for group in ("selection", "detector", "ntuple", *["topology"] * bool(table.topology))
            },
            run=self._run_of(table),
            fit=self.fit.replace(**fit, uncertainties=scopes.acting(name, common) | table.uncertainties),
            report=self.report.replace(luminosity=luminosity),
            backgrounds=[
                entry.replace(categories=()) for entry in self._with_variations(backgrounds, luminosity)
            ],
            simulation=self._with_variations(
                table.simulation if "simulation" in given else self.simulation, luminosity
            ),
            categories=(),
            variations={},
        )
        if not year and _YEAR in repr(found):
            raise SettingsError(f"its settings use {_YEAR}, but it states no year")
        return cast(SettingsFile, _filled(found, year or _YEAR))

    def by_category(self) -> dict[str, "SettingsFile"]:
        """Each category's own settings. Without any, these are those of one category with an empty name."""
        regions, found = self.regions(), {}
        for name in regions:
            with naming(name):
                found[name] = self._of(name, regions)
        if found or not self.variations:
            return found or {PLAIN: self}
        entries = {
            key: self._with_variations(getattr(self, key), None) for key in ("backgrounds", "simulation")
        }
        return {PLAIN: self.replace(**entries, variations={})}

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

        def moved(table: Settings) -> dict[str, Any]:
            """The settings that hold paths."""
            changes: dict[str, Any] = {
                "files": lambda files: paths_beside(path, files),
                "hook": partial(hook_beside, path),
                "variations": partial(variations_beside, path),
                "calibration": beside,
                "lumi_mask": beside,
                **dict.fromkeys(
                    ("backgrounds", "simulation"), lambda entries: [one.beside(path) for one in entries]
                ),
            }
            return {key: changes[key](getattr(table, key)) for key in table.model_fields_set & changes.keys()}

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
