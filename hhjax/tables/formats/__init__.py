"""Files and DataFrames as sources of rows. A file's content decides its format, not its name."""

from pathlib import Path

from hhjax.errors import InputError, SettingError
from hhjax.tables.caps import Caps
from hhjax.tables.formats import delimited, workbooks
from hhjax.tables.formats.frames import Frame
from hhjax.tables.formats.source import Source, read_up_to

__all__ = ["Frame", "Source", "from_file"]

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def from_file(path: Path, caps: Caps, encoding: str | None = None) -> list[Source]:
    raw = _bytes(path, caps)
    if raw.startswith(_OLD_EXCEL):
        raise InputError(
            "this is an old or password-protected Excel file. Save the table as CSV or xlsx."
        )
    if not raw.startswith(_ZIP):
        return delimited.sources(raw, caps, encoding)
    if encoding:
        raise SettingError("fit.encoding", "has no effect on a workbook. Remove it.")
    return workbooks.sources(raw, caps)


def _bytes(path: Path, caps: Caps) -> bytes:
    try:
        with path.open("rb") as file:
            is_large = path.stat().st_size > caps.file_bytes
            raw = b"" if is_large else read_up_to(file, caps.file_bytes + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file ({reason}). Check its path.") from None
    if is_large or len(raw) > caps.file_bytes:
        raise InputError(
            f"the file is larger than the limit of {caps.file_bytes:,} bytes. {caps.remedy}"
        )
    return raw
