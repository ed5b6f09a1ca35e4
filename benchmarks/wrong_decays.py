"""The checks and the ranking of hypotheses, on decays that are not the assumed one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from in_an_analysis import quarter_cut, with_background
from samples import SPECTRA, WRONG_DECAYS, selected, through_delphes
from scoring import HELD_OUT, WORKERS, errors, fits, parts
from simulation.delphes import CARDS
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.model.decays.registry import DECAYS
from coffea_massfit.resources import parallel_map

_SIZES = {25: 12, 50: 10, 100: 8, 400: 1}  # and how many samples of each spectrum


def _rates(
    label: str, make: Callable[[str, int, int], list[mf.Sample]], test: Callable[[mf.Result], bool]
) -> None:
    batches = [[s for name in HELD_OUT for s in make(name, size, most)] for size, most in _SIZES.items()]
    outcomes = iter(map(test, fits([sample for batch in batches for sample in batch], checks=True)))
    row(
        label, *(f"{sum(next(outcomes) for _ in batch)} / {len(batch)}" if batch else "" for batch in batches)
    )


def checks() -> None:
    heading("Wrong decays that fail the check meant for them", "True decay", *(f"{n} events" for n in _SIZES))
    for decay in WRONG_DECAYS:
        check = getattr(DECAYS[decay].departure, "check", "")
        _rates(
            f"`{decay}`",
            lambda name, size, most: parts(selected(f"{name}.{decay}"), size, most),  # noqa: B023
            lambda result: not result.checks[check].passed,  # noqa: B023
        )
    heading("True cascades that are valid", "Sample", *(f"{n} events" for n in _SIZES))
    samples: dict[str, Callable[[str, int, int], list[mf.Sample]]] = {
        "signal": lambda name, *n: parts(selected(f"{name}.signal"), *n),
        "a MET cut that keeps a quarter": lambda name, *n: parts(
            selected(f"{name}.signal", min_met=quarter_cut(name)), *n
        ),
        "with 100 ZZ and 20 ttZ": lambda name, *n: [
            with_background(part, k) for k, part in enumerate(parts(selected(f"{name}.signal"), *n))
        ],
        "gluino pairs, fitted as 3+3": lambda name, *n: parts(selected(f"{name}.4+4"), *n),
        "SPS 1a with its SUSY background": lambda name, *n: parts(
            selected("sps1a.inclusive" + ".again" * (name == "B")), *n
        ),
    }
    for label, make in samples.items():
        _rates(label, make, lambda result: result.valid)


def _toy(masses: tuple[float, ...], count: int, seed: int, **options: Any) -> mf.Sample:
    toy = mf.generate(masses, 3 * count, seed=seed, smearing=mf.Detector(), extra_jets=0.5, **options)
    return toy.sample()[:count]


def doubts() -> None:
    heading("The worst verdict of each sample", "Sample", "Events", "Passed", "Doubtful", "Failed")
    z, y, x, n = SPECTRA["E"].masses
    cases = {
        "true, Pythia": [part for name in "ABC" for part in parts(selected(f"{name}.signal"), 100, 5)],
        "true, Herwig": [
            part for name, card in zip("EFF", CARDS) for part in parts(through_delphes(name, card), 100, 5)
        ],
        "toys with a 20% second X": [
            _toy((z, y, 250, x, n), 200, k, hypothesis="two_intermediates", parameters={"X_share": share})
            for k, share in enumerate((0.2, 0.8) * 3)
        ],
        "toys with a 20% second Z": [
            _toy((z, 0.8 * z, y, x, n), 200, k, hypothesis="two_parents", parameters={"Z_share": share})
            for k, share in enumerate((0.2, 0.8) * 3)
        ],
        "Pythia's A and C mixed": [
            a + c for a, c in zip(*(parts(selected(f"{name}.signal"), 100, 4) for name in "AC"))
        ],
    }
    order = ("passed", "doubtful", "failed")
    for label, samples in cases.items():
        verdicts = [{check.verdict for check in own.checks.values()} for own in fits(samples, checks=True)]
        worst = [next(verdict for verdict in order[::-1] if verdict in own) for own in verdicts]
        row(label, len(samples[0]), *map(worst.count, order))


def _true_masses(name: str, decay: str) -> tuple[float, ...]:
    z, y, x, n = SPECTRA[name].masses
    return {
        "signal": (z, y, x, n),
        "two_intermediates": (z, y, 0.3 * x + 0.7 * y, x, n),
        "two_parents": (z - 1, 0.8 * (z - 1), y, x, n),
        "no_parent": (y, x, n),
    }.get(decay, (z, y, n))


def _ranked(job: tuple[str, str]) -> tuple[str, ...]:
    name, decay = job
    ranked = mf.compare(selected(f"{name}.{decay}")[:300], threads=1)
    own = next(result for result in ranked if result.hypothesis == decay.replace("signal", "cascade"))
    miss = abs(np.subtract(own.masses, _true_masses(name, decay))) / (
        3 * errors(own) + 0.01 * SPECTRA[name].chi2
    )
    runner_up = f"`{ranked[1].hypothesis}`, by {ranked[1].distance:.0f}"
    return name, f"`{own.hypothesis}`", f"`{ranked[0].hypothesis}`", runner_up, f"{miss.max():.2f}"


def ranking() -> None:
    heading("Ranking, 300 events", "Spectrum", "True", "First", "Second", "Worst miss / (3 errors + 1% of Y)")
    jobs = [(name, decay) for name in HELD_OUT for decay in ("signal", *WRONG_DECAYS)]
    for cells in parallel_map(_ranked, jobs, workers=WORKERS):
        row(*cells)


TABLES = (checks, doubts, ranking)
