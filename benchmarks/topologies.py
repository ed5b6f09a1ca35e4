"""Longer, shorter and unequal chains."""

from samples import SPECTRA, selected
from scoring import SCORES, fits, parts, scores
from simulation.card import RIGHT_SQUARK
from tables import heading, row, slashed

import coffea_massfit as mf


def real_jets() -> None:
    heading("Pythia events of A", "Chains", "Events", *SCORES)
    spectrum = SPECTRA["A"]
    for steps, size, truth in (
        ("4+4", 50, (spectrum.gluino, *spectrum.masses)),
        ("4+3", 50, (spectrum.gluino, *spectrum.masses)),
        ("mixed", 50, (spectrum.gluino, *spectrum.masses)),
        ("3+2", 100, (*spectrum.masses, spectrum.gluino, RIGHT_SQUARK * (spectrum.squark - 1))),
    ):
        sample = selected(f"A.{steps}", mf.Topology.preset(steps), max_jets=5)
        row(steps, size, *scores(fits(parts(sample, size, 10)), truth))
    row("4+4, fitted as 3+3", 50, *scores(fits(parts(selected("A.4+4"), 50, 10)), spectrum.masses))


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


TABLES = (real_jets, other_toys)
