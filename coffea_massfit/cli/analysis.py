"""``massfit run``, its two halves, and ``merge``."""

import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli import planning, simulation
from coffea_massfit.cli.options import display_names, fit_arguments, load_settings, selection_arguments
from coffea_massfit.cli.simulation import SAMPLE_FILE
from coffea_massfit.errors import InputError
from coffea_massfit.files import PathLike, is_remote, local_folder, write_json, write_text
from coffea_massfit.model.methods import METHODS
from coffea_massfit.report import terminal
from coffea_massfit.report.text import wording
from coffea_massfit.report.text.names import Labels
from coffea_massfit.sample.accumulator import Sample, history_of, recipe_of
from coffea_massfit.settings.file import SettingsFile

_RESULT_FILES = ("result.json", "result.tex", "report.html", "events.parquet", "events.root")
_TO_COMPARE = ("backgrounds", "uncertainties", "constraints", "fixed", "use_weights", "spin")
_OWN_TABLES = re.compile(r"(submission|masses|differences|correlations|(scan|distribution)_of_\w+)\.yaml")
_OWN_PLOTS = re.compile(
    r"(spectrum|methods|profile_\w+|contour_\w+|breakdown_\w+|spin_\w+|calibration_\w+|met|mll|mjll|mjl_low|mjl_high|"
    r"pulls|edge|event_weights|cutflow|cos_theta_[XY]|phi)\.(pdf|json)"
)


def sample_path(name: str) -> PathLike:
    """A path without a suffix is a folder that holds the sample."""
    if is_remote(name):
        return name if Path(name).suffix else f"{name.rstrip('/')}/{SAMPLE_FILE}"
    path = Path(name).expanduser()
    return path / SAMPLE_FILE if path.is_dir() or not (path.suffix or path.exists()) else path


@contextmanager
def _selected(settings: SettingsFile, target: PathLike) -> Iterator[Sample]:
    """Select, save and show. The finished chunks stay until the whole command has succeeded."""
    chunks = (Path() if is_remote(str(target)) else Path(target).parent) / f".{Path(target).name}.chunks"
    sample = mf.select(**selection_arguments(settings), checkpoints=chunks)
    sample.save(target)
    terminal.show_cutflow(sample)
    yield sample
    with suppress(OSError):
        for chunk in list(chunks.iterdir()):
            chunk.unlink()
        chunks.rmdir()


def _clear_results(folder: Path) -> None:
    """An earlier run's masses must not stand beside this run's sample."""
    try:
        for path in [
            *(folder / name for name in _RESULT_FILES),
            *(p for p in folder.glob("hepdata/*") if _OWN_TABLES.fullmatch(p.name)),
            *(p for p in folder.glob("plots/*") if _OWN_PLOTS.fullmatch(p.name)),
        ]:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from error


def _calibrate(sample: Sample, settings: SettingsFile, options: dict[str, Any], folder: Path) -> None:
    """For as many signal events as a first fit finds."""
    if not settings.simulation or "calibration" in options or not METHODS[options["method"]].is_probabilistic:
        return
    with terminal.progress_bar("Counting the signal"):
        first = mf.fit(sample, **dict[str, Any](options, checks=False, uncertainties=None))
    if first.valid:
        model, values, _ = first.live()
        size = round(model.cost.signal_size(values))
        options["calibration"] = simulation.calibration_for(
            settings, first.method, size, folder / "calibration.json", options.get("backgrounds", ())
        )


def _fit(sample: Sample, settings: SettingsFile, fits: dict[str, dict[str, Any]]) -> list[mf.Result]:
    results = list[mf.Result]()
    with terminal.progress_bar("Fitting") as update:
        for options in fits.values():
            update(len(results), len(fits))
            is_quoted = not results and METHODS[options["method"]].is_probabilistic
            # A fitted jet scale is in the intervals, so its shift is given only on request.
            is_wanted = (
                "jet_scale_uncertainty" in settings.fit.model_fields_set or not settings.fit.uncertainties
            )
            jet_scale = settings.fit.jet_scale_uncertainty if is_quoted and is_wanted else None
            results.append(mf.fit(sample, **options, jet_scale_uncertainty=jet_scale))
    return results


