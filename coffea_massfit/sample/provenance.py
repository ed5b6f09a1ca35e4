"""What made a sample: its settings, its inputs, and the count of events after each cut."""

import html
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from pydantic import Field

from coffea_massfit.errors import InputError
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Growing
from coffea_massfit.settings.detector import Detector, JetResponse
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology
from coffea_massfit.text import without_secrets


def _sum(a: Mapping[str, int], b: Mapping[str, int]) -> dict[str, int]:
    return {name: a.get(name, 0) + b.get(name, 0) for name in {**a, **b}}


@pickled_by_name
class Cutflow(Mapping[str, int]):
    """The events left after each named cut, in order.

    Attributes:
        dropped: What was removed inside events: unusable objects and candidates.
        used: The branches that stood for the ``"MET"`` and the ``"b tagger"``, if the events came from files.
    """

    used: Mapping[str, str] = {}

    def __init__(
        self,
        steps: Mapping[str, int] | None = None,
        dropped: Mapping[str, int] | None = None,
        used: Mapping[str, str] | None = None,
    ):
        self.used = dict(used or {})
        self._steps = {name: int(count) for name, count in (steps or {}).items()}
        self.dropped = {name: int(count) for name, count in sorted((dropped or {}).items()) if count}

    def __getitem__(self, name: str) -> int:
        return self._steps[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._steps)

    def __len__(self) -> int:
        return len(self._steps)

    def __add__(self, other: "Cutflow") -> "Cutflow":
        return Cutflow(
            _sum(self._steps, other._steps), _sum(self.dropped, other.dropped), {**self.used, **other.used}
        )

    def __repr__(self) -> str:
        return f"Cutflow({self._steps}, dropped={self.dropped}, used={self.used})"

    def _repr_html_(self) -> str:
        counts = {**self, **{f"dropped: {name}": count for name, count in self.dropped.items()}}
        rows = "".join(f"<tr><td>{html.escape(name)}</td><td>{n:,}</td></tr>" for name, n in counts.items())
        return f"<table><tr><th>cut</th><th>events</th></tr>{rows}</table>"


STATED, IN_EVERY_EVENT = (
    "the user",
    " in every event",
)  # origins of a stated sum; a branch precedes the latter
COLLISION_DATA = "collision data"  # why a sum is unknown
_CROSS_SECTION = ("xsec", "xs", "cross_section", "crossSection")
SCALE_WEIGHTS, PDF_WEIGHTS = "LHEScaleWeight", "LHEPdfWeight"
SUMS_IN_RUNS = {SCALE_WEIGHTS: "LHEScaleSumw", PDF_WEIGHTS: "LHEPdfSumw"}  # NanoAOD's means before any cut
IDLE_HOOK = (
    "The hook changes nothing that the selection reads. To change a field, write "
    'events["Muon", "pt"] = ...; events.Muon["pt"] = ... changes only a temporary array.'
)
PSEUDO_EXPERIMENT = "This is a pseudo-experiment, drawn from simulation. No collision data were read."


@pickled_by_name
class Recipe(Growing):
    """Everything that decides a sample's content. The hook and the mask stand as digests of theirs.

    Events of which ``is_toy`` is true were drawn from this very detector, and have no shower.
    """

    _added: ClassVar = ("is_toy",)

    selection: Selection = Field(default_factory=Selection)
    detector: Detector = Field(default_factory=Detector)
    topology: Topology = Field(default_factory=Topology)
    ntuple: Ntuple = Field(default_factory=Ntuple)
    hook: str | None = None
    lumi_mask: str | None = None
    is_toy: bool = False

    @classmethod
    def of(cls, **parts: Any) -> "Recipe":
        """A recipe in which ``None`` means the default. It is stored, so it keeps no address's secrets."""
        recipe = cls(**{name: part for name, part in parts.items() if part is not None})
        if mask := recipe.selection.lumi_mask:
            return recipe.replace(selection=recipe.selection.replace(lumi_mask=without_secrets(mask)))
        return recipe

    @property
    def knows_detector(self) -> bool:
        """Whether the events are toys, or partons that are exact or uniformly smeared."""
        detector = self.detector
        is_uniform = not detector.met_follows_objects and detector.jet_response == JetResponse.perfect()
        return self.is_toy or is_uniform

    def require_same(self, other: "Recipe") -> None:
        if other is self or other.__dict__ == self.__dict__:
            return
        # Batch jobs see one mask under different paths; its digest is what counts.
        mine, theirs = (
            r.model_dump(exclude={"selection": {"lumi_mask"}, "is_toy": True}) for r in (self, other)
        )
        if changes := list(differences(mine, theirs)):
            raise InputError(f"samples made with different settings cannot be joined: {'; '.join(changes)}")


