"""The backgrounds and the calibration that a settings file names."""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli.grids import mass_points
from coffea_massfit.cli.keeping import Steps
from coffea_massfit.cli.options import Fits, file_of, fit_arguments, selection_arguments
from coffea_massfit.errors import naming
from coffea_massfit.files.addresses import inside, matching
from coffea_massfit.files.ownership import kind_of
from coffea_massfit.files.reading import read_json
from coffea_massfit.files.writing import require_writable, write_json
from coffea_massfit.inference.costs.methods import METHODS
from coffea_massfit.report import terminal
from coffea_massfit.sample.accumulator import history_of, recipe_of
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.selection import DATA_ONLY
from coffea_massfit.settings.tables import BackgroundSettings, Simulated

SAMPLE_FILE, CALIBRATION_FILE = "sample.parquet", "calibration.json"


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


def named_inputs(settings: SettingsFile) -> list[str]:
    """The files that the settings name, with the saved samples that their folders and patterns stand for."""
    found = []
    for own in settings.by_category().values():
        simulated = [*own.backgrounds, *own.simulation]
        groups = [entry.files for entry in simulated]
        groups += [
            (file,) for entry in simulated for varied in entry.varied.values() for file in varied.files
        ]
        found += [*own.run.files, *(path for files in groups for path in (*files, *_saved_samples(files)))]
    return found


def _differences(sample: mf.Sample, settings: SettingsFile, ignored: Collection[str]) -> Iterator[str]:
    for group in ("selection", "detector", "topology"):
        asked, stored = getattr(settings, group), getattr(recipe_of(sample), group)
        keys = sorted(asked.model_fields_set - {*ignored})
        yield from (f"{group}.{key}" for key in keys if getattr(asked, key) != getattr(stored, key))


def require_made_with(sample: mf.Sample, settings: SettingsFile) -> None:
    """Raises if the settings ask for other cuts or another detector than a saved sample has."""
    for key in _differences(sample, settings, ["lumi_mask"]):
        raise mf.SettingsError(
            f"{key} differs from the value that made this sample; select again to change it"
        )
    if settings.run.hook and not recipe_of(sample).hook:
        terminal.say(
            "Warning: run.hook is not applied to a saved sample, and this one was made without it.", "yellow"
        )


def with_recipe_of(sample: mf.Sample, settings: SettingsFile) -> SettingsFile:
    """The settings under which further events are selected as these were."""
    return settings.replace(selection=sample.selection, detector=sample.detector, topology=sample.topology)


def read_simulation(files: Sequence[str], settings: SettingsFile, model: str | None) -> mf.Sample:
    """Saved samples, or ntuples under the settings' cuts; of one mass point, if ``model`` names it."""
    if paths := _saved_samples(files):
        sample = mf.merge(map(mf.Sample.load, paths))
        if model and not all(
            source.model and model.endswith(source.model) for source in history_of(sample).sources
        ):
            raise mf.SettingsError(f"{paths[0]} was not selected with model = {model!r}; name the ntuples")
        if keys := list(_differences(sample, settings, DATA_ONLY)):
            terminal.say(
                f"Warning: {paths[0]} keeps its own {', '.join(keys)}, and not that of the settings.",
                "yellow",
            )
        return sample
    selection = settings.selection.replace(lumi_mask=None, is_data=False)
    run = settings.run.replace(files=files, datasets=(), model=model)
    return mf.select(**selection_arguments(settings.replace(selection=selection, run=run)))


def with_variations(entry: Simulated, settings: SettingsFile) -> tuple[mf.Sample, dict[str, mf.Variation]]:
    """An entry's sample, which keeps the weights that its variations name; and those variations."""
    wanted = [
        *settings.ntuple.varied_weights,
        *(name for variation in entry.varied.values() for name in variation.weights),
    ]
    keeping = settings.replace(ntuple=settings.ntuple.replace(varied_weights=list(dict.fromkeys(wanted))))
    return read_simulation(entry.files, keeping, entry.model), {
        name: mf.Variation(
            [
                *(read_simulation([file], settings, entry.model) for file in variation.files),
                *variation.weights,
            ],
            variation.combine,
        )
        for name, variation in entry.varied.items()
    }


