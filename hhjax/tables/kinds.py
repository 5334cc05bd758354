"""Each kind of data, from one group's rows of parsed columns."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hhjax.errors import InputError
from hhjax.fitting import LARGEST_HOUSEHOLD
from hhjax.fitting.data import MISSING, Household, People, Series, Survey, tabulate
from hhjax.tables import caps
from hhjax.tables.column import shown
from hhjax.tables.table import Table

_NO_RESULTS = "no row holds a result, so there is nothing to fit."


class Rows(NamedTuple):
    """Some rows of a table, by position, and the values of its whole columns."""

    table: Table
    positions: list[int]
    columns: dict[str, list[Any]]
    warn: Callable[[str], None]

    def values(self, role: str) -> list[Any]:
        column = self.columns[role]
        return [column[row] for row in self.positions]

    def listed(self, rows: list[int]) -> str:
        numbers = ", ".join(str(self.table.numbers[row]) for row in rows[:5])
        more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        return f"row{'s' * (len(rows) > 1)} {numbers}{more}"


def survey(rows: Rows) -> Survey:
    tested = "tested" if "tested" in rows.columns else "size"
    _at_most(rows, tested, "size")
    _at_most(rows, "infected", tested)
    cells = list(
        zip(rows.values("size"), rows.values(tested), rows.values("infected"), strict=True)
    )
    weights = [1] * len(cells)
    if "households" in rows.columns:
        weights = rows.values("households")
        first = dict(zip(reversed(cells), reversed(rows.positions), strict=True))
        repeats = [row for row, c in zip(rows.positions, cells, strict=True) if first[c] != row]
        if repeats:
            rows.warn(
                f"The size and counts of an earlier row come again in {rows.listed(repeats)}. "
                "Their households are added up."
            )
    data = tabulate((*cell, weight) for cell, weight in zip(cells, weights, strict=True))
    if not data.tested.any():
        raise InputError(_NO_RESULTS)
    return data


def series(rows: Rows) -> Series:
    _at_most(rows, "positive", "tested")
    size = _one_size(rows, rows.positions, "A series has one household size")
    seen: dict[float, int] = {}
    for row, time in zip(rows.positions, rows.values("time"), strict=True):
        if time is None:
            raise rows.table.error(row, "the time is missing. Fill it in, or delete the row.")
        if seen.setdefault(time, row) != row:
            raise rows.table.error(
                row,
                f"its time is also that of {rows.listed([seen[time]])}. Add separate samples up "
                "in one row, or fit them apart with `--group-by COLUMN`.",
            )
    order = np.argsort(rows.values("time"))
    time, tested, positive = (np.array(rows.values(r)) for r in ("time", "tested", "positive"))
    if not 2 <= np.count_nonzero(tested) <= len(time) <= caps.SERIES_TIMES:
        raise InputError(
            f"a series needs results at 2 to {caps.SERIES_TIMES:,} times, and this has "
            f"{np.count_nonzero(tested):,} in {len(time):,} rows."
        )
    return Series(size, time[order], tested[order], positive[order])


def people(rows: Rows) -> People:
    members = defaultdict(list)
    for row, name in zip(rows.positions, rows.values("household"), strict=True):
        members[name].append(row)
    repeats: list[int] = []
    households = tuple(_household(rows, name, members[name], repeats) for name in sorted(members))
    if repeats:
        advice = "" if "time" in rows.columns else " If they are later visits, add a time column."
        rows.warn(
            f"Exact repeats of an earlier test count once: {rows.listed(sorted(repeats))}.{advice}"
        )
    untested = [
        members[household.name][0] for household in households if not household.results.size
    ]
    if len(untested) == len(households):
        raise InputError(_NO_RESULTS)
    if untested:
        rows.warn(
            "A household with no result counts only in the mix of sizes: see "
            f"{rows.listed(sorted(untested))}. Delete any row of totals."
        )
    return People(households)


def _household(rows: Rows, name: str, own: list[int], repeats: list[int]) -> Household:
    persons = sorted({rows.columns["person"][row] for row in own})
    size = len(persons)
    if "size" in rows.columns:
        size = _one_size(rows, own, f"Household {shown(name)} needs one size")
    if len(persons) > min(size, LARGEST_HOUSEHOLD):
        bound = (
            f"its size is {size}" if size < len(persons) else f"{LARGEST_HOUSEHOLD} is the limit"
        )
        raise rows.table.error(
            own[0],
            f"household {shown(name)} lists {len(persons)} people, but {bound}. "
            "Check the size, and that no other household has this name.",
        )
    tests = _tests(rows, own, repeats)
    visits = {time: visit for visit, time in enumerate(sorted({time for time, _ in tests}))}
    if len(visits) > caps.VISITS:
        raise rows.table.error(
            own[0],
            f"household {shown(name)} has more than the limit of {caps.VISITS:,} test times. "
            "Round the times, or keep fewer visits.",
        )
    results = np.full((len(visits), len(persons)), MISSING, dtype=np.int8)
    for (time, person), row in tests.items():
        results[visits[time], persons.index(person)] = rows.columns["result"][row]
    times = np.array(list(visits), dtype=float)
    return Household(name, size, times - times[:1].sum(), results)


def _tests(rows: Rows, own: list[int], repeats: list[int]) -> dict[tuple[float, str], int]:
    """The row of each test that has a result, by time and person."""
    result, person, times = rows.columns["result"], rows.columns["person"], rows.columns.get("time")
    tests: dict[tuple[float, str], int] = {}
    for row in own:
        if result[row] == MISSING:
            continue
        time = times[row] if times else 0.0
        if time is None:
            raise rows.table.error(row, "it has a result but no time. Fill the time in.")
        earlier = tests.setdefault((time, person[row]), row)
        if result[earlier] != result[row]:
            remedy = "" if times else ", or name the column of times with `--column time=HEADER`"
            raise rows.table.error(
                row,
                f"its result contradicts {rows.listed([earlier])}, which is for the same person "
                f"at the same time. Delete one of them{remedy}.",
            )
        if earlier != row:
            repeats.append(row)
    return tests


def _one_size(rows: Rows, own: list[int], rule: str) -> int:
    size = rows.columns["size"]
    stated = [row for row in own if size[row] != MISSING]
    if not stated:
        raise rows.table.error(own[0], f"the size is missing. {rule}: fill it in.")
    for row in stated:
        if size[row] != size[stated[0]]:
            raise rows.table.error(
                row,
                f"the size is {size[row]}, but it is {size[stated[0]]} in "
                f"{rows.listed(stated[:1])}. {rule}: correct one of them.",
            )
    return size[stated[0]]


def _at_most(rows: Rows, part: str, whole: str) -> None:
    for row, some, total in zip(rows.positions, rows.values(part), rows.values(whole), strict=True):
        if some > total:
            headers = rows.table.headers
            raise rows.table.error(
                row,
                f"{shown(headers[part])} is {some}, more than {shown(headers[whole])}, which is "
                f"{total}. Correct one of them.",
            )
