"""Text cut by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from hhjax.errors import InputError, SettingError
from hhjax.tables.caps import COLUMNS, Caps
from hhjax.tables.formats.source import Row, Source
from hhjax.text import MixedEncodings, decode

# Western words have lone accented letters. Other alphabets, read as Windows-1252, give runs.
_FOREIGN_RUN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}")


@dataclass
class _Delimited(Source):
    utf8: bytes = field(repr=False)  # as a StringIO would take four bytes for each character
    caps: Caps
    delimiter: str
    is_garbled: bool

    def rows(self) -> Iterator[Row]:
        lines = io.TextIOWrapper(io.BytesIO(self.utf8), encoding="utf-8", newline="\n")
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        number = 1
        try:
            for row in reader:
                if len(row) > COLUMNS:
                    self.caps.check(1, len(row))
                if reader.line_num > number and self._hides_rows(row):
                    raise csv.Error("a quotation mark that opens here swallows the rows after it")
                yield number, row
                number = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"row {number}: {error}. Check its quotation marks.") from None

    def _hides_rows(self, row: list[str]) -> bool:
        """Whether a cell of several lines holds what looks like a row of the table."""
        later_lines = (line for cell in row for line in cell.split("\n")[1:])
        return any(line.count(self.delimiter) >= max(len(row) - 1, 1) for line in later_lines)


def sources(raw: bytes, caps: Caps, encoding: str | None) -> list[Source]:
    text = _decoded(raw, caps, encoding).removesuffix("\x1a")  # an old end-of-file mark
    caps.check(text.count("\n") - 1, 1)
    is_garbled = encoding is None and _is_foreign(raw)
    utf8 = text.encode(errors="replace")
    return [_Delimited(utf8, caps, delimiter, is_garbled) for delimiter in ",;\t| "]


def _decoded(raw: bytes, caps: Caps, encoding: str | None) -> str:
    try:
        text = decode(raw, encoding)
    except MixedEncodings as error:
        problem = f"row {error.line}: {error}"
    except UnicodeError as error:
        problem = "this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8 CSV or xlsx."
        if encoding:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise SettingError(
                "fit.encoding", f"row {line} is not text in {encoding}. Name the file's encoding."
            ) from None
    else:
        if "\0" not in text:
            return text
        raise InputError("this is not a table in a known format. Save it as CSV or xlsx.")
    raise InputError(f"{problem} {caps.other_encoding}".strip())


def _is_foreign(raw: bytes) -> bool:
    if raw.isascii() or b"\0" in raw:
        return False
    try:
        raw.decode()
    except UnicodeDecodeError:
        return bool(_FOREIGN_RUN.search(raw))
    return False
