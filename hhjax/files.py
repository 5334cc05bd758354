"""Writing files so that a reader, or a crash, sees either all of one or none of it."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from hhjax.errors import InputError, RunError


def check_writable(path: Path) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give a file name with -o.")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Create its folder, or choose another with -o."
        ) from None


@contextlib.contextmanager
def atomic(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """Yields a path to write to, in `scratch` if given, which then replaces `path`."""
    draft = (scratch or path.parent).absolute() / f".{uuid.uuid4().hex}.tmp"
    try:
        yield draft
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}. Free some space, or mend the "
            "folder, and repeat the command. Finished work is kept."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
