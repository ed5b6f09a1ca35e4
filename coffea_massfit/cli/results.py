"""The folder of results that ``massfit run`` and ``massfit fit`` fill, step by step."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import coffea_massfit as mf
from coffea_massfit.analysis.arguments import FitJob, display_names
from coffea_massfit.analysis.inputs import Listener
from coffea_massfit.analysis.workflow import Workflow
from coffea_massfit.errors import MassFitError, first_line
from coffea_massfit.files.addresses import PathLike, local_folder
from coffea_massfit.files.writing import kind_of, remove, require_writable, write_json, write_text
from coffea_massfit.inference.statement import lacks_cascade
from coffea_massfit.progress import Progress
from coffea_massfit.report import terminal, wording
from coffea_massfit.report.hepdata import record_files
from coffea_massfit.report.names import Labels
from coffea_massfit.report.page import PAGE, Report, report_figures
from coffea_massfit.sample.accumulator import Sample, history_of
from coffea_massfit.sample.provenance import PSEUDO_EXPERIMENT
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.categories import about
from coffea_massfit.setup.options import METHODS


class Steps(Listener):
    """Around a command's work. If that ends early, it adds to the error what was kept.

    One that ``has_report`` prints fewer tables, so that the terminal gives the answer on one screen.
    """

    def __init__(self, *, has_report: bool = False) -> None:
        self._has_report = has_report
        self._kept: dict[str, object] = {}
        self._failures: list[str] = []
        self._tidying: list[Callable[[], None]] = []

    def say(self, text: str) -> None:
        terminal.say(text)

    def warn(self, text: str) -> None:
        terminal.say(f"Warning: {text}", "yellow")

    def begin(self, category: str) -> None:
        terminal.say_category(category)

    def show(self, datasets: Sequence[Mapping[str, Any]] = (), sample: Sample | None = None) -> None:
        terminal.show_datasets(datasets if len(datasets) > 1 or not self._has_report else ())
        if sample is not None:
            terminal.show_cutflow(sample, is_brief=self._has_report)

    def progress(self, title: str) -> AbstractContextManager[Progress]:
        return terminal.progress_bar(title)

    def afterwards(self, tidy: Callable[[], None]) -> None:
        self._tidying.append(tidy)

    def keep(self, what: str, place: object) -> None:
        self._kept[what] = place

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """A step on which no later one depends. If it fails they go on, and the command fails at its end."""
        try:
            yield
        except Exception as error:
            cause = (
                error if isinstance(error, MassFitError) else f"{type(error).__name__}: {first_line(error)}"
            )
            self._failures.append(f"{what} failed: {cause}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        ending = error or (MassFitError(self._failures.pop(0)) if self._failures else None)
        if error is None:
            for tidy in self._tidying:
                tidy()
        if ending is None:
            return
        for failure in self._failures:
            ending.add_note(failure)
        if self._kept:
            ending.add_note("kept " + ", ".join(f"{what} in {place}" for what, place in self._kept.items()))
        if error is None:
            raise ending


_RESULT = "result.json"
_FILES = {
    _RESULT: "result",
    "result.tex": "LaTeX table",
    "events.parquet": "export of events",
    "events.root": "export of events",
}
_TO_COMPARE = ("constraints", "fixed", "spin", "built_in_backgrounds")
_TOYS_WITHOUT_CASCADE = 50  # enough for a p-value that is not small
Categories = dict[str, mf.Category]


class Results(Steps):
    """It refuses at once a folder in which any output would replace one of the ``inputs`` or a foreign
    file. Selected data are saved as the ``samples``.
    """

    def __init__(
        self,
        settings: SettingsFile,
        arguments: Namespace,
        inputs: Iterable[PathLike],
        samples: Mapping[str, PathLike],
    ) -> None:
        super().__init__(has_report=not arguments.no_report)
        self.folder, self._settings, self._samples = local_folder(arguments.output), settings, samples
        self._already_said: list[str] = []
        self._names = display_names(settings)
        self._figures, self._record = report_figures(self.folder), record_files(self.folder / "hepdata")
        self._content: dict[str, Any] = {}
        inputs = list(inputs)
        for name, kind in (_FILES | ({PAGE: "report"} if self._has_report else {})).items():
            require_writable(self.folder / name, kind, inputs)
        if self._has_report:
            self._figures.require_writable()
        if settings.report.hepdata:
            self._record.require_writable()
        for target in samples.values():
            require_writable(target, "sample", inputs)

    def selected(self, samples: Mapping[str, Sample]) -> None:
        for name, target in self._samples.items():
            samples[name].save(target)
            self.keep("the selected events", Path(target).parent if name else target)
            self._already_said += [
                about(name, said) for said in history_of(samples[name]).warnings if said != PSEUDO_EXPERIMENT
            ]
        if self._samples:
            self.clear()

    def fitted(self, result: mf.Result) -> None:
        self.clear()
        self._add("the masses", result.to_dict())

    def clear(self) -> None:
        """An earlier run's masses must not stand beside this run's sample."""
        files = [
            self.folder / name
            for name, kind in (_FILES | {PAGE: "report"}).items()
            if kind_of(self.folder / name) == kind
        ]
        remove([*self._figures.earlier(), *self._record.earlier(), *files])

    def _add(self, what: str, content: dict[str, Any]) -> None:
        self._content |= content
        write_json(self.folder / _RESULT, self._content, "result")
        self.keep(what, self.folder / _RESULT)

    def _fit(self, workflow: Workflow, jobs: Mapping[str, FitJob]) -> tuple[list[mf.Result], Categories]:
        """The results, of which the first is the one to quote; and that one's calibrated categories."""
        fit, ((events, quoted), *others) = self._settings.fit, jobs.values()
        # A declared jet scale is in the intervals, so its shift is given only on request.
        is_declared = any(category.uncertainties for category in events.values())
        is_wanted = "jet_scale_uncertainty" in fit.model_fields_set or not is_declared
        jet_scale = (
            fit.jet_scale_uncertainty if is_wanted and METHODS[quoted["method"]].is_probabilistic else None
        )
        best, calibrated = workflow.quoted_fit((events, quoted), jet_scale_uncertainty=jet_scale)
        self.clear()
        self._add("the masses", {**best.to_dict(), "methods": {best.method: best.to_dict()}})
        results = [best]
        for categories, options in others:
            with self.optional(f"the fit by {options['method']}"):
                results.append(mf.fit(categories, **options))
                self._add("the masses", {"methods": {result.method: result.to_dict() for result in results}})
        return results, calibrated

    def _significance(self, result: mf.Result, n_toys: int) -> mf.Significance | None:
        run = self._settings.run
        with self.optional("the significance"):
            with terminal.progress_bar("Fitting the backgrounds alone") as update:
                found = mf.significance(
                    result, n_toys, workers=run.workers, scheduler=run.scheduler, progress=update
                )
            self._add("the significance", {"significance": found.to_dict()})
            return found
        return None

    def _export(self, results: Sequence[mf.Result]) -> None:
        with self.optional("the LaTeX table"):
            table = mf.to_latex(*wording.leading_and_apart(results)[0], names=self._names)
            write_text(self.folder / "result.tex", table, "LaTeX table")
        with self.optional("the export of the events"):
            for name in ("events.parquet", "events.root"):
                mf.export_events(results[0], self.folder / name)
        if self._settings.report.hepdata:
            with self.optional("the HEPData record"):
                terminal.say(f"Wrote {mf.export_hepdata(results[0], self._record.folder, names=self._names)}")

    def _spins(self, result: mf.Result) -> mf.SpinRanking | None:
        if self._settings.fit.measure_spin:
            with self.optional("the ranking of the spins"):
                with terminal.progress_bar("Measuring the spins"):
                    spins = mf.measure_spin(result)
                self._add("the spins", {"spins": spins.to_dict()})
                terminal.say(
                    " ".join([f"Of the spins, {spins.best} fits best.", *spins.sentences])
                    if self._has_report
                    else spins
                )
                return spins
        return None

    def _report(
        self,
        results: Sequence[mf.Result],
        spins: mf.SpinRanking | None,
        calibration: Any,
        significance: mf.Significance | None,
    ) -> Report | None:
        if self._has_report:
            with self.optional("the report"), terminal.progress_bar("Drawing"):
                wanted = self._settings.report
                report = Report.drawn(
                    results, self.folder, self._names, wanted.title, spins, calibration, wanted.label
                )
                self.keep("the report", report.write((), significance))
                return report
        return None

    def _ranking(self, events: Categories, options: dict[str, Any]) -> list[mf.Result]:
        with self.optional("the comparison of the hypotheses"):
            with terminal.progress_bar("Comparing the hypotheses"):
                plain = {name: replace(category, calibration=None) for name, category in events.items()}
                ranking = mf.compare(
                    plain, **{name: options[name] for name in _TO_COMPARE if name in options}
                )
            self._add("the hypotheses", {"hypotheses": [result.to_dict() for result in ranking]})
            terminal.show_ranking(ranking, Labels(self._names))
            return ranking
        return []

    def fill(self, workflow: Workflow, jobs: Mapping[str, FitJob]) -> None:
        """Fit, and write each finding as soon as it is known. The long studies add to a report that is
        whole."""
        fit, options = self._settings.fit, next(iter(jobs.values()))[1]
        results, events = self._fit(workflow, jobs)
        best = results[0]
        significance = None
        if (
            lacks_cascade(best) and best.yields and not best.topology.is_short
        ):  # the p-value is then the finding
            significance = self._significance(best, fit.significance or _TOYS_WITHOUT_CASCADE)
        terminal.show_results(results, Labels(self._names), self._already_said, significance)
        self._export(results)
        calibration = events[PLAIN].calibration if PLAIN in events else None
        report = self._report(results, self._spins(best), calibration, significance)
        ranking = self._ranking(events, options) if fit.compare else []
        if ranking and report is not None:
            report.write(ranking, significance)
        if (
            fit.significance
            and not lacks_cascade(best)
            and (significance := self._significance(best, fit.significance))
        ):
            terminal.say(significance)
            if report is not None:
                report.write(ranking, significance)
        written: list[Path] = [self.folder / _RESULT, *[self.folder / PAGE] * (report is not None)]
        terminal.say(f"Wrote {' and '.join(map(str, written))}")
