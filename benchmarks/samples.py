"""Simulate the events behind the manual's figures: ``python benchmarks/samples.py [NAME ...]``.

It needs the ``benchmarks`` extra, takes about half an hour on two cores, and skips files that exist.
"""

import os
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from simulation.card import Spectrum

import coffea_massfit as mf

FOLDER = Path(os.environ.get("MASSFIT_SAMPLES", Path(__file__).parent / "samples"))
SPECTRA = {
    "sps1a": Spectrum(14000, 595.2, 540.1, 176.8, 143.0, 96.1, splitting=5.8),
    "heavy": Spectrum(13600, 2200, 1401, 600, 380, 250),
    "massless": Spectrum(13600, 1400, 1001, 500, 450, 1),
    "near_z": Spectrum(13600, 1000, 701, 250, 205, 158),
    # Held out; docs/accuracy.md says how far.
    "A": Spectrum(13600, 1200, 851, 300, 235, 130),
    "B": Spectrum(13600, 1900, 1301, 520, 340, 265),
    "C": Spectrum(13600, 950, 681, 260, 190, 90),
    "D": Spectrum(13600, 1600, 1101, 420, 300, 200),
}
WRONG_DECAYS = ("three_body", "z_boson", "two_intermediates", "two_parents", "no_parent")
SIZES = {
    **{f"{name}.signal": 3000 for name in ("A", "B", "C", "D", "sps1a", "heavy")},
    "massless.signal": 2000,
    "near_z.signal": 700,
    "sps1a.partons": 2500,
    "sps1a.inclusive": 2500,
    "sps1a.inclusive.again": 2500,
    "A.zz": 3600,
    "A.ttz": 700,
    **{f"{name}.{decay}": 1000 for name in "AB" for decay in WRONG_DECAYS},
    **{f"{name}.{steps}": 1000 for name in "AB" for steps in ("4+3", "mixed", "3+2")},
    **{f"{name}.4+4": 2200 for name in "ABCD"},
}


def path(name: str) -> Path:
    return FOLDER / f"{name}.root"


@cache
def selected(name: str, topology: mf.Topology | None = None, **cuts: Any) -> mf.Sample:
    if not path(name).exists():
        sys.exit(f"{path(name)} is missing; run benchmarks/samples.py")
    return mf.select(path(name), mf.Selection(**cuts), topology=topology)


def make(name: str) -> str:
    from simulation.running import simulate, write

    spectrum, scenario, *_ = name.split(".")
    write(path(name), simulate(scenario, SPECTRA[spectrum], SIZES[name], zlib.crc32(name.encode()) % 10**8))
    return name


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with ProcessPoolExecutor() as pool:
        for done in pool.map(make, [name for name in sys.argv[1:] or SIZES if not path(name).exists()]):
            print(done, flush=True)
