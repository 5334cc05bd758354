"""Text cut by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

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

# A spreadsheet's #N/A or #REF! is a cell, and starts no comment.
_COMMENT = re.compile(r"[ \t]*[#%](?!N/A|[A-Z/0]+[!?])")
_LIKE_A_NAME = re.compile(r"[ \t]*[#%]\w")
_COMMENT_AT_END = re.compile(r'\s[#%](\s[^"]*)?$')
_ATTRIBUTES_AT_END = re.compile(r'(?<= )\{[^"]*\}(?= *$)')  # as NetworkX writes them


@dataclass
class Delimited(Source):
    """Where spaces cut the text, so do tabs."""

    utf8: bytes = field(repr=False)  # as a StringIO would take four bytes for each character
    caps: Caps
    delimiter: str
    encoding_advice: str

    def lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self.utf8), encoding="utf-8", newline="\n")

    def line(self, number: int) -> str:
        return next(islice(self.lines(), number - 1, None))

    def rows(self) -> Iterator[Row]:
        """A comment is a row too, since it may be the header."""
        number = 1
        comments = self.comments

        def prepared() -> Iterator[str]:
            for index, line in enumerate(self.lines(), 1):
                if index == number and index in comments:
                    line = _as_a_row(line, self.delimiter)
                yield _cut_by_spaces(line) if self.delimiter == " " else line

        is_plain = self.delimiter != " " and not comments
        lines = self.lines() if is_plain else prepared()
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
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

    @cached_property
    def comments(self) -> dict[int, str]:  # type: ignore[override]
        marked = dict(self._marked_lines())
        like_names = {number for number, line in marked.items() if _LIKE_A_NAME.match(line)}
        if like_names and self._names_have_marks([marked[number] for number in like_names]):
            return {number: line for number, line in marked.items() if number not in like_names}
        return marked

    def _marked_lines(self) -> Iterator[tuple[int, str]]:
        last = max(self.utf8.rfind(b"#"), self.utf8.rfind(b"%"))
        count = self.utf8.count(b"\n", 0, last) + 1 if last >= 0 else 0
        for number, line in enumerate(islice(self.lines(), count), 1):
            if _COMMENT.match(line):
                yield number, line.strip()

    def _names_have_marks(self, lines: list[str]) -> bool:
        """Whether `#12` is a name: most rows start so, or it also stands in a later column."""
        cut = "[ \t]" if self.delimiter == " " else re.escape(self.delimiter)
        rows = [re.split(f"{cut} *", line) for line in lines]
        if sum(row[0][1:].isdigit() or len(row) > 1 for row in rows) > self.utf8.count(b"\n") / 2:
            return True
        later = re.findall(f"{cut} *([#%]\\w(?:(?!{cut}).)*)", self.utf8.decode())
        return not {row[0] for row in rows}.isdisjoint(later) or any(
            _LIKE_A_NAME.match(row[1]) for row in rows if len(row) > 1
        )

    def body(self, header: int, width: int, positions: list[int]) -> Body:
        has_comments = max(self.comments, default=0) > header + 1
        if self.delimiter != " " and b'"' not in self.utf8 and not has_comments:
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


def _as_a_row(comment: str, delimiter: str) -> str:
    if delimiter == " ":
        comment = re.sub(r"^[ \t]*[#%]+", "", comment)
    # A lone quotation mark would take in the lines below.
    return comment.replace('"', "") if comment.count('"') % 2 else comment


def _cut_by_spaces(line: str) -> str:
    line = line.replace("\t", " ").rstrip(" \n")
    if "#" in line or "%" in line:
        line = _COMMENT_AT_END.sub("", line).rstrip(" ")
    if line.endswith("}"):
        line = _ATTRIBUTES_AT_END.sub(r'"\g<0>"', line)
    return line + "\n"


def sources(raw: bytes, caps: Caps, encoding: str | None) -> list[Source]:
    text = _decoded(raw, caps, encoding).removesuffix("\x1a")  # an old end-of-file mark
    caps.check(text.count("\n") - 1, 1)
    advice = _advice(raw, caps) if encoding is None and _is_foreign(raw) else ""
    utf8 = text.rstrip("\n").encode(errors="replace") + b"\n"
    return [Delimited(utf8, caps, delimiter, advice) for delimiter in ",;\t| "]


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
