"""The sheets of an xlsx file."""

import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hhjax.errors import InputError
from hhjax.tables.caps import SHEETS, UNPACKED_BYTES, Caps
from hhjax.tables.column import text_of
from hhjax.tables.formats.source import Row, Source, library_errors


@dataclass
class _Sheet(Source):
    worksheet: Any
    caps: Caps
    sheet: str

    def rows(self) -> Iterator[Row]:
        # Some programs write a wrong extent, and openpyxl would cut the table down to it.
        self.worksheet.reset_dimensions()
        rows = enumerate(self.worksheet.iter_rows(values_only=True), 1)
        while True:
            with library_errors("xlsx"):
                number, row = next(rows, (0, ()))
            if not number:
                return
            self.caps.check(number - 1, len(row))
            yield number, [text_of(cell) for cell in row]


def sources(raw: bytes, caps: Caps) -> list[Source]:
    import openpyxl

    with library_errors("xlsx"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than the limit of {UNPACKED_BYTES:,} bytes. "
                "Save the one sheet as CSV."
            )
        sheets = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets
    if len(sheets) > SHEETS:
        raise InputError(f"the workbook has more than {SHEETS} sheets. Save one as CSV.")
    return [_Sheet(sheet, caps, sheet.title) for sheet in sheets]
