"""From paths, globs, folders, text lists and filesets to one list of files."""

import glob
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from operator import index
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from coffea_massfit.errors import InputError, MassFitWarning
from coffea_massfit.events.io.folders import event_files
from coffea_massfit.events.io.sniffing import is_own_output, kind_by_content, kind_by_name
from coffea_massfit.files import PathLike, is_remote, matching, read_json, read_text

Files = PathLike | Iterable[PathLike | Mapping[str, Any]] | Mapping[str, Any]
Steps = tuple[tuple[int, int], ...]

_LIST_SUFFIXES = (".txt", ".list", ".lst", ".dat")
_TREE_AFTER_NAME = re.compile(r"(.*\.root(?:\.\d+)?(?:\?[^:]*)?) *: *(.+)", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    """``steps`` are the ranges of entries to read; None stands for all."""

    path: str
    dataset: str = "events"
    tree: str | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    steps: Steps | None = None


def _warn(message: str) -> None:
    warnings.warn(message, MassFitWarning, stacklevel=4)


def _locate(entry: str, folder: Path | None) -> list[Path]:
    """A relative entry of a list counts from the list's folder, and failing that from here."""
    path = Path(entry).expanduser()
    for option in [path] if folder is None else [folder / path, path]:
        if os.path.exists(option):  # noqa: PTH110 - Path.exists raises on an overlong name
            return [option]
        if matches := sorted(glob.glob(str(option), recursive=True)):  # noqa: PTH207
            return [Path(match) for match in matches if not is_own_output(match)]
    return []


def _split_tree(text: str, folder: Path | None) -> tuple[str, str | None]:
    """uproot's ``file.root:tree``, unless the colon is part of a file's name."""
    if is_remote(text) or not _locate(text, folder):
        if found := _TREE_AFTER_NAME.fullmatch(text):
            return found[1], found[2]
        name, _, tree = text.rpartition(":")
        if name and not is_remote(text) and _locate(name, folder):
            return name, tree
    return text, None


def _contents(path: Path, lists: tuple[Path, ...]) -> Iterator[Input]:
    name = path.name.lower().removesuffix(".gz")
    if path.resolve() in lists:
        raise InputError(f"{path}: the list includes itself")
    if path.is_dir():
        found, notes = event_files(path)
        if not found:
            raise InputError(f"{path}: the folder holds no ROOT, Parquet or Les Houches file")
        for note in notes:
            _warn(note)
        yield from (Input(str(file.resolve())) for file in found)
    elif name.endswith(".json"):
        yield from _fileset(read_json(path), str(path), path.parent, (*lists, path.resolve()))
    elif name.endswith(_LIST_SUFFIXES) and not kind_by_content(str(path)):
        yield from _listed(path, path.parent, (*lists, path.resolve()))
    else:
        yield Input(str(path.resolve()))


def _remote(url: str, lists: tuple[Path, ...]) -> Iterator[Input]:
    """The files that a URL stands for: itself, those of a list, or those of a pattern or a folder."""
    name, inside = url.lower().removesuffix(".gz"), (*lists, Path(url))
    if Path(url) in lists:
        raise InputError(f"{url}: the list includes itself")
    if "*" in url.partition("?")[0]:
        if not (found := matching(url)):
            raise InputError(f"{url}: no file matches")
        yield from (item for match in found for item in _remote(match, lists))
    elif name.endswith(".json"):
        yield from _fileset(read_json(url), url, None, inside)
    elif name.endswith(_LIST_SUFFIXES):
        yield from _listed(url, None, inside)
    elif kind_by_name(url) or url.startswith("http"):
        yield Input(url)
    else:
        below = [match for match in matching(f"{url.rstrip('/')}/**") if kind_by_name(match)]
        yield from map(Input, [match for match in below if "/failed/" not in match[len(url) - 1 :]] or [url])


def _listed(path: PathLike, folder: Path | None, lists: tuple[Path, ...]) -> Iterator[Input]:
    for line in read_text(path).splitlines():
        if (entry := line.strip().strip("\"'")) and not entry.startswith("#"):
            yield from _paths(entry, folder, lists)


def _paths(entry: Any, folder: Path | None = None, lists: tuple[Path, ...] = ()) -> Iterator[Input]:
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"{entry!r} is not a path")
    text = os.fspath(entry)
    if local := re.match("file:(//(localhost)?)?(?=/)", text):
        text = unquote(text[local.end() :])
    text, tree = _split_tree(text, folder)
    if is_remote(text):
        yield from (replace(item, tree=tree or item.tree) for item in _remote(text, lists))
        return
    found = _locate(text, folder)
    if not found and glob.has_magic(text):
        raise InputError(f"{text}: no file matches")
    for path in found or [(folder or Path()) / Path(text).expanduser()]:
        yield from (replace(item, tree=tree or item.tree) for item in _contents(path, lists))


