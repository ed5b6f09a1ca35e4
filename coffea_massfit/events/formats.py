"""Opening ROOT, Parquet and Les Houches files, to read single branches of a range of entries."""

import hashlib
import re
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache, partial, reduce
from itertools import islice
from operator import getitem
from pathlib import Path
from typing import Any, cast

import awkward as ak
import numpy as np
import pyarrow.parquet as pq
import uproot
from coffea.nanoevents import NanoEventsFactory
from coffea.nanoevents.mapping import SimplePreloadedColumnSource

from coffea_massfit.errors import InputError, MassFitError, as_cause, first_line
from coffea_massfit.events import lhe
from coffea_massfit.events.inputs import is_own_output, kind_by_content, kind_by_name
from coffea_massfit.files.addresses import is_missing, is_remote, server_failure, waiting_for_server
from coffea_massfit.files.reading import raw_stream
from coffea_massfit.sample.normalisation import FileTotals, runs_of
from coffea_massfit.sample.particles import flatten


class Branches:
    """``Jet_pt``, ``Jet.pt`` and ``Jet/Jet.pt`` all name the same branch."""

    untouched: "Branches | None" = None  # the same chunk before a hook changed it

    def __init__(
        self,
        names: Iterable[str],
        read: Callable[[str], Any],
        length: int,
        metadata: Mapping[str, Any],
        notes: Iterable[str] = (),
    ):
        self.notes = tuple(notes)  # what the user should hear of how the file was read
        self._stored = {_plain(name): name for name in names}
        self._read = read
        self._length = length
        self._arrays: dict[str, Any] = {}
        self.metadata = metadata

    @classmethod
    def of_events(cls, events: Any, metadata: Mapping[str, Any]) -> "Branches":
        """From NanoEvents under any schema, or any awkward array of records."""
        return cls(_leaves(ak.to_layout(events)), partial(_leaf, events), len(events), metadata)

    @classmethod
    def of_lazy_events(cls, events: Any) -> "Branches":
        """From dask-awkward. Its branches stay lazy, and its length is unknown."""

        def leaves(array: Any) -> Iterator[str]:
            for field in array.fields:
                yield from [f"{field}{_NESTED}{name}" for name in array[field].fields] or [field]

        return cls(leaves(events), lambda name: reduce(getitem, name.split(_NESTED), events), 0, {})

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __contains__(self, name: str) -> bool:
        return _plain(name) in self._stored

    def __getitem__(self, name: str) -> Any:
        key = _plain(name)
        if key not in self._arrays:
            self._arrays[key] = self._read(self._stored[key])
        return self._arrays[key]


def _plain(name: str) -> str:
    return name.rsplit("/", 1)[-1].replace(".", "_").replace(_NESTED, "_")


_NESTED = "\x1f"  # between a collection and its field; a dot can be part of a field's own name


def _leaves(layout: Any) -> Iterator[str]:
    while not layout.is_record:
        layout = layout.content
    for field, content in zip(layout.fields, layout.contents):
        is_nested = content.fields and not content.is_union
        yield from (f"{field}{_NESTED}{name}" for name in _leaves(content)) if is_nested else (field,)


def _leaf(events: Any, name: str) -> Any:
    layout = ak.to_layout(events)
    for field in name.split(_NESTED):
        layout = layout[field]  # on layouts: wrapping each step as an array would cost more than the cut
    return layout


_BOOKKEEPING = {"Runs", "LuminosityBlocks", "MetaData", "ParameterSets"}
_READERS = re.compile(r"\b(uproot|pyarrow|cramjam|lz4|zlib|gzip|lzma|bz2)\b")
_SAMPLED_BYTES = 1 << 16


class InputFile(ABC):
    """``identity`` follows the content: it is the same for a copy under another name."""

    n_entries: int
    identity: str
    tree: str | None = None
    is_splittable = True

    def totals(self) -> FileTotals:
        return FileTotals(self.n_entries, {})

    @abstractmethod
    def branches(self, start: int, stop: int, metadata: Mapping[str, Any]) -> Branches: ...

    def nanoevents(self, start: int, stop: int, metadata: Mapping[str, Any], schema: Any) -> Any:
        """The form that a user's hook expects, from plain copies of every numeric branch."""
        branches, columns = self.branches(start, stop, metadata), {}
        for name in branches:
            array = ak.Array(branches[name])
            if array.ndim > 2 or array.fields or "string" in str(array.type) or "bytes" in str(array.type):
                continue
            _, counts, content = flatten(ak.to_packed(array))
            columns[name] = ak.Array(content) if array.ndim == 1 else ak.unflatten(content, counts)
            if array.ndim == 2 and "_" in name:
                columns.setdefault(f"n{name.split('_')[0]}", ak.Array(counts))
        source = SimplePreloadedColumnSource(columns, self.identity, stop - start, "Events")
        return NanoEventsFactory.from_preloaded(source, schemaclass=schema, metadata=dict(metadata)).events()


