"""Pairs of two-step chains from Pythia 8: top quarks, stops and sleptons."""

from typing import NamedTuple

from simulation.card import CHI1, CHI2, LEFT, LEPTONS, Card, Spectrum

STOP, CHARGINO = LEFT + 6, 1000024
_OUT_OF_REACH = (4000, 3000)  # GeV: the gluino and the light squarks
_TWO_LEPTONS, _FOUR_LEPTONS = "Electron_size + Muon_size > 1", "Electron_size > 1 && Muon_size > 1"


class PythiaProcess(NamedTuple):
    """The ``commands`` may read ``slha`` as ``model.slha``. ``kept`` is a cut in ROOT's syntax."""

    commands: list[str]
    kept: str
    slha: str = ""


def top_pairs(top: float, *_: float) -> PythiaProcess:
    """Both W bosons decay to an electron, a muon or a tau."""
    production = ["Beams:eCM = 13000", "Top:gg2ttbar = on", "Top:qqbar2ttbar = on", f"6:m0 = {top}"]
    return PythiaProcess([*production, "24:onMode = off", "24:onIfAny = 11 13 15"], _TWO_LEPTONS)


def _partner_pairs(card: Card, partner: int, productions: list[str], kept: str) -> PythiaProcess:
    commands = ["Beams:eCM = 13600", "SLHA:file = model.slha", "SLHA:allowUserOverride = on"]
    commands += [f"{CHI1}:mayDecay = off", f"SUSY:idA = {partner}", f"SUSY:idB = {partner}"]
    return PythiaProcess([*commands, *(f"SUSY:{name} = on" for name in productions)], kept, card.text())


def stops(stop: float, chargino: float, sneutrino: float) -> PythiaProcess:
    """stop → b chargino, and chargino → lepton sneutrino. The sneutrino's decay is invisible."""
    card = Card.of(Spectrum(13600, *_OUT_OF_REACH, 2000, 1900, sneutrino / 2))
    card.mass |= {STOP: stop, CHARGINO: chargino} | {LEFT + k + 1: sneutrino for k in LEPTONS}
    card.decays |= {LEFT + k + 1: (0.001, [(1, CHI1, k + 1)]) for k in LEPTONS}
    card.decays[STOP] = (2.0, [(1, CHARGINO, 5)])
    card.decays[CHARGINO] = (0.2, [(1, LEFT + k + 1, -k) for k in LEPTONS])
    return _partner_pairs(card, STOP, ["gg2squarkantisquark", "qqbar2squarkantisquark"], _TWO_LEPTONS)


def sleptons(chi2: float, slepton: float, chi1: float) -> PythiaProcess:
    """Pairs of the second neutralino, each of which decays through a slepton."""
    card = Card.of(Spectrum(13600, *_OUT_OF_REACH, chi2, slepton, chi1))
    return _partner_pairs(card, CHI2, ["qqbar2chi0chi0"], _FOUR_LEPTONS)
