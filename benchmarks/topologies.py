"""The studies of docs/topologies.md, which accuracy.py runs."""

from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.resources import parallel_map

SPECTRA = [(540, 177, 143, 96), (1400, 600, 380, 250), (600, 500, 450, 100)]
WITH_GLUINO = [(gluino, *masses) for gluino, masses in zip((650, 2000, 900), SPECTRA)]
SECOND_CHAINS = [(600, 220, 160, 110), (1200, 500, 420, 200), (900, 400, 250, 120)]
CASES = {
    "unequal 3+3": (mf.Topology().untied(), [a + b for a, b in zip(SPECTRA, SECOND_CHAINS)]),
    "3+2": (
        mf.Topology.preset("3+2"),
        [a + b for a, b in zip(SPECTRA, [(700, 500), (1800, 900), (800, 300)])],
    ),
    "4+3": (mf.Topology.preset("4+3"), WITH_GLUINO),
    "4+4": (mf.Topology.preset("4+4"), WITH_GLUINO),
    "b jet, Z, photon": (
        mf.Topology(visible=[("bjet", "zboson", "photon")] * 2),
        [(900, 500, 300, 120), (1500, 700, 380, 250), (700, 600, 450, 100)],
    ),
}


def _worst_error(job: tuple) -> float:
    topology, masses, method = job
    result = mf.fit(mf.generate(masses, 60, seed=3, topology=topology).sample(), method, threads=1)
    return abs(np.divide(result.masses, masses) - 1).max()


def exact(workers: int) -> None:
    heading("Exact toys, 60 events", "Topology", "Method", "Largest relative error, three spectra")
    for name, (topology, spectra) in CASES.items():
        for method in ["xi2", "chi2"] + ["likelihood"] * name.startswith("unequal"):
            row(
                name,
                method,
                slashed(
                    parallel_map(_worst_error, [(topology, m, method) for m in spectra], workers=workers),
                    ".0e",
                ),
            )


def smeared(workers: int) -> None:
    heading("Toys at 5% smearing, 10 × 100 events", "Topology", "Method", "Masses", "True", "RMSE", "Valid")
    for name, (topology, spectra) in CASES.items():
        toy = mf.generate(spectra[0], 1000, seed=4, topology=topology, smearing=0.05)
        found = mf.ensemble(toy, spectra[0], size=100, workers=workers)
        row(
            name,
            found.results[0].method,
            " / ".join(found.names),
            slashed(spectra[0], "g"),
            slashed(found.rmse),
            f"{found.f_valid:.0%}",
        )


def same_flavour(workers: int) -> None:
    heading("Same-flavour events, 60 experiments at equal luminosity", "Events used", "Per fit", "RMSE")
    toy = mf.generate(SPECTRA[0], 3000, seed=5, smearing=0.05, same_flavour=True)
    for label, keeps_all in (("eeμμ", False), ("eeμμ, 4e and 4μ", True)):
        sample = toy.sample(mf.Selection.uncut(same_flavour=keeps_all))
        experiments = [sample[sample.column("entry") // 50 == k] for k in range(60)]
        masses = np.array(list(parallel_map(_masses, experiments, workers=workers)))
        row(label, f"{len(sample) / 60:.0f}", slashed(np.sqrt(((masses - SPECTRA[0]) ** 2).mean(axis=0))))


def _masses(sample: mf.Sample) -> tuple:
    return tuple(mf.fit(sample, threads=1).masses)


def splice(first: Path, second: Path, n_events: int) -> mf.Sample:
    """The electron chain of one parton-level file and the muon chain of another, with the two LSPs as MET."""
    a, b = (uproot.open(path)["Events"].arrays(entry_stop=n_events) for path in (first, second))

    def collection(events, name):
        return ak.zip(
            {
                field.removeprefix(name + "_"): events[field]
                for field in events.fields
                if field.startswith(name + "_")
            }
        )

    jets = ak.concatenate(
        [collection(a, "Jet")[a.Jet_truthRole == 1], collection(b, "Jet")[b.Jet_truthRole == 5]], axis=1
    )
    met = ak.zip({"px": a.Truth_p4x + b.Truth_p8x, "py": a.Truth_p4y + b.Truth_p8y})
    return mf.Sample.from_objects(
        jets=jets,
        electrons=collection(a, "Electron"),
        muons=collection(b, "Muon"),
        met=met,
        detector=mf.Detector.uniform(0),
    )
