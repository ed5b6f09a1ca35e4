"""Measuring the dilepton edge, and masses from endpoints alone.

The edge is a smeared triangle over a background that eμ pairs measure. The endpoints' formulae change
with the spectrum, so several solutions can fit.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from iminuit import Minuit
from scipy.special import comb, ndtr, voigt_profile, xlogy

from coffea_massfit.errors import FitError, InputError, SettingsError
from coffea_massfit.inference.results import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import EDGE, JET_SCALE
from coffea_massfit.model.constraints import Edge, Edges, all_pulls, read_constraints
from coffea_massfit.model.decay import Cascade
from coffea_massfit.model.masses import named
from coffea_massfit.model.objective import Objective
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.records import Finding, Solution
from coffea_massfit.search.minimisers import Minimum
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology
from coffea_massfit.setup.options import read_fixed

Binned = Callable[[float], tuple[Array, Array]]
"""From a rough edge to the bins around it, and the counts of either flavour."""

_BINS, _FEWEST_BINS, _SLICES = 70, 10, 8
_WINDOW = (0.3, 1.7)  # of the edge; below it the lepton cuts bend the triangle
_LEAST_PAIRS = 30
_FARTHEST = 0.15  # of the edge: the largest error
_LEAST_GAIN = 25.0  # in −2 ln L over no edge: five standard deviations
_Z_MASS, _Z_WIDTH = 91.19, 2.5


@pickled_by_name
@dataclass(frozen=True)
class MeasuredEdge(Edge):
    """An ``Edge`` that keeps the histograms behind it, from ``measure_edge`` or ``fit_edge``.

    Attributes:
        kind: ``"mll"``.
        value: In GeV.
        error: (down, up) in GeV, statistical only.
        chain: 0.
        follows_scales: True, so it moves with a fit's lepton scales.
        category: As for ``Edge``.
        bin_edges: In GeV.
        same_flavour: The counts of ee and μμ pairs.
        opposite_flavour: Those of eμ pairs.
        model: The fitted same-flavour counts.
    """

    follows_scales: bool = field(default=True, kw_only=True)
    bin_edges: Any = field(default=None, repr=False, compare=False)
    same_flavour: Any = field(default=None, repr=False, compare=False)
    opposite_flavour: Any = field(default=None, repr=False, compare=False)
    model: Any = field(default=None, repr=False, compare=False)


def _rough_edges(mass: Array, signed: Array, variances: Array) -> list[float]:
    """Where the subtracted spectrum drops most significantly, and where else: the first may be the Z peak."""
    order = np.argsort(mass)
    lowest = np.interp(0.05, np.cumsum(variances[order]) / variances.sum(), mass[order])
    trials = np.geomspace(lowest + 1e-3, mass[variances > 0].max() * 1.01, 400)
    sums, squares = (np.concatenate([[0], np.cumsum(w[order])]) for w in (signed, variances))
    places = np.searchsorted(mass[order], trials * np.array([[0.7], [0.85], [1.0], [1.15]]))
    (far, near, above), variances = np.diff(sums[places], axis=0), np.diff(squares[places], axis=0)
    drop = np.minimum(near, 1.6 * far) - abs(above)
    significance = drop / np.sqrt(variances[1:].sum(axis=0) + 1)
    away_from_z = (trials < _Z_MASS - 8) | (trials > 1.25 * _Z_MASS)
    peaks = significance.argmax(), np.where(away_from_z, significance, -np.inf).argmax()
    return [float(trials[place]) for place in dict.fromkeys(peaks)]


def _resolution(detector: Detector) -> float:
    """The expected relative error of m_ll. The fit adjusts it."""
    return max(float(np.hypot(detector.electron, detector.muon)) / 2, 0.003)


def _first_edge(roughs: list[float], binned: Binned, n_pairs: float, resolution: float) -> MeasuredEdge:
    """The first significant one near any of the ``roughs``. There are ``n_pairs`` of the same flavour."""
    if n_pairs < _LEAST_PAIRS:
        raise FitError(f"too few dileptons to measure an edge: {n_pairs:.0f}, and {_LEAST_PAIRS} are needed")
    for rough in roughs:
        bin_edges, counts = binned(rough)
        if len(bin_edges) <= _FEWEST_BINS:
            raise FitError(
                f"an edge near {rough:.0f} GeV needs {_FEWEST_BINS} bins between {_WINDOW[0] * rough:.0f} "
                f"and {_WINDOW[1] * rough:.0f} GeV; use finer bins"
            )
        if (found := _fit_near(rough, bin_edges, counts.clip(0), resolution)) is not None:
            return found
    raise FitError("the dilepton spectrum shows no significant edge over the opposite-flavour background")


def edge_of_pairs(mass: Array, same_flavour: Array, weight: Array, resolution: float) -> MeasuredEdge:
    """The edge of single dileptons, whose masses have this relative ``resolution``."""
    n_pairs, roughs = same_flavour.sum(), []
    if n_pairs:
        weight = weight * weight.sum() / (weight**2).sum()
        roughs = _rough_edges(mass, np.where(same_flavour, weight, -weight), weight**2)

    def binned(rough: float) -> tuple[Array, Array]:
        bin_edges = rough * np.linspace(*_WINDOW, _BINS + 1)
        kinds = same_flavour, ~same_flavour
        return bin_edges, np.array([np.histogram(mass[k], bin_edges, weights=weight[k])[0] for k in kinds])

    return _first_edge(roughs, binned, n_pairs, resolution)


def _read_histogram(given: Any, name: str) -> tuple[Array, Array, Array]:
    """A histogram's bin edges, their contents and the variances of those."""
    if len(getattr(given, "axes", ())) != 1 or not hasattr(given.axes[0], "edges"):
        raise SettingsError(
            f"{name} must be a hist.Hist with one axis, the dilepton mass; project out any other"
        )
    values, variances = np.asarray(given.values(), float), given.variances()
    if not np.isfinite(values).all():
        raise InputError(f"{name} has bins that are not finite")
    if variances is None:
        raise SettingsError(f"{name} has weights but not their squares; make it with hist.storage.Weight()")
    return np.asarray(given.axes[0].edges, float), values, np.asarray(variances, float)


