"""The one search: propose starts, descend, choose, and polish."""

from collections.abc import Sequence

from coffea_massfit.errors import FitError
from coffea_massfit.inference.search.balance import balanced
from coffea_massfit.inference.search.descent import descended, polished, precision_for
from coffea_massfit.inference.search.evolution import paper_simplex
from coffea_massfit.inference.search.minimisers import ROUGH, Minimum
from coffea_massfit.inference.search.starts import basins, further_dips
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import FORBIDDEN, Objective, is_smooth

_FOLLOWED = 3  # minima
_EVENTS_TO_CHOOSE = 1000


def _points(minima: Sequence[Minimum]) -> list[Array]:
    """Those of the minima that are followed further."""
    return [minimum.point for minimum in minima[:_FOLLOWED]]


def search(
    model: Objective, start: Array | None = None, like: Objective | None = None, scale: float | None = None
) -> tuple[Objective, list[Minimum]]:
    """The objective with what its cost has learned at the masses, and its minima, deepest first.

    Masses to ``start`` from replace the proposals. It stays comparable with an objective that it is ``like``.
    ``scale`` is a user's own ``constraint_scale``.
    """
    space, cost = model.parameters, model.cost
    starts = _points(basins(model)) if start is None else [space.point(start)]
    model = balanced(model, starts[0], scale)
    part = model.softened().on_at_most(_EVENTS_TO_CHOOSE)
    # The dips of a cost without errors are too narrow to be judged before they are polished.
    unjudged = [] if cost.kind.is_probabilistic else starts[:2]
    if start is None:
        starts += further_dips(part, starts[0])
    elif not cost.kind.is_probabilistic and space.n_mass_axes:
        return model, [paper_simplex(model, start)]
    starts = _points(descended(part.near(starts[0]) if is_smooth(part) else part, starts, ROUGH))
    model = model.changed(
        cost=model.cost.learned(model.values(starts[0]), None if like is None else like.cost)
    )
    minima = polished(model, starts + unjudged, precision_for(model))
    if not minima[0].value < FORBIDDEN:
        raise FitError("no masses in order give a finite cost; check the fixed masses and the constraints")
    return model, minima
