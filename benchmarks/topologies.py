"""Longer, shorter and unequal chains."""

from samples import SPECTRA, selected
from scoring import SCORES, fits, parts, scores
from simulation.card import RIGHT_SQUARK
from tables import heading, row, slashed

import coffea_massfit as mf


def _long_and_short(name: str, steps: str, size: int) -> None:
    spectrum = SPECTRA[name]
    if steps == "3+2":
        truth = (*spectrum.masses, spectrum.gluino, RIGHT_SQUARK * (spectrum.squark - 1))
    else:
        truth = (spectrum.gluino, *spectrum.masses)
    sample = selected(f"{name}.{steps}", mf.Topology.preset(steps), max_jets=5)
    row(steps, name, size, *scores(fits(parts(sample, size, 10)), truth))


def real_jets() -> None:
    heading("Pythia's events with a fourth step", "Chains", "Spectrum", "Events", *SCORES)
    for steps in ("4+4", "4+3", "mixed"):
        _long_and_short("A", steps, 50)
    results = fits(parts(selected("A.4+4"), 50, 10))
    row("4+4, fitted as 3+3", "A", 50, *scores(results, SPECTRA["A"].masses))


def short_chain() -> None:
    heading("Pythia's events with a chain of two steps", "Chains", "Spectrum", "Events", *SCORES)
    for name in "AC":
        _long_and_short(name, "3+2", 100)


def other_toys() -> None:
    heading("Other chains, 100 toy events at 5% smearing", "Chains", "Method", "Masses", *SCORES)
    usual = (540, 177, 143, 96)
    cases = {
        "unequal 3+3": (mf.Topology().untied(), (*usual, 600, 220, 160, 110)),
        "3+2": (mf.Topology.preset("3+2"), (*usual, 700, 500)),
        "b jet ℓ ℓ": (mf.Topology(visible=[("bjet", "lepton", "lepton")] * 2), usual),
        "photon ℓ ℓ": (mf.Topology(visible=[("photon", "lepton", "lepton")] * 2), usual),
        "b jet, Z boson, photon": (
            mf.Topology(visible=[("bjet", "zboson", "photon")] * 2),
            (900, 500, 300, 120),
        ),
    }
    for label, (topology, masses) in cases.items():
        results = fits(
            parts(mf.generate(masses, 400, seed=4, topology=topology, smearing=0.05).sample(), 100, 10)
        )
        row(label, results[0].method, slashed(masses, "g"), *scores(results, masses))


TABLES = (real_jets, short_chain, other_toys)
