"""A supersymmetric spectrum and its decays, as an SLHA card. Mixings and branching ratios follow SPS 1a."""

from dataclasses import dataclass
from typing import NamedTuple

CHI1, CHI2, GLUINO = 1000022, 1000023, 1000021
LEFT, RIGHT = 1000000, 2000000  # add a quark's or a lepton's number
QUARKS, LEPTONS = (1, 2, 3, 4), (11, 13)
RIGHT_SQUARK = 0.968  # of the left-handed one's mass

Mode = tuple[float, ...]  # a branching ratio, and then the products


class Spectrum(NamedTuple):
    """In GeV. The up- and down-type squarks lie half of ``splitting`` below and above ``squark``."""

    energy: float
    gluino: float
    squark: float
    chi2: float
    slepton: float
    chi1: float
    splitting: float = 2.0

    @property
    def masses(self) -> tuple[float, ...]:
        return self.squark, self.chi2, self.slepton, self.chi1


def both_signs(ratio: float, partner: int, particle: int) -> list[Mode]:
    return [(ratio, partner, -particle), (ratio, -partner, particle)]


def _rotation(cosine: float) -> list[list[float]]:
    sine = (1 - cosine**2) ** 0.5
    return [[cosine, sine], [-sine, cosine]]


_MIXINGS = {
    "NMIX": [
        [0.9864, -0.0531, 0.1464, -0.0531],
        [0.0994, 0.9449, -0.2698, 0.1562],
        [-0.0603, 0.0877, 0.6959, 0.7102],
        [-0.1165, 0.3107, 0.6492, -0.6844],
    ],
    "UMIX": [[0.9168, -0.3993], [0.3993, 0.9168]],
    "VMIX": [[0.9726, -0.2327], [0.2327, 0.9726]],
    "STOPMIX": _rotation(0.5536),
    "SBOTMIX": _rotation(0.9387),
    "STAUMIX": _rotation(0.2825),
}


@dataclass
class Card:
    """Masses, and each particle's width with its decay modes, by PDG number."""

    mass: dict[int, float]
    decays: dict[int, tuple[float, list[Mode]]]

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Card":
        """Every left-handed squark decays through the signal's chain."""
        _, gluino, squark, chi2, slepton, chi1, splitting = spectrum
        up = squark - splitting / 2
        mass = {GLUINO: gluino, CHI1: chi1, CHI2: chi2, 25: 125.0, LEFT + 15: chi1 + 0.795 * (slepton - chi1)}
        mass |= {1000024: chi2, 1000025: -2.03 * chi2, 1000035: 2.14 * chi2, 1000037: 2.14 * chi2}
        mass |= {LEFT + 5: 0.911 * up, RIGHT + 5: 0.977 * up, LEFT + 6: 0.706 * up, RIGHT + 6: 1.07 * up}
        mass |= dict.fromkeys((35, 36, 37), 2 * up)
        mass |= dict.fromkeys((RIGHT + 15, *(LEFT + k for k in (11, 12, 13, 14, 16))), 1.14 * chi2)
        mass |= {RIGHT + lepton: slepton for lepton in LEPTONS}
        decays: dict[int, tuple[float, list[Mode]]] = {
            CHI1: (0.0, []),
            CHI2: (0.02, [mode for k in LEPTONS for mode in both_signs(0.0295, RIGHT + k, k)]),
            GLUINO: (
                5.5,
                [*both_signs(0.106, LEFT + 5, 5), *both_signs(0.056, RIGHT + 5, 5), (0.096, CHI1, 21)],
            ),
            LEFT + 15: (0.15, [(1, CHI1, 15)]),
            1000024: (0.02, [(1, CHI1, -11, 12)]),
            LEFT + 5: (3.7, [(0.35, CHI2, 5), (0.65, CHI1, 5)]),
            RIGHT + 5: (0.8, [(0.12, CHI2, 5), (0.88, CHI1, 5)]),
            LEFT + 6: (2.0, [(1, CHI1, 4)]),
            **{RIGHT + lepton: (0.2, [(1, CHI1, lepton)]) for lepton in LEPTONS},
        }
        for q in QUARKS:
            mass[LEFT + q], mass[RIGHT + q] = up + splitting * (q % 2), RIGHT_SQUARK * up
            decays[LEFT + q] = (0.0097 * mass[LEFT + q], [(1, CHI2, q)])
            decays[RIGHT + q] = (1.0, [(0.01, CHI2, q), (0.99, CHI1, q)])
            decays[GLUINO][1].extend(
                both_signs(0.021 if q % 2 else 0.029, LEFT + q, q) + both_signs(0.048, RIGHT + q, q)
            )
        return cls(mass, decays)

    def text(self) -> str:
        lines = ["BLOCK MODSEL", " 1 1", "BLOCK MINPAR", " 3 10", "BLOCK ALPHA", " -0.114"]
        lines += ["BLOCK HMIX Q= 467", " 1 358", " 2 9.75", " 3 245", " 4 166000", "BLOCK MASS"]
        lines += [f" {pdg} {mass:.4f}" for pdg, mass in self.mass.items()]
        for name, rows in _MIXINGS.items():
            lines.append(f"BLOCK {name}")
            lines += [
                f" {i} {k} {value:.5f}" for i, row in enumerate(rows, 1) for k, value in enumerate(row, 1)
            ]
        for pdg, (width, modes) in self.decays.items():
            total = sum(mode[0] for mode in modes)
            lines.append(f"DECAY {pdg} {width:.5f}")
            lines += [f" {ratio / total:.6f} {len(ids)} {' '.join(map(str, ids))}" for ratio, *ids in modes]
        return "\n".join(lines) + "\n"
