"""The paper's Table 1 and its scatter figure, docs/paper.png: ``make paper``.

Like the paper's, the fits "from the truth" start at the true masses, which no analysis can do.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from figures import drawing
from samples import FOLDER, SPECTRA, make, path
from scoring import WORKERS
from tables import heading, row, slashed

import coffea_massfit as mf

SPS1A = SPECTRA["sps1a"].masses
WAYS: dict[str, dict[str, Any]] = {
    "ξ², from the truth": {"method": "xi2", "start": SPS1A},
    "ξ², searched": {"method": "xi2"},
    "likelihood, searched": {"checks": False, "n_samples": 30},
}


def partons(jet_mass: str = "keep") -> mf.Sample:
    return mf.select(path("sps1a.partons"), mf.Selection.uncut(jet_mass=jet_mass), mf.Detector.uniform(0))


def table() -> dict[float, mf.Ensemble]:
    """Print it, and return the fits from the truth by their smearing."""
    heading("The paper's Table 1", "δp/p", "Fit", "ξ²max", "f_ξ", "f_cor", *"ZYXN")
    like_the_paper = {}
    for smearing, cut in ((0.0, 100), (0.05, 100), (0.1, 200)):
        for label, options in WAYS.items():
            found = mf.ensemble(partons(), SPS1A, smearing=smearing, workers=WORKERS, **options)
            like_the_paper.setdefault(smearing, found)
            for limit in (math.inf, cut) if "start" in options else (math.inf,):
                kept = replace(found, passed=np.array([result.cost <= limit for result in found.results]))
                masses = (
                    f"{mean:.0f} ± {spread:.0f}" for mean, spread in zip(SPS1A + kept.bias, kept.spread)
                )
                shown = f"{limit:g}".replace("inf", "∞")
                row(f"{smearing:.0%}", label, shown, f"{kept.f_xi:.0%}", f"{kept.f_cor:.0%}", *masses)
    return like_the_paper


def jet_mass() -> None:
    heading("Jet mass", "Treatment", "Bias of ξ², from the truth")
    for treatment in ("keep", "rescale_momentum", "rescale_energy"):
        found = mf.ensemble(partons(treatment), SPS1A, method="xi2", start=SPS1A)
        row(f"`{treatment}`", slashed(found.bias, "+.0f"))


def scatter(ensembles: dict[float, mf.Ensemble]) -> None:
    with drawing("paper", (11, 6.4)) as figure:
        for axes, smearing in zip(figure.subplots(2, 3, sharex=True, sharey="col"), (0.0, 0.1)):
            for ax, name in zip(axes, "ZYX"):
                mf.plot.scatter(ensembles[smearing], "N", name, ax=ax)
                ax.get_legend().remove()
                ax.set_title(f"δp/p = {smearing:.0%}")


if __name__ == "__main__":
    if not path("sps1a.partons").exists():
        FOLDER.mkdir(exist_ok=True)
        make("sps1a.partons")
    scatter(table())
    jet_mass()