def digest_of(samples: Iterable[mf.Sample], *others: Any) -> str:
    """It changes with the events and the settings of any of the ``samples``, and with these plain values."""
    digest = hashlib.sha256(json.dumps([mf.__version__, *others]).encode())
    for sample in samples:
        digest.update(recipe_of(sample).model_dump_json().encode())
        digest.update(
            b"".join(
                sample.column(name).tobytes()
                for name in ("p4", "met", "true_met", "weight", "varied_weights")
            )
        )
    return digest.hexdigest()


def samples_in(variations: Iterable[mf.Variation]) -> list[mf.Sample]:
    return [
        member for variation in variations for member in variation.members if isinstance(member, mf.Sample)
    ]


def _background(given: BackgroundSettings, settings: SettingsFile) -> mf.Background:
    stated = given.model_dump(
        include={"expected", "uncertainty", "cross_section", "luminosity", "sum_of_weights"}
    )
    sample, variations = with_variations(given, settings)
    return mf.Background(sample, given.name, **stated, variations=variations)


def backgrounds_of(settings: SettingsFile) -> list[mf.Background]:
    if len({background.luminosity for background in settings.backgrounds} - {None}) > 1:
        terminal.say("Warning: the backgrounds are given for different luminosities.", "yellow")
    found = [_background(given, settings) for given in settings.backgrounds]
    for own in found:
        expected = "a free yield" if own.expected is None else f"{own.expected:.3g} expected"
        terminal.say(f"Background {own.name}: {len(own.sample):,} simulated events, {expected}.")
        terminal.show_datasets(own.describe()["datasets"])
    return found


def calibrate(
    samples: Sequence[mf.Sample], truths: Any, settings: SettingsFile, **options: Any
) -> mf.Calibration:
    fit, run = settings.fit, settings.run
    with terminal.progress_bar("Calibrating") as update:
        return mf.calibrate(
            samples,
            truths,
            identical=fit.identical,
            tie=fit.tie,
            spin=fit.spin,
            use_weights=fit.use_weights,
            workers=run.workers,
            scheduler=run.scheduler,
            progress=update,
            **options,
        )


def why_not_calibrating(settings: SettingsFile, method: str) -> str | None:
    """The reason why a fit by this method has no use for the settings' simulation."""
    if settings.fit.calibration:
        return "a calibration is given"
    return None if METHODS[method].is_probabilistic else f"{method} has no intervals"


def to_calibrate(settings: Mapping[str, SettingsFile], method: str) -> dict[str, SettingsFile]:
    """The settings of the categories that take their calibration from ``[[simulation]]``."""
    return {
        name: own for name, own in settings.items() if own.simulation and not why_not_calibrating(own, method)
    }


def _calibration_files(folder: Path, category: str) -> tuple[Path, Path]:
    """The calibration, and the stamp of its inputs."""
    name = file_of(category, CALIBRATION_FILE)
    return folder / name, folder / f".{name}.inputs"


def require_room_for_calibrations(folder: Path, settings: SettingsFile) -> None:
    categories = settings.by_category()
    given = [own.fit.calibration for own in categories.values() if own.fit.calibration]
    for name, own in categories.items():
        if own.simulation and not own.fit.calibration:
            for path, kind in zip(_calibration_files(folder, name), ("calibration", "calibration stamp")):
                require_writable(path, kind, [*given, *named_inputs(settings)])


