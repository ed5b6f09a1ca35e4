"""The steps of an analysis, which ``Analysis`` and the command both take."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from coffea_massfit.analysis.arguments import FitJob, file_of, why_not_calibrating
from coffea_massfit.analysis.inputs import Inputs, Listener, Point
from coffea_massfit.calibration.calibrating import calibrate
from coffea_massfit.errors import InputError, MassFitError, SettingsError, naming
from coffea_massfit.files.reading import read_json
from coffea_massfit.files.writing import Series, remove, require_writable, write_json
from coffea_massfit.inference.fit import fit, with_calibrations
from coffea_massfit.inference.results import Result
from coffea_massfit.limits.record import Limit
from coffea_massfit.limits.templates import NO_SIGNAL
from coffea_massfit.limits.upper_limit import TOYS, PlacedSignal, limit_on, require_limit_inputs
from coffea_massfit.model.background import Background, rebuilt
from coffea_massfit.resources import parallel_map, require_count
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.columns import CANDIDATE_FIELDS
from coffea_massfit.settings.base import Settings
from coffea_massfit.setup.calibration import Calibration
from coffea_massfit.setup.categories import Category, Description, described
from coffea_massfit.setup.options import Options
from coffea_massfit.studies.ensembles import Ensemble, expect, pseudo_experiments
from coffea_massfit.uncertainty.correction import LARGE_FOR_SHORT
from coffea_massfit.version import __version__


def _parts(value: Any) -> Iterator[bytes]:
    """The content of a value, which is the same in every process."""
    yield type(value).__name__.encode()
    if isinstance(value, Sample):
        arrays = {
            name: array for name, array in columns_of(value).arrays().items() if name not in CANDIDATE_FIELDS
        }
        sources = [replace(source, path="") for source in history_of(value).sources]
        yield from _parts([recipe_of(value), arrays, sources, bool(value.cutflow)])
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, Settings):
        yield from _parts(dict(value))
    elif is_dataclass(value):
        yield from _parts([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping | set | frozenset | list | tuple):
        items = (
            value.items()
            if isinstance(value, Mapping)
            else sorted(value)
            if isinstance(value, set | frozenset)
            else value
        )
        yield str(len(value)).encode()
        yield from (part for item in items for part in _parts(item))
    elif value is None or isinstance(value, str | Number):
        yield ascii(value).encode()
    else:  # a user's own model
        yield cloudpickle.dumps(value)


def digest_of(*values: Any) -> str:
    """A checksum that changes with the release, and with any event, weight or setting in the ``values``."""
    digest = hashlib.sha256(__version__.encode())
    for part in _parts(values):
        digest.update(part)
    return digest.hexdigest()


POINT_FILES = re.compile(r"[\d.e+_]+\.json")
Categories = dict[str, Category]


def calibration_files(folder: Path, category: str) -> tuple[Path, Path]:
    """The calibration, and the stamp of its inputs."""
    name = file_of(category, "calibration.json")
    return folder / name, folder / f".{name}.inputs"


def _omitting(result: Result, variations: Sequence[str]) -> Result:
    """The result with a warning and a record, if its intervals lack these ``variations``."""
    if not variations or result.intervals is None:
        return result
    warning = (
        f"The intervals leave out {', '.join(variations)}, because no calibration has measured the signal's "
        "part. Mend the calibration before you quote them."
    )
    provenance = {**result.provenance, "omitted_variations": list(variations)}
    place = 0 if result.valid else 1  # what makes a result invalid stays first
    return replace(
        result, warnings=(*result.warnings[:place], warning, *result.warnings[place:]), provenance=provenance
    )


def _without_unmeasured(categories: Categories, points: Sequence[Point]) -> tuple[Categories, list[str]]:
    """The categories without the variations that the signal has and no calibration has measured; and those.

    The backgrounds' part alone would pass for the whole uncertainty.
    """
    lacking = dict[str, None]()
    for name, category in ((name, category) for name, category in categories.items() if not category.control):
        calibration = category.calibration
        measured = calibration.points[0].variations if isinstance(calibration, Calibration) else {}
        wanted = (variation for point in points for variation in point.variations.get(name, ()))
        lacking |= dict.fromkeys(variation for variation in wanted if variation not in measured)

    def kept(background: Any) -> Any:
        varied = getattr(background, "variations", None) or {}
        left = {name: variation for name, variation in varied.items() if name not in lacking}
        return background if len(left) == len(varied) else rebuilt(background, variations=left)

    return {
        name: replace(category, backgrounds=list(map(kept, category.backgrounds)))
        for name, category in categories.items()
    }, list(lacking)


def _scaled(category: Category, factor: float) -> Category:
    """The category at so many times the luminosity."""
    backgrounds = [
        rebuilt(background, expected=factor * background.expected)
        if getattr(background, "expected", None)
        else background
        for background in category.backgrounds
    ]
    return replace(category, backgrounds=backgrounds)


def _limit_at(
    scan: Mapping[str, Any], task: tuple[Description, Point, str, str | None]
) -> tuple[str, Limit | MassFitError | None]:
    """The checksum of a point's inputs, and its limit or why there is none; None if the saved one holds."""
    description, point, shared, saved = task
    try:
        digest = digest_of(shared, signal := point.read())
        return digest, None if digest == saved else limit_on(description, signal, **scan)
    except MassFitError as error:
        return "", error


