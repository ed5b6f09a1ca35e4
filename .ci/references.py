"""Write the references of the command and of the settings from the code. With --check, only compare them."""

import argparse
import inspect
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic.fields import FieldInfo

from coffea_massfit.cli.parser import build_parser
from coffea_massfit.settings.base import Settings
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.tables import Simulated, VariationSettings

DOCS = Path(__file__).parents[1] / "docs"
MADE = "<!-- .ci/references.py writes this page from the code. -->"
COMMAND = """Every command takes `--help`. A flag overrides the [settings file](settings.md).
Where a flag has several names, they mean the same.

An error or a warning is printed as one line. The exit status is 1 after an error, 2 for bad usage,
130 after Ctrl-C and 143 after SIGTERM. A fit that is not valid exits with 0, so check `valid` in
`result.json`."""
SETTINGS = """`massfit init` drafts this TOML file, and `--settings` names it. Every table and key is
optional unless it is marked as required. Paths count from the file's folder. TOML has no `None`, so
write `"none"` to turn a setting off. In Python, `mf.Selection`, `mf.Detector`, `mf.Topology` and
`mf.Ntuple` take the same keys.

A table can start from a shorthand: `preset = "uncut"` under `[selection]`, `preset = "delphes"` under
`[ntuple]`, `preset = "4+4"` and [its like](topologies.md) under `[topology]`, or `uniform = 0.05`
under `[detector]` for one resolution of all objects."""


def _row(*cells: str) -> str:
    return (
        "| "
        + " | ".join(" ".join(cell.replace("``", "`").replace("|", r"\|").split()) for cell in cells)
        + " |"
    )


def _table(*headings: str) -> str:
    return f"{_row(*headings)}\n{'|---' * len(headings)}|"


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def command() -> Iterator[str]:
    yield f"# The command\n\n{MADE}\n\n{COMMAND}"
    (commands,) = (
        action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)
    )
    for name, parser in commands.choices.items():
        yield f"\n## massfit {name}\n\n{_sentence(parser.description)}\n\n{_table('Argument', 'Meaning')}"
        for action in parser._actions[1:]:
            value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
            value = {"?": f"[{value}]", "*": f"[{value} ...]", "+": f"{value} ..."}.get(action.nargs, value)
            first, *others = action.option_strings or [""]
            yield _row(", ".join(f"`{word.strip()}`" for word in (f"{first} {value}", *others)), action.help)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    is_plain = isinstance(value, str | float | int) and value != ""
    return f"`{json.dumps(value)}`" if is_plain else ""


def _settings_in(annotation: Any) -> type[Settings] | None:
    found = (kind for kind in (annotation, *get_args(annotation)) if inspect.isclass(kind))
    return next((kind for kind in found if issubclass(kind, Settings)), None)


def _keys(title: str, table: type[Settings]) -> Iterator[str]:
    about, _, attributes = inspect.cleandoc(table.__doc__).partition("\n\nAttributes:\n")
    entries = re.split(r"^    (\w+): ", attributes.partition("\n\n")[0], flags=re.MULTILINE)
    meanings = dict(zip(entries[1::2], entries[2::2]))
    yield f"\n## {title}\n\n{about.replace('``', '`')}\n\n{_table('Key', 'Default', 'Meaning')}"
    for key in sorted(table.model_fields, key=list(meanings).index):  # raises if one is not explained
        yield _row(f"`{key}`", _default(table.model_fields[key]), meanings[key])


def settings() -> Iterator[str]:
    yield f"# The settings file\n\n{MADE}\n\n{SETTINGS}"
    for name, field in SettingsFile.model_fields.items():
        if name == "variations":
            yield (
                "\n## `[variations]`\n\nVariations by name, for the signal and for every simulated "
                "background."
            )
            continue
        table = _settings_in(field.annotation)
        yield from _keys(f"`[{name}]`" if field.annotation is table else f"`[[{name}]]`", table)
        for key in ("met_model", "jet_response") if name == "detector" else ():
            yield from _keys(f"`[{name}.{key}]`", _settings_in(table.model_fields[key].annotation))
    yield from _keys("An entry of `variations`", VariationSettings)
    yield from _keys("An entry of `subtract`", Simulated)


if __name__ == "__main__":
    for make in (command, settings):
        page, text = DOCS / f"{make.__name__}.md", "\n".join(make()) + "\n"
        if "--check" not in sys.argv:
            page.write_text(text, encoding="utf-8")
        elif page.read_text(encoding="utf-8") != text:
            sys.exit(f"{page.name} is out of date; run python .ci/references.py")
