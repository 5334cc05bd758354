"""Text cut by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hhjax.errors import InputError, SettingError
from hhjax.tables.caps import COLUMNS, Caps
from hhjax.tables.flags import flags
from hhjax.tables.formats import regular
from hhjax.tables.formats.source import Body, Row, Source
from hhjax.text import MixedEncodings, decode

# Western words have lone accented letters. Other alphabets, read as Windows-1252, give runs.
_FOREIGN_RUN = re.compile(rb"[\x80-\x9f\xa1-\xff]{2}")
_OTHER_ENCODINGS = ("utf-8", "gbk", "cp932", "cp949", "big5", "cp1251", "cp1250", "mac_roman")


@dataclass
class _Delimited(Source):
    utf8: bytes = field(repr=False)  # as a StringIO would take four bytes for each character
    caps: Caps
    delimiter: str
    encoding_advice: str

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
                if self.delimiter == " ":
                    row = row[row[:1] == ["#"] : len(row) - (row[-1:] == [""])]
                yield number, row
                number = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"row {number}: {error}. Check its quotation marks.") from None

    def body(self, header: int, width: int, positions: list[int]) -> Body:
        if self.delimiter != " " and b'"' not in self.utf8:
            lines = self.utf8.split(b"\n", header + 1)[-1]
            rows = lines.count(b"\n")
            self.caps.check(rows, len(positions))
            columns = regular.columns(lines, self.delimiter, width, positions)
            if columns and not all("" in column.texts for column in columns):  # so no row is empty
                return np.arange(rows) + header + 2, columns
        return super().body(header, width, positions)

    def _hides_rows(self, row: list[str]) -> bool:
        """Whether a cell of several lines holds what looks like a row of the table."""
        later_lines = (line for cell in row for line in cell.split("\n")[1:])
        return any(line.count(self.delimiter) >= max(len(row) - 1, 1) for line in later_lines)


def sources(raw: bytes, caps: Caps, encoding: str | None) -> list[Source]:
    text = _decoded(raw, caps, encoding).removesuffix("\x1a")  # an old end-of-file mark
    caps.check(text.count("\n") - 1, 1)
    advice = _advice(raw, caps) if encoding is None and _is_foreign(raw) else ""
    utf8 = text.rstrip("\n").encode(errors="replace") + b"\n"
    return [_Delimited(utf8, caps, delimiter, advice) for delimiter in ",;\t| "]


def _decoded(raw: bytes, caps: Caps, encoding: str | None) -> str:
    try:
        text = decode(raw, encoding)
    except MixedEncodings as error:
        raise InputError(f"row {error.line}: {error} {_advice(raw, caps)}") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding:
            problem = f"row {line} is not text in {encoding}. {_advice(raw, caps)}"
            raise SettingError("fit.encoding", problem) from None
        if b"\0" not in raw:
            raise InputError(
                f"row {line}: it is not text in UTF-8 or Windows-1252. {_advice(raw, caps)}"
            ) from None
        text = "\0"
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(
            f"row {line} holds a zero byte, so the file is damaged, or is not CSV, xlsx, Stata or "
            "R data. Save the table again as one of those."
        )
    return text


def _is_foreign(raw: bytes) -> bool:
    return b"\0" not in raw and not _is_in("utf-8", raw) and bool(_FOREIGN_RUN.search(raw))


def _is_in(encoding: str, raw: bytes) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _advice(raw: bytes, caps: Caps) -> str:
    if not caps.takes_encoding:
        return "If the file is in another encoding, save it as UTF-8."
    possible = [flags("encoding", name) for name in _OTHER_ENCODINGS if _is_in(name, raw)]
    return (
        f"If the file is in another encoding, name it, perhaps {' or '.join(possible[:4])} "
        "(`encoding` in a config)."
    )
