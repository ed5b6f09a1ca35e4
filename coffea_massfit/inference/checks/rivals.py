"""Quick fits of other decays to the same events, for the checks."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coffea_massfit.inference.search.descent import (
    OPTIMISM,
    polish,
    suggested_starts,
    with_decay,
    with_quadrature,
)
from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.inference.search.scoring import Slope, score_down
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.likelihood.quadrature import COMPARABLE, USUAL
from coffea_massfit.model.objective import Objective, coarse

_FIRST_EVENTS, _MOST_EVENTS = 150, 2000
_HOPELESS = 0.5  # per event: a start that is this much worse than the fit does not recover
_SEARCHED_PLACES = 10  # about how many distinct second masses the events can tell apart
_SUGGESTIVE = 3.0  # a gain on a part of the events that all of them could make significant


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

        It is that of a likelihood ratio with two more parameters (Wilks, Ann. Math. Stat. 9 (1938) 60), times
        the places in which the search could have found them (Gross and Vitells, arXiv:1005.1891).
        """
        return min(_SEARCHED_PLACES * math.exp(-max(self.gain, 0.0) / 2), 1.0)


def _rough_minimum(model: Objective[Likelihood], masses: Array, plain: float) -> Minimum:
    """From the plain cascade's ``masses``, as long as it may beat that one's coarse cost ``plain``."""
    decay = model.cost.decay
    quick = coarse(model)
    if decay.simpler() is None:
        minima = [Minimum(plain, model.parameters.point(masses))]
    else:
        points = np.array([start.point for start in suggested_starts(model, [masses])[:2]])
        minima = sorted(map(Minimum, quick(points), points), key=lambda minimum: minimum.value)

    def is_hopeless(slope: Slope, promised: float) -> bool:
        return slope.value - OPTIMISM * promised > plain - _SUGGESTIVE

    if promising := [own for own in minima if own.value < plain + _HOPELESS * model.cost.size]:
        starts = promising[: 1 + (minima[0].value < plain)]
        minima = [score_down(quick, start.point, 0.5, is_hopeless) for start in starts]
    point = min(minima, key=lambda minimum: minimum.value).point
    return Minimum(model.value(point), point)


class Contest:
    """Fits of other decays beside that of ``model``, without the constraints and at the nuisances' values.

    ``values`` are the apparent ones of its fit. Each decay is first tried on a part of the events.
    """

    def __init__(self, model: Objective[Likelihood], values: Array) -> None:
        self._model, self._masses = model, values[: model.parameters.n_masses]
        self._plain: dict[int, tuple[Objective[Likelihood], Minimum]] = {}
        self._fitted = dict(zip(model.parameters.names, values))

    def _plain_on(self, n_events: int) -> tuple[Objective[Likelihood], Minimum]:
        """The model's own decay on at most so many events, and its minimum there."""
        if n_events not in self._plain:
            own = with_decay(
                with_quadrature(self._model.on_at_most(n_events), COMPARABLE), self._model.cost.decay
            )
            self._plain[n_events] = (
                own,
                polish(own, [Minimum(0.0, own.parameters.like(self._fitted))], 0.3)[0],
            )
        return self._plain[n_events]

    def _under(self, decay: Decay, n_events: int, held: Mapping[str, float]) -> Objective[Likelihood]:
        """The objective of another decay on those events."""
        own = self._plain_on(n_events)[0]
        other = with_decay(with_quadrature(own, USUAL) if decay.needs_fine_nodes else own, decay)
        return other.changed(parameters=other.parameters.holding({**other.parameters.held, **held}))

    def rival(self, decay: Decay, held: Mapping[str, float] | None = None) -> Rival:
        """The best fit of ``decay``, with the parameters in ``held`` at those values."""
        n_events = _FIRST_EVENTS
        (own, best), other = self._plain_on(n_events), self._under(decay, n_events, held or {})
        masses = own.values(best.point)[: len(self._masses)]
        minima = [_rough_minimum(other, masses, coarse(own).value(best.point))]
        if best.value - minima[0].value > _SUGGESTIVE:
            if self._model.cost.is_plausible.sum() > n_events:
                (own, best), other = (
                    self._plain_on(_MOST_EVENTS),
                    self._under(decay, _MOST_EVENTS, held or {}),
                )
            minima = polish(other, minima, within=0.5)
        plain, values = own.values(best.point), other.values(minima[0].point)
        size = max(own.cost.signal_size(plain), other.cost.signal_size(values))
        shared = (name for name in own.cost.decay.reported if name in decay.reported)
        moves = {
            name: decay.counterpart(name, values) - float(own.cost.decay.column(name, plain))
            for name in shared
        }
        return Rival(other, values, best.value - minima[0].value, size, moves)
