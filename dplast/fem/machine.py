"""The cores and the memory that this process may use, within the limits of a container or a batch job.

Linux keeps those limits in control groups, of version 1 or 2. The limits of a group hold for all groups inside it.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ROOT = Path("/")
# The file of a limit, the file of what is in use, and the entries of memory.stat for files that are only cached.
_MEMORY = [
    ("memory.max", "memory.current", ("active_file", "inactive_file")),
    ("memory.high", "memory.current", ("active_file", "inactive_file")),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
]
_QUOTA_AND_PERIOD = [("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")]


def cores() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        for names in _QUOTA_AND_PERIOD:
            with suppress(OSError, ValueError):  # version 2 writes no limit as "max"
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                if quota > 0:
                    counts.append(math.ceil(quota / period))
    return min(counts)


def free_memory() -> float:
    """In bytes."""
    try:
        free = [1024.0 * _entries(_ROOT / "proc/meminfo")["MemAvailable:"]]
    except (OSError, KeyError):
        free = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2]
    for group in _groups("memory"):
        for limit, usage, cached in _MEMORY:
            with suppress(OSError, ValueError):
                free.append(int((group / limit).read_text()) - _in_use(group, usage, cached))
    return max(min(free), 0.0)


def _in_use(group: Path, usage: str, cached: tuple[str, ...]) -> int:
    """Some sandboxes state a limit and little else."""
    used = 0
    with suppress(OSError):
        used = int((group / usage).read_text())
        entries = _entries(group / "memory.stat")
        used -= sum(entries.get(name, 0) for name in cached)
    return used


def _entries(file: Path) -> dict[str, int]:
    return {name: int(value) for name, value, *_ in map(str.split, file.read_text().splitlines())}


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those around it. A container may see only the outermost."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(",") or not controllers:
            own = Path(path.lstrip("/"))
            mount = _ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            yield from (mount / group for group in (own, *own.parents))
