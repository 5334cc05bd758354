"""Users' text in and out: decoding files, and keeping text as text on a terminal or in a CSV."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5\xd0\xd1][\x80-\xbf]")


class MixedEncodings(ValueError):
    """Read as Windows-1252, the UTF-8 part of this file would spell its names wrongly."""

    def __init__(self, line: int) -> None:
        super().__init__(
            "it holds a byte that is not UTF-8, though other text in the file is. Retype it, and "
            "save the file as UTF-8."
        )
        self.line = line


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Text with Unix line ends, from the encoding, or else UTF-8, -16, -32 or Windows-1252.

    Raises `MixedEncodings` or `UnicodeDecodeError`.
    """
    text = raw.decode(encoding) if encoding else _in_evident_encoding(raw)
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _in_evident_encoding(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 4 * raw[:200].count(0) > len(raw[:200]):
        odd_is_zero = raw[1:200:2].count(0) > raw[0:200:2].count(0)
        encoding = "utf-16-le" if odd_is_zero else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if b"\0" in raw:
            raise
        if encoding or _UTF8_LETTER.search(raw):
            raise MixedEncodings(error.object.count(b"\n", 0, error.start) + 1) from None
        return raw.decode("cp1252")


def printable(text: str) -> str:
    """The text with control characters spelt out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def first_few(names: Sequence[str], most: int) -> str:
    return ", ".join([*names[:most], "..."] if len(names) > most else names)


def spreadsheet_safe(text: str) -> str:
    """The text, behind an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
