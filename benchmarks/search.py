"""Whether the blind search reaches the minimum that a start at the truth finds.

And what each source of starts adds.
"""

from pathlib import Path
from typing import Any

import numpy as np
from coffea_massfit.inference.search import starts
from samples import SPECTRA, selected
from scoring import WORKERS, parts
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.inference.fit import locate, refined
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


def _reached(sample: mf.Sample, options: dict[str, Any]) -> list[float]:
    """The least cost with every source of starts, and then without each of the further ones."""
    every, first = starts.PROPOSERS, locate(sample, threads=1, **options)
    found = []
    for left_out in (None, *every[1:]):
        starts.PROPOSERS = [source for source in every if source is not left_out]
        found.append(refined(locate(sample, threads=1, beside=first, **options)).minima[0].value)
    starts.PROPOSERS = every
    return found


def sources() -> None:
    names = [source.__name__.removeprefix("_from_") for source in starts.PROPOSERS[1:]]
    heading("Samples whose cost ends higher by 1 without a source of starts", "Fit", "Samples", *names)
    signal = [own for name in ("B", "C") for own in parts(selected(f"{name}.signal"), 25, 10)]
    top_pairs = mf.select(Path(__file__).parents[1] / "tests" / "data" / "top_pairs.root")[:100]
    twins = [
        mf.generate(
            masses, 100, seed=seed, smearing=mf.Detector(), hypothesis=name, parameters=shares
        ).sample()
        for seed, (name, masses, shares) in enumerate(_cases("C") + _cases("F"))
        if name == "two_intermediates"
    ]
    cases = {
        "25 events": (signal, {}),
        "25 events among 100 top pairs": ([own + top_pairs for own in signal], {}),
        "25 events, `relative_xi2`": (signal, {"method": "relative_xi2"}),
        "The same with eight masses": (signal, {"method": "relative_xi2", "identical": False}),
        "100 toys with two X": (twins, {"hypothesis": "two_intermediates"}),
    }
    for label, (samples, options) in cases.items():
        found = np.array([_reached(sample, options) for sample in samples])
        row(label, len(found), *(found[:, 1:] > found[:, :1] + _MISSED).sum(axis=0))


TABLES = (search, sources)
