"""Stata files, with each value's label in its place."""

import io
import re
from contextlib import suppress
from typing import Any

import pandas as pd

from hhjax.errors import SettingError
from hhjax.tables.caps import Caps
from hhjax.tables.formats.frames import Frame, stored_numbers
from hhjax.tables.formats.source import Source, library_errors

MARK = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_IN_UTF8 = re.compile(rb"<stata_dta><header><release>(?!117)")


def sources(raw: bytes, caps: Caps, encoding: str | None) -> list[Source]:
    if encoding and _IN_UTF8.match(raw):
        raise SettingError("fit.encoding", "has no effect, as this Stata file is UTF-8. Remove it.")
    with library_errors("Stata"):
        numbers = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        caps.check(*numbers.shape)
        frame = _labelled(raw, numbers)
    if encoding:
        frame = _recoded(frame, encoding)
    source = Frame(frame.set_axis(range(1, len(frame) + 1)), caps)
    source.stored = {
        name: stored_numbers(frame[name], numbers[original])
        for name, original in zip(frame, numbers, strict=True)
        if numbers[original].dtype.kind in "iuf" and frame[name].dtype.kind == "O"
    }
    return [source]


def _labelled(raw: bytes, numbers: pd.DataFrame) -> pd.DataFrame:
    with suppress(ValueError):
        return pd.read_stata(io.BytesIO(raw))
    # A column that gives two values one label, as two households of one surname, keeps its numbers.
    frame = numbers.copy()
    for name in numbers.select_dtypes("number"):
        with suppress(ValueError):
            frame[name] = pd.read_stata(io.BytesIO(raw), columns=[name])[name]
    return frame


def _recoded(frame: pd.DataFrame, encoding: str) -> pd.DataFrame:
    """Files from before Stata 14 do not state their encoding, and pandas takes it for Latin-1."""

    def recode(cell: Any) -> Any:
        return cell.encode("latin-1").decode(encoding) if isinstance(cell, str) else cell

    try:
        texts = {name: frame[name].map(recode) for name in frame if frame[name].dtype.kind == "O"}
        return frame.assign(**texts).rename(columns=recode)
    except UnicodeError:
        raise SettingError(
            "fit.encoding", f"the file's text is not in {encoding}. Name its encoding."
        ) from None
