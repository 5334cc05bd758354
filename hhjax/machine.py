"""What this process may use of the machine, which under a scheduler is not all of it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil


def allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _control_group_limits() -> Iterator[int]:
    """The memory limits that Slurm or a container put on this process's group and its parents."""
    root = Path("/sys/fs/cgroup")
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents) if controllers in ("", "memory") else ():
            for file in ("memory.max", "memory.limit_in_bytes"):
                with contextlib.suppress(OSError, ValueError):
                    yield int((root / controllers / folder / file).read_text())


def available_memory() -> int:
    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError):
        limits.extend(_control_group_limits())
    return min(limits)


def cache_folder() -> Path | None:
    """Where compiled programs are kept: HHJAX_CACHE, which turns the cache off if it is empty."""
    if (chosen := os.environ.get("HHJAX_CACHE")) is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hhjax"


def size_text(size: float) -> str:
    for scale, unit in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{max(size / 1e3, 1):.0f} kB"
