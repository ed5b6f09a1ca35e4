"""The CLs limit of a HistFactory model (A. Read, J. Phys. G 28 (2002) 2693), with the LHC's statistic q̃.

Asymptotic formulae and toys are two ways to get the distribution of that one statistic (Cowan et al.,
arXiv:1007.1727). Toys are drawn at the nuisances that fit the data best, and are fitted like the data.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, log_ndtr, logsumexp, ndtr, ndtri

from coffea_massfit.errors import FitError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.limits.histfactory import BinnedModel, Experiments
from coffea_massfit.sample.weights import effective_size

LEVEL = 0.05
BANDS = np.arange(-2.0, 3.0)  # in σ
TOYS, FORMULAE = "toys", "asymptotic formulae"
LEAST_P_VALUE = 1e-12  # no model is known that far into its tails
NOISY = 0.015  # a relative error of a limit from its toys
_ENOUGH_FOR_FORMULAE = 50  # events in every bin; the benchmark limit_formulae measures the step there
_TIE = 1e-4  # in q̃: fits of the same counts agree this well
_LEAST_RATE = 1e-9
_MOST_FAILURES, _LEAST_IN_TAIL, _MOST_TRIALS = 0.01, 5, 80
_FARTHEST_TILT = 30.0


class Probability(NamedTuple):
    """A p-value. If it ``is_bound``, the true one is smaller."""

    value: float
    is_bound: bool = False

    @classmethod
    def of(cls, value: float) -> "Probability":
        return cls(min(max(float(value), LEAST_P_VALUE), 1.0), bool(value < LEAST_P_VALUE))

    @property
    def sigma(self) -> float:
        """The same as a one-sided number of standard deviations, and 0 for a deficit."""
        return max(0.0, -float(ndtri(self.value)))

    def __str__(self) -> str:
        return (
            f"p {'<' if self.is_bound else '='} {self.value:.2g}, "
            f"{'more than ' * self.is_bound}{self.sigma:.1f}σ"
        )


class Outcome(NamedTuple):
    """The ``observed`` limit with its relative ``noise`` from the toys, and the five ``expected`` ones.

    ``excess`` is the p-value of a signal-like excess, and ``goodness`` that of the fit without a signal.
    """

    observed: float
    expected: tuple[float, ...]
    excess: Probability
    goodness: Probability
    calculator: str
    noise: float = 0.0


def likely_causes(model: BinnedModel) -> str:
    """Why a model may fail to describe its data, from their counts before any fit."""
    expected = model.by_bin(model.cells(model.with_signal(model.start, 0.0)))
    totals = {
        name: (model.data.counts[0, bins].sum(), expected[bins].sum())
        for name, bins in model.channels.items()
    }
    worst = max(totals, key=lambda name: abs(math.sqrt(totals[name][0]) - math.sqrt(abs(totals[name][1]))))
    seen, due = totals[worst]
    place = f" in {worst}" * (len(totals) > 1)
    causes = (
        "a luminosity in 1/pb instead of 1/fb, a cross-section in fb instead of pb, or missing data"
        if seen < due / 2
        else "a missing background, an uncertainty that is too small, or a signal"
        if seen > due
        else "a background whose shape or yield is wrong, or an uncertainty that is too small"
    )
    return (
        f"The data have {seen:,.0f} events{place}, where the backgrounds expect {due:,.4g}. Look for "
        f"{causes}."
    )


def best_fit(model: BinnedModel, experiment: Experiments, strength: float | None) -> tuple[float, Array]:
    """The least cost of one experiment and the parameters there, with the signal held unless it is None."""
    (cost,), (point,) = model.fit(experiment, model.start, {} if strength is None else {model.poi: strength})
    if not math.isfinite(cost):
        raise FitError(f"the fit of the counts does not converge. {likely_causes(model)}")
    return float(cost), point


class ProfileRatio:
    """The fits of one experiment, at any strength of the signal."""

    def __init__(self, model: BinnedModel, experiment: Experiments) -> None:
        self.at = cache(lambda strength: best_fit(model, experiment, strength))
        self.least, best = self.at(None)
        self.best_strength = float(best[model.poi])

    def statistic(self, strength: float) -> float:
        """q̃; or for a strength of zero, q₀."""
        is_below = 0 < strength < self.best_strength
        return 0.0 if is_below else max(self.at(strength)[0] - self.least, 0.0)


def _crossing(cls: Callable[[float], float], guess: float, tolerance: float) -> float:
    """The strength at which ``cls`` falls to the level. Its Gaussian quantile is nearly a straight line."""

    def height(strength: float) -> float:
        return float(ndtri(min(max(cls(strength), 1e-9), 0.5)) - ndtri(LEVEL))

    ends, strength, stride = dict[bool, tuple[float, float]](), guess, 4 * tolerance
    for trial in range(_MOST_TRIALS):
        found = height(strength)
        ends[found > 0] = strength, found
        if len(ends) < 2:
            stride = min(max(2 * stride, min(abs(found), 0.5)), 2.0)
            strength *= (1 + stride / 2) ** (1 if found > 0 else -1)
            continue
        (low, above), (high, below) = ends[True], ends[False]
        share = above / (above - below)
        if (
            above - below < 8 * tolerance
            or min(above, -below) < tolerance
            or high - low < 0.1 * tolerance * high
        ):
            return low + share * (high - low)
        strength = low + (0.5 if trial % 3 == 2 else min(max(share, 0.1), 0.9)) * (high - low)
    raise FitError(
        "no strength of the signal is excluded. Look for a free background that is shaped like the signal, "
        "and for a variation that changes the signal by more than a quarter; declare that as its uncertainty"
    )


def _by_formulae(model: BinnedModel, data: ProfileRatio, asimov: ProfileRatio) -> Outcome:
    """``asimov`` is of the counts that the fit without a signal expects."""
    background = model.asimov(null := data.at(0.0)[1])

    def separation(strength: float) -> float:
        return math.sqrt(max(asimov.statistic(strength), 1e-12))

    def cls(distance: float, apart: float) -> float:
        return math.exp(log_ndtr(-distance - apart) - log_ndtr(-distance))

    def observed(strength: float) -> float:
        root, apart = math.sqrt(data.statistic(strength)), separation(strength)
        return cls(root - apart if root <= apart else (root**2 - apart**2) / (2 * apart), apart)

    def expected(band: float, guess: float) -> float:
        return _crossing(lambda strength: cls(-band, separation(strength)), guess, 1e-3)

    signal = model.by_bin(model.cells(model.with_signal(null, 1.0)) - model.cells(null))
    if not (information := float((signal**2 / (background.counts + 1)).sum())) > 0:
        raise FitError("the workspace's signal has no events")
    median = expected(0.0, 2 / math.sqrt(information))
    freedom = model.arrays.n_bins - np.count_nonzero(
        model.is_floating & ~model.is_gaussian & ~model.is_poisson
    )
    return Outcome(
        _crossing(observed, median + data.best_strength, 1e-3),
        tuple(expected(band, median * 1.4**band) for band in BANDS),
        Probability.of(ndtr(-math.sqrt(data.statistic(0.0)))),
        Probability.of(chdtrc(freedom, data.at(0.0)[0]) if freedom > 0 else 1.0),
        FORMULAE,
    )


class _Law(NamedTuple):
    """A distribution of experiments: the means of all Poisson counts, and of the Gaussian measurements in
    σ."""

    poisson: Array
    gaussian: Array

    @classmethod
    def around(cls, model: BinnedModel, point: Array) -> "_Law":
        poisson, gaussian = _observables(model, model.asimov(point))
        return cls(poisson[0].clip(_LEAST_RATE), gaussian[0])

    def towards(self, other: "_Law", tilt: float) -> "_Law":
        """The law whose density goes as this one's times (other / this)^tilt."""
        logs = np.log(self.poisson) + tilt * np.log(other.poisson / self.poisson)
        return _Law(
            np.exp(logs.clip(math.log(_LEAST_RATE), 40)),
            self.gaussian + tilt * (other.gaussian - self.gaussian),
        )

    def log_density(self, poisson: Array, gaussian: Array) -> Array:
        """Of rows of experiments, up to a term that is the same under every law."""
        of_counts = poisson @ np.log(self.poisson) - self.poisson.sum()
        return np.asarray(of_counts + gaussian @ self.gaussian - self.gaussian @ self.gaussian / 2)


