"""Which of the files in a folder, or of a pattern's matches, are input."""

import os
from collections.abc import Iterator
from pathlib import Path

from coffea_massfit.errors import InputError
from coffea_massfit.events.io.sniffing import is_own_output, kind_by_content, kind_by_name
from coffea_massfit.files.addresses import DEEPEST, inside, is_remote, names_below
from coffea_massfit.files.ownership import kind_of

_NAMED = 20


def _walk(folder: Path) -> Iterator[Path]:
    """Every file below, through links to folders too, each of which is entered once."""
    entered = {folder.resolve()}
    for parent, folders, files in os.walk(folder, followlinks=True, onerror=_refuse):
        if len(Path(parent).relative_to(folder).parts) > DEEPEST:
            raise InputError(f"{folder}: its folders are nested too deeply, beyond {DEEPEST} levels")
        for name in sorted(folders):
            target = Path(parent, name).resolve()
            if target in entered:
                folders.remove(name)
            entered.add(target)
        folders.sort()
        yield from (Path(parent, name) for name in files)


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename}: cannot be read: {error.strerror}")


def _contents(folder: str) -> Iterator[tuple[str, tuple[str, ...], bool]]:
    """Each file's path or address, the parts of its name within the folder, and whether it holds events."""
    if is_remote(folder):
        for name in names_below(folder):
            url = inside(folder, name)
            yield url, tuple(name.split("/")), bool(kind_by_name(url) or kind_by_content(url))
    else:
        for path in sorted(_walk(Path(folder))):
            has_events = path.is_file() and kind_by_content(str(path)) is not None
            yield str(path), path.relative_to(folder).parts, has_events


def event_files(folder: str) -> tuple[list[str], list[str]]:
    """Those to read in a local or a remote folder, and a warning that names the rest."""
    found, left_out = [], []
    for path, inner, has_events in _contents(folder):
        is_hidden = any(part.startswith(".") for part in inner)
        # Neither the product's own output nor macOS's ._ twins are worth a word.
        if is_own_output(path) if has_events else is_hidden or kind_of(path):
            continue
        # CRAB keeps the output of jobs that it ran again under failed/.
        if (has_events or kind_by_name(path)) and not (is_hidden or "failed" in inner[:-1]):
            found.append(path)
        else:
            left_out.append("/".join(inner))
    more = f" and {len(left_out) - _NAMED} more" * (len(left_out) > _NAMED)
    note = (
        f"{folder}: left out, as hidden, under failed/, or not ROOT, Parquet or Les Houches files: "
        f"{', '.join(left_out[:_NAMED])}{more}."
    )
    return found, [note] * bool(left_out)