class _RootFile(InputFile):
    _tree: Any

    def __init__(self, path: str, tree: str | None, stack: ExitStack) -> None:
        # A colon in a local name would otherwise be read as the start of an object's path.
        source = {path: None} if is_remote(path) else Path(path)
        self._file = stack.enter_context(uproot.open(source, array_cache=None))
        classes = self._file.classnames(cycle=False)
        trees = [
            name
            for name, kind in classes.items()
            if kind.startswith(("TTree", "TNtuple")) or "RNTuple" in kind
        ]
        of_events = [name for name in trees if name not in _BOOKKEEPING]
        usual = of_events[0] if len(of_events) == 1 else "Events"
        spelling = re.sub("/+", "/", (tree or usual).strip().replace(":", "/")).strip("/")
        self.tree, self.identity = spelling.partition(";")[0], str(self._file.file.uuid)
        if self.tree not in trees:
            if trees and not of_events and self.tree == usual:  # a skim that kept nothing
                self._tree, self.n_entries = {}, 0
                return
            raise InputError(f"no tree {self.tree!r}; it has {', '.join(trees) or 'none'}")
        if spelling not in self._file:
            raise InputError(f"no tree {spelling!r}; it has {', '.join(self._file.keys())}")
        self._tree = self._file[spelling]
        self.n_entries = int(self._tree.num_entries)
        self.identity += f":{self.tree}" * (self.tree != usual)

    def totals(self) -> FileTotals:
        return FileTotals(self.n_entries, runs_of(self._file))

    def branches(self, start: int, stop: int, metadata: Mapping[str, Any]) -> Branches:
        def read(name: str) -> Any:
            return self._tree[name].array(entry_start=start, entry_stop=stop)

        return Branches(self._tree.keys(), read, stop - start, metadata)

    def nanoevents(self, start: int, stop: int, metadata: Mapping[str, Any], schema: Any) -> Any:
        """Read lazily, if the file counts its collections as the schema expects."""
        names = set(self._tree.keys())
        if any(f"{kind}_pt" in names and f"n{kind}" not in names for kind in ("Jet", "Electron", "Muon")):
            return super().nanoevents(start, stop, metadata, schema)
        return NanoEventsFactory.from_root(
            self._file,
            treepath=self.tree,
            mode="virtual",
            entry_start=start,
            entry_stop=stop,
            schemaclass=schema,
            metadata=dict(metadata),
        ).events()


class _ParquetFile(InputFile):
    def __init__(self, path: str, stack: ExitStack) -> None:
        stream = stack.enter_context(raw_stream(path))
        self.identity = _content_digest(stream)
        self._file = pq.ParquetFile(stream)
        sizes = [self._file.metadata.row_group(k).num_rows for k in range(self._file.num_row_groups)]
        self._bounds = np.cumsum([0, *sizes])
        self.n_entries = int(self._bounds[-1])

    def _read(self, start: int, stop: int, name: str) -> Any:
        groups = np.flatnonzero((self._bounds[1:] > start) & (self._bounds[:-1] < stop))
        table = self._file.read_row_groups(groups.tolist(), columns=[name], use_threads=False)
        first = start - self._bounds[groups[0]] if len(groups) else 0
        column = ak.from_arrow(table.column(0).slice(first, stop - start).combine_chunks())
        while column.fields:
            column = column[column.fields[0]]
        return column

    def branches(self, start: int, stop: int, metadata: Mapping[str, Any]) -> Branches:
        schema = self._file.schema
        leaves = (schema.column(k).path for k in range(len(schema)))
        paths = {
            re.sub(r"\.(list|bag)\.(item|element|array(_element)?)\b", "", path): path for path in leaves
        }
        return Branches(paths, lambda name: self._read(start, stop, paths[name]), stop - start, metadata)


