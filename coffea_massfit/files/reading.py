"""Reading text however it was saved."""

import codecs
import errno
import gzip
import json
import re
import tomllib
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from coffea_massfit.errors import InputError, SettingsError, as_cause, first_line
from coffea_massfit.files.addresses import (
    DEEPEST,
    PathLike,
    file_system,
    is_missing,
    is_remote,
    local_path,
    server_failure,
)

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def _naming_the_server() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each protocol has errors of its own
        if failure := server_failure(error):
            raise ConnectionError(errno.EIO, failure) from None
        raise


@contextmanager
def raw_stream(path: PathLike) -> Iterator[Any]:
    """A binary stream from a path or an address, with the errors of whatever opens it."""
    if is_remote(path):
        with _naming_the_server():
            with file_system(str(path)) as (system, inner):
                stream = system.open(inner)
            with stream:
                yield stream
    else:
        with local_path(path).open("rb") as stream:
            yield stream


@contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    """``raw_stream``, with an error that names the file if it cannot be opened."""
    with ExitStack() as stack:
        try:
            stream = stack.enter_context(raw_stream(path))
        except OSError as error:
            reason = (
                "no such file"
                if is_missing(error)
                else error.strerror or first_line(error.__cause__ or error)
            )
            raise InputError(f"{path}: cannot be read: {reason}") from as_cause(error, path)
        yield stream


def text_encoding(raw: bytes) -> str:
    """Judged by the first bytes."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def read_text(path: PathLike) -> str:
    """The file's text with plain newlines, from UTF-8, UTF-16 or UTF-32, gzipped or not."""
    try:
        with opened(path) as stream:
            raw = stream.read()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        text = raw.decode(text_encoding(raw))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: truncated or damaged: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not UTF-8 or UTF-16 text; save it as UTF-8") from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _shallow(path: PathLike, parse: Callable[[str], Any], text: str) -> Any:
    """What ``parse`` makes of the text, unless it nests so deeply that reading or printing it would fail."""
    # A long dotted key would take a TOML parser minutes.
    if parse is not tomllib.loads or not re.search(rf"""(?:\. *[\w"'-]+ *){{{DEEPEST}}}""", text):
        with suppress(RecursionError):
            level = [content := parse(text)]
            for _ in range(DEEPEST):
                nested = (item for item in level if isinstance(item, dict | list))
                level = [
                    part for item in nested for part in (item.values() if isinstance(item, dict) else item)
                ]
            if not level:
                return content
    raise InputError(f"{path}: its content is nested too deeply, beyond {DEEPEST} levels")


def read_json(path: PathLike) -> Any:
    try:
        return _shallow(path, json.loads, read_text(path))
    except ValueError as error:
        raise InputError(f"{path}: damaged or not JSON: {error}") from error


def read_toml(path: PathLike) -> Any:
    try:
        return _shallow(path, tomllib.loads, read_text(path))
    except ValueError as error:
        raise SettingsError(f"{path}: not valid TOML: {error}") from error


def check_format(path: PathLike, header: Any, kind: str, newest: int) -> None:
    """Refuse a stored file that is of another kind, or from a newer release."""
    if not isinstance(header, dict) or header.get("format") != f"coffea-massfit {kind}":
        raise InputError(f"{path}: not a coffea-massfit {kind}")
    version = header.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: damaged {kind}: it has no format version")
    if version > newest:
        raise InputError(
            f"{path}: this {kind} has format version {version}, newer than the {newest} "
            "that this release reads; upgrade coffea-massfit"
        )


def format_header(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"coffea-massfit {kind}", "format_version": version}
