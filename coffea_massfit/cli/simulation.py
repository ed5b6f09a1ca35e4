"""The backgrounds and the calibration that a settings file names."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli.options import selection_arguments
from coffea_massfit.files import matching, read_json, write_json
from coffea_massfit.report import terminal
from coffea_massfit.sample.accumulator import columns_of, history_of, recipe_of
from coffea_massfit.sample.normalisation import selected_cross_section
from coffea_massfit.sample.records.storage import is_sample
from coffea_massfit.settings.file import BackgroundSettings, SettingsFile, SimulationSettings

SAMPLE_FILE = "sample.parquet"
_FB_PER_PB = 1000


def _saved_samples(files: Sequence[str]) -> list[str]:
    """The paths of the samples that these names, patterns and folders stand for; none if they are ntuples."""
    paths = []
    for name in files:
        inner = f"{name}/{SAMPLE_FILE}"
        found = matching(name) or [name]
        if not is_sample(found[0]):
            found = matching(inner) or [inner]
        if not all(map(is_sample, found)):
            return []
        paths += found
    return paths


def read_simulation(files: Sequence[str], settings: SettingsFile, model: str | None) -> mf.Sample:
    """Saved samples, or ntuples under the settings' cuts; of one mass point, if ``model`` names it."""
    if paths := _saved_samples(files):
        sample = mf.merge(map(mf.Sample.load, paths))
        if model and not all(own.model and model.endswith(own.model) for own in history_of(sample).sources):
            raise mf.SettingsError(f"{paths[0]} was not selected with model = {model!r}; name the ntuples")
        return sample
    selection = settings.selection.replace(lumi_mask=None, is_data=False)
    run = settings.run.replace(files=files, model=model)
    return mf.select(**selection_arguments(settings.replace(selection=selection, run=run)))


def expected_events(
    given: BackgroundSettings | SimulationSettings, sample: mf.Sample, what: str
) -> float | None:
    """After the cuts, if a luminosity gives them. ``what`` names the input in an error."""
    if given.luminosity is None or len(sample) == 0:
        return None
    sources = history_of(sample).sources if sample.cutflow else ()  # a slice is no longer what they held
    try:
        kept = selected_cross_section(columns_of(sample), sources, given.cross_section, given.sum_of_weights)
    except mf.SettingsError as error:
        raise mf.SettingsError(f"{what}: {error}") from error
    if not kept > 0:
        raise mf.InputError(f"the weights of {what} must add up to more than zero")
    return _FB_PER_PB * given.luminosity * kept


def _with_stated(sample: mf.Sample, given: BackgroundSettings) -> mf.Sample:
    """A single dataset records what the settings say of it, so that the tables show that."""
    history = history_of(sample)
    if len({source.dataset for source in history.sources}) != 1:
        return sample
    sources = tuple(
        replace(
            own,
            cross_section=given.cross_section or own.cross_section,
            stated_sum=given.sum_of_weights or own.stated_sum,
        )
        for own in history.sources
    )
    return mf.Sample(columns_of(sample), recipe_of(sample), replace(history, sources=sources))


def _background(given: BackgroundSettings, settings: SettingsFile) -> mf.Background:
    sample = read_simulation(given.files, settings, given.model)
    expected = expected_events(given, sample, f"the background {given.name!r}") or given.expected
    return mf.Background(
        _with_stated(sample, given), given.name, expected=expected, uncertainty=given.uncertainty
    )


def backgrounds_of(settings: SettingsFile) -> list[mf.Background]:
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


def calibration_for(
    settings: SettingsFile, method: str, size: int, target: Path, backgrounds: Sequence[mf.Background]
) -> mf.Calibration:
    """From the settings' simulation. It is saved as ``target``, and used again while nothing changes."""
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
    stamp = target.with_name(f".{target.name}.inputs")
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
    write_json(stamp, [digest.hexdigest(), calibration.describe()["sha256"]])
    return calibration
