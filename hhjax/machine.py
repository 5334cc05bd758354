"""What this process may use of the machine, which under a scheduler is not all of it."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the groups, of either version, that Slurm or a container put us in."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (_GROUPS / controllers / folder for folder in (group, *group.parents))


def _words(folder: Path, *files: str) -> list[str]:
    words = []
    for file in files:
        with contextlib.suppress(OSError):
            words += (folder / file).read_text().split()
    return words


def _from_slurm(*names: str) -> int:
    """The first of these variables that is set within a job, or 0. Not all sites enforce them."""
    values = (os.environ.get(name, "") for name in names if "SLURM_JOB_ID" in os.environ)
    return next((int(value) for value in values if value.isdecimal()), 0)


def _slurm_cores() -> int:
    return _from_slurm("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")


def visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def allowed_cores() -> int:
    limits = [visible_cores(), _slurm_cores()]
    for group in _control_groups("cpu"):
        with contextlib.suppress(ValueError):  # no files, or a quota of "max"
            words = _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
            quota, period = map(int, words)
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def _memory_left_in(group: Path) -> int:
    """Cached files count as used, but the kernel gives them up on demand."""
    (limit,) = map(int, _words(group, "memory.max", "memory.limit_in_bytes"))
    used = sum(map(int, _words(group, "memory.current", "memory.usage_in_bytes")))
    words = _words(group, "memory.stat")
    stat = dict(zip(words[::2], map(int, words[1::2]), strict=True))
    cached = sum(stat.get(f"total_{k}", stat.get(k, 0)) for k in ("active_file", "inactive_file"))
    return limit - max(used - cached, 0)


def available_memory() -> int:
    limits = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        with contextlib.suppress(ValueError):  # no files, or a limit of "max"
            limits.append(_memory_left_in(group))
    by_core = _from_slurm("SLURM_MEM_PER_CPU") * _slurm_cores()
    if megabytes := _from_slurm("SLURM_MEM_PER_NODE") or by_core:
        limits.append(megabytes * 2**20 - psutil.Process().memory_info().rss)
    return max(min(limits), 1)


def cache_folder() -> Path | None:
    """Where compiled programs are kept: HHJAX_CACHE, which turns the cache off if it is empty."""
    default = f"{os.environ.get('XDG_CACHE_HOME') or '~/.cache'}/hhjax"
    chosen = os.environ.get("HHJAX_CACHE", default)
    try:
        return Path(chosen).expanduser() if chosen else None
    except RuntimeError:  # a container's user may have no home
        return None


def size_text(size: float) -> str:
    for scale, unit in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{max(size / 1e3, 1):.0f} kB"
