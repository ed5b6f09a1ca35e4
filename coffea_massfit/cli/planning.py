"""``massfit expect``, and the pseudo-experiment of ``massfit run --expected``. Neither opens a data file."""

import math
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import coffea_massfit as mf
from coffea_massfit.cli import simulation
from coffea_massfit.cli.checking import check_fits, say_unused
from coffea_massfit.cli.keeping import Steps
from coffea_massfit.cli.options import Fits, display_names, fit_arguments, load_settings, numbers
from coffea_massfit.files.addresses import local_folder
from coffea_massfit.files.writing import remove, require_writable, write_json
from coffea_massfit.inference.setup.methods import METHODS
from coffea_massfit.model.backgrounds.simulated import expected_events
from coffea_massfit.report import terminal
from coffea_massfit.report.saving import figure_series, save_figure
from coffea_massfit.resources import require_count
from coffea_massfit.settings.file import SettingsFile, SimulationSettings
from coffea_massfit.studies.expectation import pseudo_experiments

_FACTORS = (0.5, 1.0, 2.0)  # of the planned luminosity


class Signal(NamedTuple):
    """``n_expected`` of its events are expected after the cuts, at this ``luminosity`` in 1/fb."""

    sample: mf.Sample
    masses: tuple[float, ...]
    n_expected: float
    luminosity: float


def _luminosity(settings: SettingsFile, point: SimulationSettings) -> float:
    """That of the whole plan, in 1/fb."""
    given = {"the signal": point.luminosity, "[report]": settings.report.luminosity}
    given |= {f"the background {own.name!r}": own.luminosity for own in settings.backgrounds}
    stated = {what: luminosity for what, luminosity in given.items() if luminosity}
    if not stated:
        raise mf.SettingsError(
            "pseudo-experiments need a luminosity in 1/fb; give it in that [[simulation]] entry"
        )
    if len(set(stated.values())) > 1:
        listed = ", ".join(f"{luminosity:g}/fb for {what}" for what, luminosity in stated.items())
        raise mf.SettingsError(f"a plan has one luminosity, but the settings give {listed}")
    return next(iter(stated.values()))


def _signal(settings: SettingsFile) -> Signal:
    point = next((own for own in settings.simulation if own.cross_section or own.luminosity), None)
    if point is None:
        raise mf.SettingsError("pseudo-experiments need a [[simulation]] entry with a cross_section in pb")
    luminosity = _luminosity(settings, point)
    sample = simulation.read_simulation(point.files, settings, point.model)
    if len(sample) == 0:
        raise mf.InputError("no event of the simulated signal passes the selection")
    count = expected_events(
        sample, luminosity, point.cross_section, point.sum_of_weights, "the simulated signal"
    )
    terminal.say(f"Signal: {len(sample):,} simulated events, {count:.3g} expected in {luminosity:g}/fb.")
    return Signal(sample, point.masses, count, luminosity)


def one_experiment(settings: SettingsFile, seed: int) -> tuple[mf.Sample, Fits]:
    """A pseudo-experiment, and the settings' fits with its own backgrounds and constraints."""
    require_count(seed, "--seed", 0)
    signal = _signal(settings)
    fits = fit_arguments(settings.fit, settings.topology, simulation.backgrounds_of(settings))
    sample, drawn = next(
        pseudo_experiments(signal.sample, signal.masses, signal.n_expected, seed, next(iter(fits.values())))
    )
    return sample, {
        method: options | {name: drawn[name] for name in ("backgrounds", "constraints") if options.get(name)}
        for method, options in fits.items()
    }


def expect(arguments: Namespace) -> None:
    settings, folder = load_settings(arguments), local_folder(arguments.output)
    method, options = next(iter(check_fits(settings).items()))
    wanted = numbers(arguments.luminosities, "--luminosities") if arguments.luminosities else ()
    if not all(0 < luminosity < math.inf for luminosity in wanted):
        raise mf.SettingsError(f"--luminosities must be positive, not {arguments.luminosities}")
    require_count(arguments.samples, "--samples")
    require_count(arguments.seed, "--seed", 0)
    say_unused(settings, "expect")
    target, figure = folder / "expected.json", figure_series(folder, "precision")
    require_writable(target, "expectation", simulation.named_inputs(settings))
    figure.require_writable()
    if simulation.calibrates(settings, options):
        simulation.require_room_for_calibration(folder)
    signal, backgrounds = _signal(settings), simulation.backgrounds_of(settings)
    plans, run = {}, settings.run
    with Steps() as steps:
        if simulation.calibrates(settings, options):
            size = max(round(signal.n_expected), 1)
            options["calibration"] = simulation.calibration_for(settings, method, size, folder, backgrounds)
            steps.keep("the calibration", folder / simulation.CALIBRATION_FILE)
        for luminosity in wanted or [factor * signal.luminosity for factor in _FACTORS]:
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
            remove(figure.earlier())
            write_json(
                target, [{"luminosity": key, **plan.to_dict()} for key, plan in plans.items()], "expectation"
            )
            steps.keep("the finished luminosities", target)
            terminal.say(f"{luminosity:g}/fb:")
            terminal.say(plans[luminosity])
        if METHODS[method].is_probabilistic:
            draw = partial(mf.plot.precision, plans, names=display_names(settings))
            label = settings.report.label
            save_figure(draw, folder / "precision.pdf", label=label and label.replace(luminosity=None))
    terminal.say(f"Wrote {target}")
