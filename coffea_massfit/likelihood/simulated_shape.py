"""The density of a simulated background.

It is a mixture of what the likelihood already knows: Z bosons, real MET or none, and one or two of the
signal's own chains, of which one may have a softer dilepton. Every other dilepton follows the
simulation's smoothed mass spectrum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASES, FIRST_ALONE
from coffea_massfit.likelihood.component import Component
from coffea_massfit.likelihood.preparation.prepared import PreparedEvents
from coffea_massfit.likelihood.signal import SignalDensity
from coffea_massfit.model.backgrounds.built_in import BUILT_IN, NOTHING_SPECIAL
from coffea_massfit.model.backgrounds.density import background_ratios
from coffea_massfit.model.backgrounds.simulated import Background, yield_prior
from coffea_massfit.model.decays.pair_spectrum import PairDistribution
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.weights import some_rows, weight_per_event

_KINDS = (NOTHING_SPECIAL, *BUILT_IN)
_LOG_M2 = np.arange(-8, 20, 0.04)
# Where the shares of two chains start, of two with a softer dilepton, and of one chain.
_BOTH, _SOFTER, _ALONE = (len(_KINDS) + k * FIRST_ALONE for k in range(3))
_SIMULATED_EVENTS = 4000
_SOFTNESS = 3  # fits the dileptons of chains through taus; 2 and 4 do as well


class Shape(NamedTuple):
    """``spectrum`` is a density in ln m², which has the share ``trust`` beside the standard one.

    ``shares`` are those of the standard kinds, of the signal's terms with two chains, of the same with a
    softer dilepton, and of one chain with its jet found and lost. ``signal`` is what "softer" is measured
    against.
    """

    shares: Array
    spectrum: Array
    trust: float
    signal: PairDistribution | None

    def softer(self, events: PreparedEvents) -> Array:
        """By row, a factor on the signal that favours one low dilepton mass, and keeps it normalised."""
        rows = events.rows
        if self.signal is None:
            return np.ones(len(rows.owner))
        above = 1 - self.signal.shares_below(rows.m2)
        return np.asarray((_SOFTNESS + 1) * np.mean(above.clip(0, 1) ** _SOFTNESS, axis=0))

    def other(self, events: PreparedEvents) -> Array:
        """By (row, chain), the density of a pair that is not from a Z boson, over the reference's."""
        rows = events.rows
        own = np.interp(np.log(rows.m2), _LOG_M2, self.spectrum) / rows.m2 / events.factors.pair_reference
        return np.where(rows.is_leptonic, self.trust * own + (1 - self.trust) * events.factors.other, 1)

    def parts(self, events: PreparedEvents, other: Array) -> tuple[Array, Array]:
        """By row, the ratio of each standard kind, and the factor on each case with one chain."""
        kinds = background_ratios(_KINDS, events.factors._replace(other=other))
        alone = 0.5 * np.repeat(other[:, ::-1], 2, axis=1) * np.tile(self.shares[_ALONE:], 2)
        return self.shares[:_BOTH, None] * kinds, alone


def _smoothed(m2: Array, weights: Array) -> tuple[Array, float]:
    """A kernel estimate that takes negative weights, and how far its size lets it be trusted."""
    from scipy.ndimage import gaussian_filter1d

    logs, step = np.log(m2).clip(_LOG_M2[0], _LOG_M2[-1]), _LOG_M2[1] - _LOG_M2[0]
    size = max(weights.sum(), 0) ** 2 / max((weights**2).sum(), 1e-300) * min(abs(weights).sum(), 1)
    counts = np.bincount(np.round((logs - _LOG_M2[0]) / step).astype(int), weights, len(_LOG_M2))
    smooth = gaussian_filter1d(counts, 0.8 * (size + 1) ** -0.2 / step).clip(0) + 1e-300
    return smooth / smooth.sum() / step, 0.99 * size / (size + 10)