def _calibration_for(
    settings: SettingsFile,
    method: str,
    sizes: tuple[float, float],
    backgrounds: Sequence[mf.Background],
    files: tuple[Path, Path],
) -> mf.Calibration:
    """From the settings' simulation. It is saved in the ``files``, and used again while nothing changes.

    ``sizes`` are the signal of this category and of all. It is made for that of all, as far as the simulation
    allows, with the ``backgrounds`` in this category's proportion.
    """
    from coffea_massfit.studies.calibrating import largest_size  # it loads the likelihood

    points, fit, (target, stamp) = mass_points(settings), settings.fit, files
    if len({frozenset(point.variations) for point in points}) > 1:
        raise mf.SettingsError("every simulated point needs the same variations")
    samples, varied = zip(*(with_variations(point, settings) for point in points))
    size, factor = max(round(sizes[0]), 1), 1.0
    if sizes[1] > sizes[0]:
        most = min(largest_size(sample, fit.use_weights) for sample in samples)
        size = max(size, min(round(sizes[1]), most))
        factor = size / max(sizes[0], 1.0)
    backgrounds = [
        replace(b, expected=factor * b.expected, variations=None) for b in backgrounds if b.expected
    ]
    options: dict[str, Any] = {"method": method, "size": size, "n_samples": fit.calibration_fits}
    digest = digest_of(
        [*samples, *(sample for own in varied for sample in samples_in(own.values()))],
        [background.describe() for background in backgrounds],
        [
            [
                point.masses,
                {name: [variation.combine, variation.weights] for name, variation in point.varied.items()},
            ]
            for point in points
        ],
        [options, fit.identical, fit.tie, fit.spin, fit.use_weights],
    )
    with suppress(mf.InputError):
        if read_json(stamp) == [digest, (stored := mf.Calibration.load(target)).describe()["sha256"]]:
            return stored
    variations = {name: [own[name] for own in varied] for name in varied[0]}
    truths = [point.masses for point in points]
    calibration = calibrate(
        samples, truths, settings, variations=variations, backgrounds=backgrounds, **options
    )
    calibration.save(target)
    write_json(stamp, [digest, calibration.describe()["sha256"]], "calibration stamp")
    return calibration


def calibrated(
    categories: Mapping[str, mf.Category],
    sizes: Mapping[str, float],
    settings: Mapping[str, SettingsFile],
    method: str,
    folder: Path,
    steps: Steps,
) -> dict[str, mf.Category]:
    """With a calibration for each that has a simulation. They have these ``sizes`` of signal."""
    found, total = dict(categories), sum(sizes.values())
    for name, own in to_calibrate(settings, method).items():
        files, signal = _calibration_files(folder, name), (sizes.get(name, 0.0), total)
        with naming(name):
            calibration = _calibration_for(own, method, signal, found[name].backgrounds, files)
        steps.keep("the calibration" + f" of {name}" * bool(name), files[0])
        found[name] = replace(found[name], calibration=calibration)
    return found


def without_unmeasured(
    categories: Mapping[str, mf.Category], settings: Mapping[str, SettingsFile]
) -> tuple[dict[str, mf.Category], list[str]]:
    """Without the variations that the settings give the signal and no calibration has measured; and those.

    The backgrounds' part alone would pass for the whole uncertainty.
    """
    lacking = dict[str, None]()
    for name, category in categories.items():
        calibration = category.calibration
        measured = calibration.points[0].variations if isinstance(calibration, mf.Calibration) else {}
        wanted = (variation for entry in settings[name].simulation for variation in entry.variations)
        lacking |= dict.fromkeys(variation for variation in wanted if variation not in measured)

    def kept(background: mf.Background) -> mf.Background:
        varied = background.variations or {}
        left = {name: variation for name, variation in varied.items() if name not in lacking}
        return background if len(left) == len(varied) else replace(background, variations=left)

    return {
        name: replace(category, backgrounds=list(map(kept, category.backgrounds)))
        for name, category in categories.items()
    }, list(lacking)


def prepared_fits(settings: Mapping[str, SettingsFile]) -> dict[str, Fits]:
    """Each category's ``fit_arguments``, with its backgrounds."""
    found = {}
    for name, own in settings.items():
        with naming(name):
            terminal.say_category(name if own.backgrounds else "")
            found[name] = fit_arguments(own.fit, own.topology, backgrounds_of(own))
    return found
