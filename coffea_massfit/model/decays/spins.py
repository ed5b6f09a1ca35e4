"""The decay angles of each assignment of spins to Z, Y, X and N, from helicity amplitudes.

The assignments are those of Athanasiou, Lester, Smillie and Webber (hep-ph/0605286): each letter is a
scalar, a fermion or a vector. Every step emits a massless fermion of one helicity. With all spins counted
along that fermion's direction, a step has one amplitude for each spin of its parent, and Wigner's d turns one
step's axis into the next. The quark is left-handed and the leptons right-handed. The other relative
handedness gives what antiparticles do, so a ``particle_share`` below ½ stands for it.
"""

import math
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.angles import ISOTROPIC, AngularDistribution
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import choose

ASSIGNMENTS = ("SFSF", "FVFV", "FSFS", "FVFS", "FSFV", "SFVF")
_TWICE_THE_SPIN = {"S": 0, "F": 1, "V": 2}
Amplitudes = dict[tuple[int, int], Any]
"""By twice the spin of the parent and of the daughter, along the emitted fermion."""


def _step(letters: str, ratio: Array, helicity: int) -> Amplitudes:
    """Those of a parent and daughter with these ``letters``, whose masses have this ``ratio`` below 1."""
    root = math.sqrt(2)
    positive: dict[str, Amplitudes] = {
        "SF": {(0, -1): 1.0},
        "FS": {(1, 0): 1.0},
        "FV": {(1, 0): 1.0, (-1, -2): root * ratio},
        "VF": {(2, 1): root, (0, -1): ratio},
    }
    return {
        (helicity * parent, helicity * daughter): value
        for (parent, daughter), value in positive[letters].items()
    }


def _wigner(twice_spin: int, cosine: Array, row: int, column: int) -> Any:
    """d of this spin at an angle's ``cosine``, between twice the projections ``row`` and ``column``."""
    c, s = np.sqrt((1 + cosine) / 2), np.sqrt((1 - cosine) / 2)
    mixed = math.sqrt(2) * c * s
    matrix: Any = (
        [[1.0]],
        [[c, -s], [s, c]],
        [[c * c, -mixed, s * s], [mixed, cosine, -mixed], [s * s, mixed, c * c]],
    )
    return matrix[twice_spin][(twice_spin - row) // 2][(twice_spin - column) // 2]


@pickled_by_name
@dataclass(frozen=True)
class Assignment(AngularDistribution):
    """One of the ``ASSIGNMENTS``."""

    name: str

    def _for_helicity(self, cos_y: Array, cos_x: Array, phi: Array, helicity: int, masses: Any) -> Array:
        """The squared amplitude for a near lepton of this ``helicity``, summed over the spins of Z and N."""
        steps = zip((self.name[k : k + 2] for k in range(3)), pairwise(masses), (-1, helicity, -helicity))
        first, second, third = (_step(pair, light / heavy, sign) for pair, (heavy, light), sign in steps)
        of_y, of_x = (_TWICE_THE_SPIN[letter] for letter in self.name[1:3])
        total = 0
        for ((_, y_made), made), ((x_decayed, _), decayed) in product(first.items(), third.items()):
            # Y and X are not seen, so their spins add in the amplitude.
            amplitude = sum(
                value
                * _wigner(of_y, cos_y, y_made, y)
                * _wigner(of_x, cos_x, x_decayed, x)
                * np.exp(0.5j * x * phi)
                for (y, x), value in second.items()
            )
            total = total + abs(made * amplitude * decayed) ** 2
        return np.asarray(total)

    def density(self, cos_y: Array, cos_x: Array, phi: Array, charge: Array, masses: Any) -> Array:
        negative, positive = (self._for_helicity(cos_y, cos_x, phi, sign, masses) for sign in (1, -1))
        return np.where(charge < 0, negative, positive)


class ChargeAsymmetry(AngularDistribution):
    """1 + A q cos θ_Y, with A = 2 ``particle_share`` − 1."""

    name = "charge asymmetry"

    def density(self, cos_y: Array, cos_x: Array, phi: Array, charge: Array, masses: Any) -> Array:
        return np.asarray(1 + charge * cos_y)


SPINS: dict[str, AngularDistribution] = {ISOTROPIC.name: ISOTROPIC} | {
    name: Assignment(name) for name in ASSIGNMENTS
}
Spin = str | AngularDistribution | None


def read_spin(spin: Spin) -> AngularDistribution:
    """The distribution that a user's ``spin`` stands for."""
    return (
        spin
        if isinstance(spin, AngularDistribution)
        else SPINS[choose("spin", spin or ISOTROPIC.name, SPINS)]
    )
