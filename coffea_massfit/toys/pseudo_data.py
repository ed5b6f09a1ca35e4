"""Stand-ins for the data. Every study draws its experiments here, and only chooses their sources."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.model.backgrounds.simulated import Background, rebuilt
from coffea_massfit.model.constraints import Constraint
from coffea_massfit.model.parameters.nuisances import nonzero, read_nuisances, scales_by_category, shift_of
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


def named_stream(seed: int, name: str) -> np.random.Generator:
    """That of an uncertainty, which is the same in every category that has this name."""
    return np.random.default_rng([seed, 0, zlib.crc32(name.encode(errors="replace"))])


class Experiment(NamedTuple):
    """The ``parts``, the ``sample`` that they make, and the backgrounds and constraints for its fit.

    Data are not among the simulated events, so no background holds an event of the sample. Its detector is
    off by the ``nuisances``, which only ``constraints_of`` applies to the constraints.
    """

    parts: list[Part]
    sample: Sample
    backgrounds: list[Any]
    constraints: list[Constraint]
    nuisances: Mapping[str, float]


@dataclass(frozen=True)
class PseudoData:
    """Experiments with events from the ``sources``, as selected with the ``recipe``.

    Each is measured by a detector that is off within the ``uncertainties``, and measures its own constraints.
    The categories of one experiment each have a ``stream`` of their own.
    """

    recipe: Recipe
    sources: Sequence[Source]
    backgrounds: Sequence[Any] = ()
    uncertainties: Mapping[str, float] | None = None
    constraints: Sequence[Callable[[np.random.Generator], Constraint]] = field(default=())
    stream: int = 0

    def _measured(self, part: Part, sizes: Mapping[str, float]) -> Part:
        if not sizes:
            return part
        kept = part.columns.take(np.flatnonzero(~shift_of(sizes).rejects(part.columns, self.recipe)))
        return part._replace(columns=shift_of(sizes).of_events(kept, self.recipe))

    def _without_drawn(self, parts: list[Part]) -> list[Any]:
        rests = {part.name: part.rest for part in parts if part.rest is not None}
        return [
            rebuilt(background, sample=rests[background.name])
            if isinstance(background, Background) and background.name in rests
            else background
            for background in self.backgrounds
        ]

    def experiments(self, seed: int) -> Iterator[Experiment]:
        """One at a time, for as long as the sources last. The same ``seed`` gives the same ones."""
        # With a stream each, one more source or uncertainty leaves the others' draws as they were.
        root = np.random.default_rng([require_count(seed, "seed", 0), self.stream])
        _, of_constraints, *streams = root.spawn(2 + len(self.sources))
        nuisances = [
            (name, size, named_stream(seed, name))
            for name, size in nonzero(read_nuisances(self.uncertainties)).items()
        ]
        for drawn in zip(*(source(rng) for source, rng in zip(self.sources, streams))):
            sizes = {name: rng.normal(0, size) for name, size, rng in nuisances}
            parts = [self._measured(part, sizes) for own in drawn for part in own]
            yield Experiment(
                parts,
                Sample(concatenate([part.columns for part in parts]).without_truth(), self.recipe),
                self._without_drawn(parts),
                [measure(of_constraints) for measure in self.constraints],
                sizes,
            )


def constraints_of(categories: Mapping[str, Experiment]) -> list[Constraint]:
    """Those of one experiment, which its categories' own detectors have measured."""
    scales = scales_by_category(
        {name: drawn.nuisances for name, drawn in categories.items()},
        {name: max(len(drawn.sample), 1) for name, drawn in categories.items()},
    )
    return [constraint.read_by(scales) for constraint in next(iter(categories.values())).constraints]
