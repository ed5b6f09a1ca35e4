"""The inputs of an analysis, read from the files that its settings name."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from coffea_massfit.analysis.arguments import (
    FitJob,
    file_of,
    fit_arguments,
    fit_jobs,
    mass_points,
    selection_arguments,
)
from coffea_massfit.analysis.inputs import Inputs, Listener, Point
from coffea_massfit.errors import SettingsError, naming
from coffea_massfit.files.addresses import PathLike, inside, is_remote, matching, name_of
from coffea_massfit.files.writing import kind_of
from coffea_massfit.inference.endpoints import measure_edge
from coffea_massfit.limits.templates import NEEDS_BACKGROUNDS
from coffea_massfit.limits.upper_limit import Signal
from coffea_massfit.model.background import Background
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.merging import merge
from coffea_massfit.sample.normalisation import datasets
from coffea_massfit.sample.variations import Variation, members_of, samples_in
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.selection import DATA_ONLY
from coffea_massfit.settings.tables import (
    BackgroundSettings,
    ProcessSettings,
    Simulated,
    SimulationSettings,
    VariationSettings,
)
from coffea_massfit.settings.years import Scopes, by_year, unlabelled_year
from coffea_massfit.setup.categories import Category, about

SAMPLE_FILE = "sample.parquet"


def _saved_samples(files: Sequence[str]) -> list[str]:
    """The paths of the samples that these names, patterns and folders stand for; none if they are ntuples."""
    paths = []
    for name in files:
        inner = inside(name, SAMPLE_FILE)
        found = matching(name) or [name]
        if kind_of(found[0]) != "sample":
            found = matching(inner) or [inner]
        if any(kind_of(path) != "sample" for path in found):
            return []
        paths += found
    return paths


def _differences(sample: Sample, settings: SettingsFile, ignored: Collection[str]) -> Iterator[str]:
    for group in ("selection", "detector", "topology"):
        asked, stored = getattr(settings, group), getattr(recipe_of(sample), group)
        keys = sorted(asked.model_fields_set - {*ignored})
        yield from (f"{group}.{key}" for key in keys if getattr(asked, key) != getattr(stored, key))


def with_recipe_of(sample: Sample, settings: SettingsFile) -> SettingsFile:
    """The settings under which further events are selected as these were."""
    return settings.replace(selection=sample.selection, detector=sample.detector, topology=sample.topology)


def named_inputs(settings: SettingsFile) -> list[str]:
    """The files that the settings name, with the saved samples that their folders and patterns stand for."""
    found = []
    for category in settings.by_category().values():
        groups = [files for entry in (*category.backgrounds, *category.simulation) for files in entry.inputs]
        found += [
            *category.run.files,
            *(path for files in groups for path in (*files, *_saved_samples(files))),
        ]
    return found


def chunks_beside(target: PathLike) -> Path:
    """The folder for the finished chunks of a sample."""
    return (Path() if is_remote(target) else Path(target).parent) / f".{name_of(target)}.chunks"


def remove_chunks(folder: Path) -> None:
    with suppress(OSError):
        for chunk in [*folder.glob("?" * 32 + ".parquet"), *folder.glob(".massfit-*.partial")]:
            chunk.unlink()
        folder.rmdir()


def _select(**arguments: Any) -> Sample:
    from coffea_massfit.events.running import select  # a fit of saved samples does not load coffea

    return select(**arguments)


class Reader(NamedTuple):
    """Reads samples under the ``settings`` of one category, and keeps finished chunks in ``checkpoints``."""

    settings: SettingsFile
    listener: Listener
    checkpoints: Path | None = None

    def data(self) -> Sample:
        try:
            sample = _select(**selection_arguments(self.settings), checkpoints=self.checkpoints)
        except KeyboardInterrupt as error:
            if self.checkpoints:
                error.add_note("the same command resumes from the finished chunks")
            raise
        self.listener.show(sample=sample)
        return sample

    def require_made_alike(self, sample: Sample) -> None:
        """Raises if the settings ask for other cuts or another detector than a saved sample of data has."""
        for key in _differences(sample, self.settings, ["lumi_mask"]):
            raise SettingsError(
                f"{key} differs from the value that made this sample; select again to change it"
            )
        if self.settings.run.hook and not recipe_of(sample).hook:
            self.listener.warn("run.hook is not applied to a saved sample, and this one was made without it.")

    def _saved(self, paths: Sequence[str], model: str | None) -> Sample:
        sample = merge(map(Sample.load, paths))
        if model and not all(
            source.model and model.endswith(source.model) for source in history_of(sample).sources
        ):
            raise SettingsError(f"{paths[0]} was not selected with model = {model!r}; name the ntuples")
        if keys := list(_differences(sample, self.settings, DATA_ONLY)):
            self.listener.warn(f"{paths[0]} keeps its own {', '.join(keys)}, and not that of the settings.")
        return sample

    def events(
        self,
        files: Sequence[str],
        model: str | None,
        hooks: Sequence[str | None] = (),
        kept: Iterable[str] = (),
        *,
        is_data: bool = False,
    ) -> Sample:
        """Saved samples, or ntuples under the settings' cuts; of one mass point, if ``model`` names it.

        The ``hooks`` run before that of the settings, and the sample has the ``kept`` weights.
        """
        if paths := _saved_samples(files):
            if any(hooks):
                raise SettingsError(
                    f"{paths[0]} is a saved sample, on which no hook can run; name the ntuples"
                )
            return self._saved(paths, model)
        from coffea_massfit.events.hooks import chained

        settings = self.settings
        selection = settings.selection.replace(is_data=is_data, **{} if is_data else {"lumi_mask": None})
        ntuple = settings.ntuple.replace(
            varied_weights=list(dict.fromkeys([*settings.ntuple.varied_weights, *kept]))
        )
        run = settings.run.replace(
            files=files,
            datasets=settings.run.datasets * (is_data and files == settings.run.files),
            model=model,
        )
        arguments = selection_arguments(settings.replace(selection=selection, ntuple=ntuple, run=run))
        arguments["hook"] = chained(*hooks, run.hook)
        return _select(**arguments, checkpoints=self.checkpoints)

    def _weighted(
        self, entry: ProcessSettings, files: Sequence[str], hook: str | None = None, kept: Iterable[str] = ()
    ) -> Sample:
        """These ``files`` as the ``entry`` reads its own, with one more ``hook``."""
        is_data, weight = getattr(entry, "from_data", False), entry.weight
        sample = self.events(
            files, entry.model, (hook, entry.hook), [*kept, *filter(None, [weight])], is_data=is_data
        )
        if not weight or not len(sample):
            return sample
        columns = columns_of(sample)
        if (
            weight not in (columns.varied_weights.dtype.names or ())
            or np.isnan(columns.varied_weights[weight]).any()
        ):
            raise SettingsError(
                f"{files[0]} has no weight {weight!r} with one number for each event; a hook can make it"
            )
        weighted = replace(columns, weight=columns.weight * columns.varied_weights[weight])
        return Sample(weighted, recipe_of(sample), history_of(sample))

    def _variation(
        self, name: str, table: VariationSettings, entry: ProcessSettings, nominal: Sample
    ) -> Variation:
        samples = [self._weighted(entry, [file]) for file in table.files]
        samples += [self._weighted(entry, entry.files, hook) for hook in table.hooks]
        if not table.weights or table.given == "factors":
            return Variation([*samples, *table.weights], table.combine or "")
        columns = columns_of(nominal)
        unweighted = Sample(replace(columns, weight=np.ones(len(columns))), recipe_of(nominal))
        further = columns.varied_weights[entry.weight] if entry.weight else 1.0
        arrays = [
            np.multiply(further, cast(Any, row))
            for row in members_of(name, Variation(table.weights, "rms"), unweighted)
        ]
        return Variation([*samples, *arrays], table.combine or "", given="weights")

    def process(self, entry: ProcessSettings) -> tuple[Sample, dict[str, Variation]]:
        """An entry's sample, which keeps the weights that its variations name; and those variations."""
        kept = [name for table in entry.variations.values() for name in table.weights]
        sample, variations = self._weighted(entry, entry.files, kept=kept), {}
        for name, table in entry.variations.items() if len(sample) else ():
            variation = self._variation(name, table, entry, sample)
            if all(map(len, samples_in([variation]))):
                variations[name] = variation
            else:
                self.listener.warn(
                    f"The variation {name} of {entry.files[0]} is left out: no event of it is selected."
                )
        return sample, variations

    def _scale(self, entry: Simulated, sample: Sample) -> dict[str, Any]:
        """The arguments of ``Background`` that scale a simulation, which its fileset may give too."""
        has_section = entry.cross_section or any(
            part.cross_section for part in datasets(history_of(sample).sources)
        )
        luminosity = entry.luminosity or (self.settings.report.luminosity if has_section else None)
        return {
            "cross_section": entry.cross_section,
            "luminosity": luminosity,
            "sum_of_weights": entry.sum_of_weights,
        }

    def background(self, entry: BackgroundSettings) -> Background:
        reader = self._replace(
            settings=self.settings.replace(selection=self.settings.selection.replace(**entry.selection))
        )
        (sample, variations), subtracted = reader.process(entry), []
        for part in entry.subtract:
            events = reader._weighted(
                ProcessSettings(**dict(part), hook=entry.hook, weight=entry.weight), part.files
            )
            subtracted.append(Background(events, f"what {entry.name} subtracts", **self._scale(part, events)))
        return Background(
            sample,
            entry.name,
            **entry.model_dump(include={"expected", "uncertainty", "free", "from_data", "sum_of_weights"})
            | ({} if entry.expected or entry.from_data else self._scale(entry, sample)),
            variations=variations,
            subtract=subtracted,
        )

    def backgrounds(self, category: str = "") -> list[Background]:
        """The declared backgrounds. A named ``category`` is one of many, so it tells of them in one line."""
        found = list(map(self.background, self.settings.backgrounds))
        yields = [
            "a free yield" if background.expected is None else f"{background.expected:.3g} expected"
            for background in found
        ]
        if category and found:
            listed = (f"{background.name}, {said}" for background, said in zip(found, yields))
            self.listener.say(f"Backgrounds in {category}: {'; '.join(listed)}.")
            return found
        for background, said in zip(found, yields):
            kind = "weighted" if background.from_data else "simulated"
            self.listener.say(
                f"Background {background.name}: {len(background.sample):,} {kind} events, {said}."
            )
            self.listener.show(background.describe()["datasets"] if len(background.sample) else ())
        return found


