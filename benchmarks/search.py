"""Whether the blind search reaches the minimum that a start at the truth finds. It prints one table."""

from typing import Any

import numpy as np
from samples import SPECTRA
from scoring import WORKERS
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.inference.fit import locate
from coffea_massfit.resources import parallel_map

_SHARES = (0.15, 0.3, 0.5, 0.7, 0.85)
_EVENTS, _MISSED = 100, 1.0  # in −2 ln L


def _cases(name: str) -> list[tuple[str, tuple[float, ...], dict[str, float]]]:
    """Hypotheses with their masses and shares. A twin lies above or below the spectrum's own particle."""
    z, y, x, n = SPECTRA[name].masses
    plain = {"cascade": (z, y, x, n), "three_body": (z, y, n), "z_boson": (z, y, n), "no_parent": (y, x, n)}
    cases = [(hypothesis, masses, {}) for hypothesis, masses in plain.items() for _ in _SHARES]
    for share in _SHARES:
        twins = ((0.3 * x + 0.7 * y, x), (x, 0.3 * x + 0.7 * n))
        cases += [("two_intermediates", (z, y, *both, n), {"X_share": share}) for both in twins]
        twins = ((1.25 * z, z), (z, 0.8 * z))
        cases += [("two_parents", (*both, y, x, n), {"Z_share": share}) for both in twins]
    return cases


def _excess(job: tuple[int, tuple[str, Any, dict[str, float]]]) -> float:
    seed, (hypothesis, masses, shares) = job
    made = {"smearing": mf.Detector(), "extra_jets": 0.7, "hypothesis": hypothesis, "parameters": shares}
    sample = mf.generate(masses, 3 * _EVENTS, seed=seed, **made).sample()[:_EVENTS]
    blind, started = (
        locate(sample, hypothesis=hypothesis, start=start, threads=1).minima[0].value
        for start in (None, masses)
    )
    return float(blind - started)


def search() -> None:
    heading(f"The blind search, on {_EVENTS} toy events", "Hypothesis", "Samples", "Reached", "Worst miss")
    cases = [case for name in ("C", "E", "F") for case in _cases(name)]
    excess = np.array(list(parallel_map(_excess, list(enumerate(cases)), workers=WORKERS)))
    for hypothesis in dict.fromkeys(case[0] for case in cases):
        own = excess[[case[0] == hypothesis for case in cases]]
        row(f"`{hypothesis}`", len(own), (own < _MISSED).sum(), f"{own.max():.1f}")


TABLES = (search,)
