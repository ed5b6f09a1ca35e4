"""Running the selection over files."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from coffea_massfit.errors import InputError, MassFitWarning
from coffea_massfit.events.chunks import Chunk, probe, select_chunk, split
from coffea_massfit.events.executors import choose_executor, execute
from coffea_massfit.events.hooks import Hook
from coffea_massfit.events.inputs import Files, expand
from coffea_massfit.events.selector import Selector
from coffea_massfit.files import PathLike
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, history_of, settled
from coffea_massfit.sample.merging import without_duplicates
from coffea_massfit.sample.provenance import History
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.ntuple import Ntuple
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import Topology


@dataclass(frozen=True)
class _Failure:
    message: str


def _tolerant(work: Callable[[Any], Any], path: Callable[[Any], str], item: Any) -> Any:
    try:
        return work(item)
    except InputError as error:
        if not str(error).startswith(path(item)):  # such as a full disk: no fault of this file
            raise
        return _Failure(str(error))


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
    progress: bool = False,
) -> tuple[list[Any], History]:
    """Each chunk's result in file order, and a record of what was skipped."""
    require_count(chunksize, "chunksize")
    inputs, check = expand(files), partial(probe, selector)
    if skip_bad_files:
        check = partial(_tolerant, check, lambda item: item.path)
        work = partial(_tolerant, work, lambda chunk: chunk.file.input.path)
    with choose_executor(workers, scheduler, executor) as chosen:
        probed = execute(chosen, check, inputs, title="Checking", unit="file", progress=progress)
        good = [file for file in probed if not isinstance(file, _Failure)]
        chunks = [chunk for file in good for chunk in split(file, chunksize)]
        results = execute(chosen, work, chunks, title="Selecting", unit="chunk", progress=progress)

    # A file that breaks half-way is left out whole, so that the outcome does not depend on the chunks.
    broken = {c.file.input.path: r for c, r in zip(chunks[::-1], results[::-1]) if isinstance(r, _Failure)}
    skipped = [failure.message for failure in (*probed, *broken.values()) if isinstance(failure, _Failure)]
    kept = [result for chunk, result in zip(chunks, results) if chunk.file.input.path not in broken]
    if not kept:
        raise InputError(f"no input file could be read; the first: {skipped[0]}")
    first_paths: dict[str, str] = {}
    copies = [
        f"{file.input.path} is a copy of {first_paths[file.identity]}."
        for file in good
        if first_paths.setdefault(file.identity, file.input.path) != file.input.path
    ]
    return kept, History(warnings=tuple(copies), skipped=tuple(skipped))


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
    hook: Hook | None = None,
    workers: int = 1,
    scheduler: Any = None,
    executor: Any = None,
    chunksize: int = 100_000,
    skip_bad_files: bool = False,
    checkpoints: PathLike | None = None,
    progress: bool = False,
) -> Sample:
    """Run ``MassFitProcessor``'s selection over files, and return their events in the order given.

    ``files`` is a path, URL, glob, folder, text list or fileset JSON, a list of those, or a
    fileset. The work goes to local ``workers``, to a Dask ``scheduler`` (an address, cluster or
    client), or to any coffea ``executor``. Finished chunks are kept in the folder ``checkpoints``,
    and a rerun reuses those whose file and settings have not changed.
    """
    selector = Selector(hook, selection=selection, detector=detector, topology=topology, ntuple=ntuple)
    samples, history = run_over_files(
        files,
        selector,
        partial(select_chunk, selector, None if checkpoints is None else Path(checkpoints).resolve()),
        workers=workers,
        scheduler=scheduler,
        executor=executor,
        chunksize=chunksize,
        skip_bad_files=skip_bad_files,
        progress=progress,
    )
    sample = without_duplicates(settled(sum(samples[1:], samples[0]), history))
    announce(history_of(sample))
    return sample
