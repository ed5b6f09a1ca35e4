"""A sample's events, with all that the likelihood can work out before it knows the masses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.layout import JET, RingEvents
from coffea_massfit.kinematics.ring import ring_basis
from coffea_massfit.model.backgrounds.density import Factors
from coffea_massfit.model.costs.interface import plausible
from coffea_massfit.model.likelihood.acceptance import acceptance
from coffea_massfit.model.likelihood.background_factors import background_factors, signal_chances
from coffea_massfit.model.likelihood.pairings import Pairings, pairings
from coffea_massfit.model.likelihood.reference import Reference, assignment_shares
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe


@dataclass(frozen=True, eq=False)
class PreparedEvents:
    """``columns`` were made with ``recipe``, and ``rows`` arrange them.

    Every density is a ratio to ``reference``.
    """

    columns: Columns
    recipe: Recipe
    rows: Pairings
    reference: Reference

    @classmethod
    def with_own_reference(cls, columns: Columns, weights: Array, recipe: Recipe) -> Self:
        """These events, with a reference that is fitted on those of them that may be signal."""
        rows = pairings(columns, recipe)
        accepted = acceptance(rows, recipe.selection, weights > 0)
        chance = signal_chances(rows, weights, accepted)
        shaping = (weights * (chance + 1e-3) * plausible(chance, weights))[rows.owner] * rows.row_share
        return cls(columns, recipe, rows, Reference.fitted(rows, shaping, accepted, recipe))

    def of(self, columns: Columns, recipe: Recipe | None = None) -> Self:
        """Other events, or the same under another ``recipe``, against the same reference."""
        recipe = recipe or self.recipe
        return type(self)(columns, recipe, pairings(columns, recipe), self.reference)

    @cached_property
    def _assignments(self) -> Array:
        """The prior of each choice of both jets, shaped (rows, jets + 1, jets + 1)."""
        return assignment_shares(self.rows.jet_share[:, :, JET])

    @cached_property
    def _met_densities(self) -> tuple[Array, Array]:
        """The reference's densities of each assignment's recoil and of each row's MET, per GeV²."""
        return self.reference.met_densities(self.rows, self._assignments)

    @cached_property
    def factors(self) -> Factors:
        """What the backgrounds' densities are made of."""
        reference = self.reference
        pairs = reference.pair_density(self.rows)
        return background_factors(
            self.rows, reference.accepted, pairs, self._met_densities[1], reference.met_tail
        )

    @cached_property
    def arrays(self) -> RingEvents:
        """What the kernels read, but for ``met_parts``, which depend on the quadrature."""
        rows = self.rows
        recoils, met_density = self._met_densities
        arrays = rows._asdict() | {
            "basis": ring_basis(rows.ends[:, :, 0], rows.ends[:, :, 1]),
            "assignment_share": self._assignments,
            "met_parts": np.zeros((0, 0)),
            "unrelated_m2": self.factors.pair_reference,
            "unrelated_jet": self.reference.jet_density(rows),
            "recoil_ratio": recoils / met_density[:, None, None],
        }
        return RingEvents(*(np.ascontiguousarray(arrays[name]) for name in RingEvents._fields))
