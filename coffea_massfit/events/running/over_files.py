"""Running the selection over files."""

import filecmp
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from coffea_massfit.errors import InputError, MassFitWarning, SettingsError
from coffea_massfit.events.io.inputs import Files, expand
from coffea_massfit.events.running.chunks import Chunk, ProbedFile, probe, select_chunk, split
from coffea_massfit.events.running.executors import choose_executor, execute
from coffea_massfit.events.selection.bookkeeping import MODEL_PREFIX
from coffea_massfit.events.selection.hooks import Hook
from coffea_massfit.events.selection.selector import Selector
from coffea_massfit.files.addresses import PathLike, is_remote
from coffea_massfit.progress import is_shown
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, history_of, settled
from coffea_massfit.sample.building.sums import sum_in_runs
from coffea_massfit.sample.building.user_objects import NANOAOD_IDS
from coffea_massfit.sample.merging import pooling_notes, without_duplicates
from coffea_massfit.sample.records.provenance import History, Source, declared
from coffea_massfit.settings.base import unknown_name
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology
from coffea_massfit.text import one_line

_FEW = 3  # files or chunks are done too soon to need a bar


@dataclass(frozen=True)
class _Failure:
    message: str


def _tolerant(work: Callable[[Any], Any], path: Callable[[Any], str], item: Any) -> Any:
    try:
        return work(item)
    except InputError as error:
        if not str(error).startswith(one_line(path(item))):  # such as a full disk: no fault of this file
            raise
        return _Failure(str(error))


def _is_same(path: str, other: str) -> bool:
    """For two files of one identity, of which one may be a damaged or edited copy."""
    return (
        is_remote(path) or is_remote(other) or Path(path).samefile(other) or filecmp.cmp(path, other, False)
    )


def _each_entry_once(files: list[ProbedFile]) -> tuple[list[ProbedFile], list[str]]:
    """Without what an earlier input holds, under any name; and a warning for each such input."""
    kept, notes = [], []
    taken: dict[tuple[str, int], dict[str, list[tuple[int, int]]]] = defaultdict(dict)
    for file in files:
        path, steps = file.input.path, []
        if not file.has_branches:
            fate = "adds only its sum of weights" if file.totals.runs else "is left out"
            notes.append(f"{path} has no tree of events, like a skim that kept nothing, and {fate}.")
            continue
        alike = taken[file.identity, file.n_entries]
        first = next((other for other in alike if _is_same(path, other)), path)
        ranges = alike.setdefault(first, [])
        for step in file.steps:
            parts = [step]
            for low, high in ranges:
                parts = [(a, b) for x, y in parts for a, b in ((x, min(y, low)), (max(x, high), y)) if a < b]
            steps += parts
            ranges += parts
        if steps != list(file.steps):
            how = "is listed more than once" if first == path else f"is a copy of {first}"
            notes.append(f"{path} {how}, and its events are read once.")
        if steps or not file.steps:
            kept.append(replace(file, steps=tuple(steps)))
    return kept, notes


def _emptied_skims(files: list[ProbedFile], selector: Selector) -> Iterator[Source]:
    """Those that kept no event still count for the sum of weights."""
    for file in files:
        if not file.has_branches and file.totals.runs:
            item, weight = file.input, selector.recipe.ntuple.weight or NANOAOD_IDS["weight"]
            total, origin = sum_in_runs(file.totals, weight, selector.model)
            stated: Any = declared({**item.metadata, "dataset": item.dataset})
            yield Source(
                item.dataset,
                item.path,
                file.identity,
                0,
                0,
                sum_of_weights=total,
                sum_origin=origin,
                model=selector.model,
                **stated,
            )


def _require_model(files: list[ProbedFile], model: str) -> None:
    points = dict.fromkeys(name for file in files for name in file.mass_points)
    if model and files and model not in points:
        raise (
            unknown_name("mass point", model, points)
            if points
            else SettingsError(f"model is {model!r}, but no input has a {MODEL_PREFIX} flag")
        )


