"""The checks and the ranking of hypotheses, on decays that are not the assumed one."""

from itertools import product
from typing import Any

import numpy as np
from samples import SPECTRA, WRONG_DECAYS, selected, through_delphes
from scoring import WORKERS, errors, fits, parts
from simulation.delphes import CARDS
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.inference.rivals import share_with_further_jets
from coffea_massfit.model.rival_decays import DECAYS
from coffea_massfit.resources import parallel_map

_SIZES = {25: 16, 50: 10, 100: 5}  # and how many samples of each


def checks() -> None:
    title = "Wrong decays: the check meant for them, as failed + doubtful / all, and the valid results"
    heading(title, "True decay", *(f"{n} events" for n in _SIZES))
    for decay, name in WRONG_DECAYS.items():
        check, cells = getattr(DECAYS[decay].departure, "check", ""), []
        for size, most in _SIZES.items():
            results = fits(parts(selected(f"{name}.{decay}"), size, most), checks=True)
            verdicts = [result.checks[check].verdict for result in results]
            counts = f"{verdicts.count('failed')} + {verdicts.count('doubtful')} / {len(verdicts)}"
            cells.append(f"{counts} ({sum(result.valid for result in results)} valid)")
        row(f"`{decay}`", *cells)


def flaws() -> None:
    """What other decays gain on true cascades, and the shares that the fit finds of its incomplete cases."""
    checked, shares = (
        ("x_exists", "one_edge", "one_parent"),
        ("one_chain", "no_chain", "unrelated_met", "lost_jet"),
    )
    heading(
        "True cascades", "Events", "Signal", *(f"`{name}`" for name in (*checked, *shares)), "Further jets"
    )
    samples = {f"Pythia, {name}": selected(f"{name}.signal")[:400] for name in ("C", "heavy")}
    samples |= {f"Herwig, F, {card}": through_delphes("F", card)[:400] for card in CARDS[::2]}
    samples |= {
        "Pythia, gluino pairs": selected("A.4+4")[:400],
        "Pythia, with taus": selected("sps1a.inclusive")[:400],
    }
    for label, result in zip(samples, map(mf.fit, samples.values())):
        size = result.yields["signal"].value
        further = share_with_further_jets(result.live().model.cost, result.live().values)[0]
        gains = (f"{result.checks[name].figure / size:.2f}" for name in checked)
        row(
            label,
            f"{size:.0f}",
            *gains,
            *(f"{result.fractions[name]:.2f}" for name in shares),
            f"{further:.2f}",
        )


def _toy(masses: tuple[float, ...], count: int, seed: int, **options: Any) -> mf.Sample:
    toy = mf.generate(masses, 3 * count, seed=seed, smearing=mf.Detector(), extra_jets=0.5, **options)
    return toy.sample()[:count]


def _twins(hypothesis: str, share: str) -> list[mf.Sample]:
    """The rare one is the heavier in half of them."""
    samples = []
    for seed, (name, heavier) in enumerate(product("CEF", (0.2, 0.8))):
        z, y, x, n = SPECTRA[name].masses
        masses = (z, y, (x + y) / 2, x, n) if hypothesis == "two_intermediates" else (z, 0.8 * z, y, x, n)
        samples.append(_toy(masses, 200, seed, hypothesis=hypothesis, parameters={share: heavier}))
    return samples


def doubts() -> None:
    heading("The worst verdict of each sample", "Sample", "Events", "Passed", "Doubtful", "Failed")
    true = {
        "Pythia": [selected(f"{name}.signal") for name in "CHI"],
        "Herwig": [through_delphes(name, card) for name, card in zip("EFG", CARDS)],
    }
    cases = {
        **{
            (f"true, {generator}", size): [
                part for pool in pools for part in parts(pool, size, most // len(pools))
            ]
            for size, most in ((25, 30), (100, 12), (500, 3))
            for generator, pools in true.items()
        },
        ("toys with a 20% second X", 200): _twins("two_intermediates", "X_share"),
        ("toys with a 20% second Z", 200): _twins("two_parents", "Z_share"),
        ("two spectra mixed", 200): [
            a + b
            for names in (("A", "C"), ("C", "sps1a"), ("B", "H"), ("H", "I"), ("heavy", "sps1a"))
            for a, b in zip(*(parts(selected(f"{name}.signal"), 100, 2) for name in names))
        ],
        ("the same, from Herwig", 200): [
            a + b for a, b in zip(*(parts(through_delphes(name), 100, 5) for name in "EF"))
        ],
        ("gluino pairs, fitted as 3+3", 100): parts(selected("A.4+4"), 100, 5),
    }
    order = ("passed", "doubtful", "failed")
    for labels, samples in cases.items():
        verdicts = [{check.verdict for check in own.checks.values()} for own in fits(samples, checks=True)]
        worst = [next(verdict for verdict in order[::-1] if verdict in own) for own in verdicts]
        row(*labels, *map(worst.count, order))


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
    ranked = mf.compare(selected(f"{name}.{decay}")[:200], threads=1)
    own = next(result for result in ranked if result.hypothesis == decay.replace("signal", "cascade"))
    miss = abs(np.subtract(own.masses, _true_masses(name, decay))) / (
        3 * errors(own) + 0.01 * SPECTRA[name].chi2
    )
    runner_up = f"`{ranked[1].hypothesis}`, by {ranked[1].distance:.0f}"
    return name, f"`{own.hypothesis}`", f"`{ranked[0].hypothesis}`", runner_up, f"{miss.max():.2f}"


def ranking() -> None:
    heading("Ranking, 200 events", "Spectrum", "True", "First", "Second", "Worst miss / (3 errors + 1% of Y)")
    jobs = [("C", "signal"), *((name, decay) for decay, name in WRONG_DECAYS.items())]
    for cells in parallel_map(_ranked, jobs, workers=WORKERS):
        row(*cells)


TABLES = (checks, flaws, doubts, ranking)
