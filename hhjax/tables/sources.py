"""Files and DataFrames as numbered rows of text."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hhjax.errors import InputError
from hhjax.tables import caps
from hhjax.text import MixedEncodings, decode

Row = tuple[Any, Sequence[str]]

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_REMEDY = "Save the table as CSV or xlsx."


class Source(NamedTuple):
    """One way to see the input as a table: a sheet, or the text cut at one delimiter."""

    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    sheet: str | None = None


def from_file(path: Path) -> list[Source]:
    raw = _bytes(path)
    if raw.startswith(_OLD_EXCEL):
        raise InputError(f"this is an old or password-protected Excel file. {_REMEDY}")
    return _sheets(raw) if raw.startswith(_ZIP) else _delimited(raw)


def from_frame(frame: Any) -> list[Source]:
    """Rows are known by their index labels, and a named index counts as a column."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"expected a path or a DataFrame, not {type(frame).__name__}.")
    _check_shape(*frame.shape)
    labels = frame.index.tolist()
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(level=named)
    cells = frame.astype(object).where(frame.notna(), None)

    def rows() -> Iterator[Row]:
        yield "header", [str(name) for name in frame.columns]
        for label, row in zip(labels, cells.to_numpy().tolist(), strict=True):
            yield label, [_text(cell) for cell in row]

    return [Source(rows)]


def _bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(caps.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file ({reason}). Check its path.") from None
    if len(raw) > caps.FILE_BYTES:
        raise InputError(
            f"the file is larger than the limit of {caps.FILE_BYTES:,} bytes. "
            "Remove the columns that the fit does not use, or give a frequency table."
        )
    return raw


def _check_shape(rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, caps.ROWS, "rows"),
        (columns, caps.COLUMNS, "columns"),
        (rows * columns, caps.CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"the table has more than the limit of {limit:,} {what}. "
                "Remove what the fit does not use, or give a frequency table."
            )


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


def _delimited(raw: bytes) -> list[Source]:
    try:
        text = decode(raw)
    except MixedEncodings as error:
        raise InputError(f"row {error.line}: {error}") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"this is not text in UTF-8, UTF-16 or Windows-1252. {_REMEDY}")
    text = text.removesuffix("\x1a")  # the end-of-file mark of old Windows programs
    _check_shape(text.count("\n") - 1, 1)
    return [Source(partial(_split, text, delimiter), delimiter) for delimiter in ",;\t|"]


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if len(row) > caps.COLUMNS:
                _check_shape(1, len(row))
            if reader.line_num > number and _hides_rows(row, delimiter):
                raise csv.Error("a quotation mark that opens here swallows the rows after it")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number}: {error}. Check its quotation marks.") from None


def _hides_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like a row of the table."""
    later_lines = (line for cell in row for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= max(len(row) - 1, 1) for line in later_lines)


@contextmanager
def _reading_workbook() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML readers raise
        raise InputError(f"this is not a sound xlsx file ({error}). {_REMEDY}") from None


def _sheets(raw: bytes) -> list[Source]:
    import openpyxl

    with _reading_workbook():
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > caps.UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than the limit of {caps.UNPACKED_BYTES:,} bytes. "
                "Save the one sheet as CSV."
            )
        sheets = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets
    if len(sheets) > caps.SHEETS:
        raise InputError(f"the workbook has more than {caps.SHEETS} sheets. Save one as CSV.")
    return [Source(partial(_sheet_rows, sheet), sheet=sheet.title) for sheet in sheets]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    # Some programs write a wrong extent, and openpyxl would cut the table down to it.
    sheet.reset_dimensions()
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with _reading_workbook():
            number, row = next(rows, (0, ()))
        if not number:
            return
        _check_shape(number - 1, len(row))
        yield number, [_text(cell) for cell in row]
