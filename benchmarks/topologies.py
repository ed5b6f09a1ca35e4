"""Longer, shorter and unequal chains."""

from samples import SPECTRA, selected
from scoring import SCORES, fits, parts, rmse, scores
from simulation.card import RIGHT_SQUARK
from tables import heading, row, slashed

import coffea_massfit as mf

_SHORT_CHAINS = [
    (540, 177, 143, 96, 700, 500),
    (1400, 600, 380, 250, 1800, 900),
    (600, 500, 450, 100, 800, 300),
    (900, 350, 250, 150, 1100, 800),
]


def real_jets() -> None:
    heading("Pythia events with real jets", "Spectrum", "Events", "Fitted as", "Per fit", *SCORES)
    for name in "AC":
        spectrum = SPECTRA[name]
        for steps in ("4+4", "4+3", "mixed", "3+2") if name == "A" else ("4+4",):
            truth, size = (spectrum.gluino, *spectrum.masses), 50
            if steps == "3+2":
                truth, size = (*spectrum.masses, spectrum.gluino, RIGHT_SQUARK * (spectrum.squark - 1)), 100
            sample = selected(f"{name}.{steps}", mf.Topology.preset(steps), max_jets=5)
            row(name, steps, steps, size, *scores(fits(parts(sample, size, 12)), truth))


def short_chain_toys() -> None:
    heading("3+2, 100 toy events at 5% smearing", "Z / Y / X / N / G / Q", *SCORES, "Worst RMSE / Y")
    for masses in _SHORT_CHAINS:
        toy = mf.generate(masses, 400, seed=4, topology=mf.Topology.preset("3+2"), smearing=0.05)
        results = fits(parts(toy.sample(), 100, 4))
        row(slashed(masses, "g"), *scores(results, masses), f"{rmse(results, masses).max() / masses[1]:.1%}")


def other_toys() -> None:
    heading("Other chains, 100 toy events at 5% smearing", "Chains", "Method", "Masses", *SCORES)
    usual = (540, 177, 143, 96)
    cases = {
        "unequal 3+3": (mf.Topology().untied(), (*usual, 600, 220, 160, 110)),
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


TABLES = (real_jets, short_chain_toys, other_toys)