def _observables(model: BinnedModel, experiments: Experiments) -> tuple[Array, Array]:
    """The experiments' numbers, as a ``_Law`` orders them."""
    counts, auxiliary = experiments
    gaussian = (auxiliary * np.sqrt(model.arrays.precisions))[:, model.is_gaussian]
    return np.hstack([counts, auxiliary[:, model.is_poisson]]), gaussian


def _tilt_to_data(model: BinnedModel, null: _Law, signal: _Law) -> float:
    """The tilt at which toys look, on average, as much like the ``signal`` as the data do."""

    def log_ratio(poisson: Array, gaussian: Array) -> float:
        return float((signal.log_density(poisson, gaussian) - null.log_density(poisson, gaussian)).sum())

    def miss(tilt: float) -> float:
        return log_ratio(*null.towards(signal, tilt)) - seen

    seen, ends = log_ratio(*_observables(model, model.data)), (-_FARTHEST_TILT, 2.0)
    return (
        ends[0]
        if miss(ends[0]) >= 0
        else ends[1]
        if miss(ends[1]) <= 0
        else float(brentq(miss, *ends, xtol=1e-3))
    )


class Toys:
    """One set of toys, which serves every strength of the signal through weights.

    Equal parts are drawn from several ``laws``, and each toy's weight is its density under the tested
    hypothesis over that under their mixture (Veach and Guibas, SIGGRAPH 1995). Some laws lie around the data,
    so a tail keeps its precision however deep a deficit or high an excess is.
    """

    def __init__(
        self, model: BinnedModel, data: ProfileRatio, laws: Sequence[_Law], size: int, seed: int
    ) -> None:
        self.model, self.data, rng = model, data, np.random.default_rng(seed)
        self.per_law = -(-size // len(laws))
        means = (np.repeat(part, self.per_law, axis=0) for part in zip(*laws))
        poisson, gaussian = rng.poisson(next(means)).astype(float), rng.normal(next(means))
        auxiliary, n_bins = np.zeros((len(poisson), len(model.start))), model.arrays.n_bins
        auxiliary[:, model.is_poisson] = poisson[:, n_bins:]
        auxiliary[:, model.is_gaussian] = gaussian / np.sqrt(model.arrays.precisions[model.is_gaussian])
        self.experiments, self._drawn = (
            Experiments(poisson[:, :n_bins].copy(), auxiliary),
            (poisson, gaussian),
        )
        self._log_mixture = logsumexp(
            [law.log_density(poisson, gaussian) for law in laws], axis=0
        ) + math.log(self.per_law)
        self.least, self._best = model.fit(self.experiments, data.at(None)[1])

    def weights(self, fitted: ProfileRatio, strength: float) -> Array:
        """Each toy's share of the probability, at this strength and the nuisances that are then
        ``fitted``."""
        law = _Law.around(self.model, fitted.at(strength)[1])
        return np.asarray(np.exp(law.log_density(*self._drawn) - self._log_mixture))

    def statistics(self, strength: float) -> Array:
        """Each toy's q̃; or for a strength of zero, q₀."""
        fitted, found = self._best[:, self.model.poi], np.zeros(len(self.least))
        rows = np.flatnonzero(fitted < strength if strength else fitted > 0)
        costs, _ = self.model.fit(self.experiments.take(rows), self._best[rows], {self.model.poi: strength})
        found[rows] = costs - self.least[rows]
        # A fit whose signal rises without end, as an uncertainty shrinks its rate, has a q̃ of zero.
        has_risen = (fitted > max(strength, self.data.best_strength)) & (strength > 0)
        # The few others that fail count as reaching any value, which can only weaken a limit.
        failed = np.isnan(found + self.least) & ~has_risen
        if self.weights(self.data, strength) @ failed > _MOST_FAILURES:
            raise FitError(f"the fits of the toys do not converge. {likely_causes(self.model)}")
        return np.where(failed, np.inf, found.clip(0))


def _by_toys(
    model: BinnedModel, data: ProfileRatio, asimov: ProfileRatio, rough: Outcome, n_toys: int, seed: int
) -> Outcome:
    """The limits by the formulae are ``rough``, and say where toys are needed."""
    null, at_limit = (_Law.around(model, data.at(strength)[1]) for strength in (0.0, rough.observed))
    at_median, at_highest = (_Law.around(model, asimov.at(strength)[1]) for strength in rough.expected[2::2])
    tilt, plain = _tilt_to_data(model, null, at_limit), [null] * 3
    laws = [*plain, null.towards(at_median, -0.8), at_median, at_highest, at_limit]
    toys = Toys(
        model, data, [*laws, *(null.towards(at_limit, t) for t in (tilt, tilt, tilt / 2))], n_toys, seed
    )
    of_null, statistics, weights = toys.weights(data, 0.0), cache(toys.statistics), cache(toys.weights)

    def tails(fitted: ProfileRatio, strength: float, cut: float) -> tuple[Array, Array]:
        """The weights of the toys that reach the ``cut``, with and without the signal."""
        reaches = statistics(strength) >= cut - _TIE
        return weights(fitted, strength)[reaches], of_null[reaches]

    def cls(fitted: ProfileRatio, strength: float, cut: float) -> float:
        with_signal, without = (tail.sum() for tail in tails(fitted, strength, cut))
        # Beyond every toy, CLs tends to the likelihood ratio.
        return 1.0 if cut < _TIE else float(with_signal / without) if without else math.exp(-cut / 2)

    def expected(band: float, guess: float) -> float:
        def at(strength: float) -> float:
            order = np.argsort(statistics(strength))
            place = np.searchsorted(np.cumsum(of_null[order]), ndtr(-band) * of_null.sum())
            return cls(asimov, strength, statistics(strength)[order[place]])

        return _crossing(at, guess, 0.04)

    observed = _crossing(lambda strength: cls(data, strength, data.statistic(strength)), rough.observed, 0.02)
    with_signal, without = tails(data, observed, data.statistic(observed))
    # CLs falls at least as fast as it does without any background, where it goes as exp(−signal).
    noise = (
        np.linalg.norm(with_signal / with_signal.sum() - without / without.sum())
        if with_signal.any()
        else 1.0
    )
    noise = max(noise, 1 / max(effective_size(without), 1.0)) / -math.log(LEVEL)

    def counted(reaches: Array) -> Probability:
        """From the plain toys without a signal, if the weighted ones are too few to tell."""
        if effective_size(of_null[reaches]) >= _LEAST_IN_TAIL:
            return Probability.of(of_null[reaches].sum() / of_null.sum())
        size = len(plain) * toys.per_law
        return Probability((int(reaches[:size].sum()) + 1) / (size + 1), is_bound=not reaches[:size].any())

    return Outcome(
        observed,
        tuple(sorted(map(expected, BANDS, rough.expected))),
        counted(statistics(0.0) >= data.statistic(0.0) - _TIE),
        counted(toys.least + statistics(0.0) >= data.at(0.0)[0] - _TIE),
        TOYS,
        float(noise),
    )


def upper_limit(model: BinnedModel, n_toys: int, seed: int, calculator: str | None = None) -> Outcome:
    """By default from the formulae if every count is large enough for them, and else from toys."""
    data = ProfileRatio(model, model.data)
    asimov = ProfileRatio(model, background := model.asimov(data.at(0.0)[1]))
    rough = _by_formulae(model, data, asimov)
    if calculator is None:
        counts = np.append(_observables(model, background)[0], model.data.counts)
        calculator = FORMULAE if counts.min() >= _ENOUGH_FOR_FORMULAE else TOYS
    if calculator == FORMULAE:
        return rough
    found = _by_toys(model, data, asimov, rough, n_toys, seed)
    # The formulae can be so far off that few toys lie where they are needed.
    return found if found.noise < NOISY else _by_toys(model, data, asimov, found, n_toys, seed)
