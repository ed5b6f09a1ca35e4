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

from coffea_massfit.files.addresses import is_remote, name_of, split_query
from coffea_massfit.files.ownership import kind_of
from coffea_massfit.files.reading import raw_stream, text_encoding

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
