"""A sample's events, with all that the likelihood can work out before it knows the masses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.event_ratios import CASES
from coffea_massfit.kinematics.layout import JET, RingEvent, filled
from coffea_massfit.kinematics.ring import ring_basis, z_peak
from coffea_massfit.kinematics.yields import BACKGROUNDS, MixtureArrays, fit_mixtures
from coffea_massfit.likelihood.pairings import (
    Acceptance,
    Pairings,
    acceptance,
    met_parts,
    pairings,
    topped_up,
)
from coffea_massfit.likelihood.reference import Reference, assignment_shares
from coffea_massfit.model.background_shapes import (
    BUILT_IN,
    NOTHING_SPECIAL,
    Factors,
    background_ratios,
    falling_density,
)
from coffea_massfit.model.costs import plausible
from coffea_massfit.sample.assembly import with_errors_of
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.detector import Detector, met_gain, round_peak, share_beyond

_NO_ROWS = np.zeros((1, 0, CASES))
_NO_SIGNAL = (0.25, 0.25, 0.25, 0.25, 0.0)  # any shares will do beside a yield of zero


class Yields(NamedTuple):
    """The extended −2 ln L at the best ``sizes``, and each event's ``total`` density there."""

    cost: float
    sizes: Array
    total: Array


class Components(NamedTuple):
    """Their ``ratios[component, event]``, the events' ``weights``, and each one's (a, b) of ν^a e^(−bν)."""

    ratios: Array
    weights: Array
    priors: Array

    @classmethod
    def free(cls, ratios: Array, weights: Array) -> "Components":
        """With no priors."""
        return cls(ratios, weights, np.zeros((len(ratios), 2)))

    def beside(self, *further: Array) -> "Components":
        """With more components, which have these ratios and no priors."""
        priors = np.vstack([self.priors, np.zeros((len(further), 2))])
        return Components(np.vstack([self.ratios, *further]), self.weights, priors)

    def fit(self, held: Mapping[int, float] | None = None, steps: int = 200) -> Yields:
        """``held`` fixes some yields, by their place."""
        (strength, rate), held = self.priors.T, held or {}
        start = np.where(strength > 0, strength / np.maximum(rate, 1e-300), self.weights.sum() / len(rate))
        start[list(held)] = np.maximum(list(held.values()), 1e-12)
        is_held = np.append(np.ones(BACKGROUNDS, bool), np.isin(np.arange(len(rate)), list(held)))
        ratios, weights, priors = (np.array(part, float, order="C") for part in self)
        arrays = MixtureArrays(
            np.zeros(0, int),
            weights,
            ratios,
            _NO_ROWS[:0],
            priors,
            np.append(_NO_SIGNAL, start),
            is_held,
            steps,
        )
        costs, states, totals, _, _ = fit_mixtures(_NO_ROWS, tuple(arrays))
        return Yields(float(costs[0]), states[0, BACKGROUNDS:], totals[0])

    def interval(self, place: int, best: Yields) -> tuple[float, float]:
        """How far one yield can fall and rise before the cost, with the others refitted, is 1 above its
        ``best``.
        """
        size = float(best.sizes[place])

        def reach(side: int, most: float) -> float:
            step = min((size + 1) ** 0.5, most)
            for _ in range(12):  # the root of the rise is nearly a straight line
                root = max(self.fit({place: size + side * step}).cost - best.cost, 0.1) ** 0.5
                step, before = min(step / root, most), step
                if abs(step - before) <= 0.01 * before:
                    break
            return step

        return reach(-1, size), reach(1, np.inf)


_LEAST_NOISE_PASSING = 0.02  # normalised to a harder cut, the noise's tail would look like the signal's MET
_PAIR_MEDIANS = np.square([20.0, 60.0, 180.0])
_MET_MEDIANS = np.square([80.0, 250.0, 600.0])


def background_factors(
    rows: Pairings, accepted: Acceptance, pair_density: Array, met_density: Array, tail: float
) -> Factors:
    """As ratios to these densities, per GeV² by (row, chain) and by row. A pair of jets has the ratio 1."""
    low, high = accepted.veto
    vetoed = z_peak(np.linspace(low, high, 400) + 1e-6, 8e-4).mean() * (high - low)
    boson = z_peak(rows.m2, (rows.end_sigma**2).sum(axis=-1)) / max(1 - vetoed, 0.02)
    other = np.mean([falling_density(rows.m2, median, accepted.veto) for median in _PAIR_MEDIANS], axis=0)
    boson, other = (np.where(rows.is_leptonic, density / pair_density, 1) for density in (boson, other))

    x, y = rows.met.T
    xx, xy, yy = (rows.met_covariance + np.array([1.0, 0.0, 1.0])).T
    determinant = xx * yy - xy**2
    distance2 = (x * x * yy - 2 * x * y * xy + y * y * xx) / determinant
    passing = share_beyond(accepted.least_met**2, (xx + yy) / 2, tail)
    noise = (
        round_peak(distance2, 1.0, tail) / np.sqrt(determinant) / np.maximum(passing, _LEAST_NOISE_PASSING)
    )
    return Factors(rows.m2, pair_density, rows.has_lepton, accepted.veto, boson, other, noise / met_density)


