"""``massfit expect``, and the pseudo-experiment of ``massfit run --expected``. Neither opens a data file."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import coffea_massfit as mf
from coffea_massfit.cli import simulation
from coffea_massfit.cli.options import display_names, fit_arguments, load_settings, numbers
from coffea_massfit.files import local_folder, write_json
from coffea_massfit.model.methods import METHODS
from coffea_massfit.report import terminal
from coffea_massfit.report.saving import save_figure
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.studies.expectation import pseudo_experiments

_FACTORS = (0.5, 1.0, 2.0)  # of the planned luminosity


class Signal(NamedTuple):
    """``n_expected`` of its events are expected after the cuts, at this ``luminosity`` in 1/fb."""

    sample: mf.Sample
    masses: tuple[float, ...]
    n_expected: float
    luminosity: float


def _signal(settings: SettingsFile) -> Signal:
    point = next((own for own in settings.simulation if own.cross_section or own.luminosity), None)
    if point is None:
        raise mf.SettingsError("pseudo-experiments need a [[simulation]] entry with a cross_section in pb")
    given = point.luminosity, *(own.luminosity for own in settings.backgrounds), settings.report.luminosity
    stated = [luminosity for luminosity in given if luminosity]
    if not stated:
        raise mf.SettingsError(
            "pseudo-experiments need a luminosity in 1/fb; give it in that [[simulation]] entry"
        )
    sample = simulation.read_simulation(point.files, settings, point.model)
    count = simulation.expected_events(point.replace(luminosity=stated[0]), sample, "the simulated signal")
    if count is None:
        raise mf.InputError("no event of the simulated signal passes the selection")
    terminal.say(f"Signal: {len(sample):,} simulated events, {count:.3g} expected in {stated[0]:g}/fb.")
    if settings.fit.measure_edge:
        terminal.say("Warning: measure_edge needs the data, so these fits have no measured edge.", "yellow")
    return Signal(sample, point.masses, count, stated[0])


def one_experiment(
    settings: SettingsFile, fits: dict[str, dict[str, Any]], seed: int
) -> tuple[mf.Sample, dict[str, dict[str, Any]]]:
    """A pseudo-experiment, and the ``fits`` with its own backgrounds and constraints."""
    signal = _signal(settings)
    sample, drawn = next(
        pseudo_experiments(signal.sample, signal.masses, signal.n_expected, seed, next(iter(fits.values())))
    )
    return sample, {
        method: options | {name: drawn[name] for name in ("backgrounds", "constraints") if options.get(name)}
        for method, options in fits.items()
    }


def expect(arguments: Namespace) -> None:
    settings, folder = load_settings(arguments), local_folder(arguments.output)
    signal, backgrounds = _signal(settings), simulation.backgrounds_of(settings)
    method, options = next(iter(fit_arguments(settings.fit, settings.topology, backgrounds).items()))
    if "calibration" not in options and METHODS[method].is_probabilistic:
        size, target = max(round(signal.n_expected), 1), folder / "calibration.json"
        options["calibration"] = simulation.calibration_for(settings, method, size, target, backgrounds)
    wanted = [factor * signal.luminosity for factor in _FACTORS]
    plans, run = {}, settings.run
    for luminosity in numbers(arguments.luminosities, "--luminosities") if arguments.luminosities else wanted:
        factor = luminosity / signal.luminosity
        options["backgrounds"] = [
            replace(own, expected=own.expected and own.expected * factor) for own in backgrounds
        ]
        with terminal.progress_bar(f"Fitting for {luminosity:g}/fb") as update:
            plans[luminosity] = mf.expect(
                signal.sample,
                signal.masses,
                signal=factor * signal.n_expected,
                n_samples=arguments.samples,
                seed=arguments.seed,
                workers=run.workers,
                scheduler=run.scheduler,
                progress=update,
                **options,
            )
        terminal.say(f"{luminosity:g}/fb: {plans[luminosity]}")
        write_json(
            folder / "expected.json", [{"luminosity": key, **plan.to_dict()} for key, plan in plans.items()]
        )
    if METHODS[method].is_probabilistic:
        draw = partial(mf.plot.precision, plans, names=display_names(settings))
        label = settings.report.label
        save_figure(draw, folder / "precision.pdf", label=label and label.replace(luminosity=None))
    terminal.say(f"Wrote {folder / 'expected.json'}")
