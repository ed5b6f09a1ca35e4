"""``massfit run``, its two halves, and ``merge``."""

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli import planning, simulation
from coffea_massfit.cli.checking import check_analysis, say_unused
from coffea_massfit.cli.keeping import Steps
from coffea_massfit.cli.options import file_of, fit_jobs, load_settings, selection_arguments
from coffea_massfit.cli.results import Results
from coffea_massfit.cli.simulation import SAMPLE_FILE, named_inputs, require_made_with
from coffea_massfit.errors import InputError, naming
from coffea_massfit.files.addresses import PathLike, inside, is_remote, local_path, name_of
from coffea_massfit.files.writing import require_writable
from coffea_massfit.inference.setup.categories import PLAIN, about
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


@contextmanager
def selected_categories(
    settings: SettingsFile, targets: Mapping[str, PathLike]
) -> Iterator[dict[str, Sample]]:
    """``_selected`` for each category, which has one of the ``targets``."""
    with ExitStack() as stack:
        samples = {}
        for name, own in settings.by_category().items():
            with naming(name):
                terminal.say_category(name)
                samples[name] = stack.enter_context(_selected(own, targets[name]))
        yield samples


def sample_files(
    settings: SettingsFile, folder: PathLike, inputs: Sequence[PathLike] | None = None
) -> dict[str, Any]:
    """Each category's in that ``folder``. With ``inputs``, they must be free to be written."""
    targets = {name: inside(folder, file_of(name, SAMPLE_FILE)) for name in settings.by_category()}
    for target in targets.values() if inputs is not None else ():
        require_writable(target, "sample", inputs or ())
    return targets


def _save(
    samples: Mapping[str, Sample], targets: Mapping[str, PathLike], results: Results, steps: Steps
) -> None:
    for name, sample in samples.items():
        sample.save(targets[name])
        steps.keep("the selected events" + f" of {name}" * bool(name), targets[name])
    results.clear()


def run(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    check_analysis(categories := settings.by_category())
    say_unused(settings, "run --expected" if arguments.expected else "run")
    with Steps() as steps:
        results = Results(settings, arguments, steps, named_inputs(settings))
        targets = sample_files(settings, results.folder, named_inputs(settings))
        if arguments.expected:
            jobs = planning.one_experiment(settings, arguments.seed)
            drawn, _ = next(iter(jobs.values()))
            _save({name: category.sample for name, category in drawn.items()}, targets, results, steps)
            results.fill(jobs)
            return
        for name, own in categories.items():
            with naming(name):
                selection_arguments(own)  # raises if no file is named
        fits = simulation.prepared_fits(categories)
        with selected_categories(settings, targets) as samples:
            _save(samples, targets, results, steps)
            jobs = fit_jobs(samples, fits)
            for name in (
                name for name, sample in samples.items() if settings.fit.measure_edge and len(sample)
            ):
                edge = replace(
                    mf.measure_edge(**selection_arguments(categories[name])), category=name or None
                )
                terminal.say(about(name, f"From the events with one dilepton: {edge.labels()[0]} GeV"))
                for _, options in jobs.values():
                    options["constraints"].append(edge)
            results.fill(
                jobs,
                [
                    about(name, said)
                    for name, sample in samples.items()
                    for said in history_of(sample).warnings
                ],
            )


def _named_samples(settings: SettingsFile, name: str) -> dict[str, PathLike]:
    """One sample's file; or with categories, theirs in the folder of this ``name``."""
    return (
        sample_files(settings, name.removesuffix(".parquet"))
        if settings.categories
        else {PLAIN: sample_path(name)}
    )


def select(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    targets = _named_samples(settings, arguments.output)
    for target in targets.values():
        require_writable(target, "sample", named_inputs(settings))
    with selected_categories(settings, targets) as samples:
        for sample, target in zip(samples.values(), targets.values()):
            sample.save(target)
            terminal.say(
                f"Wrote {len(sample):,} events to {target}"
                if len(sample)
                else f"No events were selected; wrote the empty sample to {target}"
            )


def fit(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    sources, categories = _named_samples(settings, arguments.sample), settings.by_category()
    if settings.fit.measure_edge:
        raise mf.SettingsError(
            "measure_edge needs the input files: use massfit run, or give the edge with --constraint"
        )
    with Steps() as steps:
        results = Results(settings, arguments, steps, [*sources.values(), *named_inputs(settings)])
        samples = {name: Sample.load(source) for name, source in sources.items()}
        for name, sample in samples.items():
            with naming(name):
                require_made_with(sample, categories[name])
            categories[name] = simulation.with_recipe_of(sample, categories[name])
        check_analysis(categories)
        say_unused(settings, "fit")
        for name, sample in samples.items():
            terminal.say_category(name)
            terminal.show_cutflow(sample)
        results.fill(fit_jobs(samples, simulation.prepared_fits(categories)), categories=categories)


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