def signal_chances(rows: Pairings, weights: Array, accepted: Acceptance) -> Array:
    """Per event, the chance that it has real MET, and dileptons like a pair of any one decay's.

    It knows no masses and no hypothesis, so that all fits of a sample share one reference.
    """
    beyond = (rows.met**2).sum(axis=1) - accepted.least_met**2
    real = np.mean([falling_density(abs(beyond), median) for median in _MET_MEDIANS], axis=0) / np.pi
    factors = background_factors(rows, accepted, np.ones(rows.m2.shape), real, 0.0)
    kinds = (NOTHING_SPECIAL, *BUILT_IN)
    ratios = rows.by_event(background_ratios(kinds, factors))
    members = Components.free(ratios, weights).fit(steps=25).sizes[:, None] * ratios + 1e-300
    is_like = np.array([kind.has_met and kind.count != 1 for kind in kinds])
    return np.asarray(members[is_like].sum(axis=0) / members.sum(axis=0))


_SHARP = 0.015  # a relative resolution


@dataclass(frozen=True, eq=False)
class PreparedEvents:
    """``columns`` were made with ``recipe``, and ``rows`` arrange them.

    Every density is a ratio to ``reference``, whose ``met_densities`` at these rows are kept. ``shaping`` are
    the weights with which the events shaped it: their own, times their chance of being signal before any mass
    is known.
    """

    columns: Columns
    recipe: Recipe
    rows: Pairings
    reference: Reference
    met_densities: tuple[Array, Array]
    shaping: Array

    @classmethod
    def together(
        cls, categories: Sequence[tuple[Columns, Array, Recipe]]
    ) -> Iterator[tuple[Self, Pairings, Array]]:
        """Each category's events, with a reference that is fitted on events that may be signal; and the rows
        and the weights of those.
        """
        cuts, shaped = [], []
        for columns, weights, recipe in categories:
            rows = pairings(columns, recipe)
            cuts.append(acceptance(rows, recipe, weights > 0))
            chance = signal_chances(rows, weights, cuts[-1])
            shaped.append((rows, weights * (chance + 1e-3) * plausible(chance, weights)))
        for k, ((columns, _, recipe), (rows, shaping)) in enumerate(zip(categories, shaped)):
            pool, weights = topped_up(shaped, k)
            reference = Reference.fitted(pool, weights[pool.owner] * pool.row_share, cuts[k], recipe)
            yield cls(columns, recipe, rows, reference, reference.met_densities(rows), shaping), pool, weights

    def of(self, columns: Columns, reference: Reference | None = None) -> Self:
        """Other events, against the same reference unless one is given."""
        rows, reference = pairings(columns, self.recipe), reference or self.reference
        return type(self)(
            columns, self.recipe, rows, reference, reference.met_densities(rows), np.ones(len(columns))
        )

    def against(self, reference: Reference) -> Self:
        """The same events against another reference."""
        return replace(self, reference=reference, met_densities=reference.met_densities(self.rows))

    def measured_by(self, detector: Detector) -> Self:
        """The same events under another detector. The reference's density of what was measured stays."""
        columns = with_errors_of(detector, self.columns, self.recipe)
        recipe = self.recipe.model_copy(update={"detector": detector})
        stretch = met_gain(self.recipe.detector) / met_gain(detector)
        accepted = self.reference.accepted
        reference = self.reference._replace(
            accepted=accepted._replace(least_met=stretch * accepted.least_met)
        )
        by_choice, whole = (density / stretch**2 for density in self.met_densities)
        return type(self)(
            columns, recipe, pairings(columns, recipe), reference, (by_choice, whole), self.shaping
        )

    @cached_property
    def is_sharp(self) -> bool:
        """Whether the detector is nearly perfect."""
        typical = np.median(self.columns.resolution[self.columns.is_filled])
        return bool(np.hypot(typical, self.recipe.detector.jet_response.widths[0]) <= _SHARP)

    @cached_property
    def factors(self) -> Factors:
        """What the backgrounds' densities are made of."""
        reference = self.reference
        pairs = reference.pair_density(self.rows)
        return background_factors(
            self.rows, reference.accepted, pairs, self.met_densities[1], reference.met_tail
        )

    @cached_property
    def _fields(self) -> dict[str, Array]:
        """The fields of each row's ``RingEvent``, but for ``met_parts``, which depend on the quadrature."""
        rows = self.rows
        return {
            name: array for name, array in rows._asdict().items() if name in RingEvent.__annotations__
        } | {
            "basis": ring_basis(rows.ends[:, :, 0], rows.ends[:, :, 1]),
            "assignment_share": assignment_shares(rows.jet_share[:, :, JET]),
            "unrelated_m2": self.factors.pair_reference,
            "unrelated_jet": self.reference.jet_density(rows),
            "unrelated_met": self.met_densities[0],
        }

    @cached_property
    def _records(self) -> dict[float, Array]:
        """By their least error. Every decay that is tried on these events shares them."""
        return {}

    def records(self, least_sigma: float) -> Array:
        """Each row's ``RingEvent``, where no relative error is below ``least_sigma``."""
        if least_sigma not in self._records:
            least = 0.1 * least_sigma**2 * self.reference.unseen_jet
            fields = self._fields | {"met_parts": met_parts(self.columns, self.rows, self.recipe, least)}
            self._records[least_sigma] = filled(RingEvent, fields, *self.rows.jets.shape[:2])
        return self._records[least_sigma]
