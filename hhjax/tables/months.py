"""Times that are months, and dates that would pass for plain numbers."""

import calendar
import re
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import pairwise

from hhjax.tables.column import shown
from hhjax.tables.table import DataTable

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_GAP = r"(?:[-/.,] ?| |)"
_COMPACT = rf"{_YEAR}(?P<month>0[1-9]|1[0-2])(?:\.0)?"
# A spreadsheet takes 1.2020 for a number, and drops its last 0.
_DOTTED = rf"{_MONTH}\.(?P<year>(?:19|20)\d\d?)"
_SHORT = rf"{_NAME}(?:[-/ ]| ?')?(?P<year>\d\d)"
_SPELLINGS = [
    re.compile(spelling, re.ASCII)
    for spelling in (
        *(rf"{_YEAR}(?:[-/_ ]|[- ]?m|年){_MONTH}月?", rf"{_MONTH}[-/ ]{_YEAR}"),
        *(rf"{_NAME}{_GAP}{_YEAR}", rf"{_YEAR}{_GAP}{_NAME}", _COMPACT, _DOTTED, _SHORT),
    )
]
_NAMES = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_DAY = r"(0[1-9]|[12]\d|3[01])"
_TWO = r"(0[1-9]|1[0-2])"
_REMEDY = (
    "Write months as 2018-12 and days as 2018-12-31. If these are plain numbers, count them from "
    "the first."
)


def month(cell: str) -> datetime | None:
    """The first day of the month that the cell spells."""
    for spelling in _SPELLINGS if len(cell) < 30 else ():
        if found := spelling.fullmatch(cell.lower()):
            name = found["month"]
            year = found["year"]
            named = (i for i, full in enumerate(_NAMES, 1) if full.startswith(name))
            if number := int(name) if name.isdigit() else next(named, 0):
                century = "" if len(year) > 2 else "20" if year < "69" else "19"
                return datetime(int((century + year).ljust(4, "0")), number, 1, tzinfo=UTC)
    return None


def _are_days_in_digits(cells: list[str]) -> bool:
    """But for 20181231, which has one reading. A number loses the 0 that it starts with."""
    width = max(map(len, cells))
    layouts = [rf"\d\d{_TWO}{_DAY}", rf"{_YEAR}{_TWO}{_DAY}[0-2]\d[0-5]\d"]
    layouts += [rf"{order}(19|20)?\d\d" for order in (_DAY + _TWO, _TWO + _DAY)]
    if all(re.fullmatch(_YEAR + _TWO + _DAY, cell) for cell in cells):
        return False
    padded = [f"0{cell}" if len(cell) == width - 1 else cell for cell in cells]
    return any(all(re.fullmatch(layout, cell) for cell in padded) for layout in layouts)


def are_months(table: DataTable, cells: list[str], warn: Callable[[str], None]) -> bool:
    """Whether the column is of months. Raises InputError if its digits are ambiguous."""

    def every(pattern: str) -> bool:
        return all(re.fullmatch(pattern, cell.lower()) for cell in cells)

    def doubt(reading: str, is_grave: bool = True) -> bool:
        if is_grave:
            raise table.refusal("time", cells[0], f"which may be {reading}. {_REMEDY}")
        warn(
            f"Times such as {shown(cells[0])} are read as plain numbers, but may be "
            f"{reading}. {_REMEDY}"
        )
        return False

    months = [found for cell in cells if (found := month(cell))]
    several = len(cells) > 1
    if every(rf"{_YEAR}([0-4]\d|5[0-3])") and (
        len(months) < len(cells) or "week" in table.headers["time"].lower()
    ):
        return doubt("a year and a week, or a year and a month that is wrong", several)
    if every(_DOTTED):
        return several and any(len(cell.partition(".")[2]) == 4 for cell in cells)
    if every(_SHORT) and len(months) == len(cells):
        if any((b - a).days > 190 for a, b in pairwise(sorted(months))):
            doubt("a month and a year, or a month and a day")
        return True
    if every(_COMPACT) and every(rf"\d\d{_TWO}\d\d"):
        first = f"{calendar.month_name[months[0].month]} {months[0].year}"
        warn(
            f"Times are read as months, so {shown(cells[0])} is {first}. If they are days, "
            "write them as 2018-12-31."
        )
        return True
    if several and _are_days_in_digits(cells) and not every(_COMPACT):
        return doubt("a day, a month and a year in some order")
    if 2 * sum(not re.fullmatch(_DOTTED, cell) for cell in cells if month(cell)) > len(cells):
        return True
    if several and every(rf"{_YEAR}[.,]{_MONTH}"):
        return doubt("a year and a month, or a year with decimals", not every(r"\d+[.,]\d"))
    if every(rf"{_MONTH}(19[5-9]|20[0-4])\d") and len({cell[:-4] for cell in cells}) > 1:
        return doubt("a month and a year")
    if every(rf"\d\d{_TWO}") and len({cell[:2] for cell in cells}) > 1:
        return doubt("a year and a month", len(cells) > 2)
    return False
