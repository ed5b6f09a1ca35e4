"""The Parquet form of a sample: one row per event, with the settings in the file's metadata."""

import json
import math
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from coffea_massfit.compat.old_samples import with_later_columns
from coffea_massfit.errors import InputError, SettingsError, first_line
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import check_format, format_header, opened
from coffea_massfit.files.writing import SAMPLE_HEADER, writing
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.resources import require_memory
from coffea_massfit.sample.columns import (
    CANDIDATE_FIELDS,
    Columns,
    named_factors,
)
from coffea_massfit.sample.provenance import Cutflow, History, Recipe, Source
from coffea_massfit.settings.detector import require_storable
from coffea_massfit.version import __version__

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError as error:
    raise InputError(
        f"samples are stored with pyarrow, which does not work here ({first_line(error)}). Beside "
        'coffea 0.7, install "pyarrow<21"'
    ) from error

FORMAT_VERSION = 5  # earlier versions lack only fields that have defaults
_VARIED = "varied_weights:"  # precedes the name of each, which has a column of its own
_HEADER_CHECKSUM = b"coffea_massfit_crc32"
_EVENTS_PER_GROUP = 2000  # bounds the memory that reading and writing need beside the sample


def _checksum(array: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def _plain_arrays(columns: Columns) -> dict[str, Array]:
    arrays = columns.arrays()
    varied = arrays.pop("varied_weights")
    return arrays | {_VARIED + name: varied[name] for name in varied.dtype.names or ()}


def _table(columns: Columns, start: int, stop: int) -> Any:
    table = {}
    for name, array in _plain_arrays(columns).items():
        bounds = columns.offsets[start : stop + 1] if name in CANDIDATE_FIELDS else np.arange(start, stop + 1)
        flat = pa.array(array[bounds[0] : bounds[-1]].reshape(-1))
        offsets = (bounds - bounds[0]) * math.prod(array.shape[1:])
        table[name] = flat if array.ndim == 1 else pa.LargeListArray.from_arrays(offsets, flat)
    return pa.table(table)


def write(path: PathLike, columns: Columns, recipe: Recipe, history: History) -> None:
    require_storable(recipe.detector, "sample")
    header = {
        **format_header("sample", FORMAT_VERSION),
        "written_by": __version__,
        "settings": recipe.model_dump(mode="json"),
        "cutflow": dict(history.cutflow),
        "dropped": history.cutflow.dropped,
        "sources": [asdict(source) for source in history.sources],
        "warnings": history.warnings,
        "skipped": history.skipped,
        "columns": {
            name: {"shape": array.shape, "dtype": array.dtype.name, "crc32": _checksum(array)}
            for name, array in _plain_arrays(columns).items()
        },
    }
    text = json.dumps(header).encode()
    schema = _table(columns, 0, 0).schema.with_metadata(
        {SAMPLE_HEADER: text, _HEADER_CHECKSUM: str(zlib.crc32(text))}
    )
    with (
        writing(path, "sample") as scratch,
        pq.ParquetWriter(scratch, schema, use_dictionary=False) as writer,
    ):
        for start in range(0, len(columns), _EVENTS_PER_GROUP):
            writer.write_table(_table(columns, start, min(start + _EVENTS_PER_GROUP, len(columns))))


def _read_columns(file: Any, described: dict[str, Any]) -> Columns:
    require_memory(8 * sum(math.prod(described[name]["shape"]) for name in "DE"), "loading the sample")
    arrays = {name: np.zeros(column["shape"], column["dtype"]) for name, column in described.items()}
    filled = dict.fromkeys(arrays, 0)
    for group in range(file.num_row_groups):
        table = file.read_row_group(group, use_threads=False)
        for name, array in arrays.items():
            stored = table[name].combine_chunks()
            flat = (stored if array.ndim == 1 else stored.flatten()).to_numpy(zero_copy_only=False)
            array.reshape(-1)[filled[name] : filled[name] + len(flat)] = flat
            filled[name] += len(flat)
    for name, array in arrays.items():
        if _checksum(array) != described[name]["crc32"]:
            raise ValueError(f"the checksum of column {name} is wrong")
    varied = {name.removeprefix(_VARIED): arrays.pop(name) for name in described if name.startswith(_VARIED)}
    return Columns(
        **with_later_columns(arrays | {"varied_weights": named_factors(varied, len(arrays["met"]))})
    )


def _read_header(path: PathLike, file: Any) -> Any:
    metadata = file.metadata.metadata or {}
    header = json.loads(metadata.get(SAMPLE_HEADER, b"null"))
    check_format(path, header, "sample", FORMAT_VERSION)
    if zlib.crc32(metadata[SAMPLE_HEADER]) != int(metadata[_HEADER_CHECKSUM]):
        raise ValueError("the checksum of its settings is wrong")
    return header


def read(path: PathLike) -> tuple[Columns, Recipe, History]:
    try:
        with opened(path) as stream, pq.ParquetFile(stream, pre_buffer=False) as file:
            header = _read_header(path, file)
            history = History(
                Cutflow(header["cutflow"], header["dropped"]),
                tuple(Source.of(source) for source in header["sources"]),
                tuple(header["warnings"]),
                tuple(header["skipped"]),
            )
            return _read_columns(file, header["columns"]), Recipe(**header["settings"]), history
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        RecursionError,
        pa.ArrowException,
        SettingsError,
    ) as error:
        raise InputError(f"{path}: damaged, or not a saved sample: {first_line(error)}") from error
