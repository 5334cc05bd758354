"""DataFrames, read a column at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hhjax.errors import InputError
from hhjax.tables.caps import Caps
from hhjax.tables.column import Column, merged, text_of, trim, trimmed
from hhjax.tables.formats.source import Body, Row, Source


class FrameSource(Source):
    """Rows are known by their index labels, and a named index counts as a column."""

    def __init__(self, frame: Any, caps: Caps, sheet: str | None = None) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"expected a path or a DataFrame, not {type(frame).__name__}.")
        caps.check(*frame.shape)
        self.caps = caps
        self.sheet = sheet
        self._labels = frame.index.to_numpy()
        named = [name for name in frame.index.names if name is not None and name not in frame]
        self._frame = frame.reset_index(level=named) if named else frame

    def rows(self) -> Iterator[Row]:
        yield "header", [str(name) for name in self._frame.columns]
        for row, label in enumerate(self._labels):
            cells = self._frame.iloc[row]
            yield label, [text_of(cell) for cell in cells.astype(object).where(cells.notna(), None)]

    def categories(self, position: int) -> list[str]:
        declared = getattr(self._frame.dtypes.iloc[position], "categories", ())
        return [trim(text_of(value)) for value in declared]

    def body(self, header: int, width: int, positions: list[int]) -> Body:
        frame = self._frame.iloc[header:]
        labels = self._labels[header:]
        columns = [_column(frame.iloc[:, position]) for position in positions]
        filled = np.any([column.where(bool) for column in columns], axis=0)
        if filled.all():
            return labels, columns
        rest = frame[~filled]
        filled[~filled] = np.any([_column(rest.iloc[:, i]).where(bool) for i in range(width)], 0)
        return labels[filled], [column.take(filled) for column in columns]


def _column(cells: pd.Series) -> Column:
    try:
        codes, values = pd.factorize(cells)
    except TypeError:  # a cell that holds a list
        codes, values = pd.factorize(cells.map(str))
    texts = list(map(text_of, values.tolist()))
    if cells.dtype.kind in "iuf" and codes.min(initial=0) == 0:
        return trimmed(texts, codes)
    return merged([*map(trim, texts), ""], codes)  # as the code of a missing cell is -1
