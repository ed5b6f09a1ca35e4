"""Pure signal: the three methods, and endpoint constraints."""

import numpy as np
from samples import SPECTRA, path, selected
from scoring import SCORES, covered, fit_many, fits, parts, rmse, scores
from tables import heading, row, slashed

import coffea_massfit as mf


def methods() -> None:
    heading("The likelihood, 25 events", "Spectrum", *SCORES)
    inside = []
    for name in ("B", "C", "H", "I"):
        sample, truth = selected(f"{name}.signal"), SPECTRA[name].masses
        row(name, *scores(results := fits(parts(sample, 25, 40)), truth))
        inside.append(covered(results, truth))
    pooled = np.concatenate(inside)
    row("all four", len(pooled), "", "", slashed(100 * pooled.mean(axis=0), ".0f"), "")


def constraints() -> None:
    heading(
        "Endpoints, 25 events", "Spectrum", "Five alone", "ξ² and five", "ξ² and m_ll", "Likelihood and five"
    )
    for name in ("sps1a", "massless", "C"):
        truth, rng = SPECTRA[name].masses, np.random.default_rng(0)
        samples, true = parts(selected(f"{name}.signal"), 25, 16), mf.endpoints(truth)
        sizes = {kind: 0.5 if kind == "mll" else 0.015 * value for kind, value in true.items()}
        drawn = [[mf.Edge(k, rng.normal(true[k], size), size) for k, size in sizes.items()] for _ in samples]
        alone = np.array([mf.fit_endpoints(edges)[0].masses for edges in drawn])
        cells = [np.sqrt(((alone - truth) ** 2).mean(axis=0))]
        for method, count in (("xi2", 5), ("xi2", 1), ("likelihood", 5)):
            options = [{"method": method, "constraints": edges[:count], "checks": False} for edges in drawn]
            cells.append(rmse(fit_many(list(zip(samples, options))), truth))
        row(name, *(slashed(cell, ".0f") for cell in cells))


def edge() -> None:
    heading("The measured edge", "Spectrum", "True", "Measured")
    for name in ("A", "B", "sps1a", "heavy"):
        found = mf.measure_edge(path(f"{name}.signal"))
        row(
            name,
            f"{mf.endpoints(SPECTRA[name].masses)['mll']:.1f}",
            f"{found.value:.1f} ± {np.mean(found.error):.1f}",
        )


TABLES = (methods, constraints, edge)
