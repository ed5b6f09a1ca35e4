"""Reading text however it was saved, and writing files atomically."""

import codecs
import gzip
import json
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from coffea_massfit.errors import InputError

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
        raw = Path(path).expanduser().read_bytes()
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


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: damaged or not JSON: {error}") from error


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


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only once it is written whole."""
    target = Path(path).expanduser()
    scratch = target.parent / f".{target.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
