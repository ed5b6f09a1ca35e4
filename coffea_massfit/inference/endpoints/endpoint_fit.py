"""Masses from endpoints alone. The formulae change with the spectrum, so several solutions are usual."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.inference.results.parts import Solution
from coffea_massfit.inference.setup.options import read_fixed
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE
from coffea_massfit.model.constraints import Edge, Edges, all_pulls, read_constraints
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.parameters.masses import named
from coffea_massfit.settings.topology import Topology

_STARTS = 60
_SAME = 0.01  # of the heaviest mass


def fit_endpoints(
    constraints: Iterable[Any], *, fixed: Mapping[str, float] | None = None, within: float = 4.0
) -> tuple[Solution, ...]:
    """Fit Z, Y, X and N to endpoints alone, and list every distinct solution, the best first.

    Args:
        constraints: As for ``fit``, with at least one endpoint and as many measurements as free masses.
        fixed: Masses to hold, in GeV by name.
        within: How far a solution's χ² may lie above the lowest.

    Examples:
        >>> import coffea_massfit as mf
        >>> edges = [mf.Edge(kind, value, 0.1) for kind, value in mf.endpoints((600, 400, 250, 120)).items()]
        >>> [round(mass) for mass in mf.fit_endpoints(edges)[0].masses]
        [600, 400, 250, 120]
    """
    from scipy.optimize import least_squares  # slow to import, and no other fit needs it

    decay, terms = Cascade(Topology()), read_constraints(constraints)
    known = read_fixed(fixed, decay)
    edges = {
        e.kind: e.value
        for t in terms
        for e in (t.edges if isinstance(t, Edges) else [t])
        if isinstance(e, Edge)
    }
    n_terms, n_free = sum(len(term.labels()) for term in terms), len(decay.masses) - len(known)
    if not edges or not 0 < n_free <= n_terms:
        raise FitError(
            f"{n_free} free masses need at least as many measurements, with an endpoint among them; got "
            f"{n_terms}"
        )
    guess = np.zeros((2, 5))
    guess[:, EDGE] = np.log(edges.get("mll", min(edges.values())))
    guess[:, JET_SCALE] = np.log(max(edges.values()))
    space = decay.coordinates(known, guess)

    def pulls(points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(all_pulls(terms, space.masses(points), decay), nan=1e6, posinf=1e6)

    def jacobian(point: Array) -> Array:
        values = pulls(point + np.vstack([np.zeros(n_free), 1e-7 * np.eye(n_free)]))
        return np.asarray((values[1:] - values[0]).T / 1e-7)

    rng = np.random.default_rng(0)
    starts = np.where(
        space.is_ratio,
        rng.uniform(0.1, 2.2, (_STARTS, n_free)),
        space.centre + rng.normal(0, 0.1, (_STARTS, n_free)),
    )
    fits = [
        least_squares(lambda x: pulls(x[None])[0], start, jacobian, method="lm", max_nfev=200)
        for start in starts
    ]
    fits.sort(key=lambda found: found.cost)
    solutions: list[Solution] = []
    for found in fits:
        masses = space.masses(found.x[None])[0]
        is_new = all(abs(masses - other.masses).max() > _SAME * masses[0] for other in solutions)
        if is_new and np.isfinite(masses).all() and 2 * (found.cost - fits[0].cost) <= within:
            solutions.append(Solution(named(decay.masses, masses), 2 * float(found.cost)))
    if not solutions:
        raise FitError("no masses in order fit these endpoints; check the fixed masses")
    return tuple(solutions)
