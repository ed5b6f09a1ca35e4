"""χ²: the paper's footnote, with each event's errors propagated to its residuals.

Nojiri, Sakurai and Webber (arXiv:1005.2532) first added errors to this method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import betainc, chdtri

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.kinematics.linear import met_columns
from coffea_massfit.kinematics.shells import LEAST_CHI2, Candidates
from coffea_massfit.model.costs import Allowance
from coffea_massfit.sample.assembly import met_remainder, scale_covariance
from coffea_massfit.sample.candidates import jet_mask
from coffea_massfit.settings.detector import response_core
from coffea_massfit.webber.relative import ALLOWANCE
from coffea_massfit.webber.solving import Solver, bare_candidates
from coffea_massfit.webber.xi2 import MismatchCost

_LEAST_SIGMA = 2e-3
_DEGREES = 4.0
_DEFAULT_CAP = 14.0
_SHORTLISTED = 5


@dataclass(frozen=True, eq=False)
class Chi2(MismatchCost):
    """Each event adds about its χ² while that is small, grows slowly after, and levels off at ``cap``.

    Only the candidates on its ``shortlist`` are tried, if it has one.
    """

    name, symbol, latex = "chi2", "χ²", r"$\chi^2$"
    rise = r"$\Delta\chi^2$"
    summary = (
        "Solves each event for its unseen momenta, and weighs their mismatch with the masses by its errors."
    )
    options = ("cap",)
    shortlist: Array | None = None

    @property
    def allowance(self) -> Allowance | None:
        # It solves the same equations as the relative ξ², so an unknown detector moves both alike.
        return None if self.setup.recipe.knows_detector else ALLOWANCE

    @property
    def residuals(self) -> int:
        """How many mass shells are left to test in each event."""
        return sum(self.decay.topology.steps) - 4

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.corrected, self.decay.topology, self.candidates, LEAST_CHI2, self.setup.threads)

    @cached_property
    def candidates(self) -> Candidates:
        """The events with their errors.

        A jet's response counts without its tail, which is left to the cap.
        """
        columns, recipe = self.corrected, self.setup.recipe
        follows = recipe.detector.met_follows_objects
        mean, variance = response_core(recipe.detector.jet_response, columns.p4)
        least = (_LEAST_SIGMA * float(np.median(transverse(columns.met)))) ** 2 + 1e-12
        covariance = met_remainder(columns, follows, least)[0]
        covariance += follows * scale_covariance(columns.p4, columns.resolution).sum(axis=1)
        whole = bare_candidates(columns, recipe.topology)._replace(
            met_columns=met_columns(columns.p4, columns.owner, columns.slots),
            extra_sigma=np.sqrt(jet_mask(recipe) * (mean**2 + variance) + _LEAST_SIGMA**2),
            met_covariance=covariance,
            follows=float(follows),
            parent_sigma=0.75 * recipe.detector.parent_width,
        )
        if self.shortlist is None:
            return whole
        offsets = np.searchsorted(columns.owner[self.shortlist], np.arange(len(columns) + 1))
        kept = {name: getattr(whole, name)[self.shortlist] for name in ("D", "E", "slots", "met_columns")}
        return whole._replace(offsets=offsets, **kept)

    def near(self, values: Array) -> Self:
        """With each event's best few candidates, the best first, so that the kernel can skip the others."""
        owner, offsets, whole = self.columns.owner, self.columns.offsets, self.candidates
        if len(owner) < 3 * _SHORTLISTED * len(self.columns) or self.shortlist is not None:
            return self
        of_events = {
            name: getattr(whole, name)[owner] for name in ("p4", "sigma", "extra_sigma", "met_covariance")
        }
        alone = whole._replace(offsets=np.arange(len(owner) + 1), **of_events)
        order = np.lexsort((replace(self.solver, candidates=alone)(values[None])[0], owner))
        return replace(self, shortlist=order[np.arange(len(owner)) - offsets[owner] < _SHORTLISTED])

    def loss(self, mismatches: Array) -> Array:
        floor = np.exp(-0.5 * (self.setup.cap or _DEFAULT_CAP))
        student = (1 + mismatches / _DEGREES) ** (-0.5 * (_DEGREES + self.residuals))
        return np.asarray(-2 * np.log((student + floor) / (1 + floor)))

    def p_value(self, values: Array) -> float:
        """Nine events in ten should lie below the 90% point."""
        below, size = (
            self.weights @ (self.solver(values[None])[0] < chdtri(self.residuals, 0.1)),
            self.weights.sum(),
        )
        return float(betainc(max(size - below, 1e-12), below + 1, 0.1))

    def caveats(self, values: Array, relative_error: float | None) -> Iterator[str]:
        if relative_error is None:
            return
        if self.decay.topology.steps[1] == 2:
            yield (
                "χ² is known to fail with a two-step chain: each event gives one constraint and has many "
                "combinations, so mismeasured events fit wrong masses well. Use the likelihood."
            )
        elif self.setup.recipe.detector.met_follows_objects:
            yield (
                "On real jets χ² is known to miss by several of its errors, often by a quarter of the "
                "lighter masses (docs/accuracy.md). Calibrate it, or use the likelihood where it applies."
            )
