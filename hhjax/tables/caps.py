"""The largest tables that are read. docs/data.md lists them for users."""

from typing import NamedTuple

from hhjax.errors import InputError

FILE_BYTES = 20_000_000
UNPACKED_BYTES = 100_000_000  # of an xlsx or R file
ROWS = 1_000_000
COLUMNS = 1_000
CELLS = 20_000_000
SHEETS = 100
ROWS_ABOVE_HEADER = 50
GROUPS = 200
CLASSES = 20  # of one column that has an effect
EFFECTS = 40
SERIES_TIMES = 10_000
VISITS = 1_000  # to one household

NETWORK_HOUSEHOLDS = 10_000_000
LINKS = 30_000_000  # as given, so one that is given both ways counts twice


class Caps(NamedTuple):
    """The limits on one use of tables, and what to do beyond them."""

    file_bytes: int
    rows: int
    cells: int
    remedy: str
    takes_encoding: bool = False

    def check(self, rows: int, columns: int) -> None:
        for count, limit, what in (
            (rows, self.rows, "rows"),
            (columns, COLUMNS, "columns"),
            (rows * columns, self.cells, "cells"),
        ):
            if count > limit:
                raise InputError(
                    f"the table has more than the limit of {limit:,} {what}. {self.remedy}"
                )


FIT = Caps(
    FILE_BYTES, ROWS, CELLS, "Remove what the fit does not use, or give a frequency table.", True
)
NETWORK = Caps(1_000_000_000, LINKS, 10 * LINKS, "Give each link once, and remove other columns.")
