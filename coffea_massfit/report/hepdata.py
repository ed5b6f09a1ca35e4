"""A result or a scan of limits as a HEPData record."""

import json
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, InputError, SettingsError, importing_extra
from coffea_massfit.files.addresses import PathLike, local_folder
from coffea_massfit.files.writing import RECORDED_WORKSPACES, SIGNATURE, Series, remove, writing
from coffea_massfit.inference.profiles import profile
from coffea_massfit.inference.reconstruction import can_predict
from coffea_massfit.inference.results import Result
from coffea_massfit.inference.summary import correlations, quoted_errors
from coffea_massfit.limits.record import Limit, fits_badly, shared_quantities, with_limits
from coffea_massfit.model.masses import as_dict
from coffea_massfit.records import Estimate
from coffea_massfit.report import wording
from coffea_massfit.report.names import Labels, Names, in_words, names_for
from coffea_massfit.report.plots.limits import point_name
from coffea_massfit.report.plots.prediction import LABELS, leptonic_chains, observables_of, overlay
from coffea_massfit.sample.spectra import round_edges
from coffea_massfit.setup.options import METHODS
from coffea_massfit.version import __version__


def record_files(folder: Path) -> Series:
    """Every file that a record in this folder can have."""
    tables = "masses|differences|correlations|categories|variations|efficiencies"
    names = rf"(submission|{tables}|(scan|distribution|limits)_of_\w+)\.yaml|{RECORDED_WORKSPACES}"
    return Series(folder, re.compile(names), "HEPData record")


def require_hepdata() -> Any:
    """The module hepdata_lib."""
    with importing_extra("a HEPData record needs hepdata_lib: install the 'hepdata' extra of coffea-massfit"):
        import hepdata_lib
    return hepdata_lib


def _column(
    name: str,
    values: Any,
    units: str = "",
    *,
    is_axis: bool = False,
    uncertainties: Mapping[str, Any] | None = None,
) -> Any:
    """Values that are pairs are bins, and errors that are pairs are (down, up)."""
    library = require_hepdata()
    column = library.Variable(name, is_independent=is_axis, is_binned=np.ndim(values) > 1, units=units)
    column.zero_uncertainties_warning = False  # an empty bin has no error
    column.values = list(map(tuple, values)) if np.ndim(values) > 1 else np.asarray(values).tolist()
    for source, sizes in (uncertainties or {}).items():
        uncertainty = library.Uncertainty(source, is_symmetric=np.ndim(sizes) == 1)
        uncertainty.values = np.asarray(sizes).tolist()
        column.add_uncertainty(uncertainty)
    return column


def _of_categories(result: Result, labels: Labels) -> list[Any]:
    fitted = {name: category for name, category in result.categories.items() if category.masses is not None}

    def column(title: str, estimates: list[Estimate], units: str = "") -> Any:
        value, low, high = np.array(estimates, float).reshape(-1, 3).T
        return _column(title, value, units, uncertainties={"total": np.c_[low - value, high - value]})

    return [
        _column("category", list(fitted), is_axis=True),
        _column("events", [category_result.n_events for category_result in fitted.values()]),
        *(
            [column("signal", [category_result.yields["signal"] for category_result in fitted.values()])]
            if result.yields
            else []
        ),
        *(
            column(
                labels.text(name),
                [category_result.estimates[name] for category_result in fitted.values()],
                "GeV",
            )
            for name in result.names
        ),
    ]


