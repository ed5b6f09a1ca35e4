"""Awkward arrays of any layout and type, as plain numbers."""

from typing import Any

import awkward as ak
import numpy as np

from coffea_massfit.errors import HAS_AWKWARD_2
from coffea_massfit.kinematics.compiling import Array


def _filled(array: Any) -> Array:
    """None becomes NaN, and stays in its place."""
    values = ak.to_numpy(array)
    if np.ma.is_masked(values):
        return np.asarray(values.astype(float).filled(np.nan))
    return np.asarray(np.ma.getdata(values))


def flatten(jagged: Any, rows: Array | slice = slice(None)) -> tuple[Array, Array, Array]:
    """The start and length of the lists at ``rows``, and the flat content. Scalars are lists of one."""
    layout = ak.to_layout(jagged)
    if HAS_AWKWARD_2 and isinstance(layout, ak.contents.ListOffsetArray) and layout.content.is_numpy:
        offsets = np.asarray(layout.offsets.data)
        return offsets[:-1][rows], offsets[1:][rows] - offsets[:-1][rows], np.asarray(layout.content.data)
    if layout.purelist_depth == 1:
        content = np.asarray(layout.data) if HAS_AWKWARD_2 and layout.is_numpy else _filled(ak.Array(layout))
        starts = np.arange(len(content))[rows] if isinstance(rows, slice) else rows
        return starts, np.ones(len(starts), np.int64), content
    array = ak.Array(layout)
    counts = ak.to_numpy(ak.fill_none(ak.num(array), 0))
    return (np.cumsum(counts) - counts)[rows], counts[rows], _filled(ak.flatten(array))


def _signed(content: Array) -> Array:
    """A −1 that was stored without a sign has wrapped round."""
    return content.view(f"i{content.itemsize}") if content.dtype.kind == "u" else content


def _meaning(content: Array, role: str) -> Array:
    if role == "charge" and content.dtype.kind in "bu":  # true for positive
        return np.where(_signed(content) > 0, 1, -1)
    if role == "id" and content.dtype == bool:  # passes any level, and has every bit of a mask
        return content * 63
    return _signed(content) if role == "pdg_id" else content


def padded(jagged: Any, rows: Array, role: str = "") -> tuple[Array, Array]:
    """The lists at ``rows`` as a float64 rectangle, and which of its cells are real."""
    starts, counts, content = flatten(jagged, rows)
    places = np.arange(counts.max(initial=1))
    present = places < counts[:, None]
    values = np.zeros(present.shape)
    values[present] = _meaning(content[(starts[:, None] + places)[present]], role)
    return values, present


def unwrapped(numbers: Array) -> Array:
    """Run and event numbers that overflowed a signed type. An unknown one is 0."""
    if numbers.dtype.kind == "f":
        numbers = np.nan_to_num(numbers, posinf=0, neginf=0).astype(np.int64)
    if numbers.dtype.kind == "i":
        is_wrapped = (numbers < 0) & (numbers >= -(2**31))
        return np.where(is_wrapped, numbers.astype(np.uint32), numbers.astype(np.uint64))
    return numbers
