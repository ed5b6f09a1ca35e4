"""What the mixture asks of a background, and the densities of declared backgrounds and of soft events."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASES, FIRST_ALONE
from coffea_massfit.kinematics.fourvectors import minkowski, transverse
from coffea_massfit.kinematics.layout import JET
from coffea_massfit.likelihood.pairings import Pairings, with_partners_traded
from coffea_massfit.likelihood.prepared import PreparedEvents
from coffea_massfit.likelihood.signal import SignalDensity
from coffea_massfit.model.background import Background, yield_prior
from coffea_massfit.model.background_shapes import (
    BUILT_IN,
    NOTHING_SPECIAL,
    SOFT_EVENTS,
    BackgroundDensity,
    SmoothDileptons,
    background_ratios,
)
from coffea_massfit.model.pair_mass import PairDistribution
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.assembly import with_errors_of
from coffea_massfit.sample.weights import some_rows, weight_per_event, weighted_median
from coffea_massfit.settings.detector import DEGREES, round_peak


class Component(ABC):
    """One background, as a ratio to the reference."""

    name: str
    is_declared = False  # by the user
    relative_error = 0.0  # of its yield, beyond what the fit finds
    common_error = 0.0  # the relative error of its yield that other categories share

    @abstractmethod
    def ratios(self, events: PreparedEvents) -> Array:
        """By event, for the part of it that holds no chain."""

    def like_signal(self, events: PreparedEvents) -> Array | None:
        """By (row, case), the factors on the signal's ratios that give the rest of it; None if there is
        none.
        """
        return None

    def prior(self, weights: Array) -> tuple[float, float]:
        """The (a, b) of its yield's prior ν^a e^(−bν), in a fit whose events have these ``weights``."""
        return 0.0, 0.0

    def learned(self, signal: SignalDensity, values: Array) -> Self:
        """With whatever of its shape depends on the ``signal``, at one row of ``values``."""
        return self

    def for_other_decay(self) -> Self:
        """Without what it has learned of the signal's dileptons."""
        return self

    def clearing(self, events: PreparedEvents, n_signal: float) -> Array | None:
        """The places of events in which it hides a signal of that size least; None if it knows of none."""
        return None


@dataclass(frozen=True, eq=False)
class Analytic(Component):
    """A built-in background, or a user's own ``density``."""

    density: BackgroundDensity
    is_declared: bool = False

    @property
    def name(self) -> str:  # type: ignore[override]
        """The density's."""
        return self.density.name

    def ratios(self, events: PreparedEvents) -> Array:
        return events.rows.by_event(background_ratios([self.density], events.factors)[0])


# The density of a simulated background. It is a mixture of what the likelihood already knows: Z bosons, real
# MET or none, and one or two of the signal's own chains, of which one may have a softer dilepton. Every other
# dilepton follows the simulation's smoothed mass spectrum.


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
        spectrum = (
            np.interp(np.log(rows.m2), _LOG_M2, self.spectrum) / rows.m2 / events.factors.pair_reference
        )
        return np.where(rows.has_lepton, self.trust * spectrum + (1 - self.trust) * events.factors.other, 1)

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
            chains = np.flatnonzero(rows.has_lepton)
            members = [share * (by_row - terms(other * (np.arange(2) != c))).sum(axis=0) for c in chains]
            spectrum = _smoothed(rows.m2[:, chains].T.ravel(), np.concatenate(members))
        counts = (by_row @ share).clip(0) + 0.02 * by_row.any(axis=1)
        shape = Shape(counts / counts.sum(), *spectrum, pairs)
    return shape


def learn_shape(sample: Sample, signal: SignalDensity, values: Array | None) -> Shape:
    """The shape of a simulated ``sample``, against the ``signal`` at one row of ``values``; with no chain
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
class DeclaredComponent(Component):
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


# The odds of a cascade halve where the jets' pT is this share of their energy in the frame of Z. The last is
# their mean over the soft events that otherwise fit a cascade.
_SOFT_JETS, _SOFT_POWER, _MEAN_PASSING = 0.75, 7, 0.3
_CLEARING = 1.5  # times as many events as the signal has
_PAIRING_POWER = 0.55  # how fast the lighter pairing becomes the likelier one in a cascade


def leading_pt(rows: Pairings) -> Array:
    """By row, the geometric mean pT of as many of the hardest jets as the chains have below Z, in GeV.

    If they have none, it is that of their last particles.
    """
    count = sum(chain[JET] is not None for chain in rows.kinds)
    if count == 0:
        return np.asarray(transverse(rows.ends).prod(axis=(1, 2)) ** 0.25)
    return np.asarray(np.sort(transverse(rows.jets) + 1e-3)[:, -count:].prod(axis=1) ** (1 / count))


def softness(rows: Pairings, jet_energy: float) -> Array:
    """By row, how much more any background likes jets that are too soft for a cascade; or else 1.

    A cascade's have ``jet_energy`` in the frame of Z, in GeV.
    """
    return np.maximum(_MEAN_PASSING * (1 + (_SOFT_JETS * jet_energy / leading_pt(rows)) ** _SOFT_POWER), 1)


def _beyond(rows: Pairings, least_met: float) -> Array:
    """By row, how far MET² lies from that of the cut, in GeV²."""
    return np.asarray(abs((rows.met**2).sum(axis=1) - least_met**2))


def pairing_odds(rows: Pairings) -> Array:
    """By row, how much it favours a cascade that its dileptons are lighter than the two other pairs.

    The odds of both pairings average to 1, as soft events make either as often.
    """
    if not rows.is_leptonic.all():
        return np.ones(len(rows.owner))
    pairs = with_partners_traded(rows.ends, rows.is_positive > 0)
    crossed = 2 * minkowski(pairs[:, :, 0], pairs[:, :, 1])
    return np.asarray(2 / (1 + (rows.m2 / np.maximum(crossed, 1e-9)).prod(axis=1) ** _PAIRING_POWER))


@dataclass(frozen=True, eq=False)
class SoftEvents(Component):
    """Their ``dileptons`` are a blurred copy of the sample's, so that no cascade gains on them by that shape
    alone.

    Their MET does not balance their jets as a cascade's does, so it has a plain spectrum, in which MET² less
    that of the cut has the ``met_median``, in GeV².
    """

    dileptons: SmoothDileptons
    met_median: float
    name = SOFT_EVENTS

    @classmethod
    def fitted(cls, rows: Pairings, weights: Array, least_met: float) -> Self:
        """To events that may be signal, which have these ``weights``."""
        median = weighted_median(_beyond(rows, least_met), weights[rows.owner] * rows.row_share)
        return cls(SmoothDileptons(*rows.dileptons(weights)), median)

    def met_density(self, rows: Pairings, least_met: float) -> Array:
        """By row, per GeV²."""
        variance = self.met_median / (DEGREES * (2 ** (2 / DEGREES) - 1)) + 1e-10  # it has that median
        return round_peak(_beyond(rows, least_met), variance, 0.0)

    def ratios(self, events: PreparedEvents) -> Array:
        rows = events.rows
        met = self.met_density(rows, events.reference.accepted.least_met) / events.met_densities[1]
        return rows.by_event(self.dileptons.pairs(events.factors) * met / pairing_odds(rows))

    def clearing(self, events: PreparedEvents, n_signal: float) -> Array:
        """The hardest events."""
        pt = events.rows.by_event(leading_pt(events.rows)) * (events.shaping > 0)
        return np.sort(np.argsort(-pt)[: min(round(_CLEARING * n_signal), np.count_nonzero(pt))])
