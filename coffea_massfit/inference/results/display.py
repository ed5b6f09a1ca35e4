"""Numbers with their errors, as text and for notebooks."""

import html
import math
import textwrap
from collections.abc import Sequence


def rounded(value: float, low: float | None, high: float | None) -> tuple[str, str | None, str | None]:
    """The value and its errors down and up, with two digits of the larger error."""
    if low is None or high is None or high - low <= 1e-9 * abs(value):
        return f"{value:.1f}", None, None
    down, up = value - low, high - value
    if abs(up - down) < 0.1 * max(up, down):
        down = up = max(up, down)
    digits = min(max(1 - math.floor(math.log10(max(down, up))), 0), 4)
    return f"{value:.{digits}f}", f"{down:.{digits}f}", f"{up:.{digits}f}"


def with_errors(value: float, low: float | None = None, high: float | None = None) -> str:
    """The value as "12.3 ± 0.4" or "12.3 +0.5 −0.3", from the ends of its interval."""
    centre, down, up = rounded(value, low, high)
    return centre if down is None else f"{centre} ± {up}" if up == down else f"{centre} +{up} −{down}"


def with_scripts(value: float, low: float | None = None, high: float | None = None) -> str:
    """For a figure: unequal errors as a superscript and a subscript."""
    centre, down, up = rounded(value, low, high)
    return with_errors(value, low, high) if up == down else f"${centre}^{{+{up}}}_{{-{down}}}$"


def as_text(caption: str, rows: Sequence[tuple[str, str]], warnings: Sequence[str]) -> str:
    """A table of two columns for a terminal, with the warnings below it."""
    width = max(len(name) for name, _ in rows)
    lines = [caption, *(f"  {name:<{width}}  {text}" for name, text in rows)]
    return "\n".join(
        lines + [textwrap.fill(w, 100, initial_indent="! ", subsequent_indent="  ") for w in warnings]
    )


def as_html(caption: str, rows: Sequence[tuple[str, str]], warnings: Sequence[str]) -> str:
    """The same table for a notebook."""
    cells = "".join(
        f"<tr><th>{html.escape(name)}</th><td>{html.escape(text)}</td></tr>" for name, text in rows
    )
    notes = "".join(f"<li>{html.escape(warning)}</li>" for warning in warnings)
    return f"<table><caption>{html.escape(caption)}</caption>{cells}</table><ul>{notes}</ul>"
