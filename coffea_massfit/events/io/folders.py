"""Which of the files in a folder, or of a pattern's matches, are input."""

import os
from collections.abc import Iterator
from pathlib import Path

from coffea_massfit.errors import InputError
from coffea_massfit.events.io.sniffing import is_own_output, kind_by_content, kind_by_name

_OWN_FILES = {
    "result.json",
    "result.tex",
    "report.html",
    "ensemble.json",
    "expected.json",
    "calibration.json",
}
_NAMED = 20


def walk(folder: Path) -> Iterator[Path]:
    """Every file below, through links to folders too, each of which is entered once."""
    entered = {folder.resolve()}
    for parent, folders, files in os.walk(folder, followlinks=True, onerror=_refuse):
        for name in sorted(folders):
            target = Path(parent, name).resolve()
            if target in entered:
                folders.remove(name)
            entered.add(target)
        folders.sort()
        yield from (Path(parent, name) for name in files)


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename}: cannot be read: {error.strerror}")


def _is_litter(path: Path, inner: tuple[str, ...], has_events: bool) -> bool:
    """The product's own output, and hidden files without events, such as macOS's ._ twins."""
    is_hidden = any(part.startswith(".") for part in inner)
    is_plot = path.suffix in (".pdf", ".json") and (path.parents[1] / "report.html").exists()
    return is_own_output(str(path)) if has_events else is_hidden or is_plot or path.name in _OWN_FILES


def event_files(folder: Path) -> tuple[list[Path], list[str]]:
    """Those to read, and a warning that names the rest."""
    found, left_out = [], []
    for path in sorted(walk(folder)):
        inner = path.relative_to(folder).parts
        has_events = path.is_file() and kind_by_content(str(path)) is not None
        if _is_litter(path, inner, has_events):
            continue
        # CRAB keeps the output of jobs that it ran again under failed/.
        is_set_aside = "failed" in inner[:-1] or any(part.startswith(".") for part in inner)
        if (has_events or kind_by_name(path.name)) and not is_set_aside:
            found.append(path)
        else:
            left_out.append("/".join(inner))
    more = f" and {len(left_out) - _NAMED} more" * (len(left_out) > _NAMED)
    note = (
        f"{folder}: left out, as hidden, under failed/, or not ROOT, Parquet or Les Houches files: "
        f"{', '.join(left_out[:_NAMED])}{more}."
    )
    return found, [note] * bool(left_out)
