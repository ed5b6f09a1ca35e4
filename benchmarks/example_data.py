"""Simulate the files of example_analysis/data: ``python benchmarks/example_data.py``."""

from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from simulation.card import Spectrum
from simulation.running import simulate, write

FOLDER = Path(__file__).parents[1] / "example_analysis" / "data"
TRUE = Spectrum(13600, 800, 570, 190, 152, 102)
POINTS = {
    "simulation": Spectrum(13600, 760, 540, 177, 143, 96),
    "simulation_2": Spectrum(13600, 850, 610, 205, 163, 110),
}
MIXTURE = {"inclusive": 1100, "one_dilepton": 2500, "zz": 400, "ttz": 130}


def events(scenario: str, spectrum: Spectrum, count: int, seed: int) -> Any:
    return ak.zip(simulate(scenario, spectrum, count, seed), depth_limit=1)


def save(name: str, array: Any) -> None:
    write(FOLDER / f"{name}.root", {field: array[field] for field in array.fields})


def as_collision_data(array: Any) -> Any:
    """Shuffled, with a real run number, and without weights or truth."""
    array = array[np.random.default_rng(0).permutation(len(array))]
    for name in ("Jet", "Electron", "Muon"):
        array[name] = array[name][[field for field in array[name].fields if field != "truthRole"]]
    array["run"], array["luminosityBlock"] = (
        np.full(len(array), number, np.uint32) for number in (380000, 1)
    )
    array["event"] = np.arange(1, len(array) + 1, dtype=np.uint64)
    return array[[field for field in array.fields if field not in ("genWeight", "Truth_isSignal")]]


if __name__ == "__main__":
    data = as_collision_data(
        ak.concatenate([events(s, TRUE, n, k) for k, (s, n) in enumerate(MIXTURE.items(), 1)])
    )
    save("events_1", data[::2])
    save("events_2", data[1::2])
    for seed, (name, spectrum) in enumerate(POINTS.items(), 11):
        save(name, events("signal", spectrum, 2600, seed))
    save("ttz", events("ttz", TRUE, 900, 21))
    inclusive = events("inclusive", POINTS["simulation"], 3500, 22)
    save("other_susy", inclusive[~inclusive.Truth_isSignal])
