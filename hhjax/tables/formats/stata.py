"""Stata files, with each value's label in its place."""

import io
import re
from typing import Any

import pandas as pd

from hhjax.errors import SettingError
from hhjax.tables.caps import Caps
from hhjax.tables.formats.frames import FrameSource
from hhjax.tables.formats.source import Source, library_errors
from hhjax.tables.formats.value_labels import with_labels

MARK = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_IN_UTF8 = re.compile(rb"<stata_dta><header><release>(?!117)")

_Labels = dict[str, dict[Any, str]]  # by header, then by value


def sources(raw: bytes, caps: Caps, encoding: str | None) -> list[Source]:
    if encoding and _IN_UTF8.match(raw):
        raise SettingError("fit.encoding", "has no effect, as this Stata file is UTF-8. Remove it.")
    frame, labels = _read(raw)
    caps.check(*frame.shape)
    if encoding:
        frame, labels = _recoded(frame, labels, encoding)
    value_labels = {}
    for header, own in labels.items():
        frame[header], value_labels[header] = with_labels(frame[header], own)
    source = FrameSource(frame.set_axis(range(1, len(frame) + 1)), caps)
    source.value_labels = value_labels
    return [source]


def _read(raw: bytes) -> tuple[pd.DataFrame, _Labels]:
    """pandas would refuse to apply a label that two values share."""
    with library_errors("Stata"), pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        names = reader._lbllist  # nothing public says which set of labels a column has
    return frame, {
        header: sets[name]
        for header, name in zip(frame, names, strict=True)
        if name in sets and frame[header].dtype.kind in "iuf"
    }


def _recoded(frame: pd.DataFrame, labels: _Labels, encoding: str) -> tuple[pd.DataFrame, _Labels]:
    """Files from before Stata 14 do not state their encoding, and pandas takes it for Latin-1."""

    def recode(cell: Any) -> Any:
        return cell.encode("latin-1").decode(encoding) if isinstance(cell, str) else cell

    try:
        texts = {name: frame[name].map(recode) for name in frame if frame[name].dtype.kind == "O"}
        labels = {
            recode(header): {value: recode(label) for value, label in own.items()}
            for header, own in labels.items()
        }
        return frame.assign(**texts).rename(columns=recode), labels
    except UnicodeError:
        raise SettingError(
            "fit.encoding", f"the file's text is not in {encoding}. Name its encoding."
        ) from None