def fit_shape(events: PreparedEvents, cases: Array, pairs: PairDistribution | None, weights: Array) -> Shape:
    """By expectation-maximisation. ``cases[row, case]`` are the signal's ratios; zero before any fit."""
    rows, weights = events.rows, weights / abs(weights).mean()
    shape = Shape(np.full(_ALONE + 2, 1 / (_ALONE + 2)), 0 * _LOG_M2, 0.0, pairs)
    softer, two_chains = shape.softer(events), cases[:, :FIRST_ALONE].T

    def terms(other: Array) -> Array:
        kinds, alone = shape.parts(events, other)
        first, second = np.split((alone * cases[:, FIRST_ALONE:]).T, 2)
        return np.vstack(
            [
                kinds * rows.row_share,
                shape.shares[_BOTH:_SOFTER, None] * two_chains,
                shape.shares[_SOFTER:_ALONE, None] * two_chains * softer,
                first + second,
            ]
        )

    for step in range(40):
        other = shape.other(events)
        by_row = terms(other)
        share = (weights / (np.bincount(rows.owner, by_row.sum(axis=0)) + 1e-300))[rows.owner]
        spectrum = shape.spectrum, shape.trust
        if step % 8 == 3:  # the terms are linear in each pair's density, which tells what that pair adds
            chains = np.flatnonzero(rows.is_leptonic)
            members = [share * (by_row - terms(other * (np.arange(2) != c))).sum(axis=0) for c in chains]
            spectrum = _smoothed(rows.m2[:, chains].T.ravel(), np.concatenate(members))
        counts = (by_row @ share).clip(0) + 0.02 * by_row.any(axis=1)
        shape = Shape(counts / counts.sum(), *spectrum, pairs)
    return shape


def learn_shape(sample: Sample, signal: SignalDensity, values: Array | None) -> Shape:
    """That of a simulated ``sample``, against the ``signal`` at one row of ``values``; with no chain
    for None.
    """
    columns, recipe = columns_of(sample), recipe_of(sample)
    columns = columns.take(some_rows(columns, columns.weight != 0, _SIMULATED_EVENTS))
    simulated = signal.events.of(with_errors_of(signal.events.recipe.detector, columns, recipe))
    if values is None:
        return fit_shape(simulated, np.zeros((len(simulated.rows.owner), CASES)), None, columns.weight)
    cases = replace(signal, events=simulated, nuisances=()).ratios(values[None])[0]
    return fit_shape(simulated, np.nan_to_num(cases), signal.pair_distribution(values), columns.weight)


@dataclass(frozen=True, eq=False)
class Simulated(Component):
    """A user's ``background`` with its ``shape``.

    Its expected yield holds only for a fit of all ``n_events``. Other categories that share its normalisation
    can have changed that by a ``factor``, and its relative ``uncertainty``.
    """

    background: Background
    shape: Shape
    n_events: int
    factor: float = 1.0
    uncertainty: float | None = None
    common_error: float = 0.0
    is_declared = True

    @classmethod
    def beside(cls, background: Background, signal: SignalDensity) -> Self:
        """Before any mass is known."""
        return cls(background, learn_shape(background.sample, signal, None), len(signal.events.columns))

    @property
    def name(self) -> str:  # type: ignore[override]
        """The background's."""
        return self.background.name

    @property
    def relative_error(self) -> float:  # type: ignore[override]
        # An expected yield has the simulation's size in its prior.
        return (
            float(self.background.effective_events**-0.5)
            if self.prior(np.ones(self.n_events))[0] == 0
            else 0.0
        )

    def ratios(self, events: PreparedEvents) -> Array:
        return events.rows.by_event(self.shape.parts(events, self.shape.other(events))[0].sum(axis=0))

    def like_signal(self, events: PreparedEvents) -> Array:
        shape, shares = self.shape, self.shape.shares
        both = shares[_BOTH:_SOFTER] + np.outer(shape.softer(events), shares[_SOFTER:_ALONE])
        return np.hstack([both, shape.parts(events, shape.other(events))[1]])

    def prior(self, weights: Array) -> tuple[float, float]:
        if len(weights) != self.n_events:
            return 0.0, 0.0
        return yield_prior(self.background, self.factor * weight_per_event(weights), self.uncertainty)

    def learned(self, signal: SignalDensity, values: Array) -> Self:
        return replace(self, shape=learn_shape(self.background.sample, signal, values))

    def for_other_decay(self) -> Self:
        return replace(self, shape=self.shape._replace(signal=None))
