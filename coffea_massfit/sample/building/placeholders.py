"""Values that stand for "nothing here", such as −999, and are not physics."""

from collections.abc import Callable, Mapping

import numpy as np

from coffea_massfit.kinematics.compiling import Array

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