def _steps(given: Any, origin: str) -> Steps | None:
    """Pairs of entries, or uproot's list of offsets."""
    if given is None:
        return None
    try:
        pairs = pairwise(given) if len(given) and not hasattr(given[0], "__len__") else given
        steps = tuple((index(start), index(stop)) for start, stop in pairs)
        if all(0 <= start <= stop for start, stop in steps):
            return steps
    except (TypeError, ValueError, KeyError):
        pass
    raise InputError(f"{origin}: steps look like [[0, 1000], [1000, 2000]], not {given!r}")


def _describes_file(name: Any, content: Any) -> bool:
    """As in uproot's ``{file: tree}``, against ``{dataset: files}``."""
    if isinstance(content, Mapping):
        return "object_path" in content
    return content is None or (
        isinstance(content, str) and bool(kind_by_name(str(name)) or Path(name).is_file())
    )


def _fileset(fileset: Any, origin: str, folder: Path | None, lists: tuple[Path, ...] = ()) -> Iterator[Input]:
    shape = (
        f'{origin}: a fileset looks like {{"dataset": ["a.root", ...]}} or {{"dataset": {{"files": ...}}}}'
    )
    fileset = fileset.model_dump() if hasattr(fileset, "model_dump") else fileset
    if not isinstance(fileset, Mapping):
        raise InputError(shape)
    if "files" in fileset and not _describes_file("", fileset["files"]) and "metadata" in fileset:
        fileset = {Input.dataset: fileset}
    elif fileset and all(_describes_file(*item) for item in fileset.items()):
        fileset = {Input.dataset: {"files": fileset}}
    for dataset, content in fileset.items():
        content = content.model_dump() if hasattr(content, "model_dump") else content
        described = content if isinstance(content, Mapping) and "files" in content else {"files": content}
        files = (
            [described["files"]] if isinstance(described["files"], str | os.PathLike) else described["files"]
        )
        if not isinstance(files, Mapping | list | tuple):
            raise InputError(shape)
        if not files:
            _warn(f"{origin}: the dataset {dataset!r} has no files.")
        for name in files:
            own = files[name] if isinstance(files, Mapping) else None
            if not isinstance(own, Mapping | str | None):
                raise InputError(shape)
            own = own if isinstance(own, Mapping) else {"object_path": own}
            for found in _paths(name, folder, lists):
                tree = own.get("object_path") or found.tree or described.get("treename")
                steps = _steps(own.get("steps"), origin)
                yield Input(found.path, dataset, tree, described.get("metadata") or {}, steps)


def expand(files: Files) -> list[Input]:
    """The inputs in the order given. Whether two are one file shows only once they are opened."""

    def is_fileset(entry: Any) -> bool:
        return isinstance(entry, Mapping) or hasattr(entry, "model_dump")

    entries: Any = [files] if isinstance(files, str | os.PathLike) or is_fileset(files) else files
    found = [
        item
        for entry in entries
        for item in (_fileset(entry, "the fileset", None) if is_fileset(entry) else _paths(entry))
    ]
    if not found:
        raise InputError("no input files were given")
    return found
