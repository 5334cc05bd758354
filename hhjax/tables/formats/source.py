"""What every format gives: rows of text, and the columns under a header among them."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from operator import itemgetter
from types import MappingProxyType
from typing import Any

import numpy as np

from hhjax.errors import InputError
from hhjax.tables.caps import Caps
from hhjax.tables.column import Collector, Column, trim
from hhjax.tables.formats.value_labels import ValueLabels

Row = tuple[Any, Sequence[str]]
Body = tuple[np.ndarray, list[Column]]

_BLOCK = 512  # rows; more would live long enough to slow the garbage collector


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            yield
    except InputError:
        raise
    except Exception as error:  # the libraries pass on whatever a damaged file makes them raise
        raise InputError(
            f"this is not a sound {kind} file ({str(error)[:200]}). Save the table as CSV."
        ) from None


class Source:
    """One way to see the input as a table: a sheet, or the text cut at one delimiter."""

    caps: Caps
    delimiter: str | None = None
    sheet: str | None = None
    encoding_advice = ""  # for text that may have been decoded wrongly
    value_labels: Mapping[str, ValueLabels] = MappingProxyType({})  # by header
    unreadable: frozenset[str] = frozenset()  # the headers of columns that hold no plain values
    comments: Mapping[int, str] = MappingProxyType({})  # by the row's number

    def rows(self) -> Iterator[Row]:
        """Each row from the top, with the user's name for it."""
        raise NotImplementedError

    def categories(self, position: int) -> list[str]:
        """The classes of this column in their order, if the source declares them."""
        return []

    def rows_under(self, header: int) -> Iterator[Row]:
        """Those below the row at this position, but for comments."""
        rows = islice(self.rows(), header + 1, None)
        comments = self.comments
        return (row for row in rows if row[0] not in comments) if comments else rows

    def body(self, header: int, width: int, positions: list[int]) -> Body:
        """The names of the rows under the header that are not empty, and the columns asked for."""
        numbers = [np.empty(0, int)]
        collectors = [Collector() for _ in positions]
        rows = self._filled(header, width)
        total = 0
        while block := list(islice(rows, _BLOCK)):
            total += len(block)
            self.caps.check(total, len(positions))
            names, cells = zip(*block, strict=True)
            numbers.append(np.array(names))
            for collector, position in zip(collectors, positions, strict=True):
                collector.add(map(itemgetter(position), cells))
        return np.concatenate(numbers), [collector.column() for collector in collectors]

    def _filled(self, header: int, width: int) -> Iterator[Row]:
        for number, row in self.rows_under(header):
            if len(row) < width:
                if self.delimiter == " " and len(row) > 1:
                    raise InputError(
                        f"row {number}: it has {len(row)} cells, but the header has {width}, and "
                        "spaces do not show which is missing. Write NA in its place."
                    )
                row = [*row, *[""] * (width - len(row))]
            elif len(row) > width and self.delimiter and trim("".join(row[width:])):
                raise InputError(
                    f"row {number}: it has {len(row)} cells, but the header has {width}. "
                    f"Put quotation marks around any cell that holds {self.delimiter!r}."
                )
            if row[0].isalnum() or trim("".join(row)):
                yield number, row
