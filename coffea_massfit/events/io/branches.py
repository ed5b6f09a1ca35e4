"""One view of a chunk of events, whatever holds it: branches by name, read on first use."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial, reduce
from operator import getitem
from typing import Any

import awkward as ak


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
