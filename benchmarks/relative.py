"""The relative ξ²: what chose its constants, and how it does on spectra that chose nothing."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from samples import SPECTRA, selected, through_delphes
from scoring import fit_many, parts, share
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.webber import relative

Case = tuple[mf.Sample, Any]
_EDGE_ERROR = 0.5  # GeV


def _cases(size: int, most: int, *, held_out: bool) -> Iterator[Case]:
    pools = [
        (name, selected(f"{name}.signal")) for name in (("B", "C") if held_out else ("sps1a", "heavy", "A"))
    ]
    if held_out:
        cards = (("E", "CMS"), ("E", "ATLAS"), ("F", "ATLAS"), ("F", "CMS_PileUp"))
        pools += [(name, through_delphes(name, card)) for name, card in cards]
    for name, pool in pools:
        yield from ((sample, SPECTRA[name].masses) for sample in parts(pool, size, most))


def _edge(masses: Any, seed: int) -> list[mf.Edge]:
    value = np.random.default_rng(seed).normal(mf.endpoints(masses)["mll"], _EDGE_ERROR)
    return [mf.Edge("mll", value, _EDGE_ERROR)]


def _figures(results: list[mf.Result], cases: list[Case]) -> tuple[Any, ...]:
    """The fits, the RMSE and the bias in % of the true Y, the coverage, and the valid share."""
    truth = np.array([masses for _, masses in cases])
    misses, coverage = 100 * (np.array([own.masses for own in results]) - truth) / truth[:, 1:2], None
    if results[0].intervals is not None:
        low, high = np.moveaxis(np.array([own.intervals for own in results]), -1, 0)
        coverage = 100 * ((low <= truth) & (truth <= high)).mean(axis=0)
    rmse, bias = np.sqrt((misses**2).mean(axis=0)), f"{misses[:, 1].mean():+.1f}"
    return len(results), slashed(rmse), bias, slashed(coverage, ".0f"), share(own.valid for own in results)


_COLUMNS = ("Fits", "RMSE (% of Y)", "Bias of Y (%)", "Coverage (%)", "Valid")


def relative_loss() -> None:
    heading("The loss, on 25 events of the spectra that chose it", "Height", "Width", *_COLUMNS)
    cases, chosen = list(_cases(25, 20, held_out=False)), (relative.HEIGHT, relative.WIDTH)
    for relative.HEIGHT, relative.WIDTH in ((5.0, 0.01), (8.0, 0.02), (30.0, 0.002), (40.0, 0.006), chosen):
        results = [mf.fit(sample, "relative_xi2") for sample, _ in cases]
        row(relative.HEIGHT, relative.WIDTH, *_figures(results, cases))


def relative_bias() -> None:
    heading(
        "The bias in %, on 400 events of the spectra that chose the allowance",
        "True Y",
        "Y",
        "Z − Y",
        "Y − X",
        "Edge",
    )
    found: dict[Any, list[Any]] = {}
    for sample, (z, y, x, n) in _cases(400, 4, held_out=False):
        own = mf.fit(sample, "relative_xi2").estimates
        true = {"Y": y, "Z-Y": z - y, "Y-X": y - x, "mll": mf.endpoints((z, y, x, n))["mll"]}
        found.setdefault(y, []).append([100 * (own[name].value / value - 1) for name, value in true.items()])
    for y, misses in found.items():
        row(y, *(f"{miss:+.1f}" for miss in np.mean(misses, axis=0)))


def relative_methods() -> None:
    heading("The methods, on spectra that chose nothing", "Events", "Method", "Edge", *_COLUMNS)
    settings = [(25, method, True) for method in ("xi2", "chi2", "relative_xi2", "likelihood")]
    for size, method, has_edge in [*settings, *((n, "relative_xi2", False) for n in (25, 100, 400))]:
        cases = list(_cases(size, {25: 20, 100: 8, 400: 4}[size], held_out=True))
        jobs = [
            (sample, {"method": method, "constraints": _edge(masses, seed) * has_edge})
            for seed, (sample, masses) in enumerate(cases)
        ]
        row(size, f"`{method}`", "given" if has_edge else "its own", *_figures(fit_many(jobs), cases))


def relative_false_alarms() -> None:
    heading("The relative ξ² on 25 events without a cascade", "Events", "Fits", "Highest score", "Valid")
    top_pairs = mf.select(Path(__file__).parents[1] / "tests" / "data" / "top_pairs.root")
    for name, pool in {"ZZ": selected("A.zz"), "ttZ": selected("A.ttz"), "Top pairs": top_pairs}.items():
        edges = ([], _edge(SPECTRA["sps1a"].masses, 0))
        jobs = [
            (own, {"method": "relative_xi2", "constraints": edge})
            for own in parts(pool, 25, 30)
            for edge in edges
        ]
        results = fit_many(jobs)
        highest = max(own.checks["cascade"].figure for own in results)
        row(name, len(results), f"{highest:.1f}", sum(own.valid for own in results))


TABLES = (relative_methods, relative_false_alarms, relative_bias, relative_loss)
