"""A sample's arrays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from coffea_massfit.compat.old_samples import with_later_columns
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import massless, minkowski
from coffea_massfit.kinematics.linear import solve_candidates
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.resources import require_memory

CANDIDATE_FIELDS = ("slots", "D", "E")
BYTES_PER_CANDIDATE = 72 * 8
_COLLINEAR = 1e-10  # 1 − cos of an angle
EMPTY_SLOT, UNKNOWN_INDEX, UNKNOWN_ENTRY = -1, -2, -1


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Columns:
    """One row per event, except for ``CANDIDATE_FIELDS``. docs/formats.md describes each column."""

    run: Array
    luminosity_block: Array
    event: Array
    entry: Array
    dataset: Array
    weight: Array
    is_data: Array
    n_jets: Array
    met: Array
    met_covariance: Array
    true_met: Array
    varied_weights: Array
    p4: Array
    charge: Array
    flavour: Array
    resolution: Array
    index: Array
    n_candidates: Array
    slots: Array
    D: Array
    E: Array

    def __len__(self) -> int:
        return len(self.weight)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_later_columns(state))

    def without_truth(self) -> "Columns":
        """As every fit sees them."""
        return replace(
            self, true_met=np.full(self.met.shape, np.nan), varied_weights=named_factors({}, len(self))
        )

    def arrays(self) -> dict[str, Array]:
        return {column.name: getattr(self, column.name) for column in fields(self)}

    @cached_property
    def offsets(self) -> Array:
        """Where each event's candidates start."""
        return np.concatenate([[0], np.cumsum(self.n_candidates, dtype=np.int64)])

    @cached_property
    def owner(self) -> Array:
        """Each candidate's event."""
        return np.repeat(np.arange(len(self)), self.n_candidates)

    @property
    def is_filled(self) -> Array:
        """By event and slot."""
        return np.asarray(self.index != EMPTY_SLOT)

    def last_two(self, chains: Any = slice(None)) -> tuple[Array, Array]:
        """The index of the last two particles of these ``chains``, in each event's first candidate.

        It gives a column that is by event and slot the shape (events, chains, 2, ...).
        """
        return np.arange(len(self))[:, None, None], self.slots[self.offsets[:-1]][:, chains, 2:]

    def end_choices(self) -> tuple[Array, Array]:
        """The event and the four slots of each distinct choice of the chains' last two among the
        candidates.
        """
        slots, owner = self.slots[:, :, 2:], self.owner
        first = np.unique(
            owner * 32**4 + slots.reshape(-1, 4) @ 32 ** np.arange(3, -1, -1), return_index=True
        )[1]
        return owner[first], slots[first]

    def fingerprints(self) -> Array:
        """Per event, a value that is equal only for the same numbers and the same momenta."""
        parts = [self.run, self.luminosity_block, self.event, self.p4, self.met]
        keys = np.hstack(
            [part.reshape(len(self), math.prod(part.shape[1:])).copy().view(np.uint8) for part in parts]
        )
        return keys.view(f"V{keys.shape[1]}").ravel()

    def take(self, rows: Array) -> "Columns":
        counts = self.n_candidates[rows]
        candidates = np.repeat(self.offsets[rows] - np.cumsum(counts) + counts, counts)
        candidates += np.arange(len(candidates))
        return Columns(
            **{k: v[candidates if k in CANDIDATE_FIELDS else rows] for k, v in self.arrays().items()}
        )

    def solved(self) -> "Columns":
        """With D and E computed from the present momenta, less the candidates that have none.

        Two short chains have empty ones, and lose only the candidates with a collinear pair.
        """
        if len(self.slots) and self.slots[0, 0, 1] < 0:
            near, far = np.moveaxis(massless(self.p4[self.owner[:, None, None], self.slots[:, :, 2:]]), 2, 0)
            ok = (minkowski(near, far) > _COLLINEAR * near[..., 3] * far[..., 3]).all(axis=1)
            D, E = np.empty((len(ok), 0, 8)), np.empty((len(ok), 0))
        else:
            require_memory(len(self.slots) * BYTES_PER_CANDIDATE, f"solving {len(self.slots):,} candidates")
            D, E, ok = solve_candidates(self.p4, self.met, self.owner, self.slots)
        if ok.all():
            return replace(self, D=D, E=E)
        counts = np.bincount(self.owner[ok], minlength=len(self)).astype(self.n_candidates.dtype)
        kept = replace(self, n_candidates=counts, slots=self.slots[ok], D=D[ok], E=E[ok])
        return kept if counts.all() else kept.take(np.flatnonzero(counts))


def named_factors(named: Mapping[str, Array], size: int) -> Array:
    """Arrays of one factor for each of so many events, as one column with a field for each."""
    column = np.zeros(size, [(name, np.float32) for name in named])
    for name, values in named.items():
        column[name] = values
    return column


def _joined(name: str, arrays: Sequence[Array]) -> Array:
    """A factor that a part lacks is NaN, and a slot that it lacks is empty."""
    if len({(array.dtype, array.shape[1:]) for array in arrays}) == 1:
        return np.concatenate(arrays)
    if arrays[0].dtype.names is not None:
        fields = dict.fromkeys(field for array in arrays for field in array.dtype.names or ())
        known = [{field: array[field] for field in array.dtype.names or ()} for array in arrays]
        unknown = dict.fromkeys(fields, np.array(np.nan))
        return np.concatenate(
            [named_factors(unknown | factors, len(array)) for factors, array in zip(known, arrays)]
        )
    shape = np.max([array.shape[1:] for array in arrays], axis=0).astype(int)
    rooms = ([(0, 0), *((0, more) for more in shape - array.shape[1:])] for array in arrays)
    empty = EMPTY_SLOT * (name == "index")
    return np.concatenate([np.pad(array, room, constant_values=empty) for array, room in zip(arrays, rooms)])


def concatenate(parts: Sequence[Columns]) -> Columns:
    filled = [part for part in parts if len(part)] or parts[:1]
    if len(filled) == 1:
        return filled[0]
    require_memory(sum(part.D.nbytes + part.E.nbytes for part in filled), "joining the samples")
    return Columns(**{k: _joined(k, [getattr(part, k) for part in filled]) for k in filled[0].arrays()})
