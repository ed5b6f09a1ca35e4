"""The work done on one file or one chunk, wherever it runs."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from coffea.nanoevents import BaseSchema, NanoAODSchema

from coffea_massfit.errors import InputError
from coffea_massfit.events.io.formats import open_input
from coffea_massfit.events.io.inputs import Input, Steps
from coffea_massfit.events.schema.branch_map import map_branches
from coffea_massfit.events.selection.bookkeeping import TOTALS, mass_points
from coffea_massfit.events.selection.sanity import check_values
from coffea_massfit.events.selection.selector import Selector
from coffea_massfit.files.addresses import is_remote
from coffea_massfit.files.writing import remove
from coffea_massfit.sample.accumulator import Sample, settled
from coffea_massfit.sample.building.sums import FileTotals
from coffea_massfit.sample.records.provenance import History
from coffea_massfit.text import without_secrets
from coffea_massfit.version import __version__

_PROBED_ENTRIES = 2000


class _SkimSchema(NanoAODSchema):  # type: ignore[misc]
    error_missing_event_ids = warn_missing_crossrefs = False


@dataclass(frozen=True)
class ProbedFile:
    """``stamp`` changes whenever the file does. ``steps`` are the ranges to read, in order."""

    input: Input
    n_entries: int
    is_splittable: bool
    identity: str
    stamp: str
    steps: Steps
    has_branches: bool
    warnings: tuple[str, ...]
    totals: FileTotals
    mass_points: tuple[str, ...]


@dataclass(frozen=True)
class Chunk:
    file: ProbedFile
    start: int
    stop: int
    batch_size: int


def probe(selector: Selector, item: Input) -> ProbedFile:
    """Find what is wrong with a file before any time is spent on the others."""
    recipe = selector.recipe
    with open_input(item.path, item.tree or recipe.ntuple.tree, recipe.ntuple.invisible) as file:
        found: list[str] = []
        branches = file.branches(0, min(file.n_entries, _PROBED_ENTRIES), {})
        if (has_branches := any(branches)) and selector.hook is None:  # a hook may create or repair branches
            branch_map = map_branches(branches, recipe)
            found = check_values(branches, branch_map, recipe.ntuple.unit) if len(branches) else []
        stamp = str(file.n_entries)
        if not is_remote(item.path):
            status = Path(item.path).stat()
            stamp += f":{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"
        steps = ((0, file.n_entries),) if item.steps is None else tuple(sorted(item.steps))
        if (last := max((stop for _, stop in steps), default=0)) > file.n_entries:
            raise InputError(f"the fileset's steps reach entry {last:,}, and the file has {file.n_entries:,}")
        return ProbedFile(
            item,
            file.n_entries,
            file.is_splittable,
            file.identity,
            stamp,
            steps,
            has_branches,
            (*found, *branches.notes),
            file.totals(),
            mass_points(branches),
        )


def split(file: ProbedFile, size: int) -> list[Chunk]:
    """An empty file gives one empty chunk, so that it still has a cutflow."""
    step = size if file.is_splittable else max(file.n_entries, 1)
    ranges = [(at, min(at + step, stop)) for start, stop in file.steps for at in range(start, stop, step)]
    return [Chunk(file, start, stop, size) for start, stop in ranges or [(0, 0)]]


def process_batches(selector: Selector, chunk: Chunk, work: Any) -> list[Any]:
    """``work(events)`` for each batch: NanoEvents if there is a hook, else the bare branches."""
    item, ntuple = chunk.file.input, selector.recipe.ntuple

    def batches(file: Any) -> Iterator[Any]:
        for start in range(chunk.start, max(chunk.stop, 1), chunk.batch_size):
            stop = min(start + chunk.batch_size, chunk.stop)
            metadata = {
                **item.metadata,
                "dataset": item.dataset,
                "filename": item.path,
                "fileuuid": file.identity,
            }
            metadata |= {"entrystart": start, "entrystop": stop, TOTALS: chunk.file.totals}
            if selector.hook is None:
                yield file.branches(start, stop, metadata)
                continue
            with warnings.catch_warnings():
                warnings.filterwarnings(
                    "ignore", "Missing (cross-reference|event_ids)|Branch .* already exists"
                )
                events = file.nanoevents(start, stop, metadata, BaseSchema if ntuple.jet else _SkimSchema)
            yield events

    with open_input(item.path, item.tree or ntuple.tree, ntuple.invisible) as file:
        if file.identity != chunk.file.identity:
            raise InputError("the file changed while it was being read")
        return [work(events) for events in batches(file)]


def _checkpoint(folder: Path, selector: Selector, chunk: Chunk) -> Path:
    file = chunk.file
    key = (
        __version__,
        selector.recipe.model_dump_json(),
        selector.model,
        replace(file.input, path=without_secrets(file.input.path)),  # a new token resumes too
        file.identity,
        file.stamp,
        chunk.start,
        chunk.stop,
    )
    return folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.parquet"


def select_chunk(selector: Selector, checkpoints: Path | None, chunk: Chunk) -> Sample:
    saved = _checkpoint(checkpoints, selector, chunk) if checkpoints else None
    if saved is not None and saved.exists():
        with suppress(InputError):  # a damaged checkpoint is just unfinished work
            return Sample.load(saved)
        remove([saved])
    samples = process_batches(
        selector, chunk, lambda events: selector(events, check=selector.hook is not None)
    )
    sample: Sample = settled(sum(samples[1:], samples[0]), History(warnings=chunk.file.warnings))
    if saved is not None:
        sample.save(saved)
    return sample