def _fit_and_write(
    sample: Sample,
    settings: SettingsFile,
    fits: dict[str, dict[str, Any]],
    arguments: Namespace,
    already_said: Sequence[str] = (),
) -> None:
    folder = local_folder(arguments.output)
    names = display_names(settings)
    quoted = next(iter(fits.values()))
    _calibrate(sample, settings, quoted, folder)
    results, ranking = _fit(sample, settings, fits), []
    terminal.show_results(results, Labels(names), already_said)
    content = {**results[0].to_dict(), "methods": {r.method: r.to_dict() for r in results}}
    if settings.fit.compare:
        with terminal.progress_bar("Comparing the hypotheses"):
            ranking = mf.compare(sample, **{name: quoted[name] for name in _TO_COMPARE if name in quoted})
        terminal.show_ranking(ranking, Labels(names))
        content["hypotheses"] = [result.to_dict() for result in ranking]
    spins = significance = None
    if settings.fit.measure_spin:
        with terminal.progress_bar("Measuring the spins"):
            spins = mf.measure_spin(results[0])
        terminal.say(spins)
        content["spins"] = spins.to_dict()
    if count := settings.fit.significance:
        run = settings.run
        with terminal.progress_bar("Fitting the backgrounds alone") as update:
            significance = mf.significance(
                results[0], count, workers=run.workers, scheduler=run.scheduler, progress=update
            )
        terminal.say(significance)
        content["significance"] = significance.to_dict()
    _clear_results(folder)
    write_json(folder / "result.json", content)
    write_text(folder / "result.tex", mf.to_latex(*wording.headline(results)[0], names=names))
    for name in ("events.parquet", "events.root"):
        mf.export_events(results[0], folder / name)
    if not arguments.no_report:
        with terminal.progress_bar("Drawing"):
            mf.write_report(
                results,
                folder,
                names=names,
                title=settings.report.title,
                ranking=ranking,
                spins=spins,
                significance=significance,
                calibration=quoted.get("calibration"),
                label=settings.report.label,
            )
    if settings.report.hepdata:
        terminal.say(f"Wrote {mf.export_hepdata(results[0], folder / 'hepdata', names=names)}")
    terminal.say(
        f"Wrote {folder / 'result.json'}" + ("" if arguments.no_report else f" and {folder / 'report.html'}")
    )


def run(arguments: Namespace) -> None:
    settings, folder = load_settings(arguments), local_folder(arguments.output)
    fit_arguments(settings.fit, settings.topology)  # refuses bad options before any file is read
    fits = fit_arguments(settings.fit, settings.topology, simulation.backgrounds_of(settings))
    if arguments.expected:
        sample, fits = planning.one_experiment(settings, fits, arguments.seed)
        _clear_results(folder)
        sample.save(folder / SAMPLE_FILE)
        _fit_and_write(sample, settings, fits, arguments)
        return
    with _selected(settings, folder / SAMPLE_FILE) as sample:
        _clear_results(folder)
        if settings.fit.measure_edge and len(sample):
            edge = mf.measure_edge(**selection_arguments(settings))
            terminal.say(f"From the events with one dilepton: {edge.labels()[0]} GeV")
            for options in fits.values():
                options["constraints"].append(edge)
        _fit_and_write(sample, settings, fits, arguments, history_of(sample).warnings)


def select(arguments: Namespace) -> None:
    target = sample_path(arguments.output)
    with _selected(load_settings(arguments), target) as sample:
        terminal.say(
            f"Wrote {len(sample):,} events to {target}"
            if len(sample)
            else f"No events were selected; wrote the empty sample to {target}"
        )


def fit(arguments: Namespace) -> None:
    settings, sample = load_settings(arguments), Sample.load(sample_path(arguments.sample))
    if settings.fit.measure_edge:
        raise mf.SettingsError(
            "measure_edge needs the input files: use massfit run, or give the edge with --edge"
        )
    for group in ("selection", "detector", "topology"):
        asked, stored = getattr(settings, group), getattr(recipe_of(sample), group)
        changed = [
            key
            for key in asked.model_fields_set - {"lumi_mask"}
            if getattr(asked, key) != getattr(stored, key)
        ]
        if changed:
            raise mf.SettingsError(
                f"{group}.{min(changed)} differs from the value that made this sample; select again to "
                "change it"
            )
    terminal.show_cutflow(sample)
    settings = settings.replace(
        selection=sample.selection, detector=sample.detector, topology=sample.topology
    )
    fits = fit_arguments(settings.fit, sample.topology, simulation.backgrounds_of(settings))
    _fit_and_write(sample, settings, fits, arguments)


def merge(arguments: Namespace) -> None:
    paths = [sample_path(name) for name in arguments.samples]
    samples = [Sample.load(path) for path in paths]
    for path, sample in zip(paths, samples):
        try:
            recipe_of(samples[0]).require_same(recipe_of(sample))
        except InputError as error:
            raise InputError(f"{paths[0]} and {path}: {error}") from error
    merged, target = mf.merge(samples), sample_path(arguments.output)
    merged.save(target)
    terminal.show_cutflow(merged)
    terminal.say(f"Wrote {len(merged):,} events to {target}")