def fit_edge(same_flavour: Any, opposite_flavour: Any, detector: Detector | None = None) -> MeasuredEdge:
    """The m_ll edge in your own two histograms, as a constraint for ``fit``. It refuses an edge below 5σ.

    Fill them with other events than those of the sample, or those would count twice.

    Args:
        same_flavour: A ``hist.Hist`` of the masses in GeV of ee and μμ pairs with opposite charges. Its bins
            should be no wider than a tenth of the edge, and reach well beyond it.
        opposite_flavour: The same for eμ pairs, with the same bins.
        detector: Its leptons' resolutions say how sharp the edge should be; CMS-like by default.
    """
    bin_edges, same, same_variances = _read_histogram(same_flavour, "same_flavour")
    other_edges, opposite, opposite_variances = _read_histogram(opposite_flavour, "opposite_flavour")
    if not np.array_equal(bin_edges, other_edges):
        raise SettingsError("same_flavour and opposite_flavour must have the same bins")
    variances, roughs = same_variances + opposite_variances, []
    scale = (same + opposite).sum() / (variances.sum() or np.inf)  # to counts that are as precise
    counts = scale * np.array([same, opposite])
    if variances.any():
        signed, spread = (
            np.repeat(contents / _SLICES, _SLICES)
            for contents in (counts[0] - counts[1], scale**2 * variances)
        )
        roughs = _rough_edges(_slices(bin_edges).ravel(), signed, spread)

    def binned(rough: float) -> tuple[Array, Array]:
        low, high = np.searchsorted(bin_edges, rough * np.array(_WINDOW))
        return bin_edges[low:high], counts[:, low : max(high - 1, low)]

    return _first_edge(roughs, binned, counts[0].sum(), _resolution(detector or Detector()))


def _slices(bin_edges: Array) -> Array:
    """Masses that are spread evenly over each bin, shaped (bins, slices)."""
    return np.asarray(
        bin_edges[:-1, None] + np.outer(np.diff(bin_edges), (np.arange(_SLICES) + 0.5) / _SLICES)
    )


