"""Simulate the events behind the manual's figures: ``python benchmarks/samples.py [NAME ...]``.

It needs the ``benchmarks`` extra, and for the names that end in ``.herwig`` the programs that
docs/accuracy.md lists. It takes about an hour on two cores, and skips files that exist.
"""

import os
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from simulation import delphes, herwig, short_chains
from simulation.card import Spectrum

import coffea_massfit as mf

FOLDER = Path(os.environ.get("MASSFIT_SAMPLES", Path(__file__).parent / "samples"))
SPECTRA = {
    "sps1a": Spectrum(14000, 595.2, 540.1, 176.8, 143.0, 96.1, splitting=5.8),
    "heavy": Spectrum(13600, 2200, 1401, 600, 380, 250),
    "massless": Spectrum(13600, 1400, 1001, 500, 450, 1),
    "mid": Spectrum(13600, 1400, 950.5, 380, 290, 170, splitting=1.0),
    # Held out; docs/accuracy.md says how far.
    "A": Spectrum(13600, 1200, 851, 300, 235, 130),
    "B": Spectrum(13600, 1900, 1301, 520, 340, 265),
    "C": Spectrum(13600, 950, 681, 260, 190, 90),
    "E": Spectrum(13600, 1150, 761, 280, 215, 125),
    "F": Spectrum(13600, 1800, 1201, 500, 400, 270),
    "G": Spectrum(13600, 1550, 1051, 420, 335, 215),
    "H": Spectrum(13600, 1700, 1151, 640, 470, 130),
    "I": Spectrum(13600, 1350, 951, 520, 455, 400),
    "J": Spectrum(13600, 1250, 821, 330, 250, 150),
    "K": Spectrum(13600, 1900, 1321, 560, 420, 260),
}
# Chains of two steps: the masses Y, X and N, and how many events are generated. None chose a constant.
SHORT_CHAINS = {
    "light.top_pairs": ((162.5, 80.4, 0.0), 8000),
    "middle.top_pairs": ((172.5, 80.4, 0.0), 16000),
    "heavy.top_pairs": ((182.5, 80.4, 0.0), 8000),
    "light.stops": ((450, 280, 100), 1500),
    "heavy.stops": ((850, 520, 300), 1300),
    "light.sleptons": ((320, 230, 120), 3200),
    "heavy.sleptons": ((650, 450, 300), 2800),
}
INVERSE_RADIUS, UED = 900, (1040.3, 956.8, 927.4, 899.7)
WRONG_DECAYS = dict.fromkeys(("three_body", "two_intermediates", "two_parents", "no_parent"), "C") | {
    "z_boson": "heavy"
}
SIZES = {
    **{f"{name}.signal": 3000 for name in ("A", "B", "C", "sps1a", "heavy")},
    **{f"{name}.signal": 1500 for name in ("H", "I")},
    "massless.signal": 700,
    "sps1a.partons": 2500,
    "sps1a.inclusive": 2500,
    "sps1a.inclusive.again": 2500,
    "A.zz": 2400,
    "A.ttz": 1400,
    "A.tt": 5000,
    "A.tt.again": 7000,
    "A.tt_dilepton": 3000,
    **{f"{name}.{decay}": 900 for decay, name in WRONG_DECAYS.items()},
    "A.4+4": 1500,
    **{f"{name}.3+2": 2000 for name in ("A", "C")},
    **{f"A.{steps}": 700 for steps in ("4+3", "mixed")},
    **{f"{name}.herwig": 2500 for name in ("E", "F", "ued")},
    **{f"{name}.herwig": 5000 for name in ("mid", "sps1a")},
    **{f"{name}.herwig": 3000 for name in ("G", "J", "K")},
    **{name: count for name, (_, count) in SHORT_CHAINS.items()},
}


def path(name: str) -> Path:
    return FOLDER / f"{name}.root"


@cache
def selected(name: str, topology: mf.Topology | None = None, **cuts: Any) -> mf.Sample:
    if not path(name).exists():
        sys.exit(f"{path(name)} is missing; run benchmarks/samples.py")
    return mf.select(path(name), mf.Selection(**cuts), topology=topology)


@cache
def through_delphes(name: str, card: str = "CMS") -> mf.Sample:
    if not (file := path(f"{name}.herwig.{card}")).exists():
        sys.exit(f"{file} is missing; run benchmarks/samples.py")
    return mf.select(file, ntuple=mf.Ntuple.delphes())


def make(name: str) -> str:
    (spectrum, scenario, *_), seed = name.split("."), zlib.crc32(name.encode()) % 10**8
    if scenario == "herwig":
        is_ued = spectrum == "ued"
        process = herwig.kaluza_klein_quarks(INVERSE_RADIUS) if is_ued else herwig.squarks(SPECTRA[spectrum])
        cards = delphes.CARDS[:1] if is_ued else delphes.CARDS
        delphes.simulate(process, SIZES[name], seed, {card: path(f"{name}.{card}") for card in cards})
    elif name in SHORT_CHAINS:
        process = getattr(short_chains, scenario)(*SHORT_CHAINS[name][0])
        delphes.simulate_pythia(process, SIZES[name], seed, path(name))
    else:
        from simulation.nanoaod import write
        from simulation.running import simulate

        write(path(name), simulate(scenario, SPECTRA[spectrum], SIZES[name], seed))
    return name


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    missing = [n for n in sys.argv[1:] or SIZES if not (path(n).exists() or path(f"{n}.CMS").exists())]
    with ProcessPoolExecutor(int(os.environ.get("MASSFIT_WORKERS", os.cpu_count() or 1))) as pool:
        for done in pool.map(make, missing):
            print(done, flush=True)
