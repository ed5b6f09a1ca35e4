"""Markdown tables, printed row by row as the figures come in."""

from collections.abc import Iterable
from typing import Any


def heading(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def slashed(values: Iterable[float] | None, form: str = ".1f") -> str:
    return "" if values is None else " / ".join(format(value, form) for value in values)
