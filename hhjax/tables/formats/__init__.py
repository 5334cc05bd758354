"""Files and DataFrames as sources of rows. A file's content decides its format, not its name."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hhjax.errors import InputError, SettingError
from hhjax.tables.caps import UNPACKED_BYTES, Caps
from hhjax.tables.formats import delimited, r_data, stata, workbooks
from hhjax.tables.formats.frames import FrameSource
from hhjax.tables.formats.source import Source, library_errors

__all__ = ["FrameSource", "Source", "from_file"]

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_PACKED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def from_file(path: Path, caps: Caps, encoding: str | None = None) -> list[Source]:
    raw = _unpacked(_bytes(path, caps), caps)
    if r_data.MARK.match(raw):
        return r_data.sources(raw, caps, encoding)
    _check_size(len(raw), caps)
    if raw.startswith(_OLD_EXCEL):
        raise InputError(
            "this is an old or password-protected Excel file. Save the table as CSV or xlsx."
        )
    if stata.MARK.match(raw):
        return stata.sources(raw, caps, encoding)
    if not raw.startswith(_ZIP):
        return delimited.sources(raw, caps, encoding)
    if encoding:
        raise SettingError("fit.encoding", "has no effect on a workbook. Remove it.")
    return workbooks.sources(raw, caps)


def _check_size(size: int, caps: Caps) -> None:
    if size > caps.file_bytes:
        raise InputError(
            f"the file is larger than the limit of {caps.file_bytes:,} bytes. {caps.remedy}"
        )


def _bytes(path: Path, caps: Caps) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # 0 for a pipe
            raw = b"" if size > caps.file_bytes else _read_past(file, caps.file_bytes)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file ({reason}). Check its path.") from None
    _check_size(max(size, len(raw)), caps)
    return raw


def _unpacked(raw: bytes, caps: Caps) -> bytes:
    limit = max(UNPACKED_BYTES, caps.file_bytes)
    for mark, opener in _PACKED.items():
        if re.match(mark, raw):
            with library_errors("compressed"), opener(io.BytesIO(raw)) as file:
                content = _read_past(file, limit)
            if len(content) > limit:
                raise InputError(
                    f"the file unpacks to more than the limit of {limit:,} bytes. {caps.remedy}"
                )
            return content
    return raw


def _read_past(file: Any, limit: int) -> bytes:
    """All of the file, or a little more than the limit. `read(limit)` would reserve it all."""
    blocks = []
    size = 0
    while size <= limit and (block := file.read(1 << 22)):
        blocks.append(block)
        size += len(block)
    return b"".join(blocks)
