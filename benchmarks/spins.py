"""The ranking of spins, and the events that tell each pair of assignments apart."""

import numpy as np
from figures import drawing
from samples import SPECTRA, selected, through_delphes
from scoring import WORKERS, parts
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.model.angles import SPINS
from coffea_massfit.resources import parallel_map

_TOY_EVENTS, _DISTINCT = 300, 9.0


def _ranking(sample: mf.Sample) -> dict[str, float]:
    return dict(mf.measure_spin(mf.fit(sample, checks=False, threads=1)).ranking)


def _thinned_to_fsfs(sample: mf.Sample, name: str) -> mf.Sample:
    """Events kept with the chance that FSFS gives their dileptons, at the true masses."""
    masses, p4 = SPECTRA[name].masses, sample.column("p4")
    pairs = [p4[sample.column("flavour") == code].reshape(-1, 2, 4).sum(axis=1) for code in (11, 13)]
    squared = np.array([pair[:, 3] ** 2 - (pair[:, :3] ** 2).sum(axis=1) for pair in pairs])
    cos_x = np.clip(1 - 2 * squared / mf.endpoints(masses)["mll"] ** 2, -1, 1)
    grid = np.linspace(-1, 1, 21)
    shape = SPINS["FSFS"].density(0 * grid, grid, 0 * grid, np.ones(21), masses)
    chance = np.interp(cos_x, grid, shape / shape.max()).prod(axis=0)
    return sample[np.random.default_rng(0).random(len(sample)) < chance]


def spins() -> None:
    heading(
        "Distances behind the best",
        "Events",
        "Samples",
        "True spins",
        "Their distances",
        "Rival",
        "Its median",
    )
    cases = {
        "Herwig squarks, G": (parts(through_delphes("G"), 100, 5), "SFSF", "isotropic"),
        "Herwig squarks, J": (parts(through_delphes("J", "ATLAS"), 100, 5), "SFSF", "isotropic"),
        "Herwig squarks, mid": (parts(through_delphes("mid"), 100, 5), "SFSF", "isotropic"),
        "Herwig, extra dimensions": ([through_delphes("ued")], "FVFV", "SFSF"),
        "Pythia, heavy": (
            parts(selected("heavy.signal"), 100, 8),
            "isotropic",
            "SFSF",
        ),
        "Pythia, heavy, thinned": (
            parts(_thinned_to_fsfs(selected("heavy.signal"), "heavy"), 100, 4),
            "FSFS",
            "SFSF",
        ),
    }
    jobs = [sample for samples, *_ in cases.values() for sample in samples]
    rankings = iter(parallel_map(_ranking, jobs, workers=WORKERS))
    for label, (samples, true, rival) in cases.items():
        own = [next(rankings) for _ in samples]
        behind = ", ".join(f"{ranking[true]:.0f}" for ranking in own)
        row(label, len(own), true, behind, rival, f"{np.median([ranking[rival] for ranking in own]):.0f}")


def spin_pairs() -> None:
    heading("Events that put a rival 9 behind, from toys of E", "True", *SPINS)
    toys = [
        mf.generate(SPECTRA["E"].masses, 3 * _TOY_EVENTS, smearing=mf.Detector(), extra_jets=0.5, spin=name)
        for name in SPINS
    ]
    samples = [toy.sample()[:_TOY_EVENTS] for toy in toys]
    for true, ranking in zip(SPINS, parallel_map(_ranking, samples, workers=WORKERS)):
        leads = [ranking[name] - ranking[true] for name in SPINS]
        counts = [f"{_DISTINCT * _TOY_EVENTS / lead:.0f}" if lead > 4 else "> 700" for lead in leads]
        row(true, *("" if name == true else count for name, count in zip(SPINS, counts)))


def spin_figure() -> None:
    """Draws docs/spins.png."""
    found = mf.measure_spin(mf.fit(through_delphes("E")[:300], checks=False))
    with drawing("spins", (7, 4.4)) as figure:
        mf.plot.spin(found, ax=figure.subplots())


TABLES = (spins, spin_pairs, spin_figure)
