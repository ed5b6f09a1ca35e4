"""The cores and the memory that this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import loky
import psutil

_CORE_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK")
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_VERSION_2 = "", "memory.max", "memory.current"
_VERSION_1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"


def _variable(name: str) -> int:
    """Its first number, or 0."""
    text = os.environ.get(name, "").partition(",")[0].strip()
    return int(text) if text.isdecimal() else 0


def available_cores() -> int:
    """Within the affinity, a cgroup's quota, and what a batch system has put in the environment."""
    return min([int(loky.cpu_count()), *filter(None, map(_variable, _CORE_VARIABLES))])


def _left_in_cgroups() -> Iterator[int]:
    """The bytes that each enclosing cgroup still allows.

    The cache of files gives way, so it counts as free.
    """
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, place = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage = _VERSION_1 if controllers else _VERSION_2
        path = Path(place.lstrip("/"))
        for folder in (_CGROUPS / mount / part for part in (path, *path.parents)):
            with suppress(OSError, ValueError):  # "max" is no limit
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stat = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                # In version 1 the usage includes the children's, and only the total_ lines do the same.
                cached = (
                    stat.get(f"total_{row}", stat.get(row, 0)) for row in ("active_file", "inactive_file")
                )
                yield left + sum(map(int, cached))


def available_memory() -> int:
    """In bytes: the least that the machine, a cgroup and a Slurm job leave."""
    limits = [psutil.virtual_memory().available, *_left_in_cgroups()]
    cores = _variable("SLURM_CPUS_ON_NODE") or 1
    if megabytes := _variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * cores:
        limits.append(megabytes * 2**20 - psutil.Process().memory_info().rss)
    return max(int(min(limits)), 0)
