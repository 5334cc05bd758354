"""From the table as a study keeps it to one with a single column for each role, and no gaps."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hhjax.errors import InputError, SettingError
from hhjax.tables import caps, cells
from hhjax.tables.column import Column, combined, first_rows, merged, shown, stacked, text_of
from hhjax.tables.flags import flags
from hhjax.tables.header import fold
from hhjax.tables.table import DataTable
from hhjax.tables.vocabulary import COVARIATE, GROUP, NAMING, part, role_of

VisitTimes = Mapping[str, float | str]


def with_joined_names(table: DataTable) -> DataTable:
    """Several columns that together name a household or a person become one."""
    for role in ("household", "person"):
        keys = table.keys(role)
        if len(keys) < 2:
            continue
        parts = [table.cells[key] for key in keys]
        codes = combined(*(column.codes for column in parts))
        names = [[column.cell(row) for column in parts] for row in first_rows(codes)]
        texts = [
            ""
            if any(map(cells.is_no_name, name))
            else " / ".join(n.replace("/", "//") for n in name)
            for name in names
        ]
        header = ",".join(table.headers[key] for key in keys)
        table = _replaced(table, role, merged(texts, codes), header)
    return table


def with_a_person_a_row(table: DataTable) -> DataTable:
    rows = np.arange(len(table.numbers))
    width = len(str(len(rows)))
    return _replaced(table, "person", Column([f"{row:0{width}}" for row in rows], rows), "person")


def with_visits(table: DataTable, visits: VisitTimes) -> DataTable:
    """`visits` gives the time of each column of results, or else of each name of a visit."""
    if not visits:
        return table
    if "result" in table.cells or table.kind != "people":
        return _with_named_times(table, visits)
    rows = len(table.numbers)
    caps.FIT.check(rows * len(visits), 1)
    results = stacked([table.cells[part("result", i)] for i in range(len(visits))])
    times = stacked(
        [
            table.cells.get(part("time", i)) or Column([_text(time)], np.zeros(rows, int))
            for i, time in enumerate(visits.values())
        ]
    )
    # Row by row, so that a message lists rows in order.
    order = np.arange(rows * len(visits)).reshape(-1, rows).T.ravel()
    table = _replaced(table.take(order % rows), "result", results.take(order), "result")
    return _replaced(table, "time", times.take(order), "visits")


def _with_named_times(table: DataTable, visits: VisitTimes) -> DataTable:
    times = {fold(name): _text(time) for name, time in visits.items()}
    column = table.cells.get("time")
    if column is None or set(times).isdisjoint(map(fold, column.texts)):
        raise SettingError(
            "fit.visits",
            f"{shown(next(iter(visits)))} is neither a column's header nor a cell under `time`. "
            "Correct it, or remove it.",
        )
    if others := [
        text for text in column.texts if not cells.is_blank(text) and fold(text) not in times
    ]:
        advice = flags("visit", *(f"{text}=TIME" for text in others[:12]))
        raise table.refusal("time", others[0], f"a visit with no time. Add {advice}.")
    column = column.map(lambda text: times.get(fold(text), ""))
    return _replaced(table, "time", column, "visits")


def _text(time: float | str) -> str:
    text = text_of(time)
    is_number = not isinstance(time, str)
    return f"{text}0" if is_number and cells.THOUSANDS_OR_DECIMAL.fullmatch(text) else text


def _replaced(table: DataTable, role: str, column: Column, header: str) -> DataTable:
    kept = {key: other for key, other in table.cells.items() if role_of(key) != role}
    return replace(table, cells=kept | {role: column}, headers=table.headers | {role: header})


def complete(table: DataTable, skip: bool, warn: Callable[[str], None]) -> DataTable:
    """The table without the rows that lack what they need. Unless `skip`, those are refused."""
    gaps = {role: rows for role, rows in _gaps(table).items() if rows.any()}
    if not gaps:
        if skip:
            raise SettingError(
                "fit.skip_incomplete", "has no effect, as no row lacks anything. Remove it."
            )
        return table
    lacking = np.any(list(gaps.values()), axis=0)
    total = table.count(lacking)
    account = "; ".join(
        f"{table.count(rows):,} with no {shown(table.headers[role])} ({table.listed(rows)})"
        for role, rows in gaps.items()
    )
    subject = f"{total:,} {'row is' if total == 1 else 'rows are'} incomplete"
    if lacking.all():
        raise InputError(f"every row is incomplete: {account}. Check the choice of columns.")
    merged_cells = ""
    if 3 * np.count_nonzero(gaps.get("household", 0)) > len(lacking):
        merged_cells = " If an empty household means the one above, fill the column down instead."
    if not skip:
        row = int(lacking.argmax())
        role = next(role for role, rows in gaps.items() if rows[row])
        problem = f"{shown(table.headers[role])} is {shown(table.cells[role].cell(row))}"
        if table.kind == "people" and role == "time":
            problem = "it has a result but no time"
        raise table.error(
            row,
            f"{problem}. In all, {subject}: {account}. Fill them in, or leave them out with "
            f"`--skip-incomplete` (`skip_incomplete: true` in a config).{merged_cells}",
        )
    warn(f"{subject} and left out: {account}.{merged_cells}")
    return table.take(~lacking)


def _gaps(table: DataTable) -> dict[str, np.ndarray]:
    gaps = {
        role: column.where(cells.is_no_name if role in NAMING else cells.is_blank)
        for role, column in table.cells.items()
        if role != "result" and (role != "size" or table.kind == "survey")
    }
    if table.kind == "people" and "time" in gaps:  # a visit that was missed has no date
        gaps["time"] &= table.cells["result"].where(bool)
    if table.kind == "people" and (keys := table.keys(COVARIATE)):
        # Nor need it have covariates, if another row gives that person's.
        names = (table.cells[role].codes for role in ("household", "person", GROUP) if role in gaps)
        person = combined(*names)
        is_known = np.bincount(person, ~np.any(list(gaps.values()), axis=0))[person] > 0
        for key in keys:
            gaps[key] &= table.cells["result"].where(bool) | ~is_known
    return gaps
