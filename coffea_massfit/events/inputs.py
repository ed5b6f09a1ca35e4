"""From paths, globs, folders, text lists and filesets to one list of files."""

import bz2
import glob
import gzip
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from operator import index
from pathlib import Path
from typing import Any, Literal

from coffea_massfit.errors import InputError, MassFitWarning
from coffea_massfit.files.addresses import (
    DEEPEST,
    PathLike,
    beside,
    inside,
    is_remote,
    localised,
    matching,
    name_of,
    names_below,
    split_query,
)
from coffea_massfit.files.reading import raw_stream, read_json, read_text, text_encoding
from coffea_massfit.files.writing import kind_of
from coffea_massfit.settings.base import choose
from coffea_massfit.text import without_secrets

Kind = Literal["root", "parquet", "lhe"]

_BY_NAME = re.compile(r"\.(root|parquet|lhe)f?(\.(\d+|gz|bz2|xz))*$", re.IGNORECASE)
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_HEAD = 1 << 16


def kind_by_name(path: str) -> str | None:
    """Also for names from the grid, such as ``a.root.1``."""
    found = _BY_NAME.search(split_query(path)[0])
    return found[1].lower() if found else None


@contextmanager
def decompressed(path: str) -> Iterator[Any]:
    with ExitStack() as stack:
        stream = stack.enter_context(raw_stream(path))
        head = stream.read(6)
        stream.seek(0)
        for mark, opener in _DECOMPRESSORS.items():
            if head.startswith(mark):
                stream = stack.enter_context(opener(stream))
        yield stream


def kind_by_content(path: str) -> Kind | None:
    try:
        with raw_stream(path) as stream:
            head = stream.read(5)
        if head == b"root\0":  # the top byte of the version, which no list of root:// names has
            return "root"
        if head.startswith(b"PAR1"):
            return "parquet"
        with decompressed(path) as stream:
            head = stream.read(_HEAD)
    except (OSError, EOFError, lzma.LZMAError, ValueError, zlib.error):
        return None
    text = head.decode(text_encoding(head), "replace") if head else ""
    return (
        "lhe" if re.search(r"^\W*(<\?.*>\s*)?<LesHouchesEvents", text, re.IGNORECASE | re.MULTILINE) else None
    )


def is_own_output(path: str) -> bool:
    """A saved sample, or exported events."""
    # A large ntuple is not opened twice for this, nor a remote one under another name than a run gives.
    is_large = (
        name_of(path).name != "events.root"
        if is_remote(path)
        else Path(path).is_file() and Path(path).stat().st_size > 1e8
    )
    if is_large and (kind_by_name(path) or kind_by_content(path)) != "parquet":
        return False
    return kind_of(path) in ("sample", "export of events")


_NAMED = 20


def _walk(folder: Path) -> Iterator[Path]:
    """Every file below, through links to folders too, each of which is entered once."""
    entered = {folder.resolve()}
    for parent, folders, files in os.walk(folder, followlinks=True, onerror=_refuse):
        if len(Path(parent).relative_to(folder).parts) > DEEPEST:
            raise InputError(f"{folder}: its folders are nested too deeply, beyond {DEEPEST} levels")
        for name in sorted(folders):
            target = Path(parent, name).resolve()
            if target in entered:
                folders.remove(name)
            entered.add(target)
        folders.sort()
        yield from (Path(parent, name) for name in files)


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename}: cannot be read: {error.strerror}")


def _contents(folder: str) -> Iterator[tuple[str, tuple[str, ...], bool]]:
    """Each file's path or address, the parts of its name within the folder, and whether it holds events."""
    if is_remote(folder):
        for name in names_below(folder):
            url = inside(folder, name)
            yield url, tuple(name.split("/")), bool(kind_by_name(url) or kind_by_content(url))
    else:
        for path in sorted(_walk(Path(folder))):
            has_events = path.is_file() and kind_by_content(str(path)) is not None
            yield str(path), path.relative_to(folder).parts, has_events


def event_files(folder: str) -> tuple[list[str], list[str]]:
    """The files to read in a local or a remote folder, and a warning that names the rest."""
    found, left_out = [], []
    for path, inner, has_events in _contents(folder):
        is_hidden = any(part.startswith(".") for part in inner)
        # Neither the product's own output nor macOS's ._ twins are worth a word.
        if is_own_output(path) if has_events else is_hidden or kind_of(path):
            continue
        # CRAB keeps the output of jobs that it ran again under failed/.
        if (has_events or kind_by_name(path)) and not (is_hidden or "failed" in inner[:-1]):
            found.append(path)
        else:
            left_out.append("/".join(inner))
    more = f" and {len(left_out) - _NAMED} more" * (len(left_out) > _NAMED)
    note = (
        f"{folder}: left out, as hidden, under failed/, or not ROOT, Parquet or Les Houches files: "
        f"{', '.join(left_out[:_NAMED])}{more}."
    )
    return found, [note] * bool(left_out)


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


def _inputs_at(path: str, lists: tuple[str, ...]) -> Iterator[Input]:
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
        yield from (replace(item, tree=tree or item.tree) for item in _inputs_at(path, lists))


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
            listed = files[name] if isinstance(files, Mapping) else None
            if not isinstance(listed, Mapping | str | None):
                raise InputError(shape)
            listed = listed if isinstance(listed, Mapping) else {"object_path": listed}
            for found in _paths(name, path, lists):
                tree = listed.get("object_path") or found.tree or described.get("treename")
                steps = _steps(listed.get("steps"), origin)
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
