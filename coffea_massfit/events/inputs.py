"""From paths, globs, folders, text lists and filesets to one list of files."""

import glob
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from coffea_massfit.errors import InputError, MassFitWarning
from coffea_massfit.events.formats import is_remote
from coffea_massfit.files import PathLike, read_json, read_text

Files = PathLike | Iterable[PathLike] | Mapping[str, Any]

_DATA_SUFFIXES = (".root", ".parquet", ".lhe", ".lhe.gz")
_LIST_SUFFIXES = (".txt", ".list", ".lst", ".dat")
_DEFAULT_DATASET = "events"


@dataclass(frozen=True)
class Input:
    path: str
    dataset: str = _DEFAULT_DATASET
    tree: str | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)


def _locate(entry: str, folder: Path | None) -> list[str]:
    """A relative entry of a list counts from the list's folder, and failing that from here."""
    path = Path(entry).expanduser()
    options = [path] if folder is None else [folder / path, path]
    for option in options:
        if option.exists():
            return [str(option)]
        if matches := sorted(glob.glob(str(option), recursive=True)):  # noqa: PTH207
            return matches
    if glob.has_magic(entry):
        raise InputError(f"{entry}: no file matches")
    return [str(options[0])]


def _paths(entry: PathLike, folder: Path | None = None, lists: tuple[Path, ...] = ()) -> Iterator[Input]:
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"{entry!r} is not a path")
    text = os.fspath(entry)
    if is_remote(text):
        yield Input(text)
        return
    for path in map(Path, _locate(text, folder)):
        if path.resolve() in lists:
            raise InputError(f"{path}: the list includes itself")
        if path.is_dir():
            found = sorted(p for p in path.rglob("*") if p.name.lower().endswith(_DATA_SUFFIXES))
            # Hidden files are other programs' litter, such as macOS's ._ twins.
            found = [p for p in found if not any(part.startswith(".") for part in p.relative_to(path).parts)]
            if not found:
                raise InputError(f"{path}: the folder holds no {', '.join(_DATA_SUFFIXES)} file")
            yield from (Input(str(file.resolve())) for file in found)
        elif path.suffix.lower() == ".json":
            yield from _fileset(read_json(path), str(path), path.parent)
        elif path.suffix.lower() in _LIST_SUFFIXES:
            for line in read_text(path).splitlines():
                if (name := line.strip().strip("\"'")) and not name.startswith("#"):
                    yield from _paths(name, path.parent, (*lists, path.resolve()))
        else:
            yield Input(str(path.resolve()))


def _fileset(fileset: Any, origin: str, folder: Path | None) -> Iterator[Input]:
    shape = (
        f'{origin}: a fileset looks like {{"dataset": ["file.root", ...]}} or {{"dataset": {{"files": ...}}}}'
    )
    if not isinstance(fileset, Mapping):
        raise InputError(shape)
    for dataset, content in fileset.items():
        described = content if isinstance(content, Mapping) else {"files": content}
        files = described.get("files")
        if not isinstance(files, Mapping | list | tuple):
            raise InputError(shape)
        for name in files:
            tree = files[name] if isinstance(files, Mapping) else None
            tree = tree.get("object_path") if isinstance(tree, Mapping) else tree
            for found in _paths(name, folder):
                yield Input(
                    found.path, dataset, tree or described.get("treename"), described.get("metadata") or {}
                )


def expand(files: Files) -> list[Input]:
    """The inputs in the order given, each once."""
    if isinstance(files, Mapping):
        found = list(_fileset(files, "the fileset", None))
    else:
        entries = [files] if isinstance(files, str | os.PathLike) else files
        found = [item for entry in entries for item in _paths(entry)]
    unique: dict[tuple[str, str | None], Input] = {}
    for item in found:
        if unique.setdefault((item.path, item.tree), item) is not item:
            warnings.warn(
                f"{item.path} is listed more than once, and is read once.", MassFitWarning, stacklevel=3
            )
    if not unique:
        raise InputError("no input files were given")
    return list(unique.values())
