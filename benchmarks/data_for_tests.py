"""Make the files of tests/data: ``python benchmarks/data_for_tests.py``. Run benchmarks/samples.py first."""

import shutil
import tempfile
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
from samples import INVERSE_RADIUS, SPECTRA, path
from simulation import herwig
from simulation.card import RIGHT
from simulation.nanoaod import write
from simulation.running import simulate

from coffea_massfit.kinematics.fourvectors import chain_angles

FOLDER = Path(__file__).parents[1] / "tests" / "data"
_EVENTS = {"SFSF": 500, "FVFV": 2500}
_PYTHIA = {
    "C_pythia": ("signal", "C", 700),
    "C_no_parent": ("no_parent", "C", 240),
    "C_short_chain": ("3+2", "C", 170),
    "heavy_z_boson": ("z_boson", "heavy", 200),
    "top_pairs": ("tt", "A", 400),
}


def _chains(record: bytes, offset: int) -> list[tuple[float, ...]]:
    """Each chain's three angles, and its near lepton's charge times +1 for a quark or −1 for an antiquark."""
    vertex, born, particles = 0, {}, []
    for kind, *words in map(bytes.split, record.splitlines()):
        if kind == b"V":
            vertex = int(words[0])
        elif kind == b"P":
            particles.append((int(words[1]), np.array(words[2:6], float), vertex, int(words[10])))
            born.setdefault(vertex, []).append(particles[-1])
    ending = {particle[3]: particle for particle in particles}
    found = []
    for pdg, x, made_at, ends_at in particles:
        if abs(pdg) - offset in (11, 13):
            _, y, y_made_at, _ = ending[made_at]
            z_pdg, z, *_ = ending[y_made_at]
            n = next(p4 for own, p4, *_ in born[ends_at] if abs(own) > 10**6)
            angles = chain_angles(z - y, y - x, x - n, n)
            found.append((*map(float, angles), np.sign(pdg) * np.sign(z_pdg)))
    return found


def parton_angles(process: herwig.Process, offset: int, count: int) -> np.ndarray:
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(herwig.hepmc_records(process, 1, Path(folder), False)) as records,
    ):
        return np.array(
            [chain for record in islice(records, 1, 1 + count) for chain in _chains(record, offset)],
            "f2",
        )


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in "EF":
        shutil.copy(path(f"{name}.herwig.ATLAS"), FOLDER / f"{name}_ATLAS.root")
    for name, (scenario, spectrum, count) in _PYTHIA.items():
        write(FOLDER / f"{name}.root", simulate(scenario, SPECTRA[spectrum], count, 1))
    processes = {
        "SFSF": (herwig.squarks(SPECTRA["mid"]), RIGHT),
        "FVFV": (herwig.kaluza_klein_quarks(INVERSE_RADIUS), herwig.KK),
    }
    np.savez_compressed(
        FOLDER / "parton_angles.npz", **{k: parton_angles(*p, _EVENTS[k]) for k, p in processes.items()}
    )
