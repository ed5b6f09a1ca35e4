"""Collections of objects as padded arrays, from awkward arrays of any layout, unit and placeholder."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from coffea_massfit.errors import HAS_AWKWARD_2
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse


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


_LARGE = 99.0  # no η, φ, charge, id or tagger's score comes near


def is_padding(values: Mapping[str, Array]) -> Array:
    """Per object, or for the MET. One NaN among numbers is not padding, but damage."""
    if "pt" not in values:
        parts = np.stack([values[role] for role in ("px", "py", "pz") if role in values])
        return np.asarray(
            np.isnan(parts).all(axis=0)
            | ((parts == parts[0]).all(axis=0) & (parts[0] % 1 == 0) & (parts[0] != 0))
        )
    angles = np.stack([values[role] for role in ("eta", "phi") if role in values])
    is_blank = np.isnan(values["pt"]) & np.isnan(angles).all(axis=0)
    return np.asarray(
        is_blank | (values["pt"] < 0) | ((abs(angles) >= _LARGE) & np.isfinite(angles)).any(axis=0)
    )


def without_sentinels(values: Mapping[str, Array]) -> dict[str, Array]:
    """An unknown mass is zero. An unknown charge, id or isolation passes no cut, and a tag is no tag."""
    repairs: dict[str, Callable[[Array], Array]] = {
        "mass": lambda v: np.where((v <= -1) | np.isin(v, (999, 9999, 99999)), 0, v),
        "charge": lambda v: np.where(abs(v) < _LARGE / 10, v, 0),
        "id": lambda v: np.where((v >= 0) & ~np.isin(v, (99, 999, 9999)), v, 0),
        "iso": lambda v: np.where(v > -1, v, np.inf),
        "btag": lambda v: np.where(abs(v) < _LARGE, v, -np.inf),
    }
    return {role: repairs.get(role, np.asarray)(array) for role, array in values.items()}


ELECTRON, MUON = 11, 13
_MOMENTUM_ROLES = ("pt", "mass", "px", "py", "pz", "energy", "pt_error", "energy_error")


def _four_momenta(values: Mapping[str, Array]) -> Array:
    if "px" in values and "pz" in values:
        px, py, pz = values["px"], values["py"], values["pz"]
    else:
        pt, phi = values["pt"], values["phi"]
        px, py, pz = pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(values["eta"])
    p2 = px**2 + py**2 + pz**2
    # Rounding leaves some stored masses negative, and some energies below |p|.
    energy = np.sqrt(p2 + values["mass"] ** 2) if "mass" in values else values.get("energy", 0.0)
    return np.stack([px, py, pz, np.maximum(energy, np.sqrt(p2))], axis=-1)


@dataclass(frozen=True)
class Particles:
    """Arrays shaped (events, objects, ...), by name; ``present`` marks the real objects."""

    values: dict[str, Array]
    present: Array

    @classmethod
    def from_values(
        cls, values: Mapping[str, Array], present: Array, flavour: int = 0, to_gev: float = 1.0
    ) -> "Particles":
        """From arrays named as in ``ObjectBranches``. Padding gets no momentum."""
        with np.errstate(all="ignore"):
            values, is_real = without_sentinels(values), ~is_padding(values)
            for role in {*_MOMENTUM_ROLES, "eta", "phi"} & values.keys():
                values[role] = np.where(is_real, values[role], 0) * (to_gev if role in _MOMENTUM_ROLES else 1)
            p4 = _four_momenta(values)
            pt = values["pt"] if "pt" in values else transverse(p4)
            error = np.zeros(present.shape)
            if "pt_error" in values:
                error = values["pt_error"] / pt
            elif "energy_error" in values:
                error = values["energy_error"] / p4[..., 3]
        derived = {
            "p4": p4,
            "pt": pt,
            "charge": np.sign(np.nan_to_num(values.get("charge", np.zeros(present.shape)))).astype(np.int8),
            "flavour": np.full(present.shape, flavour, np.int8),
            "error": np.where(error < 1, error, 0),  # beyond that it is a sentinel
            "index": np.broadcast_to(np.arange(present.shape[1], dtype=np.int32), present.shape),
        }
        return cls(
            {**{k: values[k] for k in ("eta", "id", "iso", "btag") if k in values}, **derived}, present
        )

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    @property
    def count(self) -> Array:
        count: Array = self.present.sum(axis=1)
        return count

    @property
    def finite(self) -> Array:
        """Per event, whether all its objects have finite momenta."""
        return np.asarray((np.isfinite(self["p4"]).all(axis=-1) | ~self.present).all(axis=1))

    def where(self, mask: Array) -> "Particles":
        return Particles(self.values, self.present & mask)

    def events(self, rows: Array) -> "Particles":
        return Particles({name: array[rows] for name, array in self.values.items()}, self.present[rows])

    def beside(self, other: "Particles") -> "Particles":
        shared = [name for name in self.values if name in other.values]
        values = {name: np.concatenate([self[name], other[name]], axis=1) for name in shared}
        return Particles(values, np.concatenate([self.present, other.present], axis=1))

    def leading(self, count: int) -> "Particles":
        """Exactly ``count`` places, filled by flavour and then by falling pT; the rest hold zeros."""
        order = np.lexsort((-self["pt"], self["flavour"], ~self.present), axis=1)
        places = np.arange(count)
        cells = np.arange(len(order))[:, None], order[:, np.minimum(places, order.shape[1] - 1)]
        present = places < self.count[:, None]
        values = {name: array[cells] for name, array in self.values.items()}
        for array in values.values():
            array[~present] = 0
        return Particles(values, present)
