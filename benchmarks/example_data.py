"""Simulate the files of example_analysis/data with Herwig and Delphes: ``python benchmarks/example_data.py``.

It takes about half an hour. The pieces are kept beside the other samples, and are not made twice.
"""

from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from samples import FOLDER as SAMPLES
from simulation import delphes, herwig
from simulation.card import Spectrum
from simulation.nanoaod import as_nanoaod
from simulation.running import write

FOLDER = Path(__file__).parents[1] / "example_analysis" / "data"
TRUE = Spectrum(13600, 800, 570, 190, 152, 102)
FIRST, SECOND = Spectrum(13600, 760, 540, 177, 143, 96), Spectrum(13600, 850, 610, 205, 163, 110)
# By name: the process, how many events are generated, and how often each passes through the detector.
# The backgrounds lose most events there, so a repeat is seldom selected twice.
PIECES = {
    "signal": (herwig.squarks(TRUE), 520, 1),
    "simulation": (herwig.squarks(FIRST), 2600, 1),
    "one_cascade": (herwig.one_cascade(TRUE), 1100, 1),
    "zz": (herwig.zz(TRUE.energy), 1200, 2),
    **{f"ttz_{lepton}": (herwig.ttz(TRUE.energy, lepton), 900, 6) for lepton in (11, 13)},
    **{f"taus_{lepton}": (herwig.through_taus(TRUE, lepton), 170, 2) for lepton in (11, 13)},
    **{f"other_susy_{lepton}": (herwig.through_taus(FIRST, lepton), 700, 4) for lepton in (11, 13)},
    "simulation_2": (herwig.squarks(SECOND), 1500, 1),
    "more_simulation": (herwig.squarks(FIRST), 1800, 1),
}
TTZ_IN_DATA = 0.12  # the share of those events that goes to the pseudo-data, and not to the simulation


def piece(name: str) -> Any:
    if not (kept := SAMPLES / f"example.{name}.parquet").exists():
        (process, count, repeats), seed = PIECES[name], 1 + list(PIECES).index(name)
        thinned = kept.with_suffix(".root")
        chains = delphes.simulate(
            process, count, seed, {"CMS": thinned}, "Electron_size > 1 || Muon_size > 1", repeats
        )
        ak.to_parquet(as_nanoaod(thinned, chains, seed), kept, extensionarray=False)
    return ak.from_parquet(kept)


def with_four_leptons(events: Any) -> Any:
    return events[(ak.num(events.Electron) > 1) & (ak.num(events.Muon) > 1)]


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


if __name__ == "__main__":
    made = {name: piece(name) for name in PIECES}
    ttz = [with_four_leptons(made[f"ttz_{lepton}"]) for lepton in (11, 13)]
    ends = [round(TTZ_IN_DATA * len(events)) for events in ttz]
    seen = [made[name] for name in ("signal", "one_cascade")]
    seen += [with_four_leptons(made[name]) for name in ("zz", "taus_11", "taus_13")]
    data = as_collision_data(ak.concatenate([*seen, *(events[:end] for events, end in zip(ttz, ends))]))
    save("events_1", data[::2])
    save("events_2", data[1::2])
    save("ttz", *(events[end:] for events, end in zip(ttz, ends)))
    save("other_susy", *(with_four_leptons(made[f"other_susy_{lepton}"]) for lepton in (11, 13)))
    save("simulation", made["simulation"], made["more_simulation"])
    save("simulation_2", made["simulation_2"])
