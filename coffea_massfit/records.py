"""The small records that a result is made of, and how they are shown."""

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

from coffea_massfit.compat.old_records import in_newest_format, in_old_format
from coffea_massfit.errors import InputError, SettingsError, first_line
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import check_format, format_header, read_json
from coffea_massfit.files.writing import write_json
from coffea_massfit.model.masses import Masses
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.text import one_line, printable

SUPPORT_CHECK, AGREEMENT_CHECK = "supported", "categories_agree"
CALIBRATION = "calibration"  # its own error, in a breakdown
METHOD_BIAS, SHOWER = "method", "quark shower"  # the allowances of an uncalibrated fit, in a breakdown
MET_RESPONSE_ERROR = 0.05  # that of ``Result.met_response_shift``
# The checks that are listed only if they object.
ANGLES_CHECK, FURTHER_JETS_CHECK, SECOND_CASCADE_CHECK = "decay_angles", "first_step", "one_cascade"
OTHER_DECAYS_CHECK = "other_decays"  # it stands for all rival decays, where none applies


def shows_other_decay(checks: Iterable["Check"]) -> bool:
    """Whether one of them has failed that says what the events hold instead of the assumed cascade."""
    general = "cascade", "overall", SUPPORT_CHECK, AGREEMENT_CHECK
    return any(not check.passed and check.name not in general for check in checks)


@pickled_by_name
class Estimate(NamedTuple):
    """A fitted quantity.

    Attributes:
        value: At the best fit.
        low: The lower end of its 68% interval, or None if the method has none.
        high: The upper end.
    """

    value: float
    low: float | None = None
    high: float | None = None


@pickled_by_name
class Solution(NamedTuple):
    """A minimum of a cost.

    Attributes:
        masses: In GeV.
        cost: Its value there.
    """

    masses: Masses
    cost: float


@pickled_by_name
class Goodness(NamedTuple):
    """How well the events fit.

    Attributes:
        significance: The ``score``, under the name that stored results have.
        p_value: For the likelihood and the relative ξ², of the dilepton masses' shape and of their worst bin.
            For χ², of the share of well-fitted events.
    """

    significance: float
    p_value: float | None = None

    @property
    def score(self) -> float:
        """The score of a rank test against the same objects mixed between events.

        It is not a number of standard deviations, as the masses were fitted first; ``mf.significance`` gives
        that.
        """
        return self.significance


@pickled_by_name
class Check(NamedTuple):
    """The test of one assumption.

    Attributes:
        name: ``"cascade"``, ``"x_exists"``, ``"one_edge"``, ``"one_parent"`` or ``"overall"``;
            ``"decay_angles"`` if other spins explain the dilepton masses better; ``"first_step"`` if most
            events have two further hard jets; and ``"one_cascade"`` if those that the fit sets aside hold a
            cascade of their own. ξ² has ``"cascade"`` and ``"supported"``. A fit of several categories has
            ``"categories_agree"``. Two short chains have ``"other_decays"`` in the place of those on X and Z.
        verdict: ``"passed"``, ``"failed"``, ``"assumed"`` if the sample is too small to tell, or
            ``"doubtful"`` for evidence that is significant but that the model's own flaws could cause. Only
            a failure makes the result invalid.
        figure: For ``"cascade"`` and ``"one_cascade"``, the score against mixed events. For ``"overall"``,
            Kolmogorov's distance of the dilepton masses from the model. For ``"first_step"``, the share of
            such events. For ``"supported"``, the rise of the relative ξ². Otherwise the best other
            hypothesis' gain in −2 ln L. A negative gain is only rough, because a fit stops once it cannot
            win.
        sentence: What was found, and after a failure what to try.
        survivors: The masses that stay right if it fails.
        p_value: Of the figure, if the assumption holds; None where there is none.
        fitted: The other decays that were fitted for it.
    """

    name: str
    verdict: str
    figure: float
    sentence: str
    survivors: tuple[str, ...] = ()
    p_value: float | None = None
    fitted: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """False only after a failure."""
        return self.verdict != "failed"


class Finding(NamedTuple):
    message: str
    is_fatal: bool = False
    spoils: tuple[str, ...] = ()  # masses that must not be quoted
    is_about_quoting: bool = False  # it is left out if nothing may be quoted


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


class Shown:
    """A record that a terminal and a notebook show as the same tables."""

    def _summary(self) -> tuple[str, Sequence[Table], Sequence[str]]:
        """The caption, the tables and the warnings."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


class Stored(Shown):
    """A record with a JSON file of its own, which names its ``_kind`` and a format version."""

    _kind: ClassVar[str]
    _newest_version: ClassVar[int]

    def _content(self) -> dict[str, Any]:
        """What its file holds after the header, in the newest format."""
        raise NotImplementedError

    @classmethod
    def _from_content(cls, content: Mapping[str, Any]) -> Self:
        """The inverse of ``_content``. The content has been migrated, and keeps its header."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as ``save`` writes them. A record that was loaded keeps the format of its file."""
        version = getattr(self, "stored_version", self._newest_version)
        return format_header(self._kind, version) | in_old_format(self._kind, version, self._content())

    def save(self, path: PathLike) -> None:
        """Write the JSON file ``path``."""
        write_json(path, self.to_dict(), self._kind)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the JSON file ``path``, which ``save`` or the command wrote in this release or any before."""
        content = read_json(path)
        check_format(path, content, cls._kind, cls._newest_version)
        try:
            return cls._from_content(in_newest_format(cls._kind, content))
        except (KeyError, TypeError, ValueError, AttributeError, SettingsError) as error:
            raise InputError(f"{path}: damaged {cls._kind}: {first_line(error)}") from error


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
