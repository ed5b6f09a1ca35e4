"""From the shifts of a variation's members to its uncertainty, and whether they are more than noise."""

import numpy as np
from scipy.special import ndtri

from coffea_massfit.inference.calibration.record import VariationShift
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.parameters.coordinates import Coordinates
from coffea_massfit.sample.variations import independent

_CHANCE = 0.01  # that noise alone passes for a shift
_PROBE = 1e-3


def gev_per_step(coordinates: Coordinates, point: Array) -> Array:
    """The masses' derivatives at a ``point``, shaped (coordinates, masses)."""
    here, *moved = coordinates.masses(point + _PROBE * np.eye(len(point) + 1, len(point), -1))
    return np.asarray(np.nan_to_num(moved - here) / _PROBE)


def combined(
    shifts: Array, errors: Array, combine: str, to_gev: Array, effects: tuple[str, ...] = ()
) -> VariationShift:
    """``shifts[member, coordinate]`` have the statistical ``errors[member, mass]``, which are in GeV."""
    in_gev = shifts @ to_gev
    steps = independent(shifts, combine, in_gev)
    # The masses move nearly together, and are worth two trials.
    is_noise = (abs(in_gev) <= -ndtri(_CHANCE / (4 * len(shifts))) * errors).all() and errors.any()
    error = np.linalg.norm(errors, axis=0) / (1 if combine == "hessian" else np.sqrt(len(errors)))
    return VariationShift(
        steps=steps.tolist(),
        size=np.linalg.norm(steps @ to_gev, axis=0).tolist(),
        error=error.tolist(),
        is_noise=bool(is_noise),
        effects=effects,
    )


def noise_note(name: str, shift: VariationShift, masses: tuple[str, ...]) -> str:
    """The warning for a variation that ``is_noise``."""
    k = int(np.argmax(shift.size))
    return (
        f"The variation {name} may be only noise: it moves {masses[k]} by {shift.size[k]:.1f} GeV, with a "
        f"statistical error of {shift.error[k]:.1f} GeV. It is included as it is. Simulate more events, or "
        "vary the same ones."
    )
