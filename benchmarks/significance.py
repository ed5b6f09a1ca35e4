"""Whether the p-values of backgrounds are uniform, and how significant a small signal is."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from in_an_analysis import other_susy, with_background
from samples import selected, through_delphes
from scoring import WORKERS, parts, random_part
from simulation.delphes import CARDS
from tables import heading, row

import coffea_massfit as mf
from coffea_massfit.inference.fit import finish, locate
from coffea_massfit.resources import parallel_map
from coffea_massfit.studies.significance import log_tail

_SAMPLES, _EVENTS, _TOYS = 200, 25, 20
_DISCOVERY_TOYS, _TAIL_TOYS, _SIMULATED = 40, 1000, 200
_LEVELS = (0.01, 0.05, 6 / 21, 11 / 21)  # twenty pseudo-experiments count in 21sts
_ANY_MASSES = (600, 300, 200, 100)

Case = tuple[mf.Sample, list[mf.Background]]
# Each one's pool of events, and whether it is declared.
BACKGROUNDS: dict[str, tuple[Callable[[], mf.Sample], bool]] = {
    "ZZ": (partial(selected, "A.zz"), False),
    "ttZ, with a scalar for the boson": (partial(selected, "A.ttz"), False),
    "top pairs": (lambda: selected("A.tt") + selected("A.tt.again"), False),
    "other SUSY, declared": (partial(other_susy, "sps1a.inclusive"), True),
}


def _cases(pool: mf.Sample, count: int, is_declared: bool) -> Iterator[Case]:
    """Disjoint samples as far as the pool allows, and then from it again in another order.

    Each gets other events of the pool as its simulation, or all would share the fluctuations of one.
    """
    whole = len(pool) // _EVENTS * _EVENTS
    orders = [np.random.default_rng(seed).permutation(len(pool))[:whole] for seed in range(100, 100 + count)]
    for seed, rows in enumerate(np.reshape(orders, (-1, _EVENTS))[:count]):
        others = pool[np.delete(np.arange(len(pool)), rows)]
        declared = [mf.Background(random_part(others, _SIMULATED, seed), "SUSY")] if is_declared else []
        yield pool[np.sort(rows)], declared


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
        pool, is_declared = BACKGROUNDS[label][0](), BACKGROUNDS[label][1]
        jobs = [(case, _TOYS, k) for k, case in enumerate(_cases(pool, n_samples, is_declared))]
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
    signals = {"Pythia, C": parts(selected("C.signal"), _EVENTS, 8)}
    for name, card in zip("EF", CARDS[::2]):
        signals[f"Herwig, {name}, {card}"] = parts(through_delphes(name, card), _EVENTS, 8)
    few = list(enumerate(signals["Pythia, C"][:8]))
    signals["Pythia, C, with 100 ZZ and 20 ttZ"] = [with_background(own, k) for k, own in few]
    signals["Pythia, C, with 100 top pairs"] = [own + random_part(selected("A.tt"), 100, k) for k, own in few]
    for label, samples in signals.items():
        jobs = [((sample, []), _DISCOVERY_TOYS, 0) for sample in samples]
        sigmas = [own.sigma for own in parallel_map(significance_of, jobs, workers=WORKERS)]
        row(
            label,
            len(sigmas),
            f"{np.median(sigmas):.1f}σ",
            f"{min(sigmas):.1f}σ",
            sum(own > 5 for own in sigmas),
        )


def extrapolation() -> None:
    """The p-value that the first pseudo-experiments give for what only a few of many more reach."""
    counts = (30, 10, 3)
    columns = (f"{count} of {_TAIL_TOYS:,}" for count in counts)
    heading(f"The extrapolated p-value, from {_DISCOVERY_TOYS} pseudo-experiments", "Events", *columns)
    signals = {"Pythia, C": selected("C.signal"), "Herwig, F": through_delphes("F")}
    samples = signals | {"top pairs": selected("A.tt"), "ttZ": selected("A.ttz")}
    jobs = [((sample[:_EVENTS], []), _TAIL_TOYS, 0) for sample in samples.values()]
    for label, found in zip(samples, parallel_map(significance_of, jobs, workers=WORKERS)):
        highest, batches = np.sort(found.toys)[::-1], found.toys.reshape(-1, _DISCOVERY_TOYS)
        logs = [[log_tail(highest[count - 1], batch) for batch in batches] for count in counts]
        row(label, *(f"{p:.4f}" for p in np.exp(np.median(logs, axis=1))))


TABLES = (uniformity, discovery, extrapolation)
