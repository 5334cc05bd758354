"""Warp's compiled kernels, kept so that no fault of a cache can cost a kernel.

Warp loads whatever its cache holds, and cannot compile where it cannot write. So it compiles and
loads in a private folder. Between runs, that folder is kept as a zip file, which has checksums and
is put in place by an atomic rename.
"""

import atexit
import contextlib
import os
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from hhjax.machine import cache_folder


def choose_folder(warp: Any) -> str:
    """The user's choice for Warp, or else hhjax's cache. Warp cannot start without a folder."""
    ours = cache_folder()
    chosen = warp.config.kernel_cache_dir or os.environ.get("WARP_CACHE_PATH")
    for folder in filter(None, (chosen, ours and ours / "warp")):
        with contextlib.suppress(OSError):
            Path(folder, warp.config.version).mkdir(parents=True, exist_ok=True)
            return str(folder)
    temporary = tempfile.mkdtemp(prefix="hhjax-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return temporary


def _unpack(kept: Path, folder: Path) -> None:
    # Damage surfaces as any of a dozen types.
    with contextlib.suppress(Exception), zipfile.ZipFile(kept) as packed:
        if packed.testzip() is None:
            try:
                packed.extractall(folder)
            except OSError:  # a full disk leaves half a file
                shutil.rmtree(folder)


def _pack(folder: Path, kept: Path) -> None:
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=kept.parent) as draft:
        Path(shutil.make_archive(f"{draft}/kernel", "zip", folder)).replace(kept)


def load_module(warp: Any, module: Any, device: Any, block: int) -> None:
    """It changes Warp's settings for a moment, so one thread at a time may call it."""
    shared = warp.config.kernel_cache_dir
    kept = Path(shared, f"hhjax-{module.get_module_identifier(block)}.zip")
    with tempfile.TemporaryDirectory(prefix="hhjax-", ignore_cleanup_errors=True) as name:
        private = Path(name, "cache")
        _unpack(kept, private)
        unpacked = set(private.rglob("*"))
        warp.config.kernel_cache_dir = str(private)
        try:
            module.load(device, block)
        finally:
            warp.config.kernel_cache_dir = shared
        if set(private.rglob("*")) != unpacked:
            _pack(private, kept)
