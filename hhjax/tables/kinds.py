"""Each kind of data, from one group's rows of parsed columns."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hhjax.errors import InputError, SettingError
from hhjax.likelihood import LARGEST_HOUSEHOLD
from hhjax.likelihood.data import MISSING, Household, PersonResults, Series, Survey, tabulate
from hhjax.tables import caps
from hhjax.tables.column import shown
from hhjax.tables.covariates import Covariates, through_time
from hhjax.tables.flags import flags
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import likeliest_first

Visit = tuple[float, int]  # a time, and 1 for second results at that time

_NO_RESULTS = "no row holds a result, so there is nothing to fit."


class Conflicts(NamedTuple):
    """Unlike results of one person at one time are "missing", or "both" count, or are refused."""

    rule: str
    rows: list[int]  # those found so far

    def account(self, table: DataTable, warn: Callable[[str], None]) -> None:
        if self.rule == "missing" and not self.rows:
            raise SettingError("fit.conflicts", "has no effect, as no results conflict. Remove it.")
        if self.rows:
            fate = (
                "are left out" if self.rule == "missing" else "all count, as the test is imperfect"
            )
            hint = (
                ""
                if "time" in table.cells
                else " If they are of different visits, name the column of times."
            )
            warn(
                f"{len(self.rows):,} results contradict another of the same person at the same "
                f"time, and {fate}: {table.listed(sorted(self.rows))}.{hint}"
            )


class Rows(NamedTuple):
    """Some rows of a table, by position, and the values of its whole columns."""

    table: DataTable
    positions: list[int]
    columns: dict[str, list[Any]]
    warn: Callable[[str], None]
    covariates: Covariates
    origin: float  # the time from which those in `columns` count
    conflicts: Conflicts

    def values(self, role: str) -> list[Any]:
        column = self.columns[role]
        return [column[row] for row in self.positions]


def survey(rows: Rows) -> Survey:
    tested = "tested" if "tested" in rows.columns else "size"
    _at_most(rows, tested, "size")
    _at_most(rows, "infected", tested)
    counts = map(rows.values, ("size", tested, "infected"))
    cells = list(zip(*counts, *rows.covariates.values[rows.positions].T.tolist(), strict=True))
    weights = [1] * len(cells)
    if "households" in rows.columns:
        weights = rows.values("households")
        first = dict(zip(reversed(cells), reversed(rows.positions), strict=True))
        repeats = [row for row, c in zip(rows.positions, cells, strict=True) if first[c] != row]
        if repeats:
            rows.warn(
                "The size and counts of an earlier row come again in "
                f"{rows.table.listed(repeats)}. Their households are added up."
            )
    data = tabulate(
        (*cell[:3], weight, *cell[3:]) for cell, weight in zip(cells, weights, strict=True)
    )
    if not data.tested.any():
        raise InputError(_NO_RESULTS)
    return data


def series(rows: Rows) -> Series:
    _at_most(rows, "positive", "tested")
    size = _one_size(rows, rows.positions, "A series has one household size")
    if size == MISSING:
        raise rows.table.error(rows.positions[0], "the household size is missing. Fill it in.")
    seen: dict[float, int] = {}
    for row, time in zip(rows.positions, rows.values("time"), strict=True):
        if seen.setdefault(time, row) != row:
            apart = flags("group-by", _differing_column(rows, seen[time], row, "site"))
            raise rows.table.error(
                row,
                f"its time is also that of {rows.table.listed([seen[time]])}. Add separate samples "
                f"up in one row, or fit them apart with {apart}.",
            )
    order = np.argsort(rows.values("time"))
    time, tested, positive = (np.array(rows.values(r)) for r in ("time", "tested", "positive"))
    if not 2 <= np.count_nonzero(tested) <= len(time) <= caps.SERIES_TIMES:
        raise InputError(
            f"a series needs results at 2 to {caps.SERIES_TIMES:,} times, and this has "
            f"{np.count_nonzero(tested):,} in {len(time):,} rows."
        )
    return Series(size, time[order], tested[order], positive[order])


def people(rows: Rows) -> PersonResults:
    members = defaultdict(list)
    for row, name in zip(rows.positions, rows.values("household"), strict=True):
        members[name].append(row)
    repeats: list[int] = []
    households = tuple(_household(rows, name, members[name], repeats) for name in sorted(members))
    if repeats:
        advice = "" if "time" in rows.columns else " If they are later visits, add a time column."
        rows.warn(
            f"Exact repeats of an earlier test count once: "
            f"{rows.table.listed(sorted(repeats))}.{advice}"
        )
    if "size" in rows.columns:
        _warn_of_sizes(rows, households, members)
    untested = [members[household.name][0] for household in households if not len(household.times)]
    if len(untested) == len(households):
        raise InputError(_NO_RESULTS)
    if untested:
        rows.warn(
            "A household with no result counts only in the mix of sizes: see "
            f"{rows.table.listed(sorted(untested))}. Delete any row of totals."
        )
    return PersonResults(households)


def _warn_of_sizes(
    rows: Rows, households: tuple[Household, ...], members: dict[str, list[int]]
) -> None:
    size = rows.columns["size"]
    stated = [(max(size[row] for row in members[h.name]), h) for h in households]
    below = [h for given, h in stated if MISSING < given < h.size]
    absent = [h for given, h in stated if given == MISSING]
    for some, problem in ((below, "is below the number of people listed"), (absent, "is missing")):
        if some:
            where = rows.table.listed(sorted(members[h.name][0] for h in some))
            rows.warn(
                f"In {len(some):,} household{'s' * (len(some) > 1)} the size {problem}, so the "
                f"number listed is used: see {where}."
            )


def _household(rows: Rows, name: str, own: list[int], repeats: list[int]) -> Household:
    persons = sorted({rows.columns["person"][row] for row in own})
    size = len(persons)
    if size > LARGEST_HOUSEHOLD:
        raise rows.table.error(
            own[0],
            f"household {shown(name)} lists {size} people, but {LARGEST_HOUSEHOLD} is the limit. "
            "Check that no other household has this name.",
        )
    if "size" in rows.columns:
        size = max(size, _one_size(rows, own, f"Household {shown(name)} needs one size"))
    tests = _tests(rows, own, repeats)
    visits = sorted({visit for visit, _ in tests})
    if len(visits) > caps.VISITS:
        raise rows.table.error(
            own[0],
            f"household {shown(name)} has more than the limit of {caps.VISITS:,} test times. "
            "Round the times, or keep fewer visits.",
        )
    covariates = None
    if rows.covariates.names:
        visits, covariates = _with_changes(rows, own, persons, visits)
    places = {visit: place for place, visit in enumerate(visits)}
    results = np.full((len(visits), len(persons)), MISSING, dtype=np.int8)
    for (visit, person), row in tests.items():
        results[places[visit], persons.index(person)] = rows.columns["result"][row]
    times = np.array([time for time, _ in visits], dtype=float)
    first = float(times[:1].sum())
    label = str(rows.table.numbers[own[0]])  # a DataFrame's may be a name, which no archive keeps
    number = int(label) if label.isdecimal() and len(label) < 16 else MISSING
    return Household(name, size, times - first, results, rows.origin + first, covariates, number)


def _with_changes(
    rows: Rows, own: list[int], persons: list[str], visits: list[Visit]
) -> tuple[list[Visit], np.ndarray]:
    """The visits, with any that have no result but change a covariate; and their covariates."""
    times, person = rows.columns.get("time"), rows.columns["person"]
    when = {row: times[row] for row in own if times[row] is not None} if times else {}
    people = [[row for row in own if person[row] == name] for name in persons]
    known, values = through_time(rows.table, rows.covariates, people, when)
    if not visits:
        return visits, values[:1]
    changes = known[1:][(values[1:] != values[:-1]).any(axis=(1, 2))]
    changes = changes[changes < visits[-1][0]].tolist()
    if (values[0] != values[np.searchsorted(known, visits[0][0])]).any() or min(
        changes, default=np.inf
    ) < visits[0][0]:
        changes.append(known[0])
    visits = sorted({*visits, *((time, 0) for time in changes)})
    return visits, values[np.searchsorted(known, [time for time, _ in visits])]


def _tests(rows: Rows, own: list[int], repeats: list[int]) -> dict[tuple[Visit, str], int]:
    """The row of each test that has a result, by visit and person."""
    result = rows.columns["result"]
    person = rows.columns["person"]
    times = rows.columns.get("time")
    outcomes: dict[tuple[float, str], dict[int, int]] = defaultdict(dict)
    for row in own:
        if result[row] != MISSING:
            time = times[row] if times else 0.0
            if outcomes[time, person[row]].setdefault(result[row], row) != row:
                repeats.append(row)
    tests: dict[tuple[Visit, str], int] = {}
    for (time, name), found in outcomes.items():
        if len(found) > 1:
            _conflict(rows, *found.values())
        if len(found) == 1 or rows.conflicts.rule == "both":
            tests |= {((time, turn), name): found[key] for turn, key in enumerate(sorted(found))}
    return tests


def _conflict(rows: Rows, earlier: int, row: int) -> None:
    rows.conflicts.rows.extend((earlier, row))
    if not rows.conflicts.rule:
        choice = flags("column", f"time={_differing_column(rows, earlier, row, 'time')}")
        remedy = (
            "" if "time" in rows.columns else f", or name the column of times, perhaps {choice}"
        )
        raise rows.table.error(
            row,
            f"its result contradicts {rows.table.listed([earlier])}, which is for the same "
            f"person at the same time. Delete one of them{remedy}. Or leave all such out with "
            "`--conflicts missing` (`conflicts: missing` in a config).",
        )


def _differing_column(rows: Rows, one: int, other: int, what: str) -> str:
    """The header of an unused column in which two rows differ, at best one that hints at `what`."""
    headers = [h for h, column in rows.table.others() if column.cell(one) != column.cell(other)]
    return [*likeliest_first(headers, what), *headers, "HEADER"][0]


def _one_size(rows: Rows, own: list[int], rule: str) -> int:
    size = rows.columns["size"]
    stated = [row for row in own if size[row] != MISSING]
    if not stated:
        return MISSING
    for row in stated:
        if size[row] != size[stated[0]]:
            raise rows.table.error(
                row,
                f"the size is {size[row]}, but it is {size[stated[0]]} in "
                f"{rows.table.listed(stated[:1])}. {rule}: correct one of them.",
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
