"""The commands. Each hands the settings and its flags to the library, and writes what comes back."""

import math
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.analysis.arguments import (
    check_analysis,
    check_fits,
    display_names,
    file_of,
    fit_arguments,
    mass_points,
    say_unused,
)
from coffea_massfit.analysis.reading import (
    SAMPLE_FILE,
    FromSettings,
    Reader,
    chunks_beside,
    named_inputs,
    remove_chunks,
    with_recipe_of,
)
from coffea_massfit.analysis.steps import workflow_of
from coffea_massfit.analysis.workflow import POINT_FILES, Workflow
from coffea_massfit.cli.results import Results, Steps
from coffea_massfit.errors import InputError, SettingsError, naming
from coffea_massfit.files.addresses import PathLike, inside, is_remote, local_folder, local_path, name_of
from coffea_massfit.files.reading import format_header
from coffea_massfit.files.writing import Series, kind_of, remove, require_writable, write_json, write_text
from coffea_massfit.limits.record import FORMAT_VERSION, Limit
from coffea_massfit.model.rival_decays import decay_named
from coffea_massfit.report import terminal
from coffea_massfit.report.figures import CALIBRATION_FIGURES, figure_series, save_figure
from coffea_massfit.report.hepdata import record_files, require_hepdata
from coffea_massfit.report.names import Labels
from coffea_massfit.report.page import PAGE, limit_figures, write_limit_report
from coffea_massfit.report.plots.calibration import figure_names
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, recipe_of
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.tables import FitSettings, RunSettings
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.options import METHODS


