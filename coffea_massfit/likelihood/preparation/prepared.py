"""A sample's events, with all that the likelihood can work out before it knows the masses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.layout import JET, RingEvent, filled
from coffea_massfit.kinematics.ring import ring_basis
from coffea_massfit.likelihood.preparation.acceptance import acceptance
from coffea_massfit.likelihood.preparation.background_factors import background_factors, signal_chances
from coffea_massfit.likelihood.preparation.pairings import Pairings, met_parts, pairings, topped_up
from coffea_massfit.likelihood.preparation.reference import Reference, assignment_shares
from coffea_massfit.model.backgrounds.density import Factors
from coffea_massfit.model.cost_interface import plausible
from coffea_massfit.sample.building.resolutions import with_errors_of
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.settings.detector import Detector, met_gain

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
        """Those of each row's ``RingEvent``, but for ``met_parts``, which depend on the quadrature."""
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