def _limit_tables(points: Sequence[Limit], labels: Labels) -> Iterator[tuple[str, str, list[Any]]]:
    """Each one's name, description and columns. A point without selected events has only its efficiency."""
    found = with_limits(points)

    def masses(limits: Sequence[Limit]) -> list[Any]:
        return [
            _column(labels.text(name), [limit.masses[k] for limit in limits], "GeV", is_axis=True)
            for k, name in enumerate(as_dict(limits[0].masses))
        ]

    for quantity in shared_quantities(found):
        observed, expected = zip(*(limit.by_quantity()[quantity] for limit in found))
        name, _, units = quantity.removesuffix("]").partition(" [")
        bands, median = np.array(expected), np.array(expected)[:, 2:3]
        errors = {"1 sigma": bands[:, [1, 3]] - median, "2 sigma": bands[:, [0, 4]] - median}
        columns = [_column("observed", observed, units)] if None not in observed else []
        columns.append(_column("expected", bands[:, 2], units, uncertainties=errors))
        for column in columns if found[0].luminosity else ():
            column.add_qualifier("luminosity", found[0].luminosity, "fb$^{-1}$")
        yield (
            f"Limits of {re.sub(r'[^a-zA-Z0-9]+', ' ', name)}",
            f"Upper limits on the {name} at 95% CL, by the CLs method.",
            masses(found) + columns,
        )
    if all(limit.efficiency is not None for limit in points):
        column = _column("acceptance times efficiency", [limit.efficiency for limit in points])
        yield (
            "Efficiencies",
            "The share of the generated signal events that is selected.",
            [*masses(points), column],
        )


def _tables(result: Result, labels: Labels) -> Iterator[tuple[str, str, list[Any]]]:
    """Each one's name, description and columns."""
    for title, names in (("Masses", result.names), ("Differences", list(result.derived))):
        names = [name for name in names if name not in result.fixed]
        value, low, high = np.array([result.estimates[name] for name in names], float).reshape(-1, 3).T
        sides = 2 * np.c_[low - value, high - value] / np.maximum(high - low, 1e-300)[:, None]
        errors = [quoted_errors(result, name) for name in names]
        by_source = {
            in_words(s): sides * np.array([error[s] for error in errors])[:, None]
            for s in (errors or [{}])[0]
        } or {"total": np.c_[low - value, high - value]}
        if names:
            yield (
                title,
                f"{title}, with uncertainties that add in quadrature to the 68% interval.",
                [
                    _column("quantity", list(map(labels.text, names)), is_axis=True),
                    _column("value", value, "GeV", uncertainties=by_source),
                ],
            )
    free, matrix = correlations(result)
    texts = list(map(labels.text, free))
    axes = np.repeat(texts, len(free)), np.tile(texts, len(free))
    if free:
        yield (
            "Correlations",
            "The correlation of each pair of masses.",
            [
                *(
                    _column(f"{which} mass", axis, is_axis=True)
                    for which, axis in zip(("first", "second"), axes)
                ),
                _column("correlation", matrix.ravel()),
            ],
        )
    if result.categories:
        yield (
            "Categories",
            "Each category's signal, and its masses when it is fitted alone.",
            _of_categories(result, labels),
        )
    if varied := result.provenance.get("variations"):
        shifts = [
            _column(
                labels.text(name),
                [shift["size"][k] for shift in varied.values()],
                "GeV",
                uncertainties={"statistical": [shift["error"][k] for shift in varied.values()]},
            )
            for k, name in enumerate(result.names)
        ]
        rows = [name + " (may be only noise)" * shift["is_noise"] for name, shift in varied.items()]
        yield (
            "Variations",
            "How far each variation moves the masses of its simulation.",
            [_column("variation", rows, is_axis=True), *shifts],
        )
    if result.model is None:
        return
    for name in free if result.quotable else ():
        scan = profile(result, name)
        is_known = np.isfinite(scan.rise)
        yield (
            f"Scan of {name}",
            f"The cost above its minimum, with the mass of {labels.text(name)} held and the rest refitted.",
            [
                _column(labels.text(name), scan.values[is_known], "GeV", is_axis=True),
                _column(METHODS[result.method].rise, scan.rise[is_known]),
            ],
        )
    if not (leptonic_chains(result) and can_predict(result)):
        return
    found = overlay(result)
    for kind, symbol in ((kind, LABELS[kind]) for kind in observables_of(result)):
        edges = round_edges(found.data.values[kind])
        parts = {name: part.counts(kind, edges) for name, part in found.parts.items()}
        yield (
            f"Distribution of {kind}",
            f"{symbol} in the data and in the fit. The last bin holds the overflow.",
            [
                _column(symbol, np.c_[edges[:-1], edges[1:]], "GeV", is_axis=True),
                _column("data", found.data.counts(kind, edges)),
                _column("fit", sum(parts.values()), uncertainties={"total": found.band(kind, edges)}),
                *(_column(name, counts) for name, counts in parts.items()),
            ],
        )


