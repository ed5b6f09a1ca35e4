"""The folder of results that ``massfit run`` and ``massfit fit`` fill, step by step."""

from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli import simulation
from coffea_massfit.cli.keeping import Steps
from coffea_massfit.cli.options import Jobs, display_names
from coffea_massfit.files.addresses import PathLike, local_folder
from coffea_massfit.files.ownership import kind_of
from coffea_massfit.files.writing import remove, require_writable, write_json, write_text
from coffea_massfit.inference.costs.methods import METHODS
from coffea_massfit.inference.results.no_cascade import lacks_cascade
from coffea_massfit.inference.setup.categories import PLAIN
from coffea_massfit.report import terminal
from coffea_massfit.report.hepdata import record_files
from coffea_massfit.report.page import PAGE, Report, report_figures
from coffea_massfit.report.text import wording
from coffea_massfit.report.text.names import Labels
from coffea_massfit.settings.file import SettingsFile

_RESULT = "result.json"
_FILES = {
    _RESULT: "result",
    "result.tex": "LaTeX table",
    "events.parquet": "export of events",
    "events.root": "export of events",
}
_TO_COMPARE = ("constraints", "fixed", "spin")
_TOYS_WITHOUT_CASCADE = 50  # enough for a p-value that is not small
Categories = dict[str, mf.Category]


def _omitting(result: mf.Result, variations: Sequence[str]) -> mf.Result:
    """With a warning and a record, if its intervals lack these ``variations``."""
    if not variations or result.intervals is None:
        return result
    warning = (
        f"The intervals leave out {', '.join(variations)}, because no calibration has measured the signal's "
        "part. Mend the calibration before you quote them."
    )
    provenance = {**result.provenance, "omitted_variations": list(variations)}
    place = 0 if result.valid else 1  # what makes a result invalid stays first
    warnings = (*result.warnings[:place], warning, *result.warnings[place:])
    return replace(result, warnings=warnings, provenance=provenance)


