"""Stand-ins for the data. Every study draws its experiments here, and only chooses their sources."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import MassFitWarning
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.parameters.nuisances import Shift, read_nuisances
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.sample.records.columns import Columns, concatenate
from coffea_massfit.sample.records.provenance import Recipe


class Part(NamedTuple):
    """One component's events in one experiment. ``rest`` is what they have left of a simulated background."""

    name: str
    columns: Columns
    rest: Sample | None = None


Source = Callable[[np.random.Generator], Iterator[Sequence[Part]]]
"""It yields its parts of one experiment after another."""


class Experiment(NamedTuple):
    """The ``parts``, the ``sample`` that they make, and the backgrounds and constraints for its fit.

    Data are not among the simulated events, so no background holds an event of the sample.
    """

    parts: list[Part]
    sample: Sample
    backgrounds: list[Any]
    constraints: list[Constraint]


@dataclass(frozen=True)
class PseudoData:
    """Experiments with events from the ``sources``, as selected with the ``recipe``.

    Each is measured by a detector that is off within the ``uncertainties``, and measures its own constraints.
    """

    recipe: Recipe
    sources: Sequence[Source]
    backgrounds: Sequence[Any] = ()
    uncertainties: Mapping[str, float] | None = None
    constraints: Sequence[Callable[[np.random.Generator], Constraint]] = field(default=())

    def _measured(self, parts: list[Part], rng: np.random.Generator) -> Columns:
        columns = concatenate([part.columns for part in parts]).without_truth()
        if not (nuisances := read_nuisances(self.uncertainties)):
            return columns
        shift = Shift(**{own.name: rng.normal(0, own.sigma) for own in nuisances})
        columns = shift.of_events(columns, self.recipe)
        return columns.take(np.flatnonzero(transverse(columns.met) > (self.recipe.selection.min_met or 0)))

    def _without_drawn(self, parts: list[Part]) -> list[Any]:
        rests = {part.name: part.rest for part in parts if part.rest is not None}
        with warnings.catch_warnings():  # the user has heard what there is to say of these simulations
            warnings.simplefilter("ignore", MassFitWarning)
            return [
                replace(own, sample=rests[own.name])
                if isinstance(own, Background) and own.name in rests
                else own
                for own in self.backgrounds
            ]

    def experiments(self, seed: int) -> Iterator[Experiment]:
        """One at a time, for as long as the sources last. The same ``seed`` gives the same ones."""
        # With a stream each, one more source or uncertainty leaves the others' draws as they were.
        of_detector, of_constraints, *streams = np.random.default_rng(require_count(seed, "seed", 0)).spawn(
            2 + len(self.sources)
        )
        for drawn in zip(*(source(rng) for source, rng in zip(self.sources, streams))):
            parts = [part for own in drawn for part in own]
            yield Experiment(
                parts,
                Sample(self._measured(parts, of_detector), self.recipe),
                self._without_drawn(parts),
                [measure(of_constraints) for measure in self.constraints],
            )
