"""``massfit limit``: a limit at each mass point, with the usual figures."""

import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import coffea_massfit as mf
from coffea_massfit.cli import simulation
from coffea_massfit.cli.analysis import sample_files, selected_categories
from coffea_massfit.cli.checking import check_fits, say_unused
from coffea_massfit.cli.grids import mass_points
from coffea_massfit.cli.keeping import Steps
from coffea_massfit.cli.options import display_names, fit_jobs, load_settings
from coffea_massfit.cli.planning import luminosity_of
from coffea_massfit.errors import naming
from coffea_massfit.events.io.inputs import expand
from coffea_massfit.files.addresses import is_remote, local_folder
from coffea_massfit.files.reading import format_header, read_json
from coffea_massfit.files.writing import Series, remove, require_writable, write_json
from coffea_massfit.model.named_decays import decay_named
from coffea_massfit.report import terminal
from coffea_massfit.report.hepdata import record_files, require_hepdata
from coffea_massfit.report.plots.limits import default_plane
from coffea_massfit.report.saving import figure_series, save_figure
from coffea_massfit.report.text.names import Labels
from coffea_massfit.resources import parallel_map, require_count
from coffea_massfit.sample.merging import is_simulated_sample
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.tables import SimulationSettings
from coffea_massfit.studies.exclusion.cls import require_pyhf
from coffea_massfit.studies.exclusion.outcome import FORMAT_VERSION
from coffea_massfit.studies.exclusion.upper_limit import NEEDS_BACKGROUNDS

Point = dict[str, SimulationSettings]
"""By category, the simulation of one set of masses."""
_NOT_LISTED = ("format", "format_version", "workspace")
_OF_POINTS = re.compile(r"[\d.e+_]+\.json")


class _Scan(NamedTuple):
    """What all mass points share."""

    settings: Mapping[str, SettingsFile]
    categories: dict[str, mf.Category]
    options: dict[str, Any]


def _grid(categories: Mapping[str, SettingsFile]) -> dict[str, Point]:
    """The mass points, each under its masses as text."""
    grid: dict[str, Point] = {}
    for name, settings in categories.items():
        with naming(name):
            if not settings.backgrounds or not all(
                background.expected or background.luminosity for background in settings.backgrounds
            ):
                raise mf.SettingsError(NEEDS_BACKGROUNDS)
            decay = decay_named(settings.fit.hypothesis, settings.topology)
            for entry in mass_points(settings):
                decay.read(entry.masses, "the masses of [[simulation]]")
                point = grid.setdefault(label := "_".join(f"{mass:g}" for mass in entry.masses), {})
                if name in point:
                    raise mf.SettingsError(
                        f"two [[simulation]] entries have the masses {label}; list their files in one"
                    )
                point[name] = entry.replace(luminosity=luminosity_of(settings, entry))
    if not grid:
        raise mf.SettingsError(
            "a limit needs a simulated signal: give [[simulation]] entries with their files and masses"
        )
    if lacking := [label for label, point in grid.items() if len(point) < len(categories)]:
        raise mf.SettingsError(f"every category needs a [[simulation]] entry with the masses {lacking[0]}")
    return grid


def _limit_at(scan: _Scan, point: Point) -> mf.Limit | str:
    """Or the reason why there is none. The points run side by side, so each reads its own files alone."""

    def by_category(key: str) -> Any:
        found = {name: getattr(entry, key) for name, entry in point.items()}
        return found if any(found.values()) else None

    try:
        read = {
            name: simulation.with_variations(
                point[name], settings.replace(run=settings.run.replace(workers=1, scheduler=None))
            )
            for name, settings in scan.settings.items()
        }
        sources = dict.fromkeys(source for _, varied in read.values() for source in varied)
        return mf.limit(
            scan.categories,
            {name: sample for name, (sample, _) in read.items()},
            next(iter(point.values())).masses,
            variations={
                source: {name: varied.get(source) for name, (_, varied) in read.items()} for source in sources
            },
            signal_uncertainty=max(entry.uncertainty for entry in point.values()),
            **{key: by_category(key) for key in ("cross_section", "luminosity", "sum_of_weights")},
            **scan.options,
        )
    except mf.MassFitError as error:
        return str(error)


def _fingerprint(point: Point) -> list[Any]:
    """Its settings, and the sizes and the times of its local files."""
    named = [file for entry in point.values() for file in entry.inputs]
    found = []
    with suppress(mf.InputError, OSError):  # the point's own turn names a file that is missing
        paths = [Path(file.path) for file in expand(named) if not is_remote(file.path)]
        found = [[path.stat().st_size, path.stat().st_mtime_ns] for path in paths]
    return [[entry.model_dump(mode="json") for entry in point.values()], found]


def _finished(path: Path, digest: str) -> mf.Limit | None:
    """The limit that an earlier run has left there, if it had the same inputs."""
    with suppress(mf.InputError, AttributeError):
        if read_json(path).get("inputs") == digest:
            return mf.Limit.load(path)
    return None


