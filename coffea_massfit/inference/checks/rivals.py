"""Quick fits of other decays to the same events, for the checks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from coffea_massfit.inference.records.parts import ANGLES_CHECK
from coffea_massfit.inference.search.descent import OPTIMISM, descended
from coffea_massfit.inference.search.minimisers import ROUGH, Minimum
from coffea_massfit.inference.search.scoring import Slope
from coffea_massfit.inference.search.starts import suggested
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.decays.decay import Decay, Departure
from coffea_massfit.model.objective import Objective

_FIRST_EVENTS, _MOST_EVENTS = 150, 2000
_HOPELESS = 0.5  # per event: a start that is this much worse than the fit does not recover
_SUGGESTIVE = 3.0  # a gain on a part of the events that all of them could make significant


def departure_of(decay: Decay) -> Departure:
    """How it breaks the plain cascade's assumptions."""
    appearance = f"the decays were not isotropic, but had the spins {decay.angles.name}"
    return decay.departure or Departure(ANGLES_CHECK, "the decays are isotropic", appearance)


class Rival(NamedTuple):
    """``gain`` is in −2 ln L, on ``size`` events that either decay takes as signal.

    ``moves`` says in GeV how far the masses that both decays have lie from those of the plain cascade.
    """

    model: Objective[Likelihood]
    values: Array
    gain: float
    size: float
    moves: dict[str, float]

    @property
    def decay(self) -> Decay:
        """The one that was fitted."""
        return self.model.cost.decay

    @property
    def p_value(self) -> float:
        """Of the gain, if the plain cascade is true.

        It is that of a likelihood ratio (Wilks, Ann. Math. Stat. 9 (1938) 60), times the places in which the
        search could have found it (Gross and Vitells, arXiv:1005.1891).
        """
        departure = departure_of(self.decay)
        return min(departure.places * float(chdtrc(departure.freedom, max(self.gain, 0.0))), 1.0)


def _rough_minimum(model: Objective[Likelihood], masses: Array, plain: float) -> Minimum:
    """From the plain cascade's ``masses``, for as long as it may beat that one's quick cost ``plain``."""
    quick = model.changed(cost=model.cost.at_level("quick"))
    if model.cost.decay.simpler() is None:
        minima = [Minimum(plain, model.parameters.point(masses))]
    else:
        points = np.array(
            [start.point for start in suggested(model.changed(cost=model.cost.guide()), [masses])[:2]]
        )
        minima = sorted(map(Minimum, quick(points), points), key=lambda minimum: minimum.value)

    def is_hopeless(slope: Slope, promised: float) -> bool:
        return slope.value - OPTIMISM * promised > plain - _SUGGESTIVE

    if promising := [
        minimum.point for minimum in minima if minimum.value < plain + _HOPELESS * model.cost.weights.sum()
    ]:
        minima = descended(quick, promising[: 1 + (minima[0].value < plain)], 0.5, give_up=is_hopeless)
    return Minimum(model.value(minima[0].point), minima[0].point)


def refitted(
    model: Objective[Likelihood], fitted: Mapping[str, float]
) -> tuple[Objective[Likelihood], Minimum]:
    """The objective on which decays are compared, and its minimum near the ``fitted`` values."""
    objective = model.changed(cost=model.cost.at_level("comparable")).with_decay(model.cost.decay)
    return objective, descended(objective, [objective.parameters.like(fitted)], ROUGH)[0]


class _Plain(NamedTuple):
    """The plain cascade on some events, its minimum, and the quick cost there."""

    model: Objective[Likelihood]
    best: Minimum
    quick_cost: float


class Contest:
    """Fits of other decays beside that of ``model``, without the constraints and at the nuisances' values.

    ``values`` are those of its fit. Each decay is first tried on a part of the events.
    """

    def __init__(self, model: Objective[Likelihood], values: Array) -> None:
        self._model = model.changed(cost=model.cost.each(Likelihood.with_few_lost_jets))
        self._plain: dict[int, _Plain] = {}
        self._fitted = dict(zip(model.parameters.names, values))

    def _plain_on(self, n_events: int) -> _Plain:
        """The model's own decay on at most so many events."""
        if n_events not in self._plain:
            objective, best = refitted(self._model.on_at_most(n_events), self._fitted)
            self._plain[n_events] = _Plain(objective, best, objective.near(best.point).value(best.point))
        return self._plain[n_events]

    def _under(self, decay: Decay, n_events: int, held: Mapping[str, float]) -> Objective[Likelihood]:
        """The objective of another decay on those events."""
        other = self._plain_on(n_events).model.with_decay(decay)
        return other.changed(parameters=other.parameters.holding({**other.parameters.held, **held}))

    def rival(self, decay: Decay, held: Mapping[str, float] | None = None) -> Rival:
        """The best fit of ``decay``, with the parameters in ``held`` at those values."""
        objective, best, quick_cost = self._plain_on(_FIRST_EVENTS)
        other = self._under(decay, _FIRST_EVENTS, held or {})
        masses = objective.values(best.point)[: objective.parameters.n_masses]
        minima = [_rough_minimum(other, masses, quick_cost)]
        if best.value - minima[0].value > _SUGGESTIVE:
            if self._model.cost.is_plausible.sum() > _FIRST_EVENTS:
                objective, best, _ = self._plain_on(_MOST_EVENTS)
                other = self._under(decay, _MOST_EVENTS, held or {})
            minima = descended(other, [minima[0].point], 0.5)
        plain, values = objective.values(best.point), other.values(minima[0].point)
        size = max(objective.cost.signal_size(plain), other.cost.signal_size(values))
        shared = (name for name in objective.cost.decay.reported if name in decay.reported)
        moves = {
            name: decay.counterpart(name, values) - float(objective.cost.decay.column(name, plain))
            for name in shared
        }
        return Rival(other, values, best.value - minima[0].value, size, moves)
