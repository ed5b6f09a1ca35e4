"""``massfit calibrate`` and ``massfit ensemble``."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.analysis.arguments import display_names, fit_arguments
from coffea_massfit.analysis.checking import check_fits, say_unused
from coffea_massfit.analysis.reading import Reader, named_inputs, with_recipe_of
from coffea_massfit.cli.options import load_settings, numbers
from coffea_massfit.cli.reporting import Steps
from coffea_massfit.errors import SettingsError
from coffea_massfit.files.addresses import is_remote, local_folder, local_path, name_of
from coffea_massfit.files.writing import remove, require_writable, write_json
from coffea_massfit.inference.costs.methods import METHODS
from coffea_massfit.report import terminal
from coffea_massfit.report.figures import CALIBRATION_FIGURES
from coffea_massfit.report.plots.calibration import figure_names
from coffea_massfit.report.saving import figure_series, save_figure
from coffea_massfit.resources import require_count
from coffea_massfit.settings.file import SettingsFile

_TOY_SAMPLES = 100


def _running(arguments: Namespace, settings: SettingsFile) -> dict[str, Any]:
    seed = require_count(arguments.seed, "--seed", 0)
    return {
        "size": require_count(arguments.size, "--events-per-fit"),
        "seed": seed,
        "workers": settings.run.workers,
        "scheduler": settings.run.scheduler,
    }


def calibrate(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    truths = [numbers(text, "--true-masses") for text in arguments.masses]
    if len(truths) not in (1, len(arguments.files)):
        raise SettingsError(f"give --true-masses once, or once for each of the {len(arguments.files)} inputs")
    running = _running(arguments, settings)
    require_count(arguments.samples, "--fits", 10)
    say_unused(settings, "calibrate")
    beside = name_of(arguments.output) if is_remote(arguments.output) else local_path(arguments.output)
    figures = figure_series(Path(f"{beside.with_suffix('')}-plots"), CALIBRATION_FIGURES)
    require_writable(arguments.output, "calibration", named_inputs(settings))
    figures.require_writable()
    groups = [arguments.files] if len(truths) == 1 else [[file] for file in arguments.files]
    samples = [Reader(settings, Steps()).events(files, settings.run.model) for files in groups]
    backgrounds = Reader(with_recipe_of(samples[0], settings), Steps()).backgrounds()
    with terminal.progress_bar("Calibrating") as update:
        calibration = mf.calibrate(
            samples,
            truths,
            method=next(iter(fit_arguments(settings.fit.replace(calibration=None), samples[0].topology))),
            n_samples=arguments.samples,
            backgrounds=backgrounds,
            progress=update,
            **settings.fit.model_dump(include={"identical", "tie", "spin", "use_weights"}),
            **running,
        )
    with Steps() as steps:
        calibration.save(arguments.output)
        steps.keep("the calibration", arguments.output)
        terminal.say(calibration)
        remove(figures.earlier())
        for name in figure_names(calibration):
            draw = partial(mf.plot.calibration, calibration, name, names=display_names(settings))
            save_figure(draw, figures.folder / f"{name}.pdf", label=settings.report.label, is_simulated=True)
    terminal.say(f"Wrote {arguments.output}, and its figures to {figures.folder}")


def _toys(arguments: Namespace, settings: SettingsFile, truth: Sequence[float]) -> mf.Toy:
    topology = settings.topology if settings.fit.identical else settings.topology.untied(settings.fit.tie)
    n_events = require_count(arguments.size, "--events-per-fit") * require_count(
        arguments.samples or _TOY_SAMPLES, "--fits"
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
    truth, running = numbers(arguments.masses, "--true-masses"), _running(arguments, settings)
    if arguments.smearing is not None and not settings.selection.model_fields_set - {"lumi_mask"}:
        settings = settings.replace(selection=mf.Selection.uncut())
    files, target = settings.run.files, folder / "ensemble.json"
    figures = figure_series(folder, rf"({'|'.join(METHODS)})_[A-Z]\w*_[A-Z]\w*")
    require_writable(target, "ensemble", named_inputs(settings))
    figures.require_writable()
    say_unused(settings, "ensemble")
    source: mf.Sample | mf.Toy
    if files:
        source = sample = Reader(settings, Steps()).events(files, settings.run.model)
    else:
        source = _toys(arguments, settings, truth)
        sample = source.sample()
        if settings.selection.model_fields_set - {"lumi_mask", "same_flavour"} and arguments.smearing is None:
            terminal.say("Warning: toys are not cut, so massfit ensemble does not use [selection].", "yellow")
    settings = with_recipe_of(sample, settings)
    check_fits(settings)
    fits = fit_arguments(settings.fit, source.topology, Reader(settings, Steps()).backgrounds())
    earlier, summary = figures.earlier(), dict[str, Any]()
    with Steps() as steps:
        for method, options in fits.items():
            if settings.backgrounds and not options.get("backgrounds"):
                terminal.say(
                    f"Warning: {method} takes no [[backgrounds]], so its samples hold none.", "yellow"
                )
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
            remove([] if summary else earlier)
            summary[method] = found.to_dict()
            write_json(target, summary, "ensemble")
            steps.keep("the finished methods", target)
            terminal.say(found)
            for y, x in combinations(
                [name for name in found.results[0].topology.masses[0] if name in found.names], 2
            ):
                draw = partial(mf.plot.scatter, found, x, y, names=display_names(settings))
                save_figure(
                    draw, folder / f"{method}_{y}_{x}.pdf", label=settings.report.label, is_simulated=True
                )
    terminal.say(f"Wrote {target} and the scatter plots beside it")