class Results:
    """It refuses at once a folder in which any output would replace one of the ``inputs`` or a foreign
    file.
    """

    def __init__(
        self, settings: SettingsFile, arguments: Namespace, steps: Steps, inputs: Iterable[PathLike]
    ) -> None:
        self.folder, self._settings, self._steps = local_folder(arguments.output), settings, steps
        self._has_report, self._names = not arguments.no_report, display_names(settings)
        self._figures, self._record = report_figures(self.folder), record_files(self.folder / "hepdata")
        self._content: dict[str, Any] = {}
        inputs = list(inputs)
        for name, kind in (_FILES | ({PAGE: "report"} if self._has_report else {})).items():
            require_writable(self.folder / name, kind, inputs)
        if self._has_report:
            self._figures.require_writable()
        if settings.report.hepdata:
            self._record.require_writable()
        simulation.require_room_for_calibrations(self.folder, settings)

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
        self._steps.keep(what, self.folder / _RESULT)

    def _calibrated(
        self, events: Categories, options: dict[str, Any], settings: Mapping[str, SettingsFile]
    ) -> Categories:
        """With calibrations for as many signal events as a first fit finds."""
        if not simulation.to_calibrate(settings, options["method"]):
            return events
        with terminal.progress_bar("Counting the signal"):
            plain, omitted = simulation.without_unmeasured(events, settings)
            first = _omitting(mf.fit(plain, **dict[str, Any](options, checks=False)), omitted)
        self.clear()
        self._add("the masses", first.to_dict())
        if not first.valid:
            terminal.say(
                "Warning: a first fit is not valid, so [[simulation]] was not used to calibrate.", "yellow"
            )
            return events
        model, values, _ = first.live()
        sizes = {
            placing.name: part.signal_size(at)
            for placing, (part, at) in zip(model.cost.placings, model.cost.at(values))
        }
        with self._steps.optional("the calibration"):
            return simulation.calibrated(events, sizes, settings, first.method, self.folder, self._steps)
        return events

    def _fit(self, jobs: Jobs, omitted: Sequence[str]) -> list[mf.Result]:
        fit, ((events, quoted), *others) = self._settings.fit, jobs.values()
        # A declared jet scale is in the intervals, so its shift is given only on request.
        is_wanted = "jet_scale_uncertainty" in fit.model_fields_set or not any(
            category.uncertainties for category in events.values()
        )
        jet_scale = (
            fit.jet_scale_uncertainty if is_wanted and METHODS[quoted["method"]].is_probabilistic else None
        )
        with terminal.progress_bar("Fitting") as update:
            results = [_omitting(mf.fit(events, **quoted, jet_scale_uncertainty=jet_scale), omitted)]
            self.clear()
            self._add(
                "the masses", {**results[0].to_dict(), "methods": {results[0].method: results[0].to_dict()}}
            )
            for own_events, options in others:
                update(len(results), len(jobs))
                with self._steps.optional(f"the fit by {options['method']}"):
                    results.append(mf.fit(own_events, **options))
                    self._add(
                        "the masses", {"methods": {result.method: result.to_dict() for result in results}}
                    )
        return results

    def _significance(self, result: mf.Result, n_toys: int) -> mf.Significance | None:
        run = self._settings.run
        with self._steps.optional("the significance"):
            with terminal.progress_bar("Fitting the backgrounds alone") as update:
                found = mf.significance(
                    result, n_toys, workers=run.workers, scheduler=run.scheduler, progress=update
                )
            self._add("the significance", {"significance": found.to_dict()})
            return found
        return None

    def _export(self, results: Sequence[mf.Result]) -> None:
        with self._steps.optional("the LaTeX table"):
            table = mf.to_latex(*wording.headline(results)[0], names=self._names)
            write_text(self.folder / "result.tex", table, "LaTeX table")
        with self._steps.optional("the export of the events"):
            for name in ("events.parquet", "events.root"):
                mf.export_events(results[0], self.folder / name)
        if self._settings.report.hepdata:
            with self._steps.optional("the HEPData record"):
                terminal.say(f"Wrote {mf.export_hepdata(results[0], self._record.folder, names=self._names)}")

    def _spins(self, result: mf.Result) -> mf.SpinRanking | None:
        if self._settings.fit.measure_spin:
            with self._steps.optional("the ranking of the spins"):
                with terminal.progress_bar("Measuring the spins"):
                    spins = mf.measure_spin(result)
                self._add("the spins", {"spins": spins.to_dict()})
                terminal.say(spins)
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
            with self._steps.optional("the report"), terminal.progress_bar("Drawing"):
                own = self._settings.report
                report = Report.drawn(
                    results, self.folder, self._names, own.title, spins, calibration, own.label
                )
                self._steps.keep("the report", report.write((), significance))
                return report
        return None

    def _ranking(self, events: Categories, options: dict[str, Any]) -> list[mf.Result]:
        with self._steps.optional("the comparison of the hypotheses"):
            with terminal.progress_bar("Comparing the hypotheses"):
                plain = {name: replace(category, calibration=None) for name, category in events.items()}
                ranking = mf.compare(
                    plain, **{name: options[name] for name in _TO_COMPARE if name in options}
                )
            self._add("the hypotheses", {"hypotheses": [result.to_dict() for result in ranking]})
            terminal.show_ranking(ranking, Labels(self._names))
            return ranking
        return []

    def fill(
        self,
        jobs: Jobs,
        already_said: Sequence[str] = (),
        categories: Mapping[str, SettingsFile] | None = None,
    ) -> None:
        """Fit, and write each finding as soon as it is known. The long studies add to a report that is whole.

        ``categories`` are their settings, if the samples have changed those.
        """
        fit, (method, (events, options)) = self._settings.fit, next(iter(jobs.items()))
        categories = categories or self._settings.by_category()
        events, omitted = simulation.without_unmeasured(
            self._calibrated(events, options, categories), categories
        )
        best, *_ = results = self._fit(jobs | {method: (events, options)}, omitted)
        significance = None
        if lacks_cascade(best) and best.yields:  # the p-value is then the finding
            significance = self._significance(best, fit.significance or _TOYS_WITHOUT_CASCADE)
        terminal.show_results(results, Labels(self._names), already_said, significance)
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
