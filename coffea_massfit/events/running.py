"""Running the selection over files, chunk by chunk, with coffea's executors."""

import filecmp
import hashlib
import io
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence, Sized
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from coffea import util
from coffea.nanoevents import BaseSchema, NanoAODSchema
from coffea.processor import DaskExecutor, FuturesExecutor, IterativeExecutor

from coffea_massfit.errors import InputError, MassFitError, MassFitWarning, SettingsError
from coffea_massfit.events.branch_map import map_branches
from coffea_massfit.events.formats import open_input
from coffea_massfit.events.hooks import Hook
from coffea_massfit.events.inputs import Files, Input, Steps, expand
from coffea_massfit.events.objects import check_values
from coffea_massfit.events.selector import MODEL_PREFIX, TOTALS, Selector, mass_points
from coffea_massfit.files.addresses import PathLike, is_remote
from coffea_massfit.files.writing import remove
from coffea_massfit.progress import is_shown
from coffea_massfit.resources import (
    WORKER_DIED,
    await_workers,
    dask_client,
    process_pool,
    require_count,
    sealed,
)
from coffea_massfit.sample.accumulator import Sample, history_of, settled
from coffea_massfit.sample.merging import pooling_notes, without_duplicates
from coffea_massfit.sample.normalisation import FileTotals, sum_in_runs
from coffea_massfit.sample.provenance import History, Source, declared
from coffea_massfit.sample.user_objects import NANOAOD_IDS
from coffea_massfit.settings.base import unknown_name
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology
from coffea_massfit.text import one_line, without_secrets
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


@contextmanager
def choose_executor(workers: int, scheduler: Any, executor: Any) -> Iterator[Any]:
    if (require_count(workers, "workers") > 1) + (scheduler is not None) + (executor is not None) > 1:
        raise SettingsError("give only one of workers, scheduler and executor")
    if isinstance(executor, DaskExecutor):
        with dask_client(executor.client) as client:
            # Affinity looks for the fields of coffea's own work items.
            yield executor.copy(client=client, worker_affinity=False)
    elif executor is not None:
        yield executor
    elif scheduler is not None:
        with dask_client(scheduler) as client:
            yield DaskExecutor(client=client)
    elif workers > 1:
        with process_pool(workers) as pool:
            yield FuturesExecutor(pool=pool)
    else:
        yield IterativeExecutor()


def _numbered(function: Callable[[Any], Any], item: tuple[int, Any]) -> list[tuple[int, Any]]:
    return [(item[0], function(item[1]))]  # lists accumulate in linear time


def execute(
    executor: Any,
    function: Callable[[Any], Any],
    items: Sequence[Any],
    *,
    title: str,
    unit: str,
    progress: bool,
) -> list[Any]:
    """The results in the order of ``items``, in whatever order they arrive."""
    if not items:
        return []
    executor = executor.copy(status=progress, desc=title, unit=unit, function_name=title, compression=None)
    work: Any = partial(_numbered, function)
    numbered: list[Any] = list(enumerate(items))
    if isinstance(executor, DaskExecutor):
        await_workers(executor.client, work)
        work, numbered = sealed(work, numbered)
    with ExitStack() as stack:
        if console := getattr(
            util, "coffea_console", None
        ):  # where it exists, status=False alone still prints
            stack.callback(setattr, console, "quiet", console.quiet)
            stack.callback(setattr, console, "is_jupyter", console.is_jupyter)
            # In a notebook, even a quiet bar would leave an empty widget.
            console.quiet, console.is_jupyter = not progress, console.is_jupyter and progress
        if isinstance(executor, FuturesExecutor):  # it prints a traceback before it raises
            stack.enter_context(redirect_stderr(io.StringIO()))
        try:
            results, failure = executor(numbered, work, None)
        except RuntimeError as error:
            if "KilledWorker" in str(error):
                raise MassFitError(WORKER_DIED) from error
            raise
    if failure:
        raise failure
    return [result for _, result in sorted(results, key=lambda pair: pair[0])]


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
    """The skims that kept no event still count for the sum of weights."""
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
