"""Numbers with their errors, as text and for notebooks."""

import html
import math
import textwrap
from collections.abc import Sequence

from coffea_massfit.inference.records.parts import FURTHER_JETS_CHECK, SECOND_CASCADE_CHECK, Check
from coffea_massfit.text import one_line, printable

Table = tuple[list[str], list[list[str]]]
"""Headings, of which there may be none, and rows."""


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


def as_text(caption: str, tables: Sequence[Table], warnings: Sequence[str]) -> str:
    """Tables for a terminal, with the warnings below them."""
    blocks = []
    for headings, rows in (table for table in tables if table[1]):
        cells = [[printable(one_line(cell)) for cell in row] for row in [headings, *rows] if row]
        widths = [max(map(len, column)) for column in zip(*cells)]
        blocks.append("\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells))
    notes = [textwrap.fill(warning, 100, initial_indent="! ", subsequent_indent="  ") for warning in warnings]
    return printable("\n".join([caption, "\n\n".join(blocks), *notes]))


def as_html(caption: str, tables: Sequence[Table], warnings: Sequence[str]) -> str:
    """The same tables for a notebook."""

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    drawn = [line(head, "th") + "".join(line(row, "td") for row in rows) for head, rows in tables if rows]
    notes = "".join(f"<li>{html.escape(warning)}</li>" for warning in warnings)
    body = "".join(f"<table>{table}</table>" for table in drawn)
    return f"<p><b>{html.escape(caption)}</b></p>{body}" + f"<ul>{notes}</ul>" * bool(notes)


def figure_of(check: Check) -> str:
    """A check's number, with what it is."""
    if check.verdict == "assumed" and not check.fitted:
        return ""
    labels = {
        "cascade": "score {:.1f}",
        SECOND_CASCADE_CHECK: "score {:.1f}",
        "overall": "distance {:.3f}",
        FURTHER_JETS_CHECK: "share {:.2f}",
    }
    return labels.get(check.name, "gain {:.1f}").format(check.figure) + (
        "" if check.p_value is None else f", p = {max(check.p_value, 1e-99):.2g}"
    )
