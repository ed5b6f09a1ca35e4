"""Pure signal: the three methods, the paper's table, and endpoint constraints."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from samples import SPECTRA, path, selected
from scoring import HELD_OUT, SCORES, WORKERS, covered, fits, parts, rmse, scores
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.studies.ensembles import fit_many

SPS1A = SPECTRA["sps1a"].masses


def methods() -> None:
    heading("The three methods, 25 events", "Spectrum", "Method", *SCORES)
    inside = []
    for name in (*HELD_OUT, "sps1a", "heavy"):
        sample, truth = selected(f"{name}.signal"), SPECTRA[name].masses
        row(name, "likelihood", *scores(results := fits(parts(sample, 25, 40)), truth))
        inside.append(covered(results, truth))
        for method in ("chi2", "xi2") if name in ("A", "sps1a") else ():
            row(name, method, *scores(fits(parts(sample, 25, 40), method=method), truth))
    pooled = np.concatenate(inside)
    row("all four", "likelihood", len(pooled), "", "", slashed(100 * pooled.mean(axis=0), ".0f"), "")


def _partons(jet_mass: str = "keep") -> mf.Sample:
    return mf.select(path("sps1a.partons"), mf.Selection.uncut(jet_mass=jet_mass), mf.Detector.uniform(0))


def paper() -> None:
    heading("The paper's Table 1", "δp/p", "Fit", "ξ²max", "f_ξ", "f_cor", *"ZYXN")
    ways: dict[str, dict[str, Any]] = {
        "ξ², from the truth": {"method": "xi2", "start": SPS1A},
        "ξ², searched": {"method": "xi2"},
        "likelihood, searched": {"checks": False, "n_samples": 40},
    }
    for smearing, cut in ((0.0, 100), (0.05, 100), (0.1, 200)):
        for label, options in ways.items():
            found = mf.ensemble(_partons(), SPS1A, smearing=smearing, workers=WORKERS, **options)
            for limit in (math.inf, cut) if "start" in options else (math.inf,):
                kept = replace(found, passed=np.array([result.cost <= limit for result in found.results]))
                masses = (
                    f"{mean:.0f} ± {spread:.0f}" for mean, spread in zip(SPS1A + kept.bias, kept.spread)
                )
                shown = f"{limit:g}".replace("inf", "∞")
                row(f"{smearing:.0%}", label, shown, f"{kept.f_xi:.0%}", f"{kept.f_cor:.0%}", *masses)


def jet_mass() -> None:
    heading("Jet mass", "Treatment", "Bias of ξ², from the truth")
    for treatment in ("keep", "rescale_momentum", "rescale_energy"):
        found = mf.ensemble(_partons(treatment), SPS1A, method="xi2", start=SPS1A)
        row(f"`{treatment}`", slashed(found.bias, "+.0f"))


def constraints() -> None:
    heading(
        "Endpoints, 25 events", "Spectrum", "Five alone", "ξ² and five", "ξ² and m_ll", "Likelihood and five"
    )
    for name in ("sps1a", "heavy", "massless", *HELD_OUT, "C", "D"):
        truth, rng = SPECTRA[name].masses, np.random.default_rng(0)
        samples, true = parts(selected(f"{name}.signal"), 25, 30), mf.endpoints(truth)
        sizes = {kind: 0.5 if kind == "mll" else 0.015 * value for kind, value in true.items()}
        drawn = [[mf.Edge(k, rng.normal(true[k], size), size) for k, size in sizes.items()] for _ in samples]
        alone = np.array([mf.fit_endpoints(edges)[0].masses for edges in drawn])
        cells = [np.sqrt(((alone - truth) ** 2).mean(axis=0))]
        for method, count in (("xi2", 5), ("xi2", 1), ("likelihood", 5)):
            options = [{"method": method, "constraints": edges[:count], "checks": False} for edges in drawn]
            cells.append(rmse(fit_many(list(zip(samples, options)), WORKERS, None, None), truth))
        row(name, *(slashed(cell, ".0f") for cell in cells))


def edge() -> None:
    heading("The measured edge", "Spectrum", "True", "Measured")
    for name in (*HELD_OUT, "sps1a", "heavy"):
        found = mf.measure_edge(path(f"{name}.signal"))
        row(
            name,
            f"{mf.endpoints(SPECTRA[name].masses)['mll']:.1f}",
            f"{found.value:.1f} ± {np.mean(found.error):.1f}",
        )


TABLES = (methods, paper, jet_mass, constraints, edge)
