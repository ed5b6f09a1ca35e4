"""The distribution of a chain's three decay angles, and that of each assignment of spins, from helicity
amplitudes.
"""

import math
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.angles import JET_TERMS, LEPTON_TERMS
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import N, X, Y, Z
from coffea_massfit.kinematics.layout import PARTICLE_SHARE
from coffea_massfit.model.fit_parameters import Parameter
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import choose

# Enough angles to tell every term of ``kinematics.angles`` apart, and to notice any other.
_COS_Y, _COS_X, _PHI = (
    axis.ravel()
    for axis in np.meshgrid([-0.9, -0.3, 0.4, 0.8], [-0.95, -0.6, -0.2, 0.3, 0.6, 0.9], [0.3, 1.4, 2.6])
)
_CHARGES = np.array([[-1.0], [1.0]])
_TYPICAL_CHAIN = np.array([[0.0, 5.0, 3.0, 2.0, 1.0]])
PARTICLE_SHARE_NAME = "particle_share"
_USUAL_SHARE = 0.85  # protons make more particles than antiparticles. Toys have it, and fits start from it.


class AngularDistribution:
    """The decay angles of a jet-lepton-lepton chain, for ``spin``. This base class is isotropic.

    For another one, subclass it and replace ``name`` and ``density``. The fit, the dilepton spectrum and
    the toys all follow it. A chain that starts from an antiparticle has the charge reversed, and the
    share of the others is fitted as ``"particle_share"``.

    Attributes:
        name: How a result calls it.
    """

    name: str = "isotropic"

    def density(self, cos_y: Array, cos_x: Array, phi: Array, charge: Array, masses: Any) -> Any:
        """Relative to phase space, in any normalisation. All arguments broadcast against each other.

        It must be of the form that particles of spin 1 at most can make: a polynomial of second degree
        in the jet's direction, and in the far lepton's.

        Args:
            cos_y: Of the angle between the jet and the near lepton, in the frame of Y.
            cos_x: Of the angle between the near and the far lepton, in the frame of X.
            phi: The angle between the jet and the far lepton, about the near one.
            charge: The near lepton's, ±1.
            masses: Z, Y, X and N in GeV.
        """
        return 1.0


class _Isotropic(AngularDistribution):
    def __reduce__(self) -> str:
        """It is recognised by its identity, so a worker must get its own and not a copy."""
        return "ISOTROPIC"


ISOTROPIC: AngularDistribution = _Isotropic()


def _terms(cos_y: Array, cos_x: Array, phi: Array) -> Array:
    """The terms of a table at these angles, shaped (angles, terms)."""
    c, s = cos_y, np.sqrt(1 - cos_y**2) * np.cos(phi)
    sin_x = np.sqrt(1 - cos_x**2)
    of_jet = np.stack([1 + 0 * c, c, s, c * c, c * s, s * s], axis=1)
    of_leptons = np.stack([1 + 0 * c, cos_x, cos_x**2, sin_x, sin_x * cos_x], axis=1)
    return np.asarray(of_jet[:, :, None] * of_leptons[:, None]).reshape(len(c), -1)


_TERMS = _terms(_COS_Y, _COS_X, _PHI)
_TO_TABLE = np.linalg.pinv(_TERMS).T
_JET_MEANS = np.array([1, 0, 0, 1 / 3, 0, 1 / 3])
_LEPTON_MEANS = np.array([1, 0, 1 / 3, np.pi / 4, 0])


def _on_grid(angles: AngularDistribution, chains: Array) -> Array:
    """The density for rows of ``chains``, shaped (rows, charge, angles)."""
    masses = tuple(chains[:, k, None, None] for k in (Z, Y, X, N))
    with np.errstate(all="ignore"):  # masses out of order are NaN
        found = angles.density(_COS_Y, _COS_X, _PHI, _CHARGES, masses)
    return np.broadcast_to(found, (len(chains), 2, len(_PHI)))


def angle_parameters(angles: AngularDistribution) -> tuple[Parameter, ...]:
    """The parameters that a fit must vary; an error if the kernels cannot hold this distribution."""
    if angles is ISOTROPIC:
        return ()
    negative, positive = found = _on_grid(angles, _TYPICAL_CHAIN)[0]
    if found.min() < -1e-9 or not np.allclose(found @ _TO_TABLE @ _TERMS.T, found, atol=1e-6 * found.max()):
        raise SettingsError(
            f"the angular distribution {angles.name} must not be negative, and must be of second degree "
            "at most in the directions of the jet and of the far lepton"
        )
    return (
        ()
        if np.allclose(negative, positive)
        else (Parameter(PARTICLE_SHARE_NAME, _USUAL_SHARE, 0.15, 0.0, 1.0),)
    )


