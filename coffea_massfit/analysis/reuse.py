"""Saved work is used again only if all that it came from is unchanged."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from numbers import Number
from typing import Any

import cloudpickle
import numpy as np

from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.records.columns import CANDIDATE_FIELDS
from coffea_massfit.settings.base import Settings
from coffea_massfit.version import __version__


def _parts(value: Any) -> Iterator[bytes]:
    """The content of a value, which is the same in every process."""
    yield type(value).__name__.encode()
    if isinstance(value, Sample):
        arrays = {
            name: array for name, array in columns_of(value).arrays().items() if name not in CANDIDATE_FIELDS
        }
        sources = [replace(source, path="") for source in history_of(value).sources]
        yield from _parts([recipe_of(value), arrays, sources, bool(value.cutflow)])
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, Settings):
        yield from _parts(dict(value))
    elif is_dataclass(value):
        yield from _parts([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping | set | frozenset | list | tuple):
        items = (
            value.items()
            if isinstance(value, Mapping)
            else sorted(value)
            if isinstance(value, set | frozenset)
            else value
        )
        yield str(len(value)).encode()
        yield from (part for item in items for part in _parts(item))
    elif value is None or isinstance(value, str | Number):
        yield ascii(value).encode()
    else:  # a user's own model
        yield cloudpickle.dumps(value)


def digest_of(*values: Any) -> str:
    """A checksum that changes with the release, and with any event, weight or setting in the ``values``."""
    digest = hashlib.sha256(__version__.encode())
    for part in _parts(values):
        digest.update(part)
    return digest.hexdigest()
