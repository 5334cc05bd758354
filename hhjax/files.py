"""Paths as the shell means them, and writing so that a reader sees all of a file or none of it."""

import contextlib
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from hhjax.errors import InputError, RunError

PathLike = str | os.PathLike[str]


def expanded(path: PathLike) -> Path:
    """With `~` as the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file's name must be text or a Path, not {type(path).__name__}.")
    try:
        if b"\0" not in os.fsencode(path):
            return Path(os.path.expanduser(os.fsdecode(path)))  # noqa: PTH111 (Path's raises)
    except UnicodeEncodeError:
        pass
    raise InputError(f"{os.fspath(path)!a} has a character that no file's name can. Remove it.")


def absolute(path: PathLike, folder: Path = Path()) -> Path:
    """From `folder`, and with no `..`, which after a link leads to the parent of its target."""
    whole = (folder / expanded(path)).absolute()
    tidy = os.path.normpath(whole)
    return Path(tidy if os.path.realpath(tidy) == (real := os.path.realpath(whole)) else real)


def target(path: PathLike) -> Path:
    """The file that writing to this name should replace. It keeps the name where that is safe."""
    named = expanded(path)
    is_plain = not os.path.islink(named) and ".." not in named.parts  # noqa: PTH114 (Path's raises)
    return named if is_plain else Path(os.path.realpath(named))


def check_replaceable(path: Path) -> None:
    """That the name is free, or is an ordinary file's."""
    try:
        mode = path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Choose another with -o."
        ) from None
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "a device or a pipe"
        raise InputError(f"{path} is {kind}. Give a file name with -o.")


def check_writable(path: Path) -> None:
    check_replaceable(path := target(path))
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path} is read-only. Allow writing to it, or choose another with -o.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Create its folder, or choose another with -o."
        ) from None


def draft_in(folder: Path) -> Path:
    return Path(os.path.realpath(folder)) / f".{uuid.uuid4().hex}.tmp"


@contextlib.contextmanager
def atomic(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Yields a path to write to, in `scratch` if it can be, which then replaces `path`."""
    draft = draft_in((path := target(path)).parent)
    try:
        if scratch and scratch.stat().st_dev == path.parent.stat().st_dev:
            draft = draft_in(scratch)
        yield draft
        with draft.open("r+b") as file:  # Windows syncs only a handle that may write
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}. Free some space, or mend the "
            "folder, and repeat the command. Finished work is kept."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
