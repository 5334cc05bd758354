"""The columns of delimited text with no quotation marks and only full rows, cut by NumPy.

A cell's bytes are compared as whole numbers, eight at a time. Looking each cell up as a string
waits on memory, and takes most of the time for a large network.
"""

import numpy as np
import pandas as pd

from hhjax.tables.column import Collector, Column, combined, first_rows, trimmed

_LONGEST = 64  # bytes of a cell that is compared as numbers
_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def columns(lines: bytes, delimiter: str, width: int, positions: list[int]) -> list[Column] | None:
    """None unless every line has `width` cells and a line end. No byte may be 0."""
    if not lines or lines.count(delimiter.encode()) != (width - 1) * lines.count(b"\n"):
        return None
    data = np.frombuffer(lines, np.uint8)
    ends = np.flatnonzero((data == ord(delimiter)) | (data == ord("\n")))
    if (data[ends[width - 1 :: width]] != ord("\n")).any():
        return None
    padded = lines + bytes(_LONGEST + 8)
    before = [np.r_[-1, ends[width - 1 : -1 : width]], *(ends[i::width] for i in range(width - 1))]
    return [_column(padded, before[i] + 1, ends[i::width]) for i in positions]


def _column(padded: bytes, starts: np.ndarray, ends: np.ndarray) -> Column:
    lengths = ends - starts
    if lengths.max() > _LONGEST:
        collector = Collector()
        collector.add(_cells(padded, starts, ends))
        return collector.column()
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    parts = [
        pd.factorize(words[starts + offset] & _MASKS[(lengths - offset).clip(0, 8)])[0]
        for offset in range(0, max(lengths.max(), 1), 8)
    ]
    codes = (parts[0] if len(parts) == 1 else combined(*parts)).astype(np.int32)
    first = first_rows(codes)
    return trimmed(_cells(padded, starts[first], ends[first]), codes)


def _cells(padded: bytes, starts: np.ndarray, ends: np.ndarray) -> list[str]:
    return [padded[start:end].decode() for start, end in zip(starts.data, ends.data, strict=True)]
