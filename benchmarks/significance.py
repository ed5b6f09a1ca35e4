"""Whether the p-values of backgrounds are uniform, and how significant a small signal is."""

from collections.abc import Callable

import numpy as np
from in_an_analysis import other_susy
from samples import selected, through_delphes
from scoring import WORKERS, parts
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.inference.fit import finish, locate
from coffea_massfit.resources import parallel_map

_SAMPLES, _EVENTS, _TOYS = 200, 25, 10
_DISCOVERY_TOYS = 40
_LEVELS = (0.01, 0.05, 3 / 11, 6 / 11)  # ten pseudo-experiments count in elevenths
_ANY_MASSES = (600, 300, 200, 100)

Case = tuple[mf.Sample, list[mf.Background]]
BACKGROUNDS: dict[str, Callable[[], Case]] = {
    "ZZ": lambda: (selected("A.zz"), []),
    "ttZ, with a scalar for the boson": lambda: (selected("A.ttz"), []),
    "top pairs": lambda: (selected("A.tt"), []),
    "other SUSY, declared": lambda: (
        other_susy("sps1a.inclusive"),
        [mf.Background(other_susy("sps1a.inclusive.again"), "SUSY")],
    ),
}


def _samples(pool: mf.Sample, count: int) -> list[mf.Sample]:
    """Disjoint as far as the pool allows, and then from it again in another order."""
    whole = len(pool) // _EVENTS * _EVENTS
    orders = [np.random.default_rng(seed).permutation(len(pool))[:whole] for seed in range(100, 100 + count)]
    return [pool[np.sort(rows)] for rows in np.reshape(orders, (-1, _EVENTS))[:count]]


def significance_of(job: tuple[Case, int, int]) -> mf.Significance:
    """It searches the masses anew and takes only the model from the fit, so a rough fit will do."""
    (sample, backgrounds), n_toys, seed = job
    located = locate(sample, backgrounds=backgrounds, start=_ANY_MASSES, checks=False, threads=1)
    return mf.significance(finish(located, is_rough=True), n_toys, seed=seed)


def uniformity(*labels: str, n_samples: int = _SAMPLES) -> None:
    """Of the backgrounds with these labels, or of all."""
    levels = (f"p ≤ {level:.2f}" for level in _LEVELS)
    heading(f"{n_samples} samples of {_EVENTS} events", "Background", "Pool", *levels, "Highest q₀")
    row("expected", "", *(f"{n_samples * level:.0f}" for level in _LEVELS), "")
    for label in labels or BACKGROUNDS:
        pool, declared = BACKGROUNDS[label]()
        jobs = [((part, declared), _TOYS, k) for k, part in enumerate(_samples(pool, n_samples))]
        found = list(parallel_map(significance_of, jobs, workers=WORKERS))
        counts = (sum(own.p_value <= level + 1e-9 for own in found) for level in _LEVELS)
        row(label, len(pool), *counts, f"{max(own.statistic for own in found):.0f}")


def discovery() -> None:
    heading(
        f"{_EVENTS} signal events, against {_DISCOVERY_TOYS} pseudo-experiments",
        "Events",
        "Samples",
        "Median",
        "Lowest",
        "Above 5σ",
    )
    signals = {f"Pythia, {name}": selected(f"{name}.signal") for name in ("B", "C")}
    signals |= {f"Herwig, {name}": through_delphes(name) for name in ("E", "F", "mid")}
    for label, signal in signals.items():
        jobs = [((part, []), _DISCOVERY_TOYS, 0) for part in parts(signal, _EVENTS, 8)]
        sigmas = [own.sigma for own in parallel_map(significance_of, jobs, workers=WORKERS)]
        row(
            label,
            len(sigmas),
            f"{np.median(sigmas):.1f}σ",
            f"{min(sigmas):.1f}σ",
            sum(own > 5 for own in sigmas),
        )


TABLES = (uniformity, discovery)