def _scanned(scan: _Scan, grid: Mapping[str, Point], points: Series, steps: Steps) -> dict[str, mf.Limit]:
    """Each is written as soon as it is known, and taken from there by a later run."""
    backgrounds = [background for category in scan.categories.values() for background in category.backgrounds]
    samples = [holder.sample for holder in (*scan.categories.values(), *backgrounds)]
    samples += simulation.samples_in(
        varied for background in backgrounds for varied in (background.variations or {}).values()
    )
    unused = {"run": {"workers", "scheduler", "chunksize"}, "simulation": True, "report": True, "limit": True}
    shared = simulation.digest_of(
        samples,
        [settings.model_dump(mode="json", exclude=unused) for settings in scan.settings.values()],  # type: ignore[arg-type]
        [
            category.calibration.describe()
            for category in scan.categories.values()
            if isinstance(category.calibration, mf.Calibration)
        ],
        [background.expected for background in backgrounds],
        scan.options,
    )
    digests = {label: simulation.digest_of([], shared, _fingerprint(point)) for label, point in grid.items()}
    paths = {label: points.folder / f"{label}.json" for label in grid}
    found = {label: own for label in grid if (own := _finished(paths[label], digests[label]))}
    if found:
        terminal.say(f"{len(found)} of {len(grid)} mass points are done already.")
    remove(points.earlier(), keep=[paths[label] for label in found])
    run, wanted = next(iter(scan.settings.values())).run, [label for label in grid if label not in found]
    outcomes = parallel_map(
        partial(_limit_at, scan), map(grid.__getitem__, wanted), workers=run.workers, scheduler=run.scheduler
    )
    with terminal.progress_bar("Scanning the mass points") as update, closing(outcomes):
        for done, (label, outcome) in enumerate(zip(wanted, outcomes), len(found) + 1):
            with steps.optional(f"the mass point {label}"):
                if isinstance(outcome, str):
                    raise mf.MassFitError(outcome)
                write_json(paths[label], outcome.to_dict() | {"inputs": digests[label]}, points.kind)
                steps.keep("the finished mass points", points.folder)
                found[label] = outcome
            update(done, len(grid))
    return {label: found[label] for label in grid if label in found}


def _publish(
    found: Sequence[mf.Limit], settings: SettingsFile, folder: Path, is_simulated: bool, steps: Steps
) -> None:
    names, wanted = display_names(settings), settings.limit
    drawings = {"limits": partial(mf.plot.limits, found, wanted.along, names=names)}
    if plane := wanted.plane or default_plane(found):
        drawings["exclusion"] = partial(mf.plot.exclusion, found, *plane, names=names)
    for name, draw in drawings.items():
        with steps.optional(f"the figure {name}"):
            save_figure(
                draw, folder / "plots" / f"{name}.pdf", label=settings.report.label, is_simulated=is_simulated
            )
    try:
        require_hepdata()
    except mf.SettingsError as error:
        terminal.say(f"Warning: {error}.", "yellow")
        return
    with steps.optional("the HEPData record"):
        mf.export_hepdata(found, folder / "hepdata", names=names)


def limit(arguments: Namespace) -> None:
    require_pyhf()
    settings, folder = load_settings(arguments), local_folder(arguments.output)
    settings = settings.replace(fit=settings.fit.replace(methods=["likelihood"]))
    by_name, seed = settings.by_category(), require_count(arguments.seed, "--seed", 0)
    for own in by_name.values():
        check_fits(own)
    for mass in filter(None, (settings.limit.along, *(settings.limit.plane or ()))):
        choose("mass", mass, decay_named(settings.fit.hypothesis, settings.topology).reported)
    say_unused(settings, "limit")
    grid, inputs = _grid(by_name), simulation.named_inputs(settings)
    points, workspaces = (
        Series(folder / "points", _OF_POINTS, "limit"),
        Series(folder / "workspaces", _OF_POINTS, "workspace"),
    )
    figures, record, summary = (
        figure_series(folder / "plots", "limits|exclusion"),
        record_files(folder / "hepdata"),
        folder / "limits.json",
    )
    require_writable(summary, "limit", inputs)
    for series in (points, workspaces, figures, record):
        series.require_writable()

    with Steps() as steps, ExitStack() as stack:
        fits = simulation.prepared_fits(by_name)
        if arguments.expected:
            samples = {name: fit["likelihood"]["backgrounds"][0].sample[:0] for name, fit in fits.items()}
        else:
            samples = stack.enter_context(selected_categories(settings, sample_files(settings, folder)))
        categories, _ = fit_jobs(samples, fits)["likelihood"]
        options = {
            "hypothesis": settings.fit.hypothesis,
            "spin": settings.fit.spin,
            "blind": arguments.expected,
        }
        scan = _Scan(by_name, categories, options | {"n_toys": settings.limit.toys, "seed": seed})
        remove([*workspaces.earlier(), *figures.earlier(), *record.earlier(), *[summary] * summary.exists()])
        if not (found := _scanned(scan, grid, points, steps)):
            return
        for label, one in found.items():
            write_json(workspaces.folder / f"{label}.json", one.workspace, workspaces.kind)
        listed = [
            {key: value for key, value in own.to_dict().items() if key not in _NOT_LISTED}
            for own in found.values()
        ]
        write_json(summary, format_header("limits", FORMAT_VERSION) | {"points": listed}, "limit")
        terminal.show_limits(list(found.values()), Labels(display_names(settings)))
        is_simulated = any(map(is_simulated_sample, samples.values()))
        _publish(list(found.values()), settings, folder, is_simulated or arguments.expected, steps)
        terminal.say(f"Wrote {summary}, and beside it the figures, the workspaces and each mass point")
