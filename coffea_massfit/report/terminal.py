"""Tables for a terminal. Nothing that is printed here is read as markup."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from coffea_massfit.inference.results import Result, table_of_controls
from coffea_massfit.inference.statement import HOW_TO_LIMIT, count_table, headline, lacks_cascade
from coffea_massfit.progress import is_quiet, reporter
from coffea_massfit.report import wording
from coffea_massfit.report.names import Labels
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of
from coffea_massfit.sample.normalisation import summary
from coffea_massfit.setup.options import METHODS
from coffea_massfit.text import one_line, printable

_STYLES = {"good": "bold green", "wait": "bold yellow", "bad": "bold red"}


def say(text: object, style: str | None = None) -> None:
    Console(markup=False, emoji=False, highlight=False).print(
        printable(one_line(text) if isinstance(text, str) else str(text)), style=style, soft_wrap=True
    )


def say_category(name: str) -> None:
    if name:
        say(f"Category {name}:", "bold")


def _show_table(headings: Sequence[str], rows: Sequence[Sequence[str]], rule_after: int = 0) -> None:
    table = Table(box=box.HORIZONTALS)
    for k, heading in enumerate(headings):
        table.add_column(printable(one_line(heading)), justify="right" if k else "left", overflow="fold")
    for k, row in enumerate(rows, start=1):
        table.add_row(*(printable(one_line(cell)) for cell in row), end_section=k == rule_after)
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = console.width if console.is_terminal else 160
    console.print(table)


def show_datasets(datasets: Sequence[Mapping[str, Any]]) -> None:
    if datasets:
        _show_table(*wording.dataset_table(datasets))


def show_cutflow(sample: Sample, *, is_brief: bool = False) -> None:
    """Beside a report, which has both tables, one sentence will do if it ``is_brief``."""
    datasets, counts = summary(columns_of(sample), history_of(sample).sources), list(sample.cutflow.items())
    if is_brief and len(sample) and counts:
        show_datasets(datasets if len(datasets) > 1 else ())
        cuts = [
            f"{name} {count:,}" for (name, count), (_, before) in zip(counts[1:], counts) if count < before
        ]
        say(
            f"Selected {len(sample):,} of {counts[0][1]:,} events"
            + f" ({', '.join(cuts)})" * bool(cuts)
            + "."
        )
    else:
        show_datasets(datasets)
        if counts:
            _show_table(["cut", "events"], [[name, f"{count:,}"] for name, count in counts])
    for name, count in sample.cutflow.dropped.items():
        say(f"Dropped: {count:,} {name}.")
    if used := sample.cutflow.used:
        say(" ".join(f"{what}: {branches}." for what, branches in used.items()))


def _show_no_cascade(
    result: Result, labels: Labels, already_said: Sequence[str], significance: object
) -> None:
    say(headline(result), "bold")
    _show_table(*count_table(result))
    if significance is not None:
        say(significance)
    named = wording.in_names(result, labels)
    for warning in (warning for warning in wording.without_masses(result) if warning not in already_said):
        say(f"Warning: {named(warning)}", "yellow")
    say(f"The {METHODS[result.method].symbol} fit is not valid, so its masses are not shown. {HOW_TO_LIMIT}")


def show_results(
    results: Sequence[Result], labels: Labels, already_said: Sequence[str] = (), significance: object = None
) -> None:
    best = results[0]
    if lacks_cascade(best):
        _show_no_cascade(best, labels, already_said, significance)
        return
    named, (leading, apart) = wording.in_names(best, labels), wording.leading_and_apart(results)
    _show_table(*wording.mass_table(leading, labels), rule_after=len(best.masses))
    headings, checks = wording.check_table(best, labels)
    objections = [row[:3] for row in checks if row[1] in ("failed", "doubtful")]
    for table in (wording.category_table(best, labels), table_of_controls(best), (headings[:3], objections)):
        if table[1]:
            _show_table(*table)
    columns, errors = wording.breakdown_table(best, labels)
    if errors:
        say(f"Errors of {columns[1]} in GeV: {', '.join(f'{row[0]} {row[1]}' for row in errors)}.")
    if counts := wording.yield_table(best)[1]:
        say(f"Events: {', '.join(' '.join(row) for row in counts)}.")
    for result in apart:
        found = ", ".join(
            f"{labels.text(name)} {mass:.0f}" for name, mass in zip(result.names, result.masses)
        )
        say(
            f"For comparison, {METHODS[result.method].symbol} gives {found} GeV. It has no intervals, and "
            "real jets pull it low."
        )
    for method, warning in wording.all_warnings(leading):
        if warning not in already_said:
            say(f"Warning{f' ({method} only)' if method else ''}: {named(warning)}", "yellow")
    tone, text = wording.verdict(best, labels)
    say(text, _STYLES[tone])


def show_ranking(ranked: Sequence[Result], labels: Labels) -> None:
    _show_table(*wording.ranking_table(ranked, labels))


def show_limits(found: Sequence[Any], labels: Labels) -> None:
    """A row for each ``Limit``, and what there is to say of them. A bad fit comes before all."""
    tone, text = wording.limit_verdict(found)
    if tone == "bad":
        say(f"Warning: {text}", _STYLES[tone])
    say("Upper limits at 95% CL, observed and (expected):", "bold")
    _show_table(*wording.scan_table(found, labels))
    for note in (note for note in wording.limit_warnings(found) if note not in text):
        say(f"Warning: {note}", "yellow")
    if tone != "bad":
        say(text, _STYLES[tone])


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Yields ``update(done, total)``. Anything but a terminal gets one line instead of a bar."""
    console = Console(stderr=True)
    if not console.is_terminal and not is_quiet():
        console.print(f"{title} ...", markup=False, highlight=False)
    with reporter(console.is_terminal and not is_quiet(), title) as update:
        yield update