def run_over_files(
    files: Files,
    selector: Selector,
    work: Callable[[Chunk], Any],
    *,
    workers: int = 1,
    scheduler: Any = None,
    executor: Any = None,
    chunksize: int = 100_000,
    skip_bad_files: bool = False,
    progress: bool | None = None,
) -> tuple[list[Any], History]:
    """Each chunk's result in file order, and a record of what was skipped."""
    require_count(chunksize, "chunksize")
    inputs, check = expand(files), partial(probe, selector)
    if skip_bad_files:
        check = partial(_tolerant, check, lambda item: item.path)
        work = partial(_tolerant, work, lambda chunk: chunk.file.input.path)

    def has_bar(items: Sized) -> bool:
        return is_shown(progress) and (bool(progress) or len(items) > _FEW)

    with choose_executor(workers, scheduler, executor) as chosen:
        probed = execute(chosen, check, inputs, title="Checking", unit="file", progress=has_bar(inputs))
        readable = [file for file in probed if not isinstance(file, _Failure)]
        _require_model(readable, selector.model)
        good, repeats = _each_entry_once(readable)
        chunks = [chunk for file in good for chunk in split(file, chunksize)]
        results = execute(chosen, work, chunks, title="Selecting", unit="chunk", progress=has_bar(chunks))

    # A file that breaks half-way is left out whole, so that the outcome does not depend on the chunks.
    broken = {c.file.input.path: r for c, r in zip(chunks[::-1], results[::-1]) if isinstance(r, _Failure)}
    skipped = [failure.message for failure in (*probed, *broken.values()) if isinstance(failure, _Failure)]
    kept = [result for chunk, result in zip(chunks, results) if chunk.file.input.path not in broken]
    if not kept:
        raise InputError(f"no input file could be read; the first: {[*skipped, *repeats][0]}")
    return kept, History(
        sources=tuple(_emptied_skims(readable, selector)), warnings=tuple(repeats), skipped=tuple(skipped)
    )


def announce(history: History) -> None:
    for message in (*history.warnings, *(f"Skipped {reason}" for reason in history.skipped)):
        warnings.warn(message, MassFitWarning, stacklevel=3)


def select(
    files: Files,
    selection: Selection | None = None,
    detector: Detector | None = None,
    *,
    topology: Topology | None = None,
    ntuple: Ntuple | None = None,
    hook: Hook | str | None = None,
    model: str | None = None,
    workers: int = 1,
    scheduler: Any = None,
    executor: Any = None,
    chunksize: int = 100_000,
    skip_bad_files: bool = False,
    checkpoints: PathLike | None = None,
    progress: bool | None = None,
) -> Sample:
    """Run ``MassFitProcessor``'s selection over files, and return their events in the order given.

    Args:
        files: A path, URL, glob, folder, text list or fileset JSON; a fileset; or a list of those.
            ``"file.root:tree"`` names a tree. Whatever is named twice is read once.
        selection: The cuts.
        detector: The resolutions; CMS-like by default.
        topology: The chains; by default two of jet, lepton, lepton.
        ntuple: The branch names, if they are not NanoAOD's.
        hook: ``hook(events)`` runs first, and returns corrected or fewer events, or a mask. It may be named,
            as ``"file.py:function"``.
        model: One mass point of a signal grid, such as ``"T6_540_96"``: the events with that ``GenModel``
            flag, and their own sum of weights.
        workers: The number of local processes.
        scheduler: A Dask address, cluster or client, instead.
        executor: Any coffea executor, instead.
        chunksize: The number of events that are read at a time.
        skip_bad_files: Whether to go on without unreadable files, which ``Sample.skipped`` then lists.
        checkpoints: A folder for finished chunks. A rerun reuses those whose file and settings are unchanged.
        progress: Whether to show a progress bar. By default one shows in a terminal or a notebook.
    """
    selector = Selector(hook, model, selection=selection, detector=detector, topology=topology, ntuple=ntuple)
    samples, history = run_over_files(
        files,
        selector,
        partial(select_chunk, selector, Path(checkpoints).resolve() if checkpoints else None),
        workers=workers,
        scheduler=scheduler,
        executor=executor,
        chunksize=chunksize,
        skip_bad_files=skip_bad_files,
        progress=progress,
    )
    sample = without_duplicates(settled(sum(samples[1:], samples[0]), history))
    announce(history_of(sample))
    for note in pooling_notes(sample, of_weights=False):
        warnings.warn(note, MassFitWarning, stacklevel=2)
    return sample