def numbers(text: str, flag: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise SettingsError(
            f"{flag} takes numbers with commas between, such as 540,177,143,96; not {text!r}"
        ) from None


def _assignments(items: Sequence[str], flag: str, example: str) -> dict[str, str]:
    pairs = [item.split("=", 1) for item in items]
    if any(len(pair) != 2 for pair in pairs):
        raise SettingsError(f"{flag} is written like {example}")
    found = {name.strip(): value for name, value in pairs}
    if len(found) < len(pairs):
        raise SettingsError(f"{flag} names the same quantity twice")
    return found


def _overridden(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in old.items() if key.lower() not in map(str.lower, new)} | new


def load_settings(arguments: Namespace) -> SettingsFile:
    """The settings file with the flags applied. A flag sets the key of its own name."""
    settings = SettingsFile.load(arguments.settings) if arguments.settings else SettingsFile()
    flags = {name: value for name, value in vars(arguments).items() if value is not None and value != []}
    run = {name: flags[name] for name in RunSettings.model_fields if name in flags}
    if "scheduler" in run:
        run.setdefault("workers", 1)
    elif "workers" in run:
        run["scheduler"] = None
    fit: dict[str, Any] = {name: flags[name] for name in FitSettings.model_fields if name in flags}
    fit["constraints"] = _overridden(
        settings.fit.constraints, _assignments(flags.get("edge", ()), "--constraint", "mll=77.0+-0.5")
    )
    fit["fixed"] = _overridden(settings.fit.fixed, _assignments(flags.get("fix", ()), "--fix", "N=96"))
    sizes = _assignments(flags.get("uncertainty", ()), "--uncertainty", "jet_scale=0.02")
    fit["uncertainties"] = _overridden(settings.fit.uncertainties, sizes)
    fit["use_weights"] = settings.fit.use_weights and not flags.get("ignore_weights")
    if fit.get("cap") == math.inf:
        fit["cap"] = "none"
    if "method" in flags:
        fit["methods"] = flags["method"]
    if "start" in flags:
        fit["start"] = numbers(flags["start"], "--start")
    report = settings.report.replace(hepdata=True) if flags.get("hepdata") else settings.report
    if report.hepdata:
        from coffea_massfit.report.hepdata import require_hepdata

        require_hepdata()  # before any time is spent
    if settings.categories and "category" not in vars(arguments) and "files" in run:
        raise SettingsError("the settings have [[categories]], so name each one's files there")
    settings = settings.replace(
        run=settings.run.replace(**run), fit=settings.fit.replace(**fit), report=report
    )
    if "category" in flags:
        return settings.by_category()[choose("category", flags["category"], settings.regions())]
    return settings


_PLANNED = (0.5, 1.0, 2.0)  # times the declared luminosity
_NOT_LISTED = ("format", "format_version", "workspace")


def sample_path(name: str) -> PathLike:
    """A path without a suffix is a folder that holds the sample."""
    if is_remote(name):
        return name if name_of(name).suffix else inside(name, SAMPLE_FILE)
    path = local_path(name)
    return path / SAMPLE_FILE if path.is_dir() or not (path.suffix or path.exists()) else path


def _sample_files(settings: SettingsFile, folder: PathLike) -> dict[str, PathLike]:
    return {name: inside(folder, file_of(name, SAMPLE_FILE)) for name in settings.by_category()}


def _named_samples(settings: SettingsFile, name: str) -> dict[str, PathLike]:
    """One sample's file; or with categories, theirs in the folder of this ``name``."""
    return (
        _sample_files(settings, name.removesuffix(".parquet"))
        if settings.categories
        else {PLAIN: sample_path(name)}
    )


def _workflow(settings: SettingsFile, steps: Steps, folder: Path, mass_point: str | None = None) -> Workflow:
    """A ``mass_point`` is one of the simulation, and so is not asked of the data."""
    settings = settings.replace(run=settings.run.replace(model=None)) if mass_point else settings
    return workflow_of(settings, FromSettings(settings, steps, folder, mass_point=mass_point), steps, folder)


def run(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    check_analysis(FromSettings(settings, Steps()).fitted)
    say_unused(settings, "run --expected" if arguments.expected else "run")
    targets = _sample_files(settings, local_folder(arguments.output))
    with Results(settings, arguments, named_inputs(settings), targets) as results:
        workflow = _workflow(
            settings, results, results.folder, arguments.model if arguments.expected else None
        )
        with workflow.inputs.resumable():
            if arguments.expected:
                jobs = workflow.pseudo_experiment(require_count(arguments.seed, "--seed", 0))
                results.selected(
                    {name: category.sample for name, category in next(iter(jobs.values()))[0].items()}
                )
            results.fill(workflow, jobs if arguments.expected else workflow.inputs.jobs())


def select(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    targets = _named_samples(settings, arguments.output)
    for target in targets.values():
        require_writable(target, "sample", named_inputs(settings))
    with Steps() as steps:
        for (name, category), target in zip(settings.by_category().items(), targets.values()):
            with naming(name):
                steps.begin(name)
                sample = Reader(category, steps, chunks := chunks_beside(target)).data()
            sample.save(target)
            steps.afterwards(partial(remove_chunks, chunks))
            steps.say(
                f"Wrote {len(sample):,} events to {target}"
                if len(sample)
                else f"No events were selected; wrote the empty sample to {target}"
            )


def fit(arguments: Namespace) -> None:
    settings = load_settings(arguments)
    sources = _named_samples(settings, arguments.sample)
    if settings.fit.measure_edge:
        raise SettingsError(
            "measure_edge needs the input files: use massfit run, or give the edge with --constraint"
        )
    with Results(settings, arguments, [*sources.values(), *named_inputs(settings)], {}) as results:
        inputs = FromSettings(
            settings, results, results.folder, {name: Sample.load(path) for name, path in sources.items()}
        )
        check_analysis(inputs.fitted)
        say_unused(settings, "fit")
        with inputs.resumable():
            results.fill(workflow_of(settings, inputs, results, results.folder), inputs.jobs())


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


def expect(arguments: Namespace) -> None:
    settings, folder = load_settings(arguments), local_folder(arguments.output)
    wanted = numbers(arguments.luminosities, "--luminosities") if arguments.luminosities else ()
    if not all(0 < luminosity < math.inf for luminosity in wanted):
        raise SettingsError(f"--luminosities must be positive, not {arguments.luminosities}")
    n_samples, seed = require_count(arguments.samples, "--fits"), require_count(arguments.seed, "--seed", 0)
    target, figure, plans = folder / "expected.json", figure_series(folder, "precision"), {}
    with Steps() as steps:
        workflow = _workflow(settings, steps, folder, arguments.model)
        say_unused(settings, "expect")
        require_writable(target, "expectation", named_inputs(settings))
        figure.require_writable()
        with workflow.inputs.resumable():
            plan = workflow.plan()
            luminosities = wanted or [factor * plan.luminosity for factor in _PLANNED]
            for luminosity, found in zip(
                luminosities, workflow.expectations(plan, luminosities, n_samples, seed)
            ):
                plans[luminosity] = found
                remove(figure.earlier())
                write_json(
                    target,
                    [{"luminosity": key, **one.to_dict()} for key, one in plans.items()],
                    "expectation",
                )
                steps.keep("the finished luminosities", target)
                terminal.say(f"{luminosity:g}/fb:")
                terminal.say(found)
        if METHODS[next(iter(plan.jobs))].is_probabilistic:
            draw, label = (
                partial(mf.plot.precision, plans, names=display_names(settings)),
                settings.report.label,
            )
            save_figure(
                draw,
                folder / "precision.pdf",
                label=label and label.replace(luminosity=None),
                is_simulated=True,
            )
    terminal.say(f"Wrote {target}")


def _publish(found: Sequence[Limit], settings: SettingsFile, folder: Path, steps: Steps) -> None:
    """The table, the report and the record of some limits."""
    names, report = display_names(settings), settings.report
    with steps.optional("the LaTeX table"):
        write_text(folder / "limits.tex", mf.to_latex(*found, names=names), "LaTeX table")
    with steps.optional("the report"), steps.progress("Drawing"):
        title = report.title if "title" in report.model_fields_set else None
        for note in write_limit_report(found, folder, names, title, report.label, settings.limit)[1]:
            steps.warn(note)
    try:
        require_hepdata()
    except SettingsError as error:
        steps.warn(f"{error}.")
        return
    with steps.optional("the HEPData record"):
        mf.export_hepdata(found, folder / "hepdata", names=names)


def limit(arguments: Namespace) -> None:
    settings, folder = load_settings(arguments), local_folder(arguments.output)
    settings, seed = (
        settings.replace(fit=settings.fit.replace(methods=["likelihood"])),
        require_count(arguments.seed, "--seed", 0),
    )
    wanted, reported = settings.limit, decay_named(settings.fit.hypothesis, settings.topology).reported
    for mass in filter(
        None, (wanted.along, *(wanted.plane or ()), *(part for key in wanted.at for part in key.split("-")))
    ):
        choose("mass", mass, reported)
    models = {
        point.model
        for category in settings.by_category().values()
        for point in mass_points(category)
        if arguments.model
    }
    picked = arguments.model if models - {None} or arguments.expected else None
    files: dict[Path, Any] = {
        folder / "limits.json": "limit",
        folder / "limits.tex": "LaTeX table",
        folder / PAGE: "report",
    }
    series = [
        Series(folder / "workspaces", POINT_FILES, "workspace"),
        limit_figures(folder),
        record_files(folder / "hepdata"),
    ]
    with Steps(has_report=True) as steps:
        workflow = _workflow(settings, steps, folder, picked)
        say_unused(settings, "limit")
        for path, kind in files.items():
            require_writable(path, kind, named_inputs(settings))
        for outputs in series:
            outputs.require_writable()
        with workflow.inputs.resumable():
            remove([*(path for outputs in series for path in outputs.earlier()), *filter(kind_of, files)])
            if not (found := workflow.limits(blind=arguments.expected, seed=seed, is_whole=not picked)):
                return
        for label, one in ((label, one) for label, one in found.items() if one.workspace):
            write_json(series[0].folder / f"{label}.json", one.workspace, series[0].kind)
        listed = [
            {key: value for key, value in one.to_dict().items() if key not in _NOT_LISTED}
            for one in found.values()
        ]
        write_json(
            folder / "limits.json", format_header("limits", FORMAT_VERSION) | {"points": listed}, "limit"
        )
        terminal.show_limits(list(found.values()), Labels(display_names(settings)))
        _publish(list(found.values()), settings, folder, steps)
        terminal.say(
            f"Wrote {folder / PAGE}, and beside it limits.json, the figures, the workspaces and "
            "each mass point"
        )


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
        spin=settings.fit.spin if topology.is_short else None,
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
