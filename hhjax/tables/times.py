"""A column of times: plain numbers, or dates, which become days since the earliest."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from hhjax import limits
from hhjax.errors import SettingError
from hhjax.tables import months
from hhjax.tables.cells import decimal_reader, is_blank, to_number
from hhjax.tables.column import shown
from hhjax.tables.flags import flags
from hhjax.tables.table import DataTable

_CLOCK = re.compile(r",?[ T](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$", re.IGNORECASE)
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
# Two-digit years between dashes are left out: 18-04-11 could also start with its year.
_EITHER_ORDER = re.compile(r"\d\d?([/.]) ?\d\d?\1 ?(\d\d|\d{4})\b|\d\d?-\d\d?-\d{4}\b")
# As pandas writes a difference of dates.
_DURATION = re.compile(r"-?\d{1,9} days?(,? \+?([01]?\d|2[0-3])(:[0-5]\d){2}(\.\d+)?)?", re.ASCII)
_PLAIN_FORMATS = (
    *("%Y %m %d", "%d %b %Y", "%d %b %y", "%d %B %Y", "%d %B %y"),
    *("%b %d %Y", "%b %d %y", "%B %d %Y", "%Y %b %d"),
)
_FORMATS = {"day_first": ("%d %m %Y", "%d %m %y"), "month_first": ("%m %d %Y", "%m %d %y")}
_EXAMPLES = "Write a number, a month such as 2018-04, or a date such as 2018-04-11 or 11-Apr-18."


class TimeColumn(NamedTuple):
    values: list[float | None]
    are_dates: bool
    origin: float = 0.0  # for dates, the earliest, in days from 1970-01-01


def times(table: DataTable, date_order: str | None, warn: Callable[[str], None]) -> TimeColumn:
    """The time of each row, or None where it is blank."""
    cells = [cell for cell in table.cells["time"].texts if not is_blank(cell)]
    either_order = [cell for cell in cells if _EITHER_ORDER.match(cell)]
    if date_order and not either_order:
        raise SettingError(
            "fit.date_order", "has no effect, as no time is written like 11/04/2018. Remove it."
        )
    are_months = bool(cells) and months.are_months(table, cells, warn)
    are_compact = 2 * sum(bool(_COMPACT.fullmatch(cell)) for cell in cells) > len(cells)
    are_numbers = not cells or to_number(cells[0]) is not None or _DURATION.fullmatch(cells[0])
    if are_numbers and not are_months and not are_compact:
        return TimeColumn(_numbers(table, cells), are_dates=False)
    order = date_order or _evident_order(table, either_order)

    def parse(cell: str) -> datetime | None:
        date = months.month(cell) if are_months else _date(cell, order)
        if date is None and not is_blank(cell):
            if are_months:
                raise ValueError("not a month like the other times. Write it as in 2018-12.")
            if months.month(cell):
                raise ValueError("a month among days. Give its day, or use months throughout.")
            if _EITHER_ORDER.match(cell):
                raise ValueError(f"not a date with the {order.replace('_', ' ')}. Correct it.")
            if to_number(cell) is not None:
                raise ValueError("a number among dates. Use one or the other throughout.")
            raise ValueError(f"not a time. {_EXAMPLES}{_other_ways(cell, cells)}")
        return date

    dates = table.parse("time", parse)
    first = min(filter(None, dates))
    return TimeColumn(
        [(d - first) / timedelta(days=1) if d else None for d in dates],
        are_dates=True,
        origin=first.timestamp() / 86_400,
    )


def _other_ways(cell: str, cells: list[str]) -> str:
    ways = f" If it marks a missing time, give {flags('code', f'missing={cell}')}."
    if len(cells) <= 24:
        visits = flags("visit", *(f"{name}=TIME" for name in cells))
        ways += f" If these are names of visits, give each its time: {visits}."
    return ways


def _numbers(table: DataTable, cells: list[str]) -> list[float | None]:
    decimal = decimal_reader(table, "time")

    def parse(cell: str) -> float | None:
        if is_blank(cell):
            return None
        number = _days(cell) if _DURATION.fullmatch(cell) else decimal(cell)
        if number is None:
            raise ValueError(
                "not a number like the times above it. Use numbers or dates alone."
                + _other_ways(cell, cells)
            )
        if abs(number) > limits.TIME:
            raise ValueError(f"beyond the limit of {limits.TIME:g}. Use a longer unit of time.")
        return number

    return table.parse("time", parse)


def _days(duration: str) -> float:
    return float(duration.split()[0]) + _time_of_day(duration.replace("+", "")) / timedelta(days=1)


def _evident_order(table: DataTable, cells: list[str]) -> str:
    """The order of day and month under which more of the dates exist."""
    days, months = ([_date(cell, order) for cell in cells] for order in _FORMATS)
    if days != months and None not in days + months:
        cell = next(cell for cell, a, b in zip(cells, days, months, strict=True) if a != b)
        raise table.error(
            table.cells["time"].first_row(cell),
            f"the date {shown(cell)} is ambiguous, and no other shows whether the day or the month "
            "comes first. Give `--date-order day_first` or `--date-order month_first` "
            "(`date_order` in a config).",
        )
    return "day_first" if days.count(None) <= months.count(None) else "month_first"


def _date(cell: str, order: str) -> datetime | None:
    if len(cell) > 50:
        return None
    try:
        date = datetime.fromisoformat(cell)
        return date if date.tzinfo else date.replace(tzinfo=UTC)
    except ValueError:
        pass
    words = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _CLOCK.sub("", cell).lower())
    words = " ".join(re.findall(r"\d+|[a-z]+|[^-/., ]", words)).replace("sept ", "sep ")
    for layout in _FORMATS[order] if _EITHER_ORDER.match(cell) else _PLAIN_FORMATS:
        try:
            return datetime.strptime(words, layout).replace(tzinfo=UTC) + _time_of_day(cell)
        except (ValueError, OverflowError):
            continue
    return None


def _time_of_day(cell: str) -> timedelta:
    clock = _CLOCK.search(cell)
    if not clock:
        return timedelta()
    hours, minutes, seconds = (float(part or 0) for part in clock.groups()[:3])
    if hours > (12 if clock[4] else 24) or max(minutes, seconds) >= 60:
        raise ValueError(cell)
    if clock[4]:
        hours = hours % 12 + 12 * (clock[4].lower() == "pm")
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)
