"""``massfit run``, its two halves, and ``merge``."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import coffea_massfit as mf
from coffea_massfit.cli import planning, simulation
from coffea_massfit.cli.checking import check_fits, check_studies, say_unused
from coffea_massfit.cli.keeping import Steps
from coffea_massfit.cli.options import fit_arguments, load_settings, selection_arguments
from coffea_massfit.cli.results import Results
from coffea_massfit.cli.simulation import SAMPLE_FILE, named_inputs, require_made_with
from coffea_massfit.errors import InputError
from coffea_massfit.files.addresses import PathLike, inside, is_remote, local_path, name_of
from coffea_massfit.files.writing import require_writable
from coffea_massfit.report import terminal
from coffea_massfit.sample.accumulator import Sample, history_of, recipe_of
from coffea_massfit.settings.file import SettingsFile


def sample_path(name: str) -> PathLike:
    """A path without a suffix is a folder that holds the sample."""
    if is_remote(name):
        return name if name_of(name).suffix else inside(name, SAMPLE_FILE)
    path = local_path(name)
    return path / SAMPLE_FILE if path.is_dir() or not (path.suffix or path.exists()) else path


@contextmanager
def _selected(settings: SettingsFile, target: PathLike) -> Iterator[Sample]:
    """Select and show. The finished chunks stay until the whole command has succeeded."""
    chunks = (Path() if is_remote(target) else Path(target).parent) / f".{name_of(target)}.chunks"
    try:
        sample = mf.select(**selection_arguments(settings), checkpoints=chunks)
    except KeyboardInterrupt as error:
        error.add_note("the same command resumes from the finished chunks")
        raise
    terminal.show_cutflow(sample)
    yield sample
    with suppress(OSError):
        for chunk in [*chunks.glob("?" * 32 + ".parquet"), *chunks.glob(".massfit-*.partial")]:
            chunk.unlink()
        chunks.rmdir()


def _save(sample: Sample, results: Results, steps: Steps) -> None:
    sample.save(results.folder / SAMPLE_FILE)
    steps.keep("the selected events", results.folder / SAMPLE_FILE)
    results.clear()


def run(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    check_studies(settings, check_fits(settings))
    say_unused(settings, "run --expected" if arguments.expected else "run")
    with Steps() as steps:
        results = Results(settings, arguments, steps, named_inputs(settings))
        require_writable(results.folder / SAMPLE_FILE, "sample", named_inputs(settings))
        if arguments.expected:
            sample, fits = planning.one_experiment(settings, arguments.seed)
            _save(sample, results, steps)
            results.fill(sample, fits)
            return
        selection_arguments(settings)  # raises if no file is named
        fits = fit_arguments(settings.fit, settings.topology, simulation.backgrounds_of(settings))
        with _selected(settings, results.folder / SAMPLE_FILE) as sample:
            _save(sample, results, steps)
            if settings.fit.measure_edge and len(sample):
                edge = mf.measure_edge(**selection_arguments(settings))
                terminal.say(f"From the events with one dilepton: {edge.labels()[0]} GeV")
                for options in fits.values():
                    options["constraints"].append(edge)
            results.fill(sample, fits, history_of(sample).warnings)


def select(arguments: Namespace) -> None:
    settings, target = load_settings(arguments), sample_path(arguments.output)
    require_writable(target, "sample", named_inputs(settings))
    with _selected(settings, target) as sample:
        sample.save(target)
        terminal.say(
            f"Wrote {len(sample):,} events to {target}"
            if len(sample)
            else f"No events were selected; wrote the empty sample to {target}"
        )


def fit(arguments: Namespace) -> None:
    settings, source = load_settings(arguments), sample_path(arguments.sample)
    if settings.fit.measure_edge:
        raise mf.SettingsError(
            "measure_edge needs the input files: use massfit run, or give the edge with --edge"
        )
    with Steps() as steps:
        results = Results(settings, arguments, steps, [source, *named_inputs(settings)])
        sample = Sample.load(source)
        require_made_with(sample, settings)
        settings = simulation.with_recipe_of(sample, settings)
        check_studies(settings, check_fits(settings))
        say_unused(settings, "fit")
        terminal.show_cutflow(sample)
        results.fill(
            sample, fit_arguments(settings.fit, sample.topology, simulation.backgrounds_of(settings))
        )


def merge(arguments: Namespace) -> None:
    paths, target = [sample_path(name) for name in arguments.samples], sample_path(arguments.output)
    require_writable(target, "sample", paths)
    samples = [Sample.load(path) for path in paths]
    for path, sample in zip(paths, samples):
        try:
            recipe_of(samples[0]).require_same(recipe_of(sample))
        except InputError as error:
            raise InputError(f"{paths[0]} and {path}: {error}") from error
    merged = mf.merge(samples)
    merged.save(target)
    terminal.show_cutflow(merged)
    terminal.say(f"Wrote {len(merged):,} events to {target}")