def _fit_near(rough: float, bin_edges: Array, counts: Array, resolution: float) -> MeasuredEdge | None:
    """The edge near ``rough`` GeV in the ``counts`` of either flavour, or None if there is no
    significant one.
    """
    m, widths, powers = _slices(bin_edges), np.diff(bin_edges) / np.diff(bin_edges).mean(), np.arange(5)
    t = (m.mean(axis=1)[:, None] - bin_edges[0]) / np.ptp(bin_edges)
    bernstein = comb(4, powers) * t**powers * (1 - t) ** (4 - powers)
    z_peak = voigt_profile(m - _Z_MASS, resolution * _Z_MASS, _Z_WIDTH / 2).mean(axis=1)

    def expected(values: Array) -> Array:
        edge, height, slope, log_blur, ratio, z_events = values[:6]
        shape = (
            m
            / edge
            * np.exp(slope * (m / edge - 1))
            * ndtr(np.log(edge / m) / (resolution * np.exp(log_blur)))
        )
        background = bernstein @ values[6:]
        same = height * shape.mean(axis=1) + ratio * background + z_events * z_peak
        return np.asarray(np.stack([same, background]) * widths + 1e-2)

    def cost(values: Array) -> float:
        model = expected(values)
        priors = (values[2] / 0.5) ** 2 + (values[3] / 0.4) ** 2 + ((values[4] - 1) / 0.2) ** 2
        return float(2 * (model - xlogy(counts, model)).sum() + priors)

    def minimised(edge: float, height: float) -> Any:
        minuit = Minuit(cost, np.array([edge, height, 0, 0, 1, 1, *[counts[1].mean() + 0.1] * 5]))
        minuit.limits = [(0.8 * rough, 1.3 * rough), (0, None), (-3, 3), (-2, 2)] + [(0, None)] * 7
        minuit.errors[0], minuit.fixed[:2] = 0.01 * rough, height == 0
        return minuit.migrad()

    best = min(
        (minimised(rough * k, counts[0].max()) for k in (0.97, 1.0, 1.04)), key=lambda minuit: minuit.fval
    )
    edge = float(best.values[0])
    if minimised(rough, 0).fval - best.fval < _LEAST_GAIN or not 0.81 < edge / rough < 1.29:
        return None

    def side(sign: int) -> float:
        """How far the edge moves before the refitted cost rises by 1."""
        low, high = 0.0, _FARTHEST * edge
        for _ in range(10):
            trial = Minuit(cost, np.array([edge + sign * (low + high) / 2, *best.values[1:]]))
            trial.limits[1:], trial.fixed[0], trial.strategy = best.limits[1:], True, 0
            low, high = (
                ((low + high) / 2, high) if trial.migrad().fval < best.fval + 1 else (low, (low + high) / 2)
            )
        return (low + high) / 2

    errors = side(-1), side(1)
    if max(errors) > 0.99 * _FARTHEST * edge:  # the Z peak can pose as an edge, but cannot place it
        return None
    return MeasuredEdge(
        "mll",
        edge,
        errors,
        0,
        bin_edges,
        counts[0],
        counts[1],
        expected(np.array(best.values))[0],
    )


def measure_edge(
    files: Any,
    selection: Selection | None = None,
    detector: Detector | None = None,
    *,
    topology: Topology | None = None,
    ntuple: Ntuple | None = None,
    hook: Any = None,
    model: str | None = None,
    **running: Any,
) -> MeasuredEdge:
    """The m_ll edge of the events with two or three leptons, as a constraint for ``fit``.

    Give it the arguments of ``select``. It then leaves out every event that ``select`` keeps, so
    nothing is counted twice. It refuses an edge below 5σ.

    Args:
        files: As for ``select``.
        selection: As for ``select``.
        detector: As for ``select``.
        topology: As for ``select``.
        ntuple: As for ``select``.
        hook: As for ``select``.
        model: As for ``select``.
        **running: The options of ``select`` that say how to run, but for ``checkpoints``.
    """
    from coffea_massfit.events.dileptons import select_dileptons
    from coffea_massfit.events.selector import Selector

    selector = Selector(hook, model, selection=selection, detector=detector, topology=topology, ntuple=ntuple)
    pairs, detector = select_dileptons(files, selector, **running), selector.recipe.detector
    return edge_of_pairs(pairs.mass, pairs.same_flavour, pairs.weight, _resolution(detector))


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
