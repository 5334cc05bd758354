"""Opening NetCDF files safely: from any thread, and never in place of another file.

xarray opens a file again by its name whenever it likes, and shares handles among all who give that
name, so after a file is replaced its Datasets can show the wrong file's numbers. It also leaves
some calls of the C library, which is not thread-safe, outside its lock.
"""

import contextlib
import errno
import mmap
import os
import sys
import threading
from pathlib import Path
from typing import Any, Literal

import netCDF4
import xarray as xr
from xarray.backends import CachingFileManager, DummyFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from hhjax.archive import HEEDS_LOCKS
from hhjax.errors import InputError, RunError, Unavailable
from hhjax.files import draft_in

_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, 524)  # the last is the kernel's own ENOTSUPP
_UNLOCK = "To do without them, set HDF5_USE_FILE_LOCKING=FALSE before Python starts."


class _ReentrantLock:
    """xarray's lock on the C library, which its older versions do not let a thread take twice."""

    def __init__(self) -> None:
        self.owner = threading.RLock()
        self.depth = 0

    def acquire(self, blocking: bool = True) -> bool:
        if not self.owner.acquire(blocking):
            return False
        is_held = False
        try:
            is_held = bool(self.depth) or NETCDF4_PYTHON_LOCK.acquire(blocking)
        finally:
            if is_held:
                self.depth += 1
            else:
                self.owner.release()
        return is_held

    def release(self) -> None:
        self.depth -= 1
        if not self.depth:
            NETCDF4_PYTHON_LOCK.release()
        self.owner.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        return "NETCDF_LOCK"


NETCDF_LOCK: Any = _ReentrantLock()


def _signature(file: str | int) -> tuple[int, ...]:
    with contextlib.suppress(OSError):
        status = os.stat(file)  # noqa: PTH116 (it may be a descriptor)
        return status.st_ino, status.st_size, status.st_mtime_ns
    return ()


class PinnedFile:
    """A NetCDF file for reading, which is the one with this signature or raises.

    It is mapped into memory, which reads only what is used. Given a name, HDF5 would share its
    state with any other handle on the file, and then crash on text once one of them was closed.
    """

    def __init__(
        self, path: str, signature: tuple[int, ...] = (), mode: Literal["r"] = "r"
    ) -> None:
        self.location = path
        self.signature = signature or _signature(path)
        with contextlib.ExitStack() as stack:
            try:
                self.descriptor = os.open(path, os.O_RDONLY)
            except FileNotFoundError:
                raise self._replaced_error() from None
            stack.callback(os.close, self.descriptor)
            self._check()
            try:
                image = mmap.mmap(self.descriptor, 0, access=mmap.ACCESS_READ)
            except (OSError, ValueError):  # not every file system can
                self.file = netCDF4.Dataset(path, mode)
            else:
                self.file = netCDF4.Dataset(path, mode, memory=image)
            stack.callback(self.file.close)
            self.close = stack.pop_all().close

    def _replaced_error(self) -> RunError:
        return RunError(
            f"{self.location} was replaced or removed after this result was opened. Open it "
            "again, or call `.load()` on a result before you replace its file."
        )

    def _check(self) -> None:
        if _signature(self.descriptor) != self.signature:
            raise self._replaced_error()

    def __getattr__(self, name: str) -> Any:
        self._check()  # as it may be overwritten in place
        return getattr(self.file, name)


def open_lazily(path: Path, **decoding: Any) -> xr.Dataset:
    """A Dataset that reads the file that is at `path` now, or raises."""
    name = os.path.realpath(path)
    with NETCDF_LOCK:
        manager = CachingFileManager(PinnedFile, name, _signature(name), mode="r", lock=NETCDF_LOCK)
        try:
            store = NetCDF4DataStore(manager, mode="r", lock=NETCDF_LOCK)
            dataset = xr.open_dataset(store, engine="store", **decoding)
        except BaseException:
            manager.close()
            raise
    dataset.encoding["source"] = name
    return dataset


def store_for(file: netCDF4.Dataset) -> NetCDF4DataStore:
    """For xarray to write into a file that stays open. Hold `NETCDF_LOCK` meanwhile."""
    return NetCDF4DataStore(DummyFileManager(file), mode="w", lock=NETCDF_LOCK)


def is_locked(path: Path, is_suspect: bool) -> bool:
    """Whether a writer holds HDF5's lock. A user who turned locks off is spared the question."""
    if sys.platform == "win32" or not (HEEDS_LOCKS or is_suspect):
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if is_suspect and error.errno in _NO_LOCKS:
            raise Unavailable(f"{path}: its file system has no file locks. {_UNLOCK}") from None
        return isinstance(error, BlockingIOError)
    return False


def check_name(path: Path) -> None:
    name = os.path.realpath(path)
    is_utf8 = not any("\ud800" <= letter <= "\udfff" for letter in name)
    if not is_utf8 or ("\\" in name and os.sep != "\\"):
        problem = "has a backslash" if is_utf8 else "is not UTF-8"
        raise InputError(f"{name}: NetCDF cannot open a path that {problem}. Use another name.")


def check_folder(path: Path) -> None:
    """That NetCDF can write beside `path`. It calls a failure to lock "Permission denied"."""
    draft = draft_in(path.parent)
    try:
        with NETCDF_LOCK:
            netCDF4.Dataset(draft, "w").close()
    except (OSError, RuntimeError):
        raise InputError(
            f"NetCDF cannot make a file beside {path}. Either the disk is full, or it has no "
            f"file locks. {_UNLOCK}"
        ) from None
    finally:
        draft.unlink(missing_ok=True)
