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

from coffea_massfit.errors import InputError, MassFitWarning
from coffea_massfit.events.io.folders import event_files
from coffea_massfit.events.io.sniffing import is_own_output, kind_by_content, kind_by_name
from coffea_massfit.files.addresses import (
    DEEPEST,
    PathLike,
    beside,
    is_remote,
    localised,
    matching,
    name_of,
    split_query,
)
from coffea_massfit.files.reading import read_json, read_text
from coffea_massfit.settings.base import choose
from coffea_massfit.text import without_secrets

Files = PathLike | Iterable[PathLike | Mapping[str, Any]] | Mapping[str, Any]
Steps = tuple[tuple[int, int], ...]

_LIST_SUFFIXES = (".txt", ".list", ".lst", ".dat")
_TREE_AFTER_NAME = re.compile(r"(.*\.root(?:\.\d+)?) *: *(.+)", re.IGNORECASE)
USUAL_TREES = (
    "Events",
    "Delphes",
    "CollectionTree",
    "TreeMaker2/PreSelection",
    "mini",
    "analysis",
    "nominal",
)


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


def _locate(entry: str, listed_in: str | None) -> list[Path]:
    """A relative entry of a list counts from the list's folder, and failing that from here."""
    path = Path(entry).expanduser()
    for option in [path] if listed_in is None else [Path(beside(listed_in, entry)), path]:
        if os.path.exists(option):  # noqa: PTH110 - Path.exists raises on an overlong name
            return [option]
        if matches := matching(str(option)):
            return [Path(match) for match in matches if not is_own_output(match)]
    return []


def _split_tree(text: str, listed_in: str | None) -> tuple[str, str | None]:
    """uproot's ``file.root:tree``, unless the colon is part of a file's name or of a token."""
    base, query = split_query(text)
    if is_remote(text) or not _locate(text, listed_in):
        if found := _TREE_AFTER_NAME.fullmatch(base):
            return found[1] + query, found[2]
        name, _, tree = text.rpartition(":")
        if name and (bool(query) and tree in USUAL_TREES if is_remote(text) else _locate(name, listed_in)):
            return name, tree
    return text, None


def _of_folder(folder: str) -> list[Input]:
    found, notes = event_files(folder)
    if not found and (notes or not is_remote(folder)):
        raise InputError(f"{folder}: the folder holds no ROOT, Parquet or Les Houches file")
    for note in notes:
        _warn(note)
    return [Input(path if is_remote(path) else str(Path(path).resolve())) for path in found]


def _contents(path: str, lists: tuple[str, ...]) -> Iterator[Input]:
    """The files that a path or an address stands for: itself, or those of a list or a folder."""
    name = name_of(path).name.lower().removesuffix(".gz")
    place = path if is_remote(path) else str(Path(path).resolve())
    if place in lists:
        raise InputError(f"{path}: the list includes itself")
    if len(lists) > DEEPEST:
        raise InputError(f"{lists[0]}: its lists are nested too deeply, beyond {DEEPEST} levels")
    if not is_remote(path) and Path(path).is_dir():
        yield from _of_folder(path)
    elif name.endswith(".json"):
        yield from _fileset(read_json(path), path, (*lists, place))
    elif name.endswith(_LIST_SUFFIXES) and not kind_by_content(path):
        for line in read_text(path).splitlines():
            if (entry := line.strip().strip("\"'")) and not entry.startswith("#"):
                yield from _paths(entry, path, (*lists, place))
    elif is_remote(path) and not kind_by_name(path) and not kind_by_content(path):
        yield from _of_folder(path) or [Input(path)]
    else:
        yield Input(place)


def _paths(entry: Any, listed_in: str | None = None, lists: tuple[str, ...] = ()) -> Iterator[Input]:
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"{entry!r} is not a path")
    text = localised(entry)
    if listed_in is not None and is_remote(listed_in):
        text, listed_in = beside(listed_in, text), None
    text, tree = _split_tree(text, listed_in)
    if is_remote(text):
        is_pattern = "*" in split_query(text)[0]
        found = [match for match in matching(text) if not is_own_output(match)]
    else:
        is_pattern, found = glob.has_magic(text), list(map(str, _locate(text, listed_in)))
    if is_pattern and not found:
        raise InputError(f"{text}: no file matches")
    for path in found or [beside(listed_in or "", text)]:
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


def _fileset(fileset: Any, path: str | None = None, lists: tuple[str, ...] = ()) -> Iterator[Input]:
    """``path`` is its file, if it has one."""
    origin = path or "the fileset"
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
            for found in _paths(name, path, lists):
                tree = own.get("object_path") or found.tree or described.get("treename")
                steps = _steps(own.get("steps"), origin)
                yield Input(
                    found.path, without_secrets(str(dataset)), tree, described.get("metadata") or {}, steps
                )


def expand(files: Files) -> list[Input]:
    """The inputs in the order given. Whether two are one file shows only once they are opened."""

    def is_fileset(entry: Any) -> bool:
        return isinstance(entry, Mapping) or hasattr(entry, "model_dump")

    entries: Any = [files] if isinstance(files, str | os.PathLike) or is_fileset(files) else files
    found = [
        item
        for entry in entries
        for item in (
            [entry] if isinstance(entry, Input) else _fileset(entry) if is_fileset(entry) else _paths(entry)
        )
    ]
    if not found:
        raise InputError("no input files were given")
    return found


def of_datasets(files: Files, datasets: Iterable[str]) -> list[Input]:
    """The inputs of these ``datasets`` alone."""
    found = expand(files)
    wanted = {choose("dataset", name, dict.fromkeys(file.dataset for file in found)) for name in datasets}
    return [file for file in found if file.dataset in wanted]