def _read_signal(readers: Mapping[str, Reader], entries: Mapping[str, SimulationSettings]) -> Signal:
    read = {}
    for name, entry in entries.items():
        with naming(name):
            read[name] = readers[name].process(entry)
    sources = dict.fromkeys(source for _, variations in read.values() for source in variations)
    return Signal(
        {name: sample for name, (sample, _) in read.items()},
        next(iter(entries.values())).masses,
        variations={
            source: {name: varied.get(source) for name, (_, varied) in read.items()} for source in sources
        },
        cross_section_uncertainty=max(entry.cross_section_uncertainty for entry in entries.values()),
        **{
            key: {name: getattr(entry, key) for name, entry in entries.items()}
            for key in ("cross_section", "sum_of_weights", "uncertainty")
        },
    )


def _luminosities(
    settings: SettingsFile, entries: Mapping[str, SimulationSettings]
) -> dict[str, float | None]:
    """By category, the luminosity of a signal in 1/fb, wherever the settings give it."""
    regions, categories = settings.regions(), settings.by_category()
    years = {name: regions[name].group if regions else name for name in categories}
    heirs = {
        region.group
        for name, region in regions.items()
        if name in entries
        and entries[name].luminosity
        and not region.luminosity
        and "simulation" not in region.table.model_fields_set
    }
    if len(heirs) > 1:
        raise SettingsError(
            "a common luminosity of [[simulation]] would count once in every year; give each category its own"
        )
    stated = [(name, "the signal", entry.luminosity) for name, entry in entries.items()]
    for name, category in categories.items():
        is_whole = len(set(years.values())) == 1
        stated += [
            (
                name,
                "[report]",
                category.report.luminosity or (settings.report.luminosity if is_whole else None),
            )
        ]
        stated += [
            (name, f"the background {entry.name!r}", entry.luminosity) for entry in category.backgrounds
        ]
    found = by_year(years, stated, "luminosity")
    return {name: found.get(year) for name, year in years.items()}


