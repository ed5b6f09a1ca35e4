"""Whether events are collision data or simulation."""

from collections.abc import Mapping

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.sample.building.jagged import unwrapped

_FIRST_REAL_RUN = 100_000  # CMS and ATLAS both recorded their first collisions in later runs


def with_origin(
    ids: Mapping[str, Array], n_events: int, stated: bool | None
) -> tuple[dict[str, Array], list[str]]:
    """The numbers unwrapped, with ``is_data`` and a weight of 1 for data; and a warning if it was a guess.

    A run is data if all its weights are zero, or if its number is a real one and its weights say nothing.
    """
    found = {role: values if role == "weight" else unwrapped(values) for role, values in ids.items()}
    runs = found.get("run", np.zeros(n_events))
    weights, notes = found.get("weight"), []
    if stated is not None:
        is_data = np.full(n_events, stated)
    elif weights is None:
        is_data = runs > 1
    else:
        which = (
            np.zeros(n_events, int) if (runs == runs[:1]).all() else np.unique(runs, return_inverse=True)[1]
        )
        is_zero, is_one = ((np.bincount(which, weights != value) == 0)[which] for value in (0, 1))
        is_guess = is_one & (runs >= _FIRST_REAL_RUN)
        is_data = (is_zero & ("run" in found)) | is_guess
        if is_guess.any():
            notes.append(
                "Events with real run numbers and weights that are all 1 were taken as collision data. "
                "State it with selection.is_data."
            )
    found["is_data"] = is_data
    found["weight"] = np.where(is_data, 1.0, 1.0 if weights is None else weights)
    return found, notes
