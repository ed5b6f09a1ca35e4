"""Ranking the assignments of spins."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.inference.results import Result
from coffea_massfit.inference.summary import reported_masses
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.model.angles import PARTICLE_SHARE_NAME, SPINS, AngularDistribution, ChargeAsymmetry
from coffea_massfit.model.fit_parameters import Parameters
from coffea_massfit.model.masses import named
from coffea_massfit.model.objective import Objective
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.progress import reporter
from coffea_massfit.records import Estimate, Shown, Table, with_errors
from coffea_massfit.search.searching import refit
from coffea_massfit.setup.options import has_likelihood

INDISTINCT, _DISTINCT = 6.0, 9.0  # in −2 ln L: a distance that chance often gives, and one worth planning for
_NOT_VALID = "The fit is not valid, and every assignment assumes its chain. Do not quote this ranking."
_SHARES = np.linspace(0, 1, 9)


@pickled_by_name
@dataclass(frozen=True, eq=False, repr=False)
class SpinRanking(Shown):
    """What ``measure_spin`` returns.

    Attributes:
        ranking: By assignment and for ``"isotropic"``, −2 ln L above the best. The best comes first.
        asymmetry: A in 1 + A q cos θ_Y, where q is the near lepton's charge.
        events_needed: For each one within 6 of the best, about how many signal events would put it 9 behind,
            if the best is the true one. It is infinite where the two predict the same.
        results: By assignment, the fit with its masses, its ``"particle_share"`` and its events. Use them to
            compare and to draw. For intervals and checks, call ``fit`` with that ``spin``.
    """

    ranking: Mapping[str, float]
    asymmetry: Estimate
    events_needed: Mapping[str, float]
    results: Mapping[str, Result]

    @property
    def best(self) -> str:
        """The first of the ranking."""
        return next(iter(self.ranking))

    @property
    def sentences(self) -> list[str]:
        """The asymmetry, and what the events cannot tell apart."""
        said = [_NOT_VALID] * (not self.results[self.best].valid)
        said += [f"The charge asymmetry is {with_errors(*self.asymmetry)}."]
        for name, count in self.events_needed.items():
            remedy = (
                f"About {float(f'{count:.2g}'):,.0f} signal events would."
                if count < 1e6
                else "No number would."
            )
            said.append(f"These events cannot tell {self.best} from {name}. {remedy}")
        return said

    def table(self) -> Table:
        """The ranking, as headings and rows of text."""
        shares = {name: result.parameters.get(PARTICLE_SHARE_NAME) for name, result in self.results.items()}
        rows = [
            [name, f"{distance:.1f}", "" if (share := shares[name]) is None else f"{share.value:.2f}"]
            for name, distance in self.ranking.items()
        ]
        return ["spins", "behind by, in −2 ln L", "particle share"], rows

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values."""
        return {
            "valid": self.results[self.best].valid,
            "ranking": dict(self.ranking),
            "asymmetry": self.asymmetry._asdict(),
            "events_needed": {
                name: n if math.isfinite(n) else None for name, n in self.events_needed.items()
            },
        }

    def _summary(self) -> tuple[str, list[Table], list[str]]:
        return f"Spins: {self.best} fits best", [self.table()], self.sentences


def _with_angles(model: Objective[Likelihood], angles: AngularDistribution) -> Objective[Likelihood]:
    """The same objective, with all its constraints, under another distribution of the decay angles."""
    old = model.parameters
    decay = type(model.cost.decay)(model.cost.decay.topology, angles)
    parameters = Parameters(old.coordinates, (*decay.shapes, *old.nuisances), old.held)
    return model.changed(cost=model.cost.with_decay(decay), parameters=parameters)


def _refitted(result: Result, model: Objective[Likelihood]) -> Result:
    """The result under another objective, from the same masses."""
    space, (before, best, _) = model.parameters, result.live()
    fitted = dict(zip(before.parameters.names, best))
    # The share of particles may lie at either end, so it is scanned first.
    starts = np.array([space.like(fitted | {PARTICLE_SHARE_NAME: share}) for share in (0.1, 0.5, 0.9)])
    found = refit(model, starts[model.near(starts[0])(starts).argmin()])
    values, decay = model.values(found.point), model.cost.decay
    derived = {
        name: Estimate(float(v)) for name, v in decay.quantities(values).items() if name not in result.names
    }
    return replace(
        result,
        masses=named(result.names, reported_masses(model, values)),
        intervals=None,
        covariance=None,
        derived=derived,
        derived_covariance=None,
        breakdown={},
        parameters={
            shape.name: Estimate(float(values[space.names.index(shape.name)])) for shape in decay.shapes
        },
        cost=found.value,
        events=model.event_fits(values),
        posterior=None,
        model=model,
        best_values=values,
    )


def _asymmetry(result: Result, model: Objective[Likelihood]) -> Estimate:
    """From a scan at the result's masses, on which it hardly depends."""
    model = _with_angles(model, ChargeAsymmetry())
    space, fitted = model.parameters, dict(zip(result.live().model.parameters.names, result.live().values))
    costs = model(np.array([space.like(fitted | {PARTICLE_SHARE_NAME: share}) for share in _SHARES]))
    fine = np.linspace(-1, 1, 801)
    rise = CubicSpline(2 * _SHARES - 1, costs)(fine)
    inside = fine[rise < rise.min() + 1]
    return Estimate(float(fine[rise.argmin()]), float(inside[0]), float(inside[-1]))


def _events_needed(best: Result, other: Result) -> float:
    """For close hypotheses, the mean of 2 ln(L / L′) is the variance of ln(L / L′) (Kullback, 1959)."""
    (model, values, events), others = best.live(), other.live().events
    log_ratio, weights = (others.cost - events.cost) / 2, model.cost.weights
    expected = weights @ (log_ratio - np.average(log_ratio, weights=weights)) ** 2
    return float(_DISTINCT * model.cost.signal_size(values) / expected) if expected else math.inf


def measure_spin(result: Result, *, progress: bool | None = None) -> SpinRanking:
    """Rank the six assignments of spins and the isotropic case, and measure the charge asymmetry.

    Each is fitted to the result's events, with its cuts, backgrounds, constraints and detector. The masses
    are refitted, and so is the share of chains that start from a particle, which covers both relative
    handednesses. The nuisances keep their fitted values.

    Args:
        result: From ``fit``, by the likelihood.
        progress: As for ``fit``.
    Examples:
        >>> import coffea_massfit as mf
        >>> toy = mf.generate((540, 177, 143, 96), 60, smearing=0.03, spin="SFSF")
        >>> mf.measure_spin(mf.fit(toy.sample(), checks=False)).best
        'SFSF'
    """
    if not isinstance(result, Result):
        raise SettingsError(f"measure_spin needs the Result of a fit, not a {type(result).__name__}")
    model = result.live().model
    if not has_likelihood(model) or result.posterior is None:
        raise FitError("only the likelihood knows the decay angles; fit with that method")
    if result.topology.is_short:
        raise FitError("the assignments of spins are for chains of three steps, and these have two")
    with reporter(progress, "Measuring the spins"):
        results = {name: _refitted(result, _with_angles(model, angles)) for name, angles in SPINS.items()}
    order = sorted(results, key=lambda name: results[name].cost)
    best = results[order[0]]
    ranking = {name: results[name].cost - best.cost for name in order}
    needed = {name: _events_needed(best, results[name]) for name in order[1:] if ranking[name] < INDISTINCT}
    return SpinRanking(ranking, _asymmetry(result, model), needed, {name: results[name] for name in order})