def differences(a: Any, b: Any, key: str = "") -> Iterator[str]:
    if isinstance(a, dict) and isinstance(b, dict):
        for name in {**a, **b}:
            yield from differences(a.get(name), b.get(name), f"{key}.{name}" if key else name)
    elif a != b:
        yield f"{key} is {a!r} in one and {b!r} in the other"


def _number(metadata: Mapping[str, Any], keys: Iterable[str]) -> float | None:
    """None for what is not a positive number: filesets give collision data 0 or −1."""
    for key in keys:
        with suppress(KeyError, TypeError, ValueError):
            return value if 0 < (value := float(metadata[key])) < math.inf else None
    return None


def declared(metadata: Mapping[str, Any]) -> dict[str, float | None]:
    """The fields of a ``Source`` that a fileset's metadata give, as numbers or as text."""
    return {
        "cross_section": _number(metadata, _CROSS_SECTION),
        "stated_sum": _number(metadata, ["sum_of_weights"]),
    }


@pickled_by_name
@dataclass(frozen=True)
class Source:
    """A range of entries of one input file, and the branches that stood for its MET, b tag and true MET.

    ``sum_of_weights`` is from before any cut, and ``sum_origin`` says where it came from or why it is not
    known. ``cross_section`` and ``stated_sum`` are what the user or the file states for the whole dataset.
    ``model`` is the mass point that was asked for, and ``mass_points`` are the first few of those that were
    read. ``varied_means`` are, by branch, the means of its scale or PDF weights before any cut.
    """

    dataset: str
    path: str
    identity: str
    start: int
    stop: int
    met: str = ""
    tagger: str = ""
    sum_of_weights: float | None = field(default=None, compare=False)  # its rounding follows the chunks
    cross_section: float | None = None
    true_met: str = ""
    sum_origin: str = ""
    stated_sum: float | None = None
    model: str = ""
    mass_points: tuple[str, ...] = field(default=(), compare=False)  # they follow the chunks too
    varied_means: tuple[tuple[str, tuple[float, ...]], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", without_secrets(self.path))

    def with_stated(self, cross_section: float | None, stated_sum: float | None) -> "Source":
        """With what the user has declared, which overrides what the file says."""
        changed = replace(self, cross_section=cross_section or self.cross_section)
        return replace(changed, stated_sum=stated_sum, sum_origin=STATED) if stated_sum else changed

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Source":
        """From JSON, which has no tuples."""
        means = tuple((name, tuple(values)) for name, values in stored.get("varied_means", ()))
        return cls(**{**stored, "mass_points": tuple(stored.get("mass_points", ())), "varied_means": means})


@pickled_by_name
@dataclass(frozen=True)
class History:
    """The record of one piece of a sample."""

    cutflow: Cutflow = field(default_factory=Cutflow)
    sources: tuple[Source, ...] = ()
    warnings: tuple[str, ...] = ()
    skipped: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("warnings", "skipped"):
            object.__setattr__(self, name, tuple(map(without_secrets, getattr(self, name))))


def join_histories(histories: Iterable[History]) -> History:
    """Adjacent ranges fuse, so that the outcome does not depend on the chunk size."""
    cutflow = Cutflow()
    sources: list[Source] = []
    warnings: dict[str, None] = {}
    skipped: dict[str, None] = {}
    hook_has_acted = False
    for history in histories:
        hook_has_acted |= bool(history.cutflow.get("all events")) and IDLE_HOOK not in history.warnings
        cutflow += history.cutflow
        warnings.update(dict.fromkeys(history.warnings))
        skipped.update(dict.fromkeys(history.skipped))
        for source in history.sources:
            last = sources[-1] if sources else None
            if last and replace(last, start=last.stop, stop=source.stop) == source:
                sums = last.sum_of_weights, source.sum_of_weights
                total = None if sums == (None, None) else (sums[0] or 0.0) + (sums[1] or 0.0)
                points = tuple(sorted({*last.mass_points, *source.mass_points}))[:3]
                sources[-1] = replace(last, stop=source.stop, sum_of_weights=total, mass_points=points)
            else:
                sources.append(source)
    if hook_has_acted:  # one that corrects only some datasets or rare objects is not idle
        warnings.pop(IDLE_HOOK, None)
    return History(cutflow, tuple(sources), tuple(warnings), tuple(skipped))
