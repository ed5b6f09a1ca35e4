"""Opening ROOT, Parquet and Les Houches files, to read single branches of a range of entries."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import awkward as ak
import fsspec
import numpy as np
import pyarrow.parquet as pq
import uproot
from coffea.nanoevents import NanoEventsFactory

from coffea_massfit.errors import InputError, MassFitError, first_line
from coffea_massfit.events import lhe
from coffea_massfit.events.branches import Branches

_SAMPLED_BYTES = 1 << 16


class InputFile(ABC):
    """``identity`` follows the content: it is the same for a copy under another name."""

    n_entries: int
    identity: str
    tree: str | None = None
    is_splittable = True

    @abstractmethod
    def branches(self, start: int, stop: int, metadata: Mapping[str, Any]) -> Branches: ...

    def nanoevents(self, start: int, stop: int, metadata: Mapping[str, Any], schema: Any) -> Any:
        """The form that a user's hook expects."""
        options = {
            "entry_start": start,
            "entry_stop": stop,
            "schemaclass": schema,
            "metadata": dict(metadata),
        }
        return self._factory(mode="virtual", **options).events()

    def _factory(self, **options: Any) -> Any:
        raise InputError("a hook needs ROOT or Parquet input")


class _RootFile(InputFile):
    def __init__(self, path: str, tree: str | None, stack: ExitStack) -> None:
        # A colon in a local name would otherwise be read as the start of an object's path.
        source = {path: None} if is_remote(path) else Path(path)
        self._file = stack.enter_context(uproot.open(source, array_cache=None))
        classes = self._file.classnames(cycle=False)
        trees = [name for name, kind in classes.items() if kind in ("TTree", "TNtuple") or "RNTuple" in kind]
        self.tree = tree or (trees[0] if len(trees) == 1 else "Events")
        if self.tree not in trees:
            raise InputError(f"no tree {self.tree!r}; it has {', '.join(trees) or 'none'}")
        self._tree = self._file[self.tree]
        self.n_entries = int(self._tree.num_entries)
        self.identity = str(self._file.file.uuid)

    def branches(self, start: int, stop: int, metadata: Mapping[str, Any]) -> Branches:
        def read(name: str) -> Any:
            return self._tree[name].array(entry_start=start, entry_stop=stop)

        return Branches(self._tree.keys(), read, stop - start, metadata)

    def _factory(self, **options: Any) -> Any:
        return NanoEventsFactory.from_root(self._file, treepath=self.tree, **options)


class _ParquetFile(InputFile):
    def __init__(self, path: str, stack: ExitStack) -> None:
        stream = stack.enter_context(fsspec.open(path).open() if is_remote(path) else Path(path).open("rb"))  # noqa: SIM115
        self.identity = _content_digest(stream)
        self._file = pq.ParquetFile(stream)
        sizes = [self._file.metadata.row_group(k).num_rows for k in range(self._file.num_row_groups)]
        self._bounds = np.cumsum([0, *sizes])
        self.n_entries = int(self._bounds[-1])

    def _read(self, start: int, stop: int, name: str) -> Any:
        groups = np.flatnonzero((self._bounds[1:] > start) & (self._bounds[:-1] < stop))
        table = self._file.read_row_groups(groups.tolist(), columns=[name], use_threads=False)
        column = ak.from_arrow(table.column(0).slice(start - self._bounds[groups[0]], stop - start))
        return column[column.fields[0]] if column.fields else column

    def branches(self, start: int, stop: int, metadata: Mapping[str, Any]) -> Branches:
        schema = self._file.schema
        leaves = (schema.column(k).path for k in range(len(schema)))
        paths = {path.replace(".list.item", "").replace(".list.element", ""): path for path in leaves}
        return Branches(paths, lambda name: self._read(start, stop, paths[name]), stop - start, metadata)

    def _factory(self, **options: Any) -> Any:
        return NanoEventsFactory.from_parquet(self._file, **options)


class _LesHouchesFile(InputFile):
    """Text, so it can only be read from the top and in order."""

    is_splittable = False

    def __init__(self, path: str, stack: ExitStack) -> None:
        with Path(path).open("rb") as stream:
            self.identity = _content_digest(stream)
        self.n_entries, self._events = stack.enter_context(lhe.open_events(path))

    def branches(self, start: int, stop: int, metadata: Mapping[str, Any]) -> Branches:
        columns = lhe.as_nanoaod(islice(self._events, stop - start), start)
        return Branches(columns, columns.__getitem__, stop - start, metadata)


def is_remote(path: str) -> bool:
    return "://" in path


def _content_digest(stream: Any) -> str:
    size = stream.seek(0, 2)
    digest = hashlib.sha256(str(size).encode())
    for position in (0, size // 2, max(size - _SAMPLED_BYTES, 0)):
        stream.seek(position)
        digest.update(stream.read(_SAMPLED_BYTES))
    return digest.hexdigest()[:32]


def _opener(path: str, tree: str | None, stack: ExitStack) -> Any:
    name, head = path.lower(), b""
    if not is_remote(path):
        if not Path(path).is_file():
            raise InputError("no such file")
        with Path(path).open("rb") as stream:
            head = stream.read(4)
    if head == b"PAR1" or (is_remote(path) and name.endswith(".parquet")):
        return partial(_ParquetFile, path, stack)
    if name.endswith((".lhe", ".lhe.gz")):
        return partial(_LesHouchesFile, path, stack)
    if head == b"root" or is_remote(path):
        return partial(_RootFile, path, tree, stack)
    raise InputError("not a ROOT, Parquet or Les Houches file" if head else "the file is empty (0 bytes)")


@contextmanager
def open_input(path: str, tree: str | None = None) -> Iterator[InputFile]:
    """Any failure, on opening or on reading, becomes an ``InputError`` that names the file."""
    try:
        with ExitStack() as stack:
            yield _opener(path, tree, stack)()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (FileNotFoundError, PermissionError, ConnectionError, ImportError) as error:
        raise InputError(f"{path}: cannot be opened: {first_line(error)}") from error
    except Exception as error:  # each decompressor and parser has error types of its own
        if isinstance(error, MassFitError | MemoryError):
            raise
        raise InputError(
            f"{path}: truncated or damaged ({type(error).__name__}: {first_line(error)})"
        ) from error
