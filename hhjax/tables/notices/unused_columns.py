"""Unused columns that seem to hold an optional role, whose absence the fit would take on trust."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from hhjax.errors import InputError
from hhjax.tables import cells
from hhjax.tables.column import Column, combined, distinct_in, shown
from hhjax.tables.flags import flags
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import GROUP, OPTIONAL, hints_at, likeliest_first

_ASSUMED = {
    "households": "each row is a household",
    "tested": "every member was tested",
    "time": "all tests were on one day",
    "size": "each household has only the people listed",
}


def unused_column_warnings(table: DataTable, visits: list[str]) -> list[str]:
    """`visits` are the headers of a file with a column for each."""
    absent = [role for role in OPTIONAL[table.kind] if role not in table.cells]
    stems = {_stem(header) for header in visits} - {""}
    likeliest_time = likeliest_first(table.unused, "time")[:1]
    warnings = []
    for header, column in table.others():
        roles = [r for r in absent if r in ("households", "tested") and hints_at(header, r)]
        if "time" in absent and header in likeliest_time:
            roles.append("time")
        if table.kind == "people" and "size" in absent and is_like_a_size(table, header, column):
            roles = ["size"]
        for role in roles:
            warnings.append(_warning(header, role, f"{role}={header}"))
        if not roles and "tested" in absent and is_like_a_size(table, header, column):
            choice = f"size={header}", f"tested={table.headers['size']}"
            warnings.append(_warning(header, "size", *choice))
        if _stem(header) in stems:
            warnings.append(
                f"The column {shown(header)} is not used. If it holds a visit's results, add "
                f"{flags('visit', f'{header}=TIME')} (`visits` in a config)."
            )
        if _is_the_year(table, header, column):
            warnings.append(
                f"The column {shown(header)} is not used, so {shown(table.headers['time'])} is "
                "taken to run on from year to year. If it starts again, write it as 2018-12."
            )
    return warnings


def _warning(header: str, role: str, *choices: str) -> str:
    return (
        f"The column {shown(header)} is not used, so the fit assumes that {_ASSUMED[role]}. "
        f"If it holds `{role}`, give {flags('column', *choices)} (`columns` in a config)."
    )


def _stem(header: str) -> str:
    return re.sub(r"\d+", "0", header.casefold())


def _is_the_year(table: DataTable, header: str, column: Column) -> bool:
    if "time" not in table.cells or not re.fullmatch(r"year|yr", header, re.IGNORECASE):
        return False
    time = cells.numbers(table.cells["time"])
    year = cells.numbers(column)
    known = np.isfinite(time) & np.isfinite(year)
    if not known.any() or time[known].min() < 1 or time[known].max() > 53:
        return False
    return bool((np.diff(time[known][np.lexsort((time[known], year[known]))]) < 0).any())


def households_of(table: DataTable) -> np.ndarray:
    """Each row's household. In a survey, each row is one."""
    if table.kind != "people":
        return np.arange(len(table.numbers))
    return combined(
        *(table.cells[role].codes for role in ("household", GROUP) if role in table.cells)
    )


def is_like_a_size(table: DataTable, header: str, column: Column) -> bool:
    """A small whole number, one for each household, and seldom below the number listed."""
    values = cells.numbers(column)
    known = (values % 1 == 0) & (values >= 0)
    if not known.any() or known.sum() < 0.9 * (~column.where(cells.is_blank)).sum():
        return False
    home = households_of(table)
    if table.kind == "people":
        listed = distinct_in(home, table.cells["person"].codes)
    else:
        listed = cells.numbers(table.cells["size"])
    low, high = np.full(len(listed), np.inf), np.full(len(listed), -np.inf)
    np.minimum.at(low, home[known], values[known])
    np.maximum.at(high, home[known], values[known])
    stated = np.isfinite(high) & np.isfinite(listed)
    low = low[stated]
    high = high[stated]
    listed = listed[stated]
    if not (high > listed).any():
        return False
    steady = np.mean(low == high)
    enough = np.mean(high >= listed)
    if hints_at(header, "size"):
        return bool(steady >= 0.5 and enough >= 0.5)
    if any(hints_at(header, what) for what in ("site", "trait", "occasion")):
        return False
    if steady < 0.9 or enough < 0.8 or len(high) < 5 or np.ptp(high) == 0:
        return False
    small = high <= 3 * listed + 8
    if small.mean() < 0.9 or np.ptp(high[small]) == 0:
        return False
    if np.ptp(listed[small]) > 0:
        link = np.corrcoef(high[small], listed[small])[0, 1]
        if link > max(0.3, min(0.8, 3 / np.sqrt(small.sum()))):
            return True
    is_near = high.min() <= listed.max() + 3  # unlike the codes 11, 12 and 13
    is_a_serial_number = len(np.unique(high)) == len(high)
    return table.kind == "people" and enough == 1 and is_near and not is_a_serial_number


def check_one_visit(table: DataTable, warn: Callable[[str], None]) -> None:
    """For a table with no column of persons, where each row is taken for another person."""
    home = households_of(table)
    candidates = sorted(_naming_repeats(table, home))
    clocks = [
        column for header, column in table.others() if candidates and hints_at(header, "time")
    ]
    clocks += [table.cells["time"]] if "time" in table.cells else []
    header = candidates[0][1] if candidates else next(iter(table.unused), "HEADER")
    choice = flags("column", f"person={header}")
    for column in clocks:
        timed = ~column.where(cells.is_blank)
        if (distinct_in(home[timed], column.codes[timed]) > 1).any():
            raise InputError(
                "no column says who is who, and households have several times, so the rows may not "
                f"be different people. Name the column of persons, perhaps {choice}."
            )
    if candidates:
        warn(
            f"Each row is taken for another person, though {shown(header)} has repeats within "
            f"households. If it names the persons, give {choice} (`columns` in a config)."
        )


def _naming_repeats(table: DataTable, home: np.ndarray) -> Iterator[tuple[bool, str]]:
    """Columns that seem to name people who have several rows, with False for the likelier."""
    for header, column in table.others():
        if column.where(cells.is_blank).mean() > 0.1:
            continue
        rows = np.bincount(combined(home, column.codes))
        is_named = hints_at(header, "person")
        is_nested = len(rows) == len(column.texts)
        repeats = np.mean(rows > 1)
        if len(rows) > home.max() + 1 and (
            repeats > 0.1 if is_named else is_nested and repeats > 0.5
        ):
            yield not is_named, header