class _LesHouchesFile(InputFile):
    """Text, so it can only be read from the top and in order."""

    is_splittable = False

    def __init__(self, path: str, stack: ExitStack, invisible: tuple[int, ...]) -> None:
        self._invisible = invisible
        with raw_stream(path) as stream:
            self.identity = _content_digest(stream)
        self.n_entries, self._position = sum(1 for _ in lhe.read_events(path)), 0
        self._events = stack.enter_context(closing(cast(Any, lhe.read_events(path))))

    def branches(self, start: int, stop: int, metadata: Mapping[str, Any]) -> Branches:
        events = islice(self._events, start - self._position, stop - self._position)
        columns, notes = lhe.as_nanoaod(events, start, self._invisible)
        self._position = stop
        return Branches(columns, columns.__getitem__, stop - start, metadata, notes)


def _content_digest(stream: Any) -> str:
    size = stream.seek(0, 2)
    digest = hashlib.sha256(str(size).encode())
    for position in (0, size // 2, max(size - _SAMPLED_BYTES, 0)):
        stream.seek(position)
        digest.update(stream.read(_SAMPLED_BYTES))
    return digest.hexdigest()[:32]


def _open(path: str, tree: str | None, invisible: tuple[int, ...], stack: ExitStack) -> InputFile:
    kind = kind_by_name(path)
    if is_remote(path):  # asking costs a round trip, so a telling name is believed
        kind = kind or kind_by_content(path) or "root"
    else:
        if not Path(path).is_file():
            raise InputError("no such file")
        with raw_stream(path) as stream:
            if not stream.read(1):
                raise InputError("the file is empty (0 bytes)")
        kind = kind_by_content(path) or ("lhe" if kind == "lhe" else None)
    if kind is None:
        raise InputError("not a ROOT, Parquet or Les Houches file")
    if kind == "parquet" and is_own_output(path):
        raise InputError(
            "this is an output of coffea-massfit, not an ntuple; massfit fit takes a saved sample"
        )
    if kind == "root":
        return _RootFile(path, tree, stack)
    return _ParquetFile(path, stack) if kind == "parquet" else _LesHouchesFile(path, stack, invisible)


def _is_damage(error: Exception) -> bool:
    """Each decompressor and parser has error types of its own, so this goes by where it was raised."""
    places = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
    innermost = max(k for k, place in enumerate(places) if place.startswith(str(Path(__file__).parents[2])))
    is_unsupported = (
        isinstance(error, NotImplementedError | TypeError) or "Interpretation" in type(error).__name__
    )
    return not is_unsupported and bool(
        _READERS.search(" ".join([type(error).__module__, *places[innermost + 1 :]]))
    )


@contextmanager
def open_input(path: str, tree: str | None = None, invisible: tuple[int, ...] = ()) -> Iterator[InputFile]:
    """Any failure, on opening or on reading, becomes an ``InputError`` that names the file.

    ``invisible`` are those of ``Ntuple``.
    """
    try:
        with ExitStack() as stack:
            with waiting_for_server(path):
                file = _open(path, tree, invisible, stack)
            yield file
    except InputError as error:
        raise InputError(f"{path}: {error}") from as_cause(error, path)
    except Exception as error:
        if isinstance(error, MassFitError | MemoryError):
            raise
        if failure := server_failure(error):
            raise InputError(f"{path}: cannot be opened: {failure}") from as_cause(error, path)
        if is_missing(error):
            raise InputError(f"{path}: no such file") from as_cause(error, path)
        is_unreachable = isinstance(error, OSError) and "did not open" in str(error)  # XRootD's words
        if is_unreachable or isinstance(
            error, PermissionError | ConnectionError | TimeoutError | ImportError
        ):
            raise InputError(f"{path}: cannot be opened: {first_line(error)}") from as_cause(error, path)
        what = "truncated or damaged" if _is_damage(error) else "its content is of a form that cannot be used"
        raise InputError(f"{path}: {what} ({type(error).__name__}: {first_line(error)})") from as_cause(
            error, path
        )


@lru_cache(maxsize=16)
def _totals(path: str, tree: str | None, stamp: object) -> tuple[FileTotals, str] | None:
    try:
        with open_input(path, tree) as file:
            return file.totals(), file.identity
    except InputError:
        return None


def totals_of(path: str, tree: str | None) -> tuple[FileTotals, str] | None:
    """With the identity, for a file that coffea has opened; None if it cannot be opened again."""
    stamp = Path(path).stat().st_mtime_ns if not is_remote(path) and Path(path).is_file() else None
    return _totals(path, tree, stamp)
