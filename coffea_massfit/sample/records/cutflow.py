"""Event counts after each cut."""

import html
from collections.abc import Iterator, Mapping

from coffea_massfit.pickling import pickled_by_name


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
