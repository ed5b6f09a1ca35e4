"""Collections of objects as padded arrays, for the few events that survive the first cuts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.sample.building.placeholders import is_padding, without_sentinels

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
