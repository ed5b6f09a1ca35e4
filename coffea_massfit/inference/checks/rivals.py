"""Quick fits of the other decays to the same events, for the checks."""

from typing import NamedTuple

from coffea_massfit.inference.checks.evidence import cascade_significance
from coffea_massfit.inference.search.descent import polish, suggested_starts, with_decay, with_quadrature
from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.model.likelihood.quadrature import COMPARABLE, USUAL
from coffea_massfit.model.objective import Objective

_EVENTS = 200  # more would add time, and no power against a departure that matters
_HOPELESS = 0.5  # per event: a start that is this much worse than the fit does not recover


class Rival(NamedTuple):
    """``gain`` is in −2 ln L, on ``size`` events that either decay takes as signal."""

    model: Objective
    values: Array
    gain: float
    size: float

    @property
    def significance(self) -> float:
        """How much better its events fit than mixed ones."""
        return cascade_significance(self.model, self.values)


def fit_rivals(model: Objective[Likelihood], values: Array, decays: list[Decay]) -> list[Rival]:
    """Without the constraints, and at the nuisances' fitted values. ``values`` are the apparent ones."""
    if not decays:
        return []
    own = with_decay(with_quadrature(model.on_at_most(_EVENTS), COMPARABLE), model.cost.decay)
    count = own.parameters.n_masses
    best = polish(own, [Minimum(0.0, own.parameters.point(values[:count]))], within=0.3)[0]
    fitted = own.values(best.point)
    size, rivals = own.cost.signal_size(fitted), []
    for decay in decays:
        other = with_decay(with_quadrature(own, USUAL) if decay.needs_fine_nodes else own, decay)
        minima = suggested_starts(other, [fitted[:count]])
        if promising := [m for m in minima[:2] if m.value < best.value + _HOPELESS * size]:
            minima = polish(other, promising[: 1 + (minima[0].value < best.value)], within=0.5)
        at = other.values(minima[0].point)
        rivals.append(Rival(other, at, best.value - minima[0].value, max(size, other.cost.signal_size(at))))
    return rivals