def _saved_digest(path: Path | None) -> str | None:
    """The digest of the inputs of the limit that an earlier run has left there, if it is whole."""
    with suppress(InputError):
        if path is not None and Limit.load(path):
            return read_json(path).get("inputs")  # type: ignore[no-any-return]
    return None


class Plan(NamedTuple):
    """The fits with a simulated signal in the place of the data, and its expected ``counts`` by category."""

    jobs: dict[str, FitJob]
    masses: tuple[Any, ...]
    counts: dict[str, float]
    luminosity: float


@dataclass(frozen=True)
class Workflow:
    """Calibrations and limits are saved in the ``folder``, if there is one, and taken from there."""

    inputs: Inputs
    listener: Listener
    folder: Path | None = None
    workers: int = 1
    scheduler: Any = None
    calibration_fits: int = 200
    n_toys: int = TOYS

    def _calibration(
        self,
        name: str,
        placed: Sequence[PlacedSignal],
        options: Mapping[str, Any],
        sizes: Mapping[str, float],
    ) -> Calibration:
        """One category's, for the signal of all as far as the simulation allows.

        Its backgrounds keep their proportion to the category's own signal, which is among the ``sizes``.
        """
        from coffea_massfit.calibration.calibrating import largest_size  # it loads the likelihood

        category, samples = (
            placed[0].description.categories[name],
            [signal.samples[name] for signal in placed],
        )
        varied = [signal.variations[name] for signal in placed]
        if len({frozenset(variations) for variations in varied}) > 1:
            raise SettingsError("every simulated point needs the same variations")
        n_signal, total, use_weights = sizes.get(name, 0.0), sum(sizes.values()), bool(category.use_weights)
        size, factor = max(round(n_signal), 1), 1.0
        if total > n_signal:
            size = max(size, min(round(total), *(largest_size(sample, use_weights) for sample in samples)))
            factor = size / max(n_signal, 1.0)
        if samples[0].topology.is_short:  # real samples of top pairs are far larger than any simulation
            size = min(size, LARGE_FOR_SHORT, *(largest_size(sample, use_weights) for sample in samples))
            factor = size / max(n_signal, 1.0)
        counted = [
            b for b in _scaled(category, factor).backgrounds if isinstance(b, Background) and b.expected
        ]
        arguments: dict[str, Any] = {
            key: options[key] for key in ("method", "identical", "tie", "spin") if key in options
        } | {
            "simulated": samples,
            "true_masses": [signal.signal.masses for signal in placed],
            "size": size,
            "n_samples": self.calibration_fits,
            "use_weights": use_weights,
            "backgrounds": [rebuilt(background, variations=None) for background in counted],
            "variations": {source: [variations[source] for variations in varied] for source in varied[0]},
        }
        digest, files = digest_of(arguments), self.folder and calibration_files(self.folder, name)
        with suppress(InputError):
            if files and read_json(files[1]) == [
                digest,
                (stored := Calibration.load(files[0])).describe()["sha256"],
            ]:
                return stored
        with self.listener.progress("Calibrating") as update:
            found = calibrate(**arguments, workers=self.workers, scheduler=self.scheduler, progress=update)
        if files:
            found.save(files[0])
            write_json(files[1], [digest, found.describe()["sha256"]], "calibration stamp")
            self.listener.keep("the calibration" + f" of {name}" * bool(name), files[0])
        return found

    def _uncalibrated(self, job: FitJob, points: Sequence[Point]) -> list[str]:
        """The categories that take their calibration from the simulated signals."""
        categories, options = job
        return [
            name
            for name, category in categories.items()
            if any(name in point.variations for point in points)
            and not (
                category.control or why_not_calibrating(category.calibration is not None, options["method"])
            )
        ]

    def require_room(self, inputs: Sequence[Any], calibrated: Sequence[str]) -> None:
        """Raises if the calibration of one of these categories would replace an input or a foreign file."""
        for name in calibrated if self.folder else ():
            for path, kind in zip(
                calibration_files(self.folder or Path(), name), ("calibration", "calibration stamp")
            ):
                require_writable(path, kind, inputs)

    def _calibrated(
        self, job: FitJob, points: Sequence[Point], sizes: Mapping[str, float], *, is_data: bool
    ) -> Categories:
        """The job's categories with their calibrations, for these ``sizes`` of signal."""
        (categories, options), names = job, self._uncalibrated(job, points)
        description, found = described(categories, is_data=is_data), dict(categories)
        placed = [
            PlacedSignal(point.read(), description) for point in points if point.variations.keys() & names
        ]
        for name in names:
            with naming(name):
                if not (usable := [signal for signal in placed if name in signal.samples]):
                    raise InputError(NO_SIGNAL)
                found[name] = replace(
                    found[name], calibration=self._calibration(name, usable, options, sizes)
                )
        return found

    def _with_leakage(self, categories: Categories, points: Sequence[Point], masses: Any) -> Categories:
        """The control regions with their signal, from the simulated point that is nearest to these
        ``masses``."""
        controls = {
            name for name, category in categories.items() if category.control and not category.leakage
        }
        whole = [
            p
            for p in points
            if p.variations.keys() & controls and p.variations.keys() >= categories.keys() - controls
        ]
        if not whole or len(masses) != len(whole[0].masses):
            return categories
        point = min(whole, key=lambda point: float(np.linalg.norm(np.subtract(point.masses, masses))))
        placed = PlacedSignal(point.read(), described(categories, luminosity=point.luminosity()))
        shares = placed.shares() if placed.is_selected else {}
        return {
            name: replace(category, leakage=shares.get(name, 0.0)) if name in controls else category
            for name, category in categories.items()
        }

    def quoted_fit(self, job: FitJob, **further: Any) -> tuple[Result, Categories]:
        """The fit of a job, calibrated for as many signal events as a first one finds; and its categories."""
        (categories, options), points = job, self.inputs.points()
        if self._uncalibrated(job, points) or (
            points and any(category.control for category in categories.values())
        ):
            with self.listener.progress("Counting the signal"):
                plain, omitted = _without_unmeasured(categories, points)
                with self.listener.optional("the signal in the control regions"):
                    plain = self._with_leakage(plain, points, points[0].masses)  # until the masses are known
                first = _omitting(fit(plain, **dict[str, Any](options, checks=False)), omitted)
            self.listener.fitted(first)
            if first.valid:
                model, values, _ = first.live()
                sizes = {
                    p.name: part.signal_size(at)
                    for p, (part, at) in zip(model.cost.placings, model.cost.at(values))
                }
                with self.listener.optional("the signal in the control regions"):
                    categories = self._with_leakage(categories, points, first.masses)
                with self.listener.optional("the calibration"):
                    categories = self._calibrated((categories, options), points, sizes, is_data=True)
            else:
                self.listener.warn("A first fit is not valid, so the simulation was not used to calibrate.")
        categories, omitted = _without_unmeasured(categories, points)
        with self.listener.progress("Fitting"):
            return _omitting(fit(categories, **options | further), omitted), categories

    def plan(self) -> Plan:
        """The analysis on the first simulated signal that has a cross-section. No data are looked at."""
        if not (points := [point for point in self.inputs.points() if point.rank is not None]):
            raise SettingsError(
                "pseudo-experiments need a [[simulation]] entry or a Signal with a cross_section in pb"
            )
        point = min(points, key=lambda point: point.rank or 0)
        luminosity, signal = point.luminosity(), point.read()
        names = list(point.variations)
        samples = signal.sample if isinstance(signal.sample, Mapping) else {names[0]: signal.sample}
        jobs = self.inputs.jobs(samples)
        description = described(next(iter(jobs.values()))[0], luminosity=luminosity, is_data=False)
        placed = PlacedSignal(
            replace(signal, sample={n: s for n, s in samples.items() if n in description.categories}),
            description,
        )
        placed.require_everywhere()
        if not description.luminosities:
            raise SettingsError(
                "pseudo-experiments need a luminosity in 1/fb; give it in that [[simulation]] entry"
            )
        if description.signal_regions.keys() - placed.samples.keys():
            raise InputError(NO_SIGNAL)
        if not placed.cross_sections():
            raise SettingsError(
                "the simulated signal needs a cross_section, or an xsec in its fileset's metadata"
            )
        for name, count in (counts := placed.yields()).items():
            self.listener.say(
                f"Signal{f' in {name}' * bool(name)}: {len(samples[name]):,} simulated events, {count:.3g} "
                "expected in "
                f"{description.luminosity_of(name):g}/fb."
            )
        return Plan(jobs, point.masses, counts, description.luminosity)

    def pseudo_experiment(self, seed: int) -> dict[str, FitJob]:
        """The fits of one pseudo-experiment, with its own backgrounds and constraints."""
        jobs, masses, counts, _ = self.plan()
        planned, quoted = next(iter(jobs.values()))
        drawn, measured = next(
            pseudo_experiments(planned, masses, counts, require_count(seed, "seed", 0), quoted)
        )

        def redrawn(name: str, category: Category) -> Category:
            # The drawn backgrounds hold the luminosity's uncertainties already.
            nuisances = drawn[name].uncertainties if category.uncertainties else None
            backgrounds = category.backgrounds and drawn[name].backgrounds
            return replace(
                category, sample=drawn[name].sample, backgrounds=backgrounds, uncertainties=nuisances
            )

        return {
            method: (
                {name: redrawn(name, category) for name, category in categories.items()},
                options | {"constraints": measured["constraints"]},
            )
            for method, (categories, options) in jobs.items()
        }

    def expectations(
        self, plan: Plan, luminosities: Sequence[float], n_samples: int, seed: int
    ) -> Iterator[Ensemble]:
        """The pseudo-experiments at each of the ``luminosities``, in 1/fb."""
        job, points = next(iter(plan.jobs.values())), self.inputs.points()
        sizes = {name: count for name, count in plan.counts.items() if not job[0][name].control}
        categories = self._calibrated(job, points, sizes, is_data=False)
        for luminosity in luminosities:
            factor = luminosity / plan.luminosity
            with self.listener.progress(f"Fitting for {luminosity:g}/fb") as update:
                found = expect(
                    {name: _scaled(category, factor) for name, category in categories.items()},
                    plan.masses,
                    signal={name: factor * count for name, count in plan.counts.items()},
                    n_samples=n_samples,
                    seed=seed,
                    workers=self.workers,
                    scheduler=self.scheduler,
                    progress=update,
                    **job[1],
                )
            yield found

    def _grid(self) -> dict[str, Point]:
        """The mass points, each under its masses as text."""
        grid = dict[str, Point]()
        for point in self.inputs.points():
            if grid.setdefault(point.label, point) is not point:
                raise SettingsError(
                    f"two [[simulation]] entries have the masses {point.label}; list their files in one"
                )
        if not grid:
            raise SettingsError(
                "a limit needs a simulated signal: give [[simulation]] entries with their files and masses"
            )
        return grid

    def limits(self, *, blind: bool, seed: int, is_whole: bool = True) -> dict[str, Limit]:
        """By mass point. Each is saved as soon as it is known. If the scan ``is_whole``, all others go."""
        grid, series = self._grid(), self.folder and Series(self.folder / "points", POINT_FILES, "limit")
        luminosities = {label: point.luminosity() for label, point in grid.items()}
        if series:
            series.require_writable()
        categories, given = next(iter(self.inputs.jobs({} if blind else None, for_limit=True).values()))
        options = Options("likelihood", **{key: given[key] for key in ("hypothesis", "spin") if key in given})
        fitted = {name: category for name, category in categories.items() if not category.control}
        categories |= with_calibrations(fitted, options)
        scan = {
            "options": options,
            "blind": blind,
            "n_toys": self.n_toys,
            "seed": require_count(seed, "seed", 0),
        }
        descriptions = dict[str, tuple[Description, str]]()
        for label, point in grid.items():
            options.decay(recipe_of(next(iter(fitted.values())).sample)).read(
                point.masses, "the masses of [[simulation]]"
            )
            for name in sorted(fitted.keys() - point.variations.keys()):
                raise SettingsError(
                    f"the category {name!r} needs a [[simulation]] entry with the masses {label}"
                )
            if (key := repr(luminosities[label])) not in descriptions:
                require_limit_inputs(description := described(categories, luminosity=luminosities[label]))
                descriptions[key] = description, digest_of(description, scan)
        paths = {label: series and series.folder / f"{label}.json" for label in grid}
        if series and is_whole:
            remove(series.earlier(), keep=list(filter(None, paths.values())))

        def task(label: str) -> tuple[Description, Point, str, str | None]:
            description, shared = descriptions[repr(luminosities[label])]
            return description, grid[label], shared, _saved_digest(paths[label])

        outcomes = parallel_map(
            partial(_limit_at, scan), map(task, grid), workers=self.workers, scheduler=self.scheduler
        )
        found, n_reused = {}, 0
        with self.listener.progress("Scanning the mass points") as update, closing(outcomes):
            for done, (label, (digest, outcome)) in enumerate(zip(grid, outcomes), 1):
                with self.listener.optional(f"the mass point {label}"):
                    found[label] = self._kept(paths[label], digest, outcome)
                n_reused += outcome is None
                update(done, len(grid))
        if n_reused:
            self.listener.say(f"{n_reused} of {len(grid)} mass points are done already.")
        return found

    def _kept(self, path: Path | None, digest: str, outcome: Limit | MassFitError | None) -> Limit:
        """One point's limit, which is then at its ``path``. A stale one does not outlive a failure."""
        if isinstance(outcome, MassFitError):
            remove(filter(None, [path]))
            raise outcome
        if outcome is None:
            return Limit.load(path or "")
        if path is not None:
            write_json(path, outcome.to_dict() | {"inputs": digest}, "limit")
            self.listener.keep("the finished mass points", path.parent)
        return outcome
