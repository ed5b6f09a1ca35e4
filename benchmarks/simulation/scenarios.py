"""What is simulated: the signal, decays that break the fit's assumptions, and backgrounds."""

from collections.abc import Callable
from typing import NamedTuple

from simulation.card import CHI1, CHI2, GLUINO, LEFT, LEPTONS, QUARKS, RIGHT, Card, both_signs

_GLUINOS = ("SUSY:gg2gluinogluino = on", "SUSY:qqbar2gluinogluino = on")
_SQUARK_AND_GLUINO = ("SUSY:qg2squarkgluino = on",)
_STRONG = (
    *_GLUINOS,
    *_SQUARK_AND_GLUINO,
    *(f"SUSY:{name} = on" for name in ("gg2squarkantisquark", "qqbar2squarkantisquark", "qq2squarksquark")),
)
_INCLUSIVE = (*_STRONG, "SUSY:qg2chi0squark = on", "SUSY:qqbar2chi0gluino = on")
_ZZ = ("WeakDoubleBoson:ffbar2gmZgmZ = on", "23:mMin = 12", "PhaseSpace:mHatMin = 70")
# Pythia has no ttZ, so a scalar with the Z boson's mass and width stands in.
_TTZ = (
    "HiggsSM:gg2Httbar = on",
    *(
        f"25:{line}"
        for line in ("m0 = 91.19", "mWidth = 2.5", "doForceWidth = on", "mMin = 60", "mMax = 120")
    ),
    "25:oneChannel = 1 0.5 100 11 -11",
    "25:addChannel = 1 0.5 100 13 -13",
)
_TOP_PAIRS = (
    "Top:gg2ttbar = on",
    "Top:qqbar2ttbar = on",
    "PhaseSpace:pTHatMin = 120",
    "PartonLevel:MPI = off",
)
_B_TO_LEPTONS = tuple(
    f"{hadron}:{line}" for hadron in (511, 521, 531) for line in ("onMode = off", "onIfAny = 11 13")
)
_PARTONS = tuple(
    f"{name} = off"
    for name in (
        "PartonLevel:MPI",
        "HadronLevel:all",
        "TimeShower:QEDshowerByL",
        "TimeShower:QEDshowerByOther",
        "Check:event",
    )
)


class Scenario(NamedTuple):
    """Events have ``dileptons`` pairs of leptons or taus, and at least ``signal_chains`` of the assumed
    decay.
    """

    settings: tuple[str, ...]
    edit: Callable[[Card], None] | None = lambda card: None  # None for the Standard Model
    dileptons: int = 2
    signal_chains: int = 0
    has_detector: bool = True
    is_reducible: bool = False  # two leptons come from hadrons; as in a control region, none is vetoed


def _inclusive(card: Card) -> None:
    """Taus are made to decay to leptons, so their chain carries the square of that branching ratio."""
    card.decays[CHI2][1].extend(both_signs(0.44 * 0.124, LEFT + 15, 15))
    for q in QUARKS:
        card.decays[LEFT + q][1][:] = [(0.32, CHI2, q), (0.68, CHI1, q)]


def _out_of_reach(card: Card, partners: range, mass: float) -> None:
    card.mass |= {pdg: mass for pdg in card.mass if pdg > LEFT and pdg % 100 in partners}


def _three_body(card: Card) -> None:
    _out_of_reach(card, range(11, 17), 3 * card.mass[CHI2])
    card.decays[CHI2] = (0.001, [(1, CHI1, lepton, -lepton) for lepton in LEPTONS])


def _z_boson(card: Card) -> None:
    _out_of_reach(card, range(11, 17), 3 * card.mass[CHI2])
    card.decays[CHI2] = (0.02, [(1, CHI1, 23)])


def _two_sleptons(card: Card) -> None:
    for lepton in LEPTONS:
        card.mass[LEFT + lepton] = 0.3 * card.mass[RIGHT + lepton] + 0.7 * card.mass[CHI2]
        card.decays[LEFT + lepton] = (0.2, [(1, CHI1, lepton)])
        card.decays[CHI2][1].extend(both_signs(0.0295, LEFT + lepton, lepton))


def _two_squarks(card: Card) -> None:
    card.mass[LEFT + 1] = card.mass[LEFT + 3] = 0.8 * card.mass[LEFT + 2]


def _gluino_three_body(card: Card) -> None:
    _out_of_reach(card, range(1, 7), 6 * card.mass[GLUINO])
    card.decays[GLUINO] = (0.01, [(1, CHI2, q, -q) for q in QUARKS])


def _gluino_to(hand: int) -> Callable[[Card], None]:
    def edit(card: Card) -> None:
        card.decays[GLUINO] = (5.5, [mode for q in QUARKS for mode in both_signs(1, hand + q, q)])
        card.decays |= {RIGHT + q: (1.0, [(1, CHI1, q)]) for q in QUARKS}

    return edit


SCENARIOS = {
    "signal": Scenario(_STRONG, signal_chains=2),
    "partons": Scenario((*_STRONG, *_PARTONS), signal_chains=2, has_detector=False),
    "inclusive": Scenario(_INCLUSIVE, _inclusive),
    "one_dilepton": Scenario(_INCLUSIVE, _inclusive, dileptons=1),
    "three_body": Scenario(_STRONG, _three_body),
    "z_boson": Scenario(_STRONG, _z_boson),
    "two_intermediates": Scenario(_STRONG, _two_sleptons),
    "two_parents": Scenario(_STRONG, _two_squarks),
    "no_parent": Scenario(_GLUINOS, _gluino_three_body),
    "4+4": Scenario(_GLUINOS, _gluino_to(LEFT), signal_chains=2),
    "4+3": Scenario(_SQUARK_AND_GLUINO, _gluino_to(LEFT), signal_chains=2),
    "mixed": Scenario(_STRONG, _gluino_to(LEFT), signal_chains=2),
    "3+2": Scenario(_SQUARK_AND_GLUINO, _gluino_to(RIGHT), dileptons=1, signal_chains=1),
    "zz": Scenario(_ZZ, None),
    "ttz": Scenario(_TTZ, None),
    "tt": Scenario((*_TOP_PAIRS, *_B_TO_LEPTONS), None, is_reducible=True),
    "tt_dilepton": Scenario(_TOP_PAIRS, None, dileptons=1),
}
