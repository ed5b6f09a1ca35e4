"""The folder of results that ``massfit run`` and ``massfit fit`` fill, step by step."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import coffea_massfit as mf
from coffea_massfit.cli import simulation
from coffea_massfit.cli.keeping import Steps
from coffea_massfit.cli.options import Fits, display_names
from coffea_massfit.files.addresses import PathLike, local_folder
from coffea_massfit.files.ownership import kind_of
from coffea_massfit.files.writing import remove, require_writable, write_json, write_text
from coffea_massfit.inference.setup.methods import METHODS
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
_TO_COMPARE = ("backgrounds", "uncertainties", "constraints", "fixed", "use_weights", "spin")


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
        if settings.simulation and not settings.fit.calibration:
            simulation.require_room_for_calibration(self.folder)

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

    def _calibrated(self, sample: mf.Sample, options: dict[str, Any]) -> dict[str, Any]:
        """With a calibration for as many signal events as a first fit finds."""
        if not simulation.calibrates(self._settings, options):
            return options
        with terminal.progress_bar("Counting the signal"):
            first = mf.fit(sample, **dict[str, Any](options, checks=False, uncertainties=None))
        self.clear()
        self._add("the masses", first.to_dict())
        if not first.valid:
            terminal.say(
                "Warning: a first fit is not valid, so [[simulation]] was not used to calibrate.", "yellow"
            )
            return options
        model, values, _ = first.live()
        size, backgrounds = round(model.cost.signal_size(values)), options.get("backgrounds", ())
        with self._steps.optional("the calibration"):
            calibration = simulation.calibration_for(
                self._settings, first.method, size, self.folder, backgrounds
            )
            self._steps.keep("the calibration", self.folder / simulation.CALIBRATION_FILE)
            return options | {"calibration": calibration}
        return options

    def _fit(
        self, sample: mf.Sample, quoted: dict[str, Any], others: Sequence[dict[str, Any]]
    ) -> list[mf.Result]:
        fit = self._settings.fit
        # A fitted jet scale is in the intervals, so its shift is given only on request.
        is_wanted = "jet_scale_uncertainty" in fit.model_fields_set or not fit.uncertainties
        jet_scale = (
            fit.jet_scale_uncertainty if is_wanted and METHODS[quoted["method"]].is_probabilistic else None
        )
        with terminal.progress_bar("Fitting") as update:
            results = [mf.fit(sample, **quoted, jet_scale_uncertainty=jet_scale)]
            self.clear()
            self._add(
                "the masses", {**results[0].to_dict(), "methods": {results[0].method: results[0].to_dict()}}
            )
            for options in others:
                update(len(results), 1 + len(others))
                with self._steps.optional(f"the fit by {options['method']}"):
                    results.append(mf.fit(sample, **options))
                    self._add("the masses", {"methods": {own.method: own.to_dict() for own in results}})
        return results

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
        self, results: Sequence[mf.Result], spins: mf.SpinRanking | None, calibration: Any
    ) -> Report | None:
        if self._has_report:
            with self._steps.optional("the report"), terminal.progress_bar("Drawing"):
                own = self._settings.report
                report = Report.drawn(
                    results, self.folder, self._names, own.title, spins, calibration, own.label
                )
                self._steps.keep("the report", report.write())
                return report
        return None

    def _long_studies(
        self, sample: mf.Sample, result: mf.Result, options: dict[str, Any], report: Report | None
    ) -> None:
        """They come last, and each adds its finding to a report that is already whole."""
        fit, run, ranking = self._settings.fit, self._settings.run, list[mf.Result]()
        if fit.compare:
            with self._steps.optional("the comparison of the hypotheses"):
                with terminal.progress_bar("Comparing the hypotheses"):
                    ranking = mf.compare(
                        sample, **{name: options[name] for name in _TO_COMPARE if name in options}
                    )
                self._add("the hypotheses", {"hypotheses": [own.to_dict() for own in ranking]})
                terminal.show_ranking(ranking, Labels(self._names))
                if report is not None:
                    report.write(ranking)
        if fit.significance:
            with self._steps.optional("the significance"):
                with terminal.progress_bar("Fitting the backgrounds alone") as update:
                    significance = mf.significance(
                        result,
                        fit.significance,
                        workers=run.workers,
                        scheduler=run.scheduler,
                        progress=update,
                    )
                self._add("the significance", {"significance": significance.to_dict()})
                terminal.say(significance)
                if report is not None:
                    report.write(ranking, significance)

    def fill(self, sample: mf.Sample, fits: Fits, already_said: Sequence[str] = ()) -> None:
        """Fit the sample, and write each finding as soon as it is known."""
        quoted, *others = fits.values()
        quoted = self._calibrated(sample, quoted)
        results = self._fit(sample, quoted, others)
        terminal.show_results(results, Labels(self._names), already_said)
        self._export(results)
        report = self._report(results, self._spins(results[0]), quoted.get("calibration"))
        self._long_studies(sample, results[0], quoted, report)
        written: list[Path] = [self.folder / _RESULT, *[self.folder / PAGE] * (report is not None)]
        terminal.say(f"Wrote {' and '.join(map(str, written))}")
