"""Masses from endpoints alone. The formulae change with the spectrum, so several solutions are usual."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.inference.records.parts import Finding, Solution
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.inference.setup.options import read_fixed
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE
from coffea_massfit.model.constraints import Edge, Edges, all_pulls, read_constraints
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.parameters.masses import named
from coffea_massfit.settings.topology import Topology

_STARTS, _STEP = 60, 1e-7
_SAME = 0.01  # of the heaviest mass


def _least_pulls(of_points: Callable[[Array], Array], start: Array) -> tuple[Array, float, Array]:
    """The point nearest to ``start`` at which these pulls are least, their χ², and their slopes."""
    from scipy.optimize import least_squares  # slow to import, and few fits need it

    def pulls(points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(of_points(points), nan=1e6, posinf=1e6)

    def slopes(point: Array) -> Array:
        values = pulls(point + np.vstack([0 * point, _STEP * np.eye(len(point))]))
        return np.asarray((values[1:] - values[0]).T / _STEP)

    found = least_squares(lambda point: pulls(point[None])[0], start, slopes, method="lm", max_nfev=200)
    return found.x, 2 * float(found.cost), slopes(found.x)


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

    rng = np.random.default_rng(0)
    starts = np.where(
        space.is_ratio,
        rng.uniform(0.1, 2.2, (_STARTS, n_free)),
        space.centre + rng.normal(0, 0.1, (_STARTS, n_free)),
    )
    fits = [
        _least_pulls(lambda points: all_pulls(terms, space.masses(points), decay), start) for start in starts
    ]
    fits.sort(key=lambda found: found[1])
    solutions: list[Solution] = []
    for point, chi2, _ in fits:
        masses = space.masses(point[None])[0]
        is_new = all(abs(masses - other.masses).max() > _SAME * masses[0] for other in solutions)
        if is_new and np.isfinite(masses).all() and chi2 - fits[0][1] <= within:
            solutions.append(Solution(named(decay.masses, masses), chi2))
    if not solutions:
        raise FitError("no masses in order fit these endpoints; check the fixed masses")
    return tuple(solutions)


def beside_constraints_alone(result: Result, model: Objective, best: Minimum) -> Iterator[Finding]:
    """What the constraints give without the events, nearest to the fit, if they fix every free mass."""
    space, rest = model.parameters.coordinates, model.values(best.point)[model.parameters.n_masses :]
    if not 0 < len(space) <= len(result.pulls):
        return

    def values(points: Array) -> Array:
        return np.hstack([space.masses(points), np.tile(rest, (len(points), 1))])

    point, _, slopes = _least_pulls(lambda points: model.pulls(values(points)), best.point[: len(space)])
    if np.linalg.matrix_rank(slopes, rtol=1e-6) < len(space):
        return
    masses, *moved = space.masses(point + np.vstack([0 * point, _STEP * np.eye(len(point))]))
    errors = np.linalg.norm(np.linalg.pinv(slopes).T @ (moved - masses) / _STEP, axis=0)
    alone, added = [], []
    for name, mass, error in zip(space.names, masses, errors):
        if name in result.names and name not in result.fixed:
            value, low, high = result.estimates[name]
            alone.append(f"{name} = {mass:.1f} ± {error:.1f}")
            width = "" if low is None or high is None else f" (to ± {(high - low) / 2:.1f})"
            added.append(f"{name} by {value - mass:+.1f}{width}")
    yield Finding(
        f"The constraints alone give {', '.join(alone)} GeV. The events move {', '.join(added)} GeV."
    )
