"""``massfit calibrate`` and ``massfit ensemble``."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli import simulation
from coffea_massfit.cli.options import (
    display_names,
    fit_arguments,
    load_settings,
    numbers,
)
from coffea_massfit.errors import SettingsError
from coffea_massfit.files import is_remote, local_folder, write_json
from coffea_massfit.report import terminal
from coffea_massfit.report.plots.calibration import figure_names
from coffea_massfit.report.saving import save_figure
from coffea_massfit.resources import require_count
from coffea_massfit.settings.file import SettingsFile

_TOY_SAMPLES = 100


def _running(arguments: Namespace, settings: SettingsFile) -> dict[str, Any]:
    seed = require_count(arguments.seed, "--seed", 0)
    return {
        "size": arguments.size,
        "seed": seed,
        "workers": settings.run.workers,
        "scheduler": settings.run.scheduler,
    }


def calibrate(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    truths = [numbers(text, "--masses") for text in arguments.masses]
    if len(truths) not in (1, len(arguments.files)):
        raise SettingsError(f"give --masses once, or once for each of the {len(arguments.files)} inputs")
    groups = [arguments.files] if len(truths) == 1 else [[file] for file in arguments.files]
    samples = [simulation.read_simulation(files, settings, settings.run.model) for files in groups]
    calibration = simulation.calibrate(
        samples,
        truths,
        settings,
        method=next(iter(fit_arguments(settings.fit.replace(calibration=None), samples[0].topology))),
        n_samples=arguments.samples,
        size=arguments.size,
        seed=require_count(arguments.seed, "--seed", 0),
    )
    calibration.save(arguments.output)
    terminal.say(calibration)
    beside = Path(Path(arguments.output).name if is_remote(arguments.output) else arguments.output)
    folder = Path(f"{beside.with_suffix('')}-plots")
    for name in figure_names(calibration):
        save_figure(
            partial(mf.plot.calibration, calibration, name, names=display_names(settings)),
            folder / f"{name}.pdf",
        )
    terminal.say(f"Wrote {arguments.output}, and its figures to {folder}")


def _toys(arguments: Namespace, settings: SettingsFile, truth: Sequence[float]) -> Any:
    topology = settings.topology if settings.fit.identical else settings.topology.untied(settings.fit.tie)
    n_events = require_count(arguments.size, "--size") * require_count(
        arguments.samples or _TOY_SAMPLES, "--samples"
    )
    detector = settings.detector if settings.detector.model_fields_set and arguments.smearing is None else 0.0
    return mf.generate(
        truth,
        n_events,
        seed=arguments.seed,
        topology=topology,
        hypothesis=settings.fit.hypothesis,
        smearing=detector,
        same_flavour=settings.selection.same_flavour,
    )


def ensemble(arguments: Namespace) -> None:
    settings, folder = load_settings(arguments), local_folder(arguments.output)
    truth, running = numbers(arguments.masses, "--masses"), _running(arguments, settings)
    if arguments.smearing is not None and not settings.selection.model_fields_set - {"lumi_mask"}:
        settings = settings.replace(selection=mf.Selection.uncut())
    files = settings.run.files
    source = (
        simulation.read_simulation(files, settings, settings.run.model)
        if files
        else _toys(arguments, settings, truth)
    )
    summary = {}
    for method, options in fit_arguments(settings.fit, source.topology).items():
        with terminal.progress_bar(f"Fitting ({method})") as update:
            found = mf.ensemble(
                source,
                truth,
                n_samples=arguments.samples,
                smearing=arguments.smearing,
                progress=update,
                **running,
                **options,
            )
        terminal.say(found)
        summary[method] = found.to_dict()
        write_json(folder / "ensemble.json", summary)
        for y, x in combinations(
            [name for name in found.results[0].topology.masses[0] if name in found.names], 2
        ):
            save_figure(
                partial(mf.plot.scatter, found, x, y, names=display_names(settings)),
                folder / f"{method}_{y}_{x}.pdf",
            )
    terminal.say(f"Wrote {folder / 'ensemble.json'} and the scatter plots beside it")