def angle_tables(angles: AngularDistribution, chains: Array) -> Array:
    """For rows of ``chains``, the kernels' tables with a mean of 1, shaped (rows, charge, 6, 5)."""
    tables = (_on_grid(angles, chains) @ _TO_TABLE).reshape(len(chains), 2, JET_TERMS, LEPTON_TERMS)
    tables /= (_JET_MEANS @ tables @ _LEPTON_MEANS).mean(axis=1)[:, None, None, None]
    share = chains[:, PARTICLE_SHARE, None, None, None]
    return np.asarray(share * tables + (1 - share) * tables[:, ::-1])


def density_at(tables: Array, cos_y: Array, cos_x: Array, phi: Array, charge: Array) -> Array:
    """From one chain's ``tables``, the density relative to phase space at each set of angles."""
    by_charge = _terms(cos_y, cos_x, phi) @ tables.reshape(2, -1).T
    return np.where(charge > 0, by_charge[:, 1], by_charge[:, 0])


def highest_density(tables: Array) -> float:
    """A bound on ``density_at``, from a grid that includes the ends of every angle."""
    cosines = np.linspace(-1, 1, 9)
    grid = np.meshgrid(cosines, cosines, np.linspace(0, np.pi, 5), [-1, 1])
    return 1.1 * float(density_at(tables, *(axis.ravel() for axis in grid)).max())


def pair_shape(tables: Array, share_of_edge: Array) -> Array:
    """From one chain's ``tables``, the factor on the flat density of m_ll² / edge²."""
    cos_x = 1 - 2 * share_of_edge
    sin_x = np.sqrt(1 - cos_x**2)
    terms = np.stack([1 + 0 * cos_x, cos_x, cos_x**2, sin_x, sin_x * cos_x])
    return np.asarray(_JET_MEANS @ tables.mean(axis=0) @ terms)


# The decay angles of each assignment of spins to Z, Y, X and N, from helicity amplitudes. The assignments are
# those of Athanasiou, Lester, Smillie and Webber (hep-ph/0605286): each letter is a scalar, a fermion or a
# vector. Every step emits a massless fermion of one helicity. With all spins counted along that fermion's
# direction, a step has one amplitude for each spin of its parent, and Wigner's d turns one step's axis into
# the next. The quark is left-handed and the leptons right-handed. The other relative handedness gives what
# antiparticles do, so a ``particle_share`` below ½ stands for it.


ASSIGNMENTS = ("SFSF", "FVFV", "FSFS", "FVFS", "FSFV", "SFVF")
_TWICE_THE_SPIN = {"S": 0, "F": 1, "V": 2}
Amplitudes = dict[tuple[int, int], Any]
"""By twice the spin of the parent and of the daughter, along the emitted fermion."""


def _step(letters: str, ratio: Array, helicity: int) -> Amplitudes:
    """The amplitudes of a parent and daughter with these ``letters``, whose masses have this ``ratio`` below
    1.
    """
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


@pickled_by_name
@dataclass(frozen=True)
class TopDecay(AngularDistribution):
    """t → b W, W → ℓ ν, in which a share Y² / (Y² + 2 X²) of the W bosons is longitudinal.

    The others are left-handed (Kane, Ladinsky and Yuan, Phys. Rev. D 45 (1992) 124).
    """

    name: str = "top"

    def density(self, cos_y: Array, cos_x: Array, phi: Array, charge: Array, masses: Any) -> Array:
        _, y, x, _ = masses
        longitudinal = y**2 / (y**2 + 2 * x**2)
        return np.asarray(2 * longitudinal * (1 - cos_x**2) + (1 - longitudinal) * (1 + cos_x) ** 2)


TOP_DECAY = TopDecay()
SPINS: dict[str, AngularDistribution] = {ISOTROPIC.name: ISOTROPIC} | {
    name: Assignment(name) for name in ASSIGNMENTS
}
Spin = str | AngularDistribution | None


def read_spin(spin: Spin) -> AngularDistribution:
    """The distribution that a user's ``spin`` stands for."""
    known = SPINS | {TOP_DECAY.name: TOP_DECAY}
    return (
        spin
        if isinstance(spin, AngularDistribution)
        else known[choose("spin", spin or ISOTROPIC.name, known)]
    )
