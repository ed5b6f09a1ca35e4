"""The one way in which an output is written: whole or not at all, and never over someone else's file."""

import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from re import Pattern
from typing import Any, NamedTuple

from coffea_massfit.compat.old_outputs import figure_companions, is_in_record
from coffea_massfit.errors import InputError, as_cause, first_line
from coffea_massfit.files.addresses import (
    PathLike,
    beside,
    file_system,
    is_http,
    is_missing,
    is_remote,
    local_path,
    name_of,
    server_failure,
    split_query,
)
from coffea_massfit.files.reading import raw_stream

SAMPLE_HEADER = b"coffea_massfit"  # the key in a Parquet file's metadata
RECORDED_WORKSPACES = r"workspace[\d.e+_]*\.json"
SIGNATURE = "Written by coffea-massfit"

_HEAD, _TAIL = 1 << 12, 1 << 22  # bytes; a page ends with its provenance, and a PDF with its creator
_BEGINNINGS = {
    "result": r'\{\s*"format": "coffea-massfit result"',
    "calibration": r'\{\s*"format": "coffea-massfit calibration"',
    "limit": r'\{\s*"format": "coffea-massfit limits?"',
    "workspace": r'\{\s*"measurements": \[\s*\{\s*"name": "coffea-massfit"',
    "calibration stamp": r'\[\s*"[0-9a-f]{64}",\s*"[0-9a-f]{64}"\s*\]\s*$',
    "ensemble": r'\{\s*"(\w+)": \{\s*"method": "\1",\s*"size": ',
    "expectation": r'\[\s*\{\s*"luminosity": [^,]+,\s*"method": "\w+",\s*"size": ',
    "figure": r'\{\s*("format": "coffea-massfit figure"|"pseudo_experiment": \w+,\s*"axes": )',
    "LaTeX table": r"\\begin\{tabular\}\{lr*\}\s*\\hline\s*"
    r"(95\\% CL limit |GeV & (likelihood|[\w ]*\$\\[a-z]+\^2\$))",
    "HEPData record": f"# {SIGNATURE}",
    "settings file": "# Settings for massfit",
}


def _tail(stream: Any) -> bytes:
    stream.seek(max(stream.seek(0, 2) - _TAIL, 0))
    return bytes(stream.read())


def _of_parquet(stream: Any) -> str | None:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(stream)
    if SAMPLE_HEADER in (file.metadata.metadata or {}):
        return "sample"
    return "export of events" if {"cost", "chain1", "chain2"} <= {*file.schema_arrow.names} else None


def _of_root(stream: Any) -> str | None:
    import uproot

    file = uproot.open(stream)
    names = {*file["Events"].keys()} if file.keys(cycle=False) == ["Events"] else set()
    if {"cost", "chain1_N_px", "chain2_N_px"} <= names:
        return "export of events"
    # Simulation under the same names also says which of its events are signal.
    return "toy" if "Truth_p8E" in names and "Truth_isSignal" not in names else None


def _is_unsigned(path: PathLike, name: str, kind: str) -> bool:
    """Whether the neighbour ``name`` is an output of this kind, from a release that did not sign its
    figures.
    """
    if kind_of(neighbour := beside(path, name)) != kind:
        return False
    with raw_stream(neighbour) as stream:
        return not re.search(f"{SIGNATURE}|coffea-massfit figure".encode(), stream.read(_HEAD))


def _is_figure(path: PathLike, tail: bytes) -> bool:
    companions = figure_companions(name_of(path).name)
    return SIGNATURE.encode() in tail or (
        b"/Creator (Matplotlib" in tail and any(_is_unsigned(path, *pair) for pair in companions.items())
    )


def _is_unsigned_table(path: PathLike) -> bool:
    with raw_stream(beside(path, "submission.yaml")) as stream:
        listed = stream.read(_TAIL).decode(errors="replace")
    return SIGNATURE not in listed and is_in_record(name_of(path).name, listed)


def _kind(path: PathLike, stream: Any) -> str | None:
    head = stream.read(_HEAD)
    if head.startswith(b"PAR1"):
        return _of_parquet(stream)
    if head.startswith(b"root\0"):
        return _of_root(stream)
    if head.startswith(b"%PDF"):
        return "figure" if _is_figure(path, _tail(stream)) else None
    if head.lstrip().startswith(b"<!doctype html>"):
        return (
            "report"
            if re.search(
                rb"<h2>Provenance</h2>\s*(</summary>\s*<div [^>]*>\s*)?<p>coffea-massfit ", _tail(stream)
            )
            else None
        )
    if re.fullmatch(
        RECORDED_WORKSPACES, name_of(path).name
    ):  # JSON can hold no signature, so the record vouches
        with suppress(OSError), raw_stream(beside(path, "submission.yaml")) as submission:
            if (
                SIGNATURE in (listed := submission.read(_TAIL).decode(errors="replace"))
                and name_of(path).name in listed
            ):
                return "HEPData record"
    text = head.decode(errors="replace").lstrip("\ufeff")
    found = next((kind for kind, start in _BEGINNINGS.items() if re.match(start, text)), None)
    return found or ("HEPData record" if str(path).endswith(".yaml") and _is_unsigned_table(path) else None)


