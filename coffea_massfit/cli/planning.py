"""``massfit expect``, and the pseudo-experiment of ``massfit run --expected``. Neither opens a data file."""

import math
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import coffea_massfit as mf
from coffea_massfit.cli import simulation
from coffea_massfit.cli.checking import check_fits, say_unused
from coffea_massfit.cli.grids import mass_points
from coffea_massfit.cli.keeping import Steps
from coffea_massfit.cli.options import (
    Jobs,
    display_names,
    fit_jobs,
    load_settings,
    numbers,
)
from coffea_massfit.errors import naming
from coffea_massfit.files.addresses import local_folder
from coffea_massfit.files.writing import remove, require_writable, write_json
from coffea_massfit.inference.costs.methods import METHODS
from coffea_massfit.model.backgrounds.simulated import expected_events
from coffea_massfit.report import terminal
from coffea_massfit.report.saving import figure_series, save_figure
from coffea_massfit.resources import require_count
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.tables import SimulationSettings
from coffea_massfit.studies.expectation import pseudo_experiments

_FACTORS = (0.5, 1.0, 2.0)  # of the planned luminosity


class Signal(NamedTuple):
    """``n_expected`` of its events are expected after the cuts, at this ``luminosity`` in 1/fb."""

    sample: mf.Sample
    masses: tuple[Any, ...]
    n_expected: float
    luminosity: float


def luminosity_of(settings: SettingsFile, point: SimulationSettings) -> float | None:
    """That of one category in 1/fb, wherever its settings give it."""
    given = {"the signal": point.luminosity, "[report]": settings.report.luminosity}
    given |= {
        f"the background {background.name!r}": background.luminosity for background in settings.backgrounds
    }
    stated = {what: luminosity for what, luminosity in given.items() if luminosity}
    if len(set(stated.values())) > 1:
        listed = ", ".join(f"{luminosity:g}/fb for {what}" for what, luminosity in stated.items())
        raise mf.SettingsError(f"a plan has one luminosity, but the settings give {listed}")
    return next(iter(stated.values()), None)


def _signal(settings: SettingsFile) -> Signal:
    point = next(
        (
            own
            for own in sorted(mass_points(settings), key=lambda entry: not entry.cross_section)
            if own.cross_section or own.luminosity
        ),
        None,
    )
    if point is None:
        raise mf.SettingsError("pseudo-experiments need a [[simulation]] entry with a cross_section in pb")
    if (luminosity := luminosity_of(settings, point)) is None:
        raise mf.SettingsError(
            "pseudo-experiments need a luminosity in 1/fb; give it in that [[simulation]] entry"
        )
    sample = simulation.read_simulation(point.files, settings, point.model)
    if len(sample) == 0:
        raise mf.InputError("no event of the simulated signal passes the selection")
    count = expected_events(
        sample, luminosity, point.cross_section, point.sum_of_weights, "the simulated signal"
    )
    terminal.say(f"Signal: {len(sample):,} simulated events, {count:.3g} expected in {luminosity:g}/fb.")
    return Signal(sample, point.masses, count, luminosity)


def _planned(settings: SettingsFile) -> tuple[dict[str, Signal], Jobs]:
    """Each category's signal, and the settings' fits with that signal in the place of the data."""
    categories, signals = settings.by_category(), {}
    for name, category in categories.items():
        with naming(name):
            terminal.say_category(name)
            signals[name] = _signal(category)
    if len({signal.masses for signal in signals.values()}) > 1:
        raise mf.SettingsError("the categories' signals must have the same masses")
    return signals, fit_jobs(
        {name: signal.sample for name, signal in signals.items()}, simulation.prepared_fits(categories)
    )


def one_experiment(settings: SettingsFile, seed: int) -> Jobs:
    """The settings' fits of one pseudo-experiment, with its own backgrounds and constraints."""
    require_count(seed, "--seed", 0)
    signals, jobs = _planned(settings)
    (planned, quoted), masses = next(iter(jobs.values())), next(iter(signals.values())).masses
    counts = {name: signal.n_expected for name, signal in signals.items()}
    drawn, measured = next(pseudo_experiments(planned, masses, counts, seed, quoted))

    def redrawn(name: str, category: mf.Category) -> mf.Category:
        return replace(
            category, sample=drawn[name].sample, backgrounds=category.backgrounds and drawn[name].backgrounds
        )

    return {
        method: (
            {name: redrawn(name, category) for name, category in events.items()},
            options | {"constraints": measured["constraints"]},
        )
        for method, (events, options) in jobs.items()
    }


def _scaled(category: mf.Category, factor: float) -> mf.Category:
    """At so many times the luminosity."""
    backgrounds = [
        replace(background, expected=background.expected and background.expected * factor)
        for background in category.backgrounds
    ]
    return replace(category, backgrounds=backgrounds)


def expect(arguments: Namespace) -> None:
    settings, folder = load_settings(arguments), local_folder(arguments.output)
    for own in settings.by_category().values():
        check_fits(own)
    wanted = numbers(arguments.luminosities, "--luminosities") if arguments.luminosities else ()
    if not all(0 < luminosity < math.inf for luminosity in wanted):
        raise mf.SettingsError(f"--luminosities must be positive, not {arguments.luminosities}")
    require_count(arguments.samples, "--fits")
    require_count(arguments.seed, "--seed", 0)
    say_unused(settings, "expect")
    target, figure = folder / "expected.json", figure_series(folder, "precision")
    require_writable(target, "expectation", simulation.named_inputs(settings))
    figure.require_writable()
    simulation.require_room_for_calibrations(folder, settings)

    signals, jobs = _planned(settings)
    method, (events, options) = next(iter(jobs.items()))
    planned, counts = (
        sum(signal.luminosity for signal in signals.values()),
        {name: signal.n_expected for name, signal in signals.items()},
    )
    plans, run = {}, settings.run
    with Steps() as steps:
        events = simulation.calibrated(events, counts, settings.by_category(), method, folder, steps)
        for luminosity in wanted or [factor * planned for factor in _FACTORS]:
            factor = luminosity / planned
            with terminal.progress_bar(f"Fitting for {luminosity:g}/fb") as update:
                plans[luminosity] = mf.expect(
                    {name: _scaled(category, factor) for name, category in events.items()},
                    next(iter(signals.values())).masses,
                    signal={name: factor * count for name, count in counts.items()},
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
            save_figure(
                draw,
                folder / "precision.pdf",
                label=label and label.replace(luminosity=None),
                is_simulated=True,
            )
    terminal.say(f"Wrote {target}")
