"""Telling what a file is from its content, whatever its name."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal

from coffea_massfit.files import is_remote, text_encoding

Kind = Literal["root", "parquet", "lhe"]

_BY_NAME = re.compile(r"\.(root|parquet|lhe)f?(\.(\d+|gz|bz2|xz))*(\?.*)?$", re.IGNORECASE)
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_HEAD = 1 << 16


def kind_by_name(path: str) -> str | None:
    """Also for names from the grid, such as ``a.root.1``."""
    found = _BY_NAME.search(path)
    return found[1].lower() if found else None


@contextmanager
def raw_stream(path: str) -> Iterator[Any]:
    import fsspec

    with fsspec.open(path) if is_remote(path) else Path(path).open("rb") as stream:
        yield stream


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
    import pyarrow.parquet as pq
    import uproot

    from coffea_massfit.sample.records.storage import is_sample

    kind, names = kind_by_content(path), set[str]()
    try:
        if kind == "parquet":
            names = {*pq.read_schema(path).names}
        elif kind == "root" and Path(path).stat().st_size < 1e8:  # spares opening a large ntuple twice
            with uproot.open(Path(path)) as file:
                names = {name.removesuffix("_N_px") for name in file["Events"].keys(filter_name="c*")}
    except Exception:  # reading it will say what is wrong
        return False
    return {"cost", "chain1", "chain2"} <= names or (kind == "parquet" and is_sample(path))