def kind_of(path: PathLike) -> str | None:
    """Which of the product's outputs this is, such as ``"sample"``; None for anything else."""
    try:
        if not is_remote(path) and not local_path(path).is_file():
            return None
        with raw_stream(path) as stream:
            return _kind(path, stream)
    except Exception:  # each reader has its own errors, and what cannot be read is not known to be ours
        return None


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        # A writer that then fails to close hides the disk's error behind one of its own.
        if not isinstance(cause := error if isinstance(error, OSError) else error.__context__, OSError):
            raise
        reason = cause.strerror or first_line(cause)
        raise InputError(f"{path}: cannot be written: {reason}") from as_cause(error, path)


def _is_same(path: PathLike, other: PathLike) -> bool:
    if is_remote(path) or is_remote(other):
        return split_query(path)[0] == split_query(other)[0]
    with suppress(OSError):
        return local_path(path).samefile(local_path(other))
    return False


def _has_content(path: PathLike) -> bool:
    """An error if no file can be written there."""
    if is_remote(path):
        try:
            with raw_stream(path) as stream:
                return bool(stream.read(1))
        except OSError as error:
            if is_missing(error):
                return False
            raise
    target = Path(os.path.realpath(local_path(path)))
    if target.exists() and not target.is_file():
        raise OSError("it is a folder" if target.is_dir() else "it is not a regular file")
    tempfile.TemporaryFile(dir=next(folder for folder in target.parents if folder.exists())).close()
    return target.exists() and target.stat().st_size > 0


def require_writable(path: PathLike, kind: str | None, inputs: Iterable[PathLike] = ()) -> None:
    """Raises unless ``path`` is free, empty, or an earlier output of this ``kind``, and none of the
    ``inputs``.

    A ``kind`` of None is for a file that the user has asked to have replaced.
    """
    if any(_is_same(path, source) for source in inputs):
        raise InputError(f"{path}: this is an input, and the output would replace it; choose another output")
    with _naming(path):
        if _has_content(path) and kind is not None and (found := kind_of(path)) != kind:
            what = f"a saved {found}" if found else "a file that coffea-massfit did not write"
            raise InputError(f"{path}: the {kind} would replace {what}; move that, or choose another output")


def _upload(local: Path, url: str) -> None:
    query = split_query(url)[1]
    with file_system(url) as (system, inner):
        scratch = f"{inner.removesuffix(query)}.{uuid.uuid4().hex[:8]}.partial{query}"
        try:
            if is_http(url):  # it cannot rename, but a server takes a PUT only once it is whole
                system.put_file(
                    str(local), inner, method="put", headers={"Content-Length": str(local.stat().st_size)}
                )
                return
            with suppress(OSError, NotImplementedError):  # object stores have no folders
                system.makedirs(inner.removesuffix(query).rpartition("/")[0] + query, exist_ok=True)
            with local.open("rb") as source, system.open(scratch, "wb") as target:
                shutil.copyfileobj(source, target)
            _rename(system, scratch, inner)
        except Exception as error:  # each protocol has errors of its own
            with suppress(Exception):
                system.rm_file(scratch)
            raise OSError(server_failure(error) or first_line(error)) from None


def _rename(system: Any, old: str, new: str) -> None:
    """fsspec's own ``mv`` takes a query's question mark for a wildcard, unless the protocol has
    replaced it.
    """
    from fsspec import AbstractFileSystem

    if type(system).mv is AbstractFileSystem.mv:
        system.cp_file(old, new)
        system.rm_file(old)
    else:
        system.mv(old, new)


@contextmanager
def writing(path: PathLike, kind: str | None) -> Iterator[Path]:
    """Yield a scratch file, which takes the place of ``path`` once it is whole. A link is written through."""
    require_writable(path, kind)
    if is_remote(path):
        with _naming(path), tempfile.TemporaryDirectory() as folder:
            yield (local := Path(folder) / "upload")
            _upload(local, str(path))
        return
    target = Path(os.path.realpath(local_path(path)))
    scratch = target.with_name(f".massfit-{uuid.uuid4().hex[:8]}.partial")
    try:
        with _naming(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())  # a network disk may say only now that it is full
            scratch.replace(target)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str, kind: str | None) -> None:
    with writing(path, kind) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: PathLike, content: Any, kind: str) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n", kind)


class Series(NamedTuple):
    """Outputs of one ``kind`` in a ``folder``, whose number differs from run to run."""

    folder: Path
    names: Pattern[str]
    kind: str

    def _present(self) -> list[Path]:
        return [path for path in sorted(self.folder.glob("*")) if self.names.fullmatch(path.name)]

    def require_writable(self) -> None:
        for path in [*self._present(), self.folder / ".probe"]:
            require_writable(path, self.kind)

    def earlier(self) -> list[Path]:
        """The limits that an earlier run has left."""
        return [path for path in self._present() if kind_of(path) == self.kind]


def remove(paths: Iterable[Path], keep: Collection[Path] = ()) -> None:
    """Delete earlier outputs, so that none stands beside newer ones."""
    for path in paths:
        if path not in keep:
            with _naming(path):
                path.unlink(missing_ok=True)
