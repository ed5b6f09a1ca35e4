"""Simulate the files of example_analysis/data with Herwig and Delphes: ``python benchmarks/example_data.py``.

Name files, such as ``ttz``, to make only those. All of them take about an hour. The pieces are kept beside
the other samples, and are not made twice.
"""

import shutil
import sys
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from samples import FOLDER as SAMPLES
from samples import make, path
from simulation import delphes, herwig
from simulation.card import Spectrum
from simulation.nanoaod import as_nanoaod, write

FOLDER = Path(__file__).parents[1] / "example_analysis" / "data"
TRUE = Spectrum(13600, 800, 570, 190, 152, 102)
FIRST, SECOND = Spectrum(13600, 760, 540, 177, 143, 96), Spectrum(13600, 850, 610, 205, 163, 110)
# By name: the process, how many events are generated, and the seed. No event is used twice.
PIECES = {
    "signal": (herwig.squarks(TRUE), 520, 1),
    "one_cascade": (herwig.one_cascade(TRUE), 1100, 3),
    "zz": (herwig.zz(TRUE.energy), 2400, 4),
    **{f"ttz_{lepton}": (herwig.ttz(TRUE.energy, lepton), 650, lepton + 10) for lepton in (11, 13)},
    **{f"taus_{lepton}": (herwig.through_taus(TRUE, lepton), 340, lepton + 20) for lepton in (11, 13)},
    **{f"more_ttz_{lepton}": (herwig.ttz(TRUE.energy, lepton), 2000, lepton + 30) for lepton in (11, 13)},
    **{f"first_taus_{lepton}": (herwig.through_taus(FIRST, lepton), 600, lepton + 40) for lepton in (11, 13)},
    **{
        f"second_taus_{lepton}": (herwig.through_taus(SECOND, lepton), 600, lepton + 50)
        for lepton in (11, 13)
    },
    "simulation": (herwig.squarks(FIRST), 2600, 2),
    "simulation_2": (herwig.squarks(SECOND), 1500, 11),
    "more_simulation": (herwig.squarks(FIRST), 1800, 12),
}


def piece(name: str) -> Any:
    if not (kept := SAMPLES / f"example.{name}.parquet").exists():
        (process, count, seed), thinned = PIECES[name], kept.with_suffix(".root")
        chains = delphes.simulate(
            process, count, seed, {"CMS": thinned}, "Electron_size > 1 || Muon_size > 1"
        )
        ak.to_parquet(as_nanoaod(thinned, chains, seed), kept, extensionarray=False)
    return ak.from_parquet(kept)


def with_four_leptons(*prefixes: str) -> list[Any]:
    pieces = [piece(name) for name in PIECES if name.startswith(prefixes)]
    return [events[(ak.num(events.Electron) > 1) & (ak.num(events.Muon) > 1)] for events in pieces]


def as_collision_data(events: Any) -> Any:
    """Shuffled, with a real run number, and without weights or truth."""
    events = events[np.random.default_rng(0).permutation(len(events))]
    for name in ("Jet", "Electron", "Muon"):
        events[name] = events[name][[field for field in events[name].fields if field != "truthRole"]]
    events["run"], events["luminosityBlock"] = (np.full(len(events), n, np.uint32) for n in (380000, 1))
    events["event"] = np.arange(1, len(events) + 1, dtype=np.uint64)
    return events[[field for field in events.fields if not field.startswith(("gen", "Gen", "Truth"))]]


def save(name: str, *parts: Any) -> None:
    events = ak.to_packed(ak.concatenate(parts))
    write(FOLDER / f"{name}.root", {field: events[field] for field in events.fields})


def save_pseudo_data() -> None:
    seen = [piece("signal"), piece("one_cascade"), *with_four_leptons("zz", "taus", "ttz")]
    data = as_collision_data(ak.concatenate(seen))
    save("events_1", data[::2])
    save("events_2", data[1::2])


def save_zz() -> None:
    """From Pythia, which can skip the many events without two jets. Only the manual's search uses it."""
    from simulation.running import simulate

    write(FOLDER / "zz.root", simulate("zz", TRUE, 600, 1))


def save_top_pairs() -> None:
    for sample, name in (("middle", "events"), ("light", "simulation")):
        if not path(f"{sample}.top_pairs").exists():
            make(f"{sample}.top_pairs")
        shutil.copy(path(f"{sample}.top_pairs"), FOLDER.parent / "top" / f"{name}.root")


FILES = {
    "events": save_pseudo_data,
    "ttz": lambda: save("ttz", *with_four_leptons("more_ttz")),
    "other_susy": lambda: save("other_susy", *with_four_leptons("first_taus", "second_taus")),
    "simulation": lambda: save("simulation", piece("simulation"), piece("more_simulation")),
    "simulation_2": lambda: save("simulation_2", piece("simulation_2")),
    "zz": save_zz,
    "top": save_top_pairs,
}

if __name__ == "__main__":
    for wanted in sys.argv[1:] or FILES:
        FILES[wanted]()
