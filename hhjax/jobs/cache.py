"""A store of compiled programs that any number of jobs can share.

JAX writes its cache entries in place, so a reader or a kill can meet half of one. Each process
therefore gives JAX a folder of its own, which links to the shared entries, and publishes what it
compiled by atomic renames. No lock is needed, which suits network file systems.
"""

import contextlib
import glob
import hashlib
import platform
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from hhjax.errors import RunError
from hhjax.files import atomic
from hhjax.machine import cache_folder

_MOST_ENTRIES = 1000
_ENTRY = "*-cache"
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


def _processor() -> str:
    """A program compiled on one node may use instructions that another lacks."""
    features = platform.machine()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def _publish(private: Path, shared: Path) -> None:
    for entry in private.glob(_ENTRY):
        if not entry.is_symlink():
            with atomic(shared / entry.name) as draft:
                shutil.copyfile(entry, draft)
    for old in sorted(shared.glob(_ENTRY), key=lambda path: path.stat().st_mtime)[:-_MOST_ENTRIES]:
        old.unlink()


@contextlib.contextmanager
def _dropping_damaged_entries(*folders: Path) -> Iterator[None]:
    """JAX warns of an entry that it cannot read, and compiles, but never replaces the entry."""
    show = warnings.showwarning

    def drop(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (match := re.match(_UNREADABLE, str(message))):
            return show(message, *details, **more)
        for folder in folders:
            for entry in folder.glob(f"{glob.escape(match[1])}-{_ENTRY}"):
                with contextlib.suppress(OSError):
                    entry.unlink()
        return None

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = drop
        yield


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Only for a process that hhjax owns, as it changes JAX's settings."""
    root = cache_folder()
    if root is None or jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    shared = root.absolute() / f"jax-{jax.__version__}-{_processor()}"
    with tempfile.TemporaryDirectory(prefix="hhjax-", ignore_cleanup_errors=True) as name:
        with contextlib.suppress(OSError):
            shared.mkdir(parents=True, exist_ok=True)
            for entry in shared.glob(_ENTRY):
                Path(name, entry.name).symlink_to(entry)
        jax.config.update("jax_compilation_cache_dir", name)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        # XLA's own caches would put the folder's name into every key.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        try:
            with _dropping_damaged_entries(Path(name), shared):
                yield
        finally:
            jax.config.update("jax_compilation_cache_dir", None)
            reset_cache()  # or JAX would go on writing to the folder
            with contextlib.suppress(OSError, RunError):
                _publish(Path(name), shared)
