"""The data frames in an R file, with factors as their levels and dates as dates."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hhjax.errors import InputError
from hhjax.tables.caps import SHEETS, Caps
from hhjax.tables.formats.frames import Frame, stored_numbers
from hhjax.tables.formats.source import Source, library_errors, text_of

MARK = re.compile(rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n")


def sources(raw: bytes, caps: Caps, encoding: str | None) -> list[Source]:
    import rdata

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").array,
        "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s").array,
        "factor": _factor,
        "ordered": _factor,
        "yearmon": _months,
        "integer64": _long_integers,
        "haven_labelled": _labelled,
    }
    with library_errors("R"):
        content = rdata.conversion.convert(
            rdata.parser.parse_data(raw),
            classes,
            default_encoding=encoding,
            force_default_encoding=bool(encoding),
        )
    frames = list(_frames(content, ""))
    if not 0 < len(frames) <= SHEETS:
        raise InputError(
            f"the file holds {len(frames)} data frames, not 1 to {SHEETS}. Save the one to use "
            "with `saveRDS(as.data.frame(x), ...)`."
        )
    return [_source(frame, caps, name) for name, frame in frames]


def _frames(content: Any, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(content, pd.DataFrame):
        yield name, content
    elif isinstance(content, dict | list) and name.count("$") < 3:
        for key, item in content.items() if isinstance(content, dict) else enumerate(content, 1):
            yield from _frames(item, f"{name}${key}" if name else str(key))


class _Label(str):
    """A value's label, which remembers the value."""

    number: Any


def _source(frame: pd.DataFrame, caps: Caps, name: str) -> Source:
    source = Frame(frame, caps, name or None)
    source.stored = {
        str(header): stored_numbers(cells, cells.map(lambda cell: getattr(cell, "number", cell)))
        for header, cells in frame.items()
        if isinstance(cells.dtype, pd.CategoricalDtype)
    }
    return source


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """rdata writes a missing value as the code 0, and would read that as the last level."""
    levels = [None, *attributes["levels"].tolist()]
    return pd.Categorical([levels[code] for code in np.ma.filled(codes, 0).clip(0).tolist()])


def _months(years: Any, _: Any) -> pd.Categorical:
    months = np.round(12 * _floats(years))
    return pd.Categorical([f"{m // 12:.0f}-{m % 12 + 1:02.0f}" if m == m else None for m in months])


def _long_integers(bits: Any, _: Any) -> Any:
    values = np.asarray(bits, float).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """A column that came from Stata or SPSS. Its `labels` are a vector of values, with names."""
    named: Any = attributes.get("labels")
    if not getattr(named, "coords", None):
        return values
    texts = list(map(str, named[named.dims[0]].values))
    if len(set(texts)) < len(texts):
        return values
    labels = {}
    for text, number in zip(texts, named.values.tolist(), strict=True):
        labels[number] = _Label(text)
        labels[number].number = number
    cells = [None if pd.isna(v) else labels.get(v, text_of(v)) for v in values.tolist()]
    levels = pd.Index(list(dict.fromkeys(filter(None, cells))), dtype=object)
    return pd.Categorical(cells, levels)
