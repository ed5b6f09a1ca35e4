"""The backgrounds and the calibration that a settings file names."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli.options import selection_arguments
from coffea_massfit.files import read_json, write_json
from coffea_massfit.report import terminal
from coffea_massfit.sample.accumulator import history_of, recipe_of
from coffea_massfit.sample.records.storage import is_sample
from coffea_massfit.settings.file import BackgroundSettings, SettingsFile

_FB_PER_PB = 1000


def read_simulation(files: Sequence[str], settings: SettingsFile) -> mf.Sample:
    """Saved samples, or ntuples under the settings' cuts."""
    if all(map(is_sample, files)):
        return mf.merge(map(mf.Sample.load, files))
    selection = settings.selection.replace(lumi_mask=None, is_data=False)
    return mf.select(
        **selection_arguments(settings.replace(selection=selection, run=settings.run.replace(files=files)))
    )


def _expected(given: BackgroundSettings, sample: mf.Sample) -> float | None:
    if given.cross_section is None or given.luminosity is None or len(sample) == 0:
        return given.expected
    sums = [source.sum_of_weights for source in history_of(sample).sources]
    if given.sum_of_weights is None and (not sums or None in sums or not sample.cutflow):
        raise mf.SettingsError(
            f"the sample of the background {given.name!r} does not record its sum of weights before the "
            "cuts; give it as sum_of_weights, or name the ntuples"
        )
    total = given.sum_of_weights or sum(part or 0.0 for part in sums)
    if not total > 0 or not (kept := float(sample.column("weight").sum())) > 0:
        raise mf.InputError(f"the weights of the background {given.name!r} must add up to more than zero")
    return _FB_PER_PB * given.cross_section * given.luminosity * kept / total


def backgrounds_of(settings: SettingsFile) -> list[mf.Background]:
    found = []
    for given in settings.backgrounds:
        sample = read_simulation(given.files, settings)
        found.append(
            mf.Background(
                sample, given.name, expected=_expected(given, sample), uncertainty=given.uncertainty
            )
        )
        expected = "a free yield" if found[-1].expected is None else f"{found[-1].expected:.3g} expected"
        terminal.say(f"Background {given.name}: {len(sample):,} simulated events, {expected}.")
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


def calibration_for(settings: SettingsFile, method: str, size: int, target: Path) -> mf.Calibration:
    """From the settings' simulation. It is saved as ``target``, and used again while nothing changes."""
    points, fit = settings.simulation, settings.fit
    if len({frozenset(point.variations) for point in points}) > 1:
        raise mf.SettingsError("every simulated point needs the same variations")
    samples = [read_simulation(point.files, settings) for point in points]
    variations = {
        name: [
            tuple(read_simulation([file], settings) for file in point.variations[name]) for point in points
        ]
        for name in points[0].variations
    }
    options: dict[str, Any] = {"method": method, "size": size, "n_samples": fit.calibration_fits}
    inputs = [
        mf.__version__,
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
        samples, [point.masses for point in points], settings, variations=variations, **options
    )
    calibration.save(target)
    write_json(stamp, [digest.hexdigest(), calibration.describe()["sha256"]])
    return calibration