def export_hepdata(
    result: Result | Limit | Sequence[Limit], folder: PathLike, *, names: Names = "plain"
) -> Path:
    """Write a HEPData record, which needs the ``hepdata`` extra.

    It holds the masses and their differences with each uncertainty, the masses' correlations and scans, and
    the data beside the fit. Add your paper's abstract and keywords before you upload it. A result that was
    loaded from JSON has no events, so its record has only the masses, the differences and the correlations.

    Args:
        result: From ``fit``, by any method but the plain ξ². Or limits from ``limit``, whose record holds
            them with their bands, the luminosity, the efficiencies and the workspaces.
        folder: It is made if need be. An earlier record in it is replaced, and no other file.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, ``"top"``, or a mapping from masses to your own text.

    Returns:
        The path of ``submission.yaml``.
    """
    library, labels, target = (
        require_hepdata(),
        Labels(names_for(names, result)),
        local_folder(folder).absolute(),
    )
    if isinstance(result, Result) and result.intervals is None:
        raise FitError("ξ² has no uncertainties to publish; use relative_xi2 or the likelihood")
    series = record_files(target)
    series.require_writable()
    record, workspaces = library.Submission(), {}
    if isinstance(result, Result):
        caveat = "Pseudo-experiment. " * wording.is_pseudo_experiment(
            result
        ) or "Simulation. " * wording.is_simulation(result)
        caveat += "This fit is not valid. " * (not result.valid)
        record.comment, tables = (
            caveat + wording.in_names(result, labels)(result.statement),
            _tables(result, labels),
        )
    else:
        if not (found := [result] if isinstance(result, Limit) else list(result)):
            raise SettingsError("a record needs at least one limit")
        caveat = "Expected limits only. " * all(limit.observed is None for limit in found)
        caveat += "The data are simulation. " * any(limit.is_simulation for limit in found)
        caveat += "The backgrounds alone do not describe the data. " * any(map(fits_badly, found))
        workspaces = {
            "workspace" + "".join(f"_{mass:g}" for mass in limit.masses) + ".json": limit
            for limit in with_limits(found)
        }
        record.comment, tables = (
            f"{caveat}Upper limits from coffea-massfit {__version__}.",
            _limit_tables(found, labels),
        )
    for name, description, columns in tables:
        table = library.Table(name)
        table.description, table.location = caveat + description, "coffea-massfit"
        for column in columns:
            table.add_variable(column)
        record.add_table(table)
    try:
        # The library puts its archive into the working folder, and validates it there without closing its
        # files.
        with (
            tempfile.TemporaryDirectory() as scratch,
            chdir(scratch),
            warnings.catch_warnings(action="ignore", category=ResourceWarning),
        ):
            for name, limit in workspaces.items():
                Path(name).write_text(json.dumps(limit.workspace, indent=1), encoding="utf-8")
                description = (
                    f"The HistFactory workspace{f' at {point_name(limit)} GeV' * bool(limit.masses)}."
                )
                record.add_additional_resource(description, name, copy_file=True, file_type="HistFactory")
            record.create_files("record")
            texts = {target / path.name: path.read_bytes() for path in Path("record").iterdir()}
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from error
    earlier = series.earlier()
    with ExitStack() as stack:  # no file takes its place until all are whole
        for path, text in texts.items():
            stack.enter_context(writing(path, series.kind)).write_bytes(
                f"# {SIGNATURE}\n".encode() * (path.suffix == ".yaml") + text
            )
    remove(earlier, keep=texts)
    return target / "submission.yaml"
