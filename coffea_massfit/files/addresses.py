"""Paths and addresses. An address's query holds its token, so it goes with every name made from it."""

import glob
import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from coffea_massfit.errors import InputError, as_cause, first_line
from coffea_massfit.resources import saying_if_slow

PathLike = str | os.PathLike[str]
_GONE = HTTPStatus.NOT_FOUND, HTTPStatus.GONE
DEEPEST = 50  # of folders, lists and brackets inside each other


def localised(path: PathLike) -> str:
    """The same, with a ``file:`` address as the plain path that it is."""
    text = os.fspath(path)
    scheme = re.match("file:(//(localhost)?)?(?=/)", text)
    return unquote(text[scheme.end() :]) if scheme else text


def is_remote(path: PathLike) -> bool:
    return "://" in localised(path)


def local_path(path: PathLike) -> Path:
    return Path(localised(path)).expanduser()


def split_query(path: PathLike) -> tuple[str, str]:
    """What stands before an address's query, and the query with its question mark. A path has none."""
    base, mark, query = localised(path).partition("?")
    return (base, mark + query) if is_remote(path) else (localised(path), "")


def name_of(path: PathLike) -> Path:
    """The last part of a path or an address."""
    return Path(Path(split_query(path)[0]).name)


def inside(folder: PathLike, name: str) -> str:
    base, query = split_query(folder)
    return f"{base.rstrip('/')}/{name}{query}"


def beside(path: PathLike, name: str) -> str:
    """What ``name`` stands for in the file ``path``, from whose folder a relative one counts."""
    if is_remote(name) or (local := local_path(name)).is_absolute():
        return name if is_remote(name) else str(local)
    if not is_remote(path):
        return str(local_path(path).parent / local)
    base, query = split_query(path)
    host, folder = re.split(r"(?<![:/])(?=/)", base, maxsplit=1)
    return (
        host + posixpath.normpath(posixpath.join(posixpath.dirname(folder), name)) + query * ("?" not in name)
    )


def local_folder(path: PathLike) -> Path:
    if is_remote(path):
        raise InputError(
            f"{path}: a folder of results must be local; only single files can be saved at a URL"
        )
    return local_path(path)


def server_failure(error: BaseException) -> str | None:
    """What an HTTP server or the way to it did wrong, which fsspec passes on as a missing file."""
    for link in filter(None, (error, error.__cause__)):
        if isinstance(status := getattr(link, "status", None), int):
            return None if status in _GONE else f"the server answered {status} {getattr(link, 'message', '')}"
    cause = error.__cause__ if isinstance(error, FileNotFoundError) else None
    if cause is None or isinstance(cause, FileNotFoundError):
        return None
    is_of_connection = isinstance(cause, OSError) or type(cause).__module__.startswith("aiohttp")
    return f"the server did not answer: {first_line(cause)}" if is_of_connection else None


def is_missing(error: BaseException) -> bool:
    """XRootD says so with a plain ``OSError``."""
    is_said = isinstance(error, OSError) and re.search(r"\[3011\]|no such file", str(error), re.IGNORECASE)
    return (isinstance(error, FileNotFoundError) and not server_failure(error)) or bool(is_said)


def waiting_for_server(path: str) -> AbstractContextManager[None]:
    return saying_if_slow(f"waiting for the server of {path}") if is_remote(path) else nullcontext()


@contextmanager
def file_system(url: str, **options: Any) -> Iterator[tuple[Any, str]]:
    """fsspec's, and the path in it."""
    import fsspec

    try:
        found = fsspec.core.url_to_fs(url, **options)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: cannot be opened: {first_line(error)}") from as_cause(error, url)
    with waiting_for_server(url):
        yield found


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def _entries(folder: str) -> dict[str, bool]:
    """By name, whether each thing in a remote folder is a folder too."""
    base, query = split_query(folder)
    # fsspec reads a web page's links against its address, which must then end with the folder.
    url, options = (f"{base.rstrip('/')}/", {"params": query[1:]}) if is_http(folder) else (folder, {})
    try:
        with file_system(url, **options) as (system, inner):
            listed = system.ls(inner, detail=True)
    except InputError:
        raise
    except Exception as error:  # each protocol has errors of its own
        if is_missing(error) or isinstance(error, NotADirectoryError):
            return {}
        raise InputError(
            f"{folder}: cannot be listed: {server_failure(error) or first_line(error)}"
        ) from as_cause(error, folder)
    start, found = inner.removesuffix(query).strip("/"), {}
    for entry in listed:
        name = entry["name"].replace(query, "").partition("?")[0].strip("/").removeprefix(start).strip("/")
        if name not in ("", ".", "..") and "/" not in name:
            found[name] = entry["type"] == "directory"
    return found


def names_below(folder: str, depth: int = DEEPEST) -> Iterator[str]:
    """The files in a remote folder and in its subfolders, down to this ``depth``, by their names within
    it.
    """
    for name, is_folder in sorted(_entries(folder).items()):
        if not is_folder:
            yield name
        elif depth > 1:
            yield from (f"{name}/{inner}" for inner in names_below(inside(folder, name), depth - 1))


def matching(pattern: str) -> list[str]:
    """The paths or addresses that a pattern with wildcards matches."""
    if not is_remote(pattern):
        return sorted(glob.glob(str(local_path(pattern)), recursive=True))  # noqa: PTH207
    from fsspec.utils import glob_translate

    base, query = split_query(pattern)
    if "*" not in base:
        return []
    folder = base[: base.index("*")].rpartition("/")[0]
    wanted = base[len(folder) + 1 :]
    names = names_below(folder + query, DEEPEST if "**" in wanted else wanted.count("/") + 1)
    return [inside(folder + query, name) for name in names if re.match(glob_translate(wanted), name)]
