"""The backgrounds and the calibration that a settings file names."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli.options import selection_arguments
from coffea_massfit.files.addresses import inside, matching
from coffea_massfit.files.ownership import kind_of
from coffea_massfit.files.reading import read_json
from coffea_massfit.files.writing import require_writable, write_json
from coffea_massfit.inference.setup.methods import METHODS
from coffea_massfit.report import terminal
from coffea_massfit.sample.accumulator import history_of, recipe_of
from coffea_massfit.settings.file import BackgroundSettings, SettingsFile
from coffea_massfit.settings.selection import DATA_ONLY

SAMPLE_FILE, CALIBRATION_FILE = "sample.parquet", "calibration.json"
_STAMP = f".{CALIBRATION_FILE}.inputs"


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
    groups = [own.files for own in settings.backgrounds] + [own.files for own in settings.simulation]
    groups += [
        (file,) for point in settings.simulation for pair in point.variations.values() for file in pair
    ]
    return [*settings.run.files, *(path for files in groups for path in (*files, *_saved_samples(files)))]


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
        if model and not all(own.model and model.endswith(own.model) for own in history_of(sample).sources):
            raise mf.SettingsError(f"{paths[0]} was not selected with model = {model!r}; name the ntuples")
        if keys := list(_differences(sample, settings, DATA_ONLY)):
            terminal.say(
                f"Warning: {paths[0]} keeps its own {', '.join(keys)}, and not that of the settings.",
                "yellow",
            )
        return sample
    selection = settings.selection.replace(lumi_mask=None, is_data=False)
    run = settings.run.replace(files=files, model=model)
    return mf.select(**selection_arguments(settings.replace(selection=selection, run=run)))


def _background(given: BackgroundSettings, settings: SettingsFile) -> mf.Background:
    stated = given.model_dump(
        include={"expected", "uncertainty", "cross_section", "luminosity", "sum_of_weights"}
    )
    return mf.Background(read_simulation(given.files, settings, given.model), given.name, **stated)


def backgrounds_of(settings: SettingsFile) -> list[mf.Background]:
    if len({own.luminosity for own in settings.backgrounds} - {None}) > 1:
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


def why_not_calibrating(options: Mapping[str, Any]) -> str | None:
    """The reason why a fit with these options has no use for the settings' simulation."""
    if "calibration" in options:
        return "a calibration is given"
    return None if METHODS[options["method"]].is_probabilistic else f"{options['method']} has no intervals"


def calibrates(settings: SettingsFile, options: Mapping[str, Any]) -> bool:
    return bool(settings.simulation) and not why_not_calibrating(options)


def require_room_for_calibration(folder: Path) -> None:
    require_writable(folder / CALIBRATION_FILE, "calibration")
    require_writable(folder / _STAMP, "calibration stamp")


def calibration_for(
    settings: SettingsFile, method: str, size: int, folder: Path, backgrounds: Sequence[mf.Background]
) -> mf.Calibration:
    """From the settings' simulation. It is saved in the ``folder``, and used again while nothing changes."""
    points, fit = settings.simulation, settings.fit
    if len({frozenset(point.variations) for point in points}) > 1:
        raise mf.SettingsError("every simulated point needs the same variations")
    samples = [read_simulation(point.files, settings, point.model) for point in points]
    variations = {
        name: [
            tuple(read_simulation([file], settings, point.model) for file in point.variations[name])
            for point in points
        ]
        for name in points[0].variations
    }
    options: dict[str, Any] = {"method": method, "size": size, "n_samples": fit.calibration_fits}
    counted = [own for own in backgrounds if own.expected]
    inputs = [
        mf.__version__,
        [own.describe() for own in counted],
        options,
        [p.masses for p in points],
        list(variations),
        fit.identical,
        fit.tie,
        fit.spin,
        fit.use_weights,
    ]
    digest = hashlib.sha256(json.dumps(inputs).encode())
    for sample in (*samples, *(s for pairs in variations.values() for pair in pairs for s in pair)):
        digest.update(recipe_of(sample).model_dump_json().encode())
        digest.update(b"".join(sample.column(name).tobytes() for name in ("p4", "met", "true_met", "weight")))
    target, stamp = folder / CALIBRATION_FILE, folder / _STAMP
    with suppress(mf.InputError):
        if read_json(stamp) == [
            digest.hexdigest(),
            (stored := mf.Calibration.load(target)).describe()["sha256"],
        ]:
            return stored
    calibration = calibrate(
        samples,
        [point.masses for point in points],
        settings,
        variations=variations,
        backgrounds=counted,
        **options,
    )
    calibration.save(target)
    write_json(stamp, [digest.hexdigest(), calibration.describe()["sha256"]], "calibration stamp")
    return calibration
