"""A result as a HEPData record."""

import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, chdir
from pathlib import Path
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError, InputError, SettingsError
from coffea_massfit.files.addresses import PathLike, local_folder
from coffea_massfit.files.ownership import SIGNATURE
from coffea_massfit.files.writing import Series, remove, writing
from coffea_massfit.inference.prediction import can_predict
from coffea_massfit.inference.profiles import profile
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.setup.methods import METHODS
from coffea_massfit.inference.summary import correlations, quoted_errors
from coffea_massfit.report.plots import observables
from coffea_massfit.report.text import wording
from coffea_massfit.report.text.names import Labels, Names, in_words


def record_files(folder: Path) -> Series:
    """Every file that a record in this folder can have."""
    names = r"(submission|masses|differences|correlations|(scan|distribution)_of_\w+)\.yaml"
    return Series(folder, re.compile(names), "HEPData record")


def require_hepdata() -> Any:
    """The module hepdata_lib."""
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of its own imports
            import hepdata_lib
    except ImportError as error:
        raise SettingsError(
            "a HEPData record needs hepdata_lib: install the 'hepdata' extra of coffea-massfit"
        ) from error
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
    column.values = list(map(tuple, values)) if np.ndim(values) > 1 else np.asarray(values).tolist()
    for source, sizes in (uncertainties or {}).items():
        uncertainty = library.Uncertainty(source, is_symmetric=np.ndim(sizes) == 1)
        uncertainty.values = np.asarray(sizes).tolist()
        column.add_uncertainty(uncertainty)
    return column


def _tables(result: Result, labels: Labels) -> Iterator[tuple[str, str, list[Any]]]:
    """Each one's name, description and columns."""
    for title, names in (("Masses", result.names), ("Differences", list(result.derived))):
        names = [name for name in names if name not in result.fixed]
        value, low, high = np.array([result.estimates[name] for name in names], float).reshape(-1, 3).T
        sides = 2 * np.c_[low - value, high - value] / np.maximum(high - low, 1e-300)[:, None]
        errors = [quoted_errors(result, name) for name in names]
        by_source = {
            in_words(s): sides * np.array([own[s] for own in errors])[:, None] for s in (errors or [{}])[0]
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
                    _column(f"{which} mass", own, is_axis=True)
                    for which, own in zip(("first", "second"), axes)
                ),
                _column("correlation", matrix.ravel()),
            ],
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
    if not (observables.leptonic_chains(result) and can_predict(result)):
        return
    found = observables.overlay(result)
    for kind, symbol in observables.LABELS.items():
        edges = observables.round_edges(found.data.values[kind])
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


def export_hepdata(result: Result, folder: PathLike, *, names: Names = "plain") -> Path:
    """Write a HEPData record, which needs the ``hepdata`` extra.

    It holds the masses and their differences with each uncertainty, the masses' correlations and scans, and
    the data beside the fit. Add your paper's abstract and keywords before you upload it. A result that was
    loaded from JSON has no events, so its record has only the masses, the differences and the correlations.

    Args:
        result: From ``fit``, by the likelihood or χ².
        folder: It is made if need be. An earlier record in it is replaced, and no other file.
        names: ``"plain"``, ``"SUSY"``, ``"UED"``, or a mapping from masses to your own text.

    Returns:
        The path of ``submission.yaml``.
    """
    library, labels, target = require_hepdata(), Labels(names), local_folder(folder).absolute()
    if result.intervals is None:
        raise FitError("ξ² has no uncertainties to publish; use relative_xi2 or the likelihood")
    series = record_files(target)
    series.require_writable()
    caveat = "Pseudo-experiment. " * wording.is_pseudo_experiment(result) + "This fit is not valid. " * (
        not result.valid
    )
    record = library.Submission()
    record.comment = caveat + wording.in_names(result, labels)(result.statement)
    for name, description, columns in _tables(result, labels):
        table = library.Table(name)
        table.description, table.location = caveat + description, "coffea-massfit"
        for column in columns:
            table.add_variable(column)
        record.add_table(table)
    try:
        # The library puts its archive into the working folder, and validates it there.
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            record.create_files("record")
            texts = {target / path.name: path.read_bytes() for path in Path("record").iterdir()}
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from error
    earlier = series.earlier()
    with ExitStack() as stack:  # no file takes its place until all are whole
        for path, text in texts.items():
            stack.enter_context(writing(path, series.kind)).write_bytes(f"# {SIGNATURE}\n".encode() + text)
    remove(earlier, keep=texts)
    return target / "submission.yaml"
