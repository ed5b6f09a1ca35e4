"""Reading text however it was saved, and writing files atomically, here or at a URL."""

import codecs
import glob
import gzip
import json
import os
import re
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from coffea_massfit.errors import InputError, first_line
from coffea_massfit.resources import saying_if_slow

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_remote(path: str) -> bool:
    return "://" in path


def is_missing(error: BaseException) -> bool:
    """XRootD says so with a plain ``OSError``, and fsspec takes any failure of HTTP for it."""
    is_unreached = isinstance(error.__cause__, OSError) and not isinstance(error.__cause__, FileNotFoundError)
    is_said = isinstance(error, OSError) and re.search(r"\[3011\]|no such file", str(error), re.IGNORECASE)
    return (isinstance(error, FileNotFoundError) and not is_unreached) or bool(is_said)


def waiting_for_server(path: str) -> AbstractContextManager[None]:
    return saying_if_slow(f"waiting for the server of {path}") if is_remote(path) else nullcontext()


@contextmanager
def file_system(url: str) -> Iterator[tuple[Any, str]]:
    """fsspec's, and the path in it."""
    import fsspec

    try:
        found = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: cannot be opened: {first_line(error)}") from error
    with waiting_for_server(url):
        yield found


def matching(pattern: str) -> list[str]:
    """The paths or URLs that a pattern with wildcards matches."""
    if not is_remote(pattern):
        return sorted(glob.glob(str(Path(pattern).expanduser()), recursive=True))  # noqa: PTH207
    if "*" not in pattern.partition("?")[0]:
        return []
    try:
        with file_system(pattern) as (system, inner):
            # Not every system gives its host back, so the pattern's own beginning is kept.
            start = inner[: inner.index("*")].rpartition("/")[0]
            prefix = pattern[: pattern.index("*")].rpartition("/")[0]
            return [prefix + name.removeprefix(start) for name in sorted(system.glob(inner))]
    except OSError as error:
        if is_missing(error):
            return []
        raise InputError(f"{pattern}: cannot be listed: {first_line(error)}") from error


def local_folder(path: PathLike) -> Path:
    if is_remote(str(path)):
        raise InputError(
            f"{path}: a folder of results must be local; only single files can be saved at a URL"
        )
    return Path(path).expanduser()


@contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    """A binary stream from a path or a URL."""
    try:
        if is_remote(str(path)):
            with file_system(str(path)) as (system, inner):
                stream = system.open(inner)
        else:
            stream = Path(path).expanduser().open("rb")
    except OSError as error:
        reason = (
            "no such file" if is_missing(error) else error.strerror or first_line(error.__cause__ or error)
        )
        raise InputError(f"{path}: cannot be read: {reason}") from error
    with stream:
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
def _uploaded(url: str) -> Iterator[Path]:
    """Yield a local path whose file is then sent to ``url``."""
    with tempfile.TemporaryDirectory() as folder:
        yield (local := Path(folder) / "upload")
        try:
            with file_system(url) as (system, inner):
                with suppress(OSError, NotImplementedError):  # object stores have no folders
                    system.makedirs(inner.rpartition("/")[0], exist_ok=True)
                scratch = f"{inner}.{uuid.uuid4().hex[:8]}.partial"
                with local.open("rb") as source, system.open(scratch, "wb") as target:
                    shutil.copyfileobj(source, target)
                system.mv(scratch, inner)
        except (OSError, NotImplementedError) as error:
            raise InputError(f"{url}: cannot be written: {first_line(error)}") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only once it is written whole."""
    if is_remote(str(path)):
        with _uploaded(str(path)) as local:
            yield local
        return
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