class FromSettings(Inputs):
    """``folder`` keeps what has been read so far. ``saved`` samples stand for the data's files.

    If ``mass_point`` names a point of the simulation, it is the only one.
    """

    def __init__(
        self,
        settings: SettingsFile,
        listener: Listener,
        folder: Path | None = None,
        saved: Mapping[str, Sample] | None = None,
        mass_point: str | None = None,
    ) -> None:
        self._settings, self._listener, self._folder, self._saved = settings, listener, folder, saved
        self._regions, self._categories, self._mass_point = (
            settings.regions(),
            settings.by_category(),
            mass_point,
        )
        for name, sample in (saved or {}).items():
            with naming(name):
                Reader(self._categories[name], listener).require_made_alike(sample)
            self._categories[name] = with_recipe_of(sample, self._categories[name])

    @property
    def fitted(self) -> dict[str, SettingsFile]:
        """The settings of the categories that are no control regions."""
        return {
            name: category
            for name, category in self._categories.items()
            if not (self._regions and self._regions[name].table.control)
        }

    def _chunks(self, name: str | None) -> Path | None:
        """The folder for the chunks of one category's data, or else for those of the signals."""
        return self._folder and chunks_beside(
            self._folder / ("signals" if name is None else file_of(name, SAMPLE_FILE))
        )

    @contextmanager
    def resumable(self) -> Iterator[None]:
        yield
        for folder in filter(None, map(self._chunks, [None, *self._categories])):
            self._listener.afterwards(partial(remove_chunks, folder))

    def _data(self) -> Mapping[str, Sample]:
        samples = {}
        for name, category in self._categories.items():
            with naming(name):
                self._listener.begin(name)
                if self._saved is None:
                    samples[name] = Reader(category, self._listener, self._chunks(name)).data()
                else:
                    samples[name] = self._saved[name]
                    self._listener.show(sample=samples[name])
        self._listener.selected(samples)
        return samples

    def _region(self, name: str, sample: Sample) -> Category:
        if not self._regions:
            return Category(sample)
        region, years = self._regions[name], {key: region.group for key, region in self._regions.items()}
        scopes = Scopes.by({key: region.year for key, region in self._regions.items()})
        year = region.year or unlabelled_year(years, name, scopes)
        return Category(sample, year=year, luminosity=region.luminosity, control=region.table.control)

    def _edges(self, samples: Mapping[str, Sample]) -> Iterator[Any]:
        """The dilepton edge of each category, from its events with one dilepton."""
        for name in (name for name in self.fitted if len(samples[name])):
            edge = replace(measure_edge(**selection_arguments(self._categories[name])), category=name or None)
            self._listener.say(about(name, f"From the events with one dilepton: {edge.labels()[0]} GeV"))
            yield edge

    def jobs(
        self, stand_ins: Mapping[str, Sample] | None = None, *, for_limit: bool = False
    ) -> dict[str, FitJob]:
        fits, backgrounds, topology = {}, {}, next(iter(self.fitted.values()), self._settings).topology
        for name, category in self._categories.items():
            with naming(name):
                if stand_ins is None and self._saved is None:
                    selection_arguments(category)  # raises before any work if no file is named
                if not category.backgrounds and (for_limit or name not in self.fitted):
                    raise SettingsError(
                        f"{'a limit' if for_limit else 'a control region'} {NEEDS_BACKGROUNDS}"
                    )
        for name, category in self._categories.items():
            fit = category.fit.replace(methods=["likelihood"]) if for_limit else category.fit
            with naming(name):
                backgrounds[name] = Reader(category, self._listener).backgrounds(name)
                fits[name] = fit_arguments(
                    fit if name in self.fitted else fit.replace(calibration=None), topology, backgrounds[name]
                )
        empty = {
            name: min(found, key=lambda background: background.from_data).sample[:0]
            for name, found in backgrounds.items()
            if found
        }
        samples = self._data() if stand_ins is None else empty | dict(stand_ins)
        jobs = fit_jobs({name: self._region(name, samples[name]) for name in self._categories}, fits)
        is_measured = self._settings.fit.measure_edge and stand_ins is None and not for_limit
        edges = list(self._edges(samples)) if is_measured else []
        return {
            method: (regions, options | {"constraints": options["constraints"] + edges})
            for method, (regions, options) in jobs.items()
        }

    def points(self) -> list[Point]:
        grid = dict[tuple[Any, ...], list[dict[str, SimulationSettings]]]()
        for name, category in self._categories.items():
            with naming(name):
                for entry in mass_points(category):
                    alike = grid.setdefault(entry.masses, [])
                    alike += [{}] * all(name in entries for entries in alike)
                    next(entries for entries in alike if name not in entries)[name] = entry
        found = [entries for alike in grid.values() for entries in alike]
        if self._mass_point:
            models = {entry.model for entries in found for entry in entries.values() if entry.model}
            wanted = choose("mass point", self._mass_point.removeprefix("GenModel_"), models)
            found = [entries for entries in found if any(entry.model == wanted for entry in entries.values())]
        # The points run side by side, so each reads its own files alone.
        alone = {"workers": 1, "scheduler": None} if len(found) > 1 else {}
        readers = {
            name: Reader(category.replace(run=category.run.replace(**alone)), Listener(), self._chunks(None))
            for name, category in self._categories.items()
        }

        def rank(entry: SimulationSettings) -> int | None:
            return 0 if entry.cross_section else 1 if entry.luminosity else None

        return [
            Point(
                next(iter(entries.values())).masses,
                partial(_read_signal, readers, entries),
                {name: list(entry.variations) for name, entry in entries.items()},
                partial(_luminosities, self._settings, entries),
                rank(next(iter(entries.values()))),
            )
            for entries in found
        ]
